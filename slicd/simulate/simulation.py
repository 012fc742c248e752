"""What the PMUs of a network report, and the truth behind it.

Frames are made in fixed blocks, each from the seed and its own number. So any span of time can be
asked for, in any order and any chunks, and gives the same bits in bounded memory.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slicd.arrays import Complex, Mask, Real
from slicd.batch import Batch, Layout
from slicd.c37118.frames import Stat
from slicd.network import THIRD, Channel, Network, Phasor
from slicd.result import SCHEMA, Json
from slicd.simulate.chance import Purpose, Wander, generator
from slicd.simulate.faults import Fault, check_targets
from slicd.simulate.flows import Flows
from slicd.simulate.scenario import Scenario

_BLOCK_VALUES = 1 << 18
_GAIN_FAULTS = ("step", "ramp", "wiring", "clock")
_DATA_FAULTS = ("spikes", "flagged", "frozen", "dropout")  # each hides those before it
_DATABASE_PERCENT = (20.0, 5.0, 10.0)  # how far r, x and b are off, each on its own
_COMMON_PERCENT = 30.0  # the paper's bound


class Frames(NamedTuple):
    time_us: NDArray[np.int64]
    phasors: NDArray[np.complex64]  # [frame, column], volts or amps
    stat: NDArray[np.uint16]  # [frame, station]
    frequency_hz: Real


@dataclass(frozen=True)
class Truth:
    lines: Mapping[str, tuple[float, float, float]]  # r, x and b in per unit
    factors: Mapping[str, complex]  # the measurement times this is the truth

    def to_json(self) -> Json:
        return {
            "schema": SCHEMA,
            "lines": {
                name: dict(zip(("r_pu", "x_pu", "b_pu"), values, strict=True))
                for name, values in self.lines.items()
            },
            "channels": {
                name: {"magnitude": abs(factor), "angle_deg": math.degrees(cmath.phase(factor))}
                for name, factor in self.factors.items()
            },
        }


class _Column(NamedTuple):
    channel: Channel
    phasor: Phasor
    phase: int

    @property
    def station(self) -> str:
        station, slash, _ = self.phasor.name.partition("/")
        return station if slash else self.channel.bus


def draw_parameters(network: Network, scenario: Scenario, rng: np.random.Generator) -> Real:
    """[line, (r, x, b)]: true values that differ from the database's as the scenario says."""
    database = np.array([line.per_unit for line in network.lines])
    draw = rng.uniform(-1, 1, database.shape)
    if scenario.database_error == "none":
        return database
    if scenario.database_error == "common":
        return np.asarray(database * (1 + _COMMON_PERCENT / 100 * draw[:, :1]))
    stated = np.array([line.tolerance_percent for line in network.lines], float)
    percent = np.where(np.isnan(stated), _DATABASE_PERCENT, np.minimum(stated, 90))
    return np.asarray(database * (1 + percent / 100 * draw))


def ratio_errors(shares: Real, ratio_percent: Real | float, angle_rad: Real | float) -> Complex:
    """Errors that use these shares [..., (ratio, angle)] of their class limits."""
    magnitude = 1 + shares[..., 0] * ratio_percent / 100
    return np.asarray(magnitude * np.exp(1j * shares[..., 1] * angle_rad))


class Simulation:
    """Times are seconds from the scenario's start; a span includes its start and not its end."""

    def __init__(self, network: Network, scenario: Scenario | None = None) -> None:
        self.network = network
        self.scenario = scenario = scenario or Scenario()
        check_targets(scenario.faults, network)
        seed, channels = scenario.seed, network.channels.values()
        parameters = draw_parameters(network, scenario, generator(seed, Purpose.DATABASE))
        self.flows = Flows(network, parameters, scenario)

        by_station = defaultdict(list)
        for channel in channels:
            for phase, phasor in enumerate(channel.phasors):
                column = _Column(channel, phasor, phase)
                by_station[column.station].append(column)
        self._columns = columns = [column for group in by_station.values() for column in group]
        self.stations = tuple(by_station)
        self.layout = Layout(
            source="simulation",
            stream="1",
            channels=tuple(column.phasor.name for column in columns),
            kinds=tuple(column.channel.kind for column in columns),
            station_of=np.repeat(
                np.arange(len(by_station), dtype=np.int32), [len(g) for g in by_station.values()]
            ),
            period_s=1 / scenario.rate,
        )

        errors = ratio_errors(
            scenario.ratio_error
            * generator(seed, Purpose.RATIO).uniform(-1, 1, (len(channels), 2)),
            np.array([channel.accuracy.ratio_percent for channel in channels]),
            np.array([channel.accuracy.angle_rad for channel in channels]),
        )
        self._errors = dict(zip(network.channels, errors.tolist(), strict=True))
        self._to_reading = np.array(
            [
                self._errors[c.name] * c.base * THIRD**-phase / phasor.gain
                for c, phasor, phase in columns
            ]
        )
        self._wire_quantities()
        self._data_faults = [f for kind in _DATA_FAULTS for f in scenario.faults if f.kind == kind]

        spread = scenario.noise_spread ** generator(seed, Purpose.NOISE_LEVEL).uniform(
            -0.5, 0.5, len(columns)
        )
        is_current = np.array([kind == "current" for kind in self.layout.kinds])
        self._relative_noise = (scenario.noise_percent / 100 * spread).astype(np.float32)
        self._noise_floor = (scenario.noise_floor_a * spread * is_current).astype(np.float32)
        self._coloured = Wander(seed, Purpose.COLOURED, 2 * len(columns), scenario.correlation_s)

        # A block spans an hour at most, so that a short run at a low rate stays cheap.
        most = min(_BLOCK_VALUES // len(columns), 4096, scenario.frame_at(3600))
        self.block_frames = max(most, 16)
        self._block = lru_cache(maxsize=4)(self._make_block)
        self._aimed_at = lru_cache(maxsize=None)(self._find_columns)
        self._held = lru_cache(maxsize=None)(self._first_reading)

    def frames(self, first: int, end: int) -> Frames:
        """The frames with these numbers, less those that a dropout took."""
        size = self.block_frames
        parts = []
        for number in range(first // size, max(end - 1, first) // size + 1):
            block, sent = self._block(number)
            rows = np.arange(max(first - number * size, 0), min(end - number * size, size))
            rows = rows[sent[rows]]
            parts.append([array[rows] for array in block])
        return Frames(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def spans(
        self, start_s: float, end_s: float, chunk_s: float | None = None
    ) -> Iterator[tuple[int, int]]:
        """Frame numbers, first and end, that cover a span of time in chunks."""
        first, end = self.scenario.frame_at(start_s), self.scenario.frame_at(end_s)
        size = self.block_frames if chunk_s is None else max(self.scenario.frame_at(chunk_s), 1)
        return ((k, min(k + size, end)) for k in range(first, end, size))

    def batch(self, start_s: float, end_s: float) -> Batch:
        return self._batch(self.scenario.frame_at(start_s), self.scenario.frame_at(end_s))

    def rounds(
        self, start_s: float, end_s: float, chunk_s: float | None = None
    ) -> Iterator[list[Batch]]:
        """A span of any length, as the engine takes it."""
        batches = (self._batch(*span) for span in self.spans(start_s, end_s, chunk_s))
        return ([batch] for batch in batches if len(batch))

    def truth(self, start_s: float, end_s: float) -> Truth:
        """Line parameters averaged over the span, and correction factors at its last frame."""
        first = self.scenario.frame_at(start_s)
        last = max(self.scenario.frame_at(end_s) - 1, first)
        sampled = np.linspace(first, last, min(last - first + 1, 499)).round().astype(np.int64)
        seconds = self.scenario.seconds(sampled)
        gains = np.ones(len(self._columns), complex)
        for fault in self.scenario.faults:
            if fault.kind in _GAIN_FAULTS:
                gains[self._aimed_at(fault)] *= fault.gain(seconds[-1:], self.scenario.nominal_hz)
        mean_gain: dict[str, complex] = defaultdict(complex)
        for column, gain in zip(self._columns, gains.tolist(), strict=True):
            mean_gain[column.channel.name] += gain / len(column.channel.phasors)
        parameters = self.flows.mean_parameters(seconds).tolist()
        return Truth(
            {
                ln.name: (r, x, b)
                for ln, (r, x, b) in zip(self.network.lines, parameters, strict=True)
            },
            {name: 1 / (error * mean_gain[name]) for name, error in self._errors.items()},
        )

    def _batch(self, first: int, end: int) -> Batch:
        frames = self.frames(first, end)
        return Batch(self.layout, frames.time_us, frames.phasors, frames.stat != 0)

    def _wire_quantities(self) -> None:
        """Find each column among the bus voltages, sent, received and other currents."""
        network, buses = self.network, self.flows.buses
        currents = [line.from_end.current for line in network.lines]
        currents += [line.to_end.current for line in network.lines]
        others = [name for names in network.balanced_buses.values() for name in names]
        place = {name: len(buses) + k for k, name in enumerate(currents + others)}
        self._quantity = np.array(
            [
                buses[c.bus] if c.kind == "voltage" else place[c.name]
                for c in (column.channel for column in self._columns)
            ]
        )
        self._feeder_bus = np.array([buses[network.channels[n].bus] for n in others], np.intp)
        # The currents of one bus form a ring, each trading with the next, so the trades cancel.
        self._next_feeder = np.arange(1, len(others) + 1)
        for names in filter(None, network.balanced_buses.values()):
            last = place[names[-1]] - len(buses) - len(currents)
            self._next_feeder[last] = last + 1 - len(names)
        self._trade = Wander(self.scenario.seed, Purpose.FEEDERS, 2 * len(others), 300.0)

    def _true_values(self, seconds: Real) -> Complex:
        voltage, sent, received = self.flows.at(seconds)
        quantities = [voltage, sent, received]
        if len(bus := self._feeder_bus):
            total = -self.flows.into_lines(sent, received)[:, bus] / np.bincount(bus)[bus]
            size = 3 * self.scenario.wander * self.flows.natural_pu[bus]
            given = self._trade.at(seconds).view(np.complex64) * size
            trade = given - given[:, self._next_feeder]
            quantities.append(total + trade * voltage[:, bus])
        return np.hstack(quantities).take(self._quantity, axis=1)

    def _readings(self, number: int) -> tuple[Real, NDArray[np.complex64]]:
        """A block as the instruments see it, before anything befalls the data itself."""
        scenario, size = self.scenario, self.block_frames
        seconds = scenario.seconds(np.arange(number * size, (number + 1) * size))
        exact = self._true_values(seconds)
        exact *= self._to_reading
        exact *= scenario.turn(seconds)[:, None]
        for fault in scenario.faults:
            if fault.kind in _GAIN_FAULTS and fault.overlaps(seconds):
                exact[:, self._aimed_at(fault)] *= fault.gain(seconds, scenario.nominal_hz)[:, None]
        readings = exact.astype(np.complex64)
        noise = generator(scenario.seed, Purpose.WHITE, number).standard_normal(
            (size, 2 * len(self._columns)), np.float32
        )
        if share := scenario.coloured_share:
            noise = math.sqrt(1 - share) * noise + math.sqrt(share) * self._coloured.at(seconds)
        deviation = np.abs(readings) * self._relative_noise
        if scenario.noise_floor_a:
            deviation = np.sqrt(deviation**2 + self._noise_floor**2)
        readings += deviation * noise.view(np.complex64)
        return seconds, readings

    def _make_block(self, number: int) -> tuple[Frames, Mask]:
        seconds, phasors = self._readings(number)
        stat = np.zeros((len(seconds), len(self.stations)), np.uint16)
        sent = np.ones(len(seconds), bool)
        for index, fault in enumerate(self._data_faults):
            if not fault.overlaps(seconds):
                continue
            active = fault.active(seconds)
            rows = np.flatnonzero(active)
            if fault.kind == "dropout" and not fault.target:
                sent &= ~active
            elif fault.kind == "dropout":
                phasors[np.ix_(rows, self._aimed_at(fault))] = complex(math.nan, math.nan)
                stat[rows, self.stations.index(fault.target)] |= Stat.INVALID.value
            elif fault.kind == "flagged":  # a clock that runs free gives plausible, wrong angles
                phasors[np.ix_(rows, self._aimed_at(fault))] *= cmath.rect(1, 0.03)
                stat[rows, self.stations.index(fault.target)] |= Stat.SYNC_LOST.value
            elif fault.kind == "frozen":
                phasors[np.ix_(rows, self._aimed_at(fault))] = self._held(fault)
            elif fault.kind == "spikes":
                rng = generator(self.scenario.seed, Purpose.SPIKES, number, index)
                columns = self._aimed_at(fault)
                hit = rng.random((len(seconds), len(columns)), np.float32) < fault.percent / 100
                row, column = np.nonzero(hit & active[:, None])
                size = rng.uniform(1.02, 1.5, len(row)) ** rng.choice([-1, 1], len(row))
                phasors[row, columns[column]] *= size
        time_us = self.scenario.start_us + np.rint(seconds * 1e6).astype(np.int64)
        return Frames(time_us, phasors, stat, self.scenario.frequency_hz(seconds)), sent

    def _first_reading(self, fault: Fault) -> NDArray[np.complex64]:
        number, row = divmod(self.scenario.frame_at(fault.at_s), self.block_frames)
        return np.array(self._readings(number)[1][row, self._aimed_at(fault)])

    def _find_columns(self, fault: Fault) -> NDArray[np.intp]:
        """A three-phase channel's own name, which is its first phase's, means all three."""
        return np.flatnonzero(
            [fault.target in ("", c.channel.name, c.phasor.name, c.station) for c in self._columns]
        )
