"""Options that several commands share, declared once."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

Command = Callable[..., None]


def option_group(name: str, build: Callable[..., object]) -> Callable[[Command], Command]:
    """A decorator that swaps a command's parameter `name` for the keyword-only ones of `build`.

    The command is then called with what `build` makes of them.
    """
    added = inspect.signature(build).parameters

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            group = build(**{option: arguments.pop(option) for option in added})
            command(**arguments, **{name: group})

        own = inspect.signature(command).parameters.values()
        parameters = [*(parameter for parameter in own if parameter.name != name), *added.values()]
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate
