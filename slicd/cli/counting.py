"""A progress bar for work that is counted in steps."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def step_counter() -> Iterator[Callable[[str, int], Callable[[], None]]]:
    """Gives `begin(title, steps)`, whose result is called after each step. Only on a terminal."""
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),  # else results would end up on standard error
        disable=not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task("", total=None)

        def begin(title: str, steps: int) -> Callable[[], None]:
            bar.reset(task, description=title, total=steps)
            return lambda: bar.advance(task)

        yield begin
