"""The engine that a daemon or a replay drives.

It has two sides, which may run in two threads. `ingest` and `finish` fill the window and return
the cycles that fall due. `solve` and the rest take cycles, in order though not all of them.
"""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace

from slicd.alarms import changes
from slicd.alarms.feeds import review_silence
from slicd.alarms.ledger import Ledger
from slicd.batch import Batch
from slicd.config.settings import Config
from slicd.engine.records import Checkpoint, save
from slicd.engine.rehearsal import rehearsal
from slicd.engine.restore import restore
from slicd.engine.solver import Solver
from slicd.errors import InputError
from slicd.names import match_channels
from slicd.result import Snapshot
from slicd.windows.groups import Groups
from slicd.windows.window import Cycle, Window


@dataclass(frozen=True)
class Counters:
    frames_dropped: Mapping[tuple[str, str], int] = field(default_factory=dict)  # by source, reason
    samples: Mapping[str, int] = field(default_factory=dict)
    time_jumps: int = 0
    unmatched: tuple[str, ...] = ()  # configured names that no stream has offered


class Engine:
    def __init__(self, config: Config, records: Mapping[str, bytes] | None = None) -> None:
        """`records` is what checkpoints stored, perhaps under another configuration."""
        self._groups = Groups(config.network)
        self._window = Window(self._groups, config, sliding=True)
        ledger = Ledger(config.alarms.on_delay_s, config.alarms.off_delay_s)
        self._solver = Solver(config, self._groups, ledger)
        self._cycle = restore(self._solver, records) if records else Cycle(0, ())
        self._window.resume(self._cycle)
        self._solver.tracker.causes()  # many objects, better made before the first cycle
        self._count()

    @property
    def snapshot(self) -> Snapshot:
        return self._solver.snapshot

    @property
    def baseline_progress(self) -> float:
        """The share of lines whose baseline is learnt."""
        return float(self._solver.tracker.baseline.known[: self._groups.line_count].mean())

    def ingest(self, batches: Sequence[Batch]) -> list[Cycle]:
        """Takes batches that arrived together, from all sources."""
        cycles = self._window.push(batches)
        self._count()
        return cycles

    def finish(self) -> list[Cycle]:
        """Uses the frames that were held in case others came late, and gives a last cycle."""
        cycles = self._window.finish()
        self._count()
        return cycles

    def suspend(self) -> None:
        """With both sides idle: lets the next checkpoint hold every frame so far."""
        self.finish()
        self._follow(self._window.present(self._cycle.time_us))

    def solve(self, cycle: Cycle) -> Snapshot:
        self._follow(cycle)
        return self._solver.solve(cycle)

    def report_silence(self, silent: Mapping[str, str], now_us: int) -> Snapshot | None:
        """Takes why each silent source is so, by the wall clock. None if no alarm changed."""
        self._solver.silent = dict(silent)
        before = self._solver.ledger.active
        review_silence(silent, self._solver.ledger, now_us)
        return None if self._solver.ledger.active == before else self._announce()

    def accept_baseline(self, name: str | None) -> Snapshot:
        """For a channel, a station or a line, or for all."""
        names = None if name is None else self._named(name)
        ledger = self._solver.ledger
        for entry in list(ledger.entries):
            if entry.check == changes.CHECK and (
                names is None or names & set(entry.alarm.subjects)
            ):
                ledger.clear(entry, self._cycle.time_us)
        self._solver.tracker.accept(names)
        return self._announce()

    def checkpoint(self, stored: Set[str]) -> Checkpoint:
        """What to write and to keep, given the keys that are stored now."""
        return save(self._solver, self._cycle, stored)

    def _named(self, name: str) -> set[str]:
        known = list(self._groups.concerning)
        found = match_channels([name], known)
        if not found:
            raise InputError(f"{name!r} is no channel, station or line of the configuration")
        name = known[found[name]]
        return {
            name,
            *(channel.name for channel in self._groups.channels if channel.station == name),
        }

    def _follow(self, cycle: Cycle) -> None:
        if by_us := self._cycle.rewound_us - cycle.rewound_us:
            self._solver.tracker.shift_time(by_us)
            self._solver.ledger.shift_time(by_us)
        self._cycle = cycle

    def _announce(self) -> Snapshot:
        solver, ledger = self._solver, self._solver.ledger
        events = ledger.take_events()
        solver.snapshot = replace(
            solver.snapshot, alarms=ledger.active, events=events, failed_fits=0
        )
        return solver.snapshot

    def _count(self) -> None:
        window, aligner = self._window, self._window.aligner
        dropped = dict(aligner.dropped)
        self.counters = Counters(dropped, window.totals, window.time_jumps, aligner.unmatched)


def warm_up() -> None:
    """Compiles or loads every kernel, by running a few seconds of a made-up network."""
    network, batch = rehearsal()
    engine = Engine(Config(network))
    for cycle in engine.ingest([batch]) + engine.finish():
        engine.solve(cycle)
