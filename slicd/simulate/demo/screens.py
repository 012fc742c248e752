"""Two ways to show the demo: redrawn in place on a terminal, and as a running text in a pipe."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.text import Text

from slicd.simulate.demo.board import HEIGHT, Board, clock, event_lines

_TABLE_EVERY_S = 900.0  # of simulated time, in a pipe


def _heading(board: Board) -> str:
    return f"At {clock(board.time_s)} of simulated time, after {board.messages:,} MQTT messages"


def page(board: Board) -> list[str]:
    """The table, and below it as many of the latest events as fit."""
    top = [_heading(board), *board.table(), ""]
    events: list[str] = []
    for event in reversed(board.events):
        if events and len(top) + len(event_lines(event)) + len(events) > HEIGHT:
            break
        events = event_lines(event) + events
    return (top + events)[:HEIGHT]


@contextmanager
def screen(board: Board) -> Iterator[Callable[[], None]]:
    """Gives a function that shows whatever is new on the board."""
    console = Console(highlight=False)
    with _redrawn(board, console) if console.is_interactive else _running(board) as show:
        yield show


@contextmanager
def _redrawn(board: Board, console: Console) -> Iterator[Callable[[], None]]:
    def show() -> None:
        text = Text("\n".join(page(board)), no_wrap=True, overflow="crop")
        text.highlight_regex(r"(?m)^x, ohm.*|^Mean error, with.*", "bold")
        text.highlight_regex(r"ALARM", "bold red")
        live.update(text, refresh=True)

    with Live(console=console, auto_refresh=False) as live:
        yield show


@contextmanager
def _running(board: Board) -> Iterator[Callable[[], None]]:
    told, tabled_s = 0, 0.0

    def table() -> None:
        nonlocal tabled_s
        tabled_s = board.time_s
        print("", _heading(board), *board.table(), "", sep="\n", flush=True)

    def show() -> None:
        nonlocal told
        for event in board.events[told:]:
            print(*event_lines(event), sep="\n", flush=True)
        told = len(board.events)
        if board.time_s >= tabled_s + _TABLE_EVERY_S:
            table()

    yield show
    if board.time_s > tabled_s:
        table()
