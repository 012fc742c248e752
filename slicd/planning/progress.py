"""How long work reports its progress."""

from collections.abc import Callable

Advance = Callable[[], None]  # called after each step of some long work
Begin = Callable[[str, int], Advance]  # told the title and the number of steps of such work
