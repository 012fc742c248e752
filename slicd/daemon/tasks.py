"""Ending tasks within a deadline."""

import asyncio
from collections.abc import Iterable


async def end_tasks(tasks: Iterable[asyncio.Task[None]], timeout_s: float) -> None:
    """Cancel the tasks and let them say their goodbyes; cancel again any that take too long."""
    if pending := set(tasks):
        for task in pending:
            task.cancel()
        _, pending = await asyncio.wait(pending, timeout=timeout_s)
        for task in pending:
            task.cancel()
