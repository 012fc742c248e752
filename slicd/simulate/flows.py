"""True voltages and currents, in per unit.

The grid beyond each bus is a source behind an impedance, and the network of pi sections is solved
for every frame. So Kirchhoff's laws hold to rounding, and an outage or a short circuit moves the
other lines' flows. A balanced bus with no other currents has no source.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from slicd.arrays import Complex, Mask, Real
from slicd.errors import InputError
from slicd.network import SURGE_OHM, Network
from slicd.simulate.chance import Purpose, Wander, generator
from slicd.simulate.faults import Fault
from slicd.simulate.grids import LEVELS, ieee118_voltages
from slicd.simulate.scenario import Scenario

_SOURCE_STRENGTH = 5.0  # short-circuit power from beyond a bus, in natural loads
_SHORT_STRENGTH = 10.0  # a short circuit's admittance over the source's
_MAX_ANGLE_RAD = 0.2  # across a line at base load
_THERMAL_LAG_S = 900.0
_LEAK = 1e-13  # keeps the matrix regular when an outage leaves a bus with nothing on it


class _Circuit(NamedTuple):
    """The network between two switching events."""

    parameters: Real  # [line, (r, x, b)]
    closed: Mask  # [line]
    shorts: Complex  # [bus]
    whole: SuperLU
    passive: SuperLU | None


class Flows:
    def __init__(self, network: Network, parameters: Real, scenario: Scenario) -> None:
        """`parameters` holds each line's true r, x and b, before heating and faults."""
        self._scenario = scenario
        self._parameters = parameters
        self.buses = {bus: k for k, bus in enumerate(network.ends_at)}
        self._lines = {line.name: k for k, line in enumerate(network.lines)}
        self._from = np.array([self.buses[line.from_end.bus] for line in network.lines])
        self._to = np.array([self.buses[line.to_end.bus] for line in network.lines])
        self._at_from, self._at_to = (self._incidence(end) for end in (self._from, self._to))
        self._passive = np.array([self.buses[bus] for bus in _passive_buses(network)], np.intp)

        database = np.array([line.per_unit for line in network.lines])
        natural = np.array([line.base_ohm / SURGE_OHM for line in network.lines])
        self.natural_pu = np.zeros(len(self.buses))
        self.natural_pu[self._from] = self.natural_pu[self._to] = natural
        # A source must outweigh the lines' charging, or cables would resonate with it.
        charging = (self._at_from + self._at_to) @ database[:, 2]
        self._source = -1j * _SOURCE_STRENGTH * np.maximum(self.natural_pu, charging)
        self._source[self._passive] = 0
        if (points := ieee118_voltages(network)) is None:
            points = self._invent_operating_points(database, natural)
        matrix = self._admittance(database, np.ones(len(database), bool), self._source)
        injections = np.asarray(matrix @ points)
        injections[self._passive] = 0
        self._injections: Complex = np.ascontiguousarray(injections.T)  # [level, bus]

        step_s = min(300.0, scenario.pickup_s / 12)
        self._load = Wander(scenario.seed, Purpose.LOAD, 2 * len(self.buses), step_s)
        self._weather = Wander(scenario.seed, Purpose.WEATHER, len(self._lines), 3600.0)
        self._events = [f for f in scenario.faults if f.kind in ("line", "outage", "short")]
        self._edges = np.unique([t for f in self._events for t in (f.at_s, f.end_s)])
        self._circuit = lru_cache(maxsize=4)(self._build_circuit)

    def at(self, seconds: Real) -> tuple[Complex, Complex, Complex]:
        """Bus voltages and the currents at the from and to ends, each with a row for each time."""
        era = np.searchsorted(self._edges, seconds, side="right")
        spans = np.split(seconds, np.flatnonzero(np.diff(era)) + 1)
        voltage, sent, received = map(np.concatenate, zip(*map(self._solve, spans), strict=True))
        return voltage, sent, received

    def into_lines(self, sent: Complex, received: Complex) -> Complex:
        """[time, bus]: the sum of the currents that leave each bus by its lines."""
        return np.asarray(self._at_from @ sent.T + self._at_to @ received.T).T

    def mean_parameters(self, seconds: Real) -> Real:
        """[line, (r, x, b)], averaged over these times."""
        scale = np.ones((len(seconds), *self._parameters.shape))
        scale[..., 0] = self._warmth(seconds)
        for fault in self._events:
            if fault.kind == "line":
                scale[fault.active(seconds), self._lines[fault.target]] *= _line_change(fault)
        return np.asarray(self._parameters * scale.mean(axis=0))

    def _solve(self, seconds: Real) -> tuple[Complex, Complex, Complex]:
        circuit = self._circuit(tuple(f for f in self._events if f.overlaps(seconds[:1])))
        r, x, b = circuit.parameters.T
        series = circuit.closed / (r * self._warmth(seconds) + 1j * x)
        shunt = 0.5j * b * circuit.closed
        voltage = np.asarray(circuit.whole.solve(self._sources(seconds).T).T, np.complex128)
        # The factorised matrix holds each line at its mean temperature. A source takes up the
        # difference that heating makes; a bus without one has its voltage refined to balance.
        for _ in range(60):
            near, far = voltage[:, self._from], voltage[:, self._to]
            through = series * (near - far)
            sent, received = shunt * near + through, shunt * far - through
            if circuit.passive is None:
                break
            excess = (self.into_lines(sent, received) + circuit.shorts * voltage)[:, self._passive]
            step = circuit.passive.solve(excess.T).T
            if np.abs(step).max() < 1e-14:
                break
            voltage[:, self._passive] -= step
        return voltage, sent, received

    def _sources(self, seconds: Real) -> Complex:
        place = (self._scenario.level(seconds) - LEVELS[0]) / (LEVELS[1] - LEVELS[0])
        below = np.clip(place.astype(int), 0, len(LEVELS) - 2)
        low, high = self._injections[below], self._injections[below + 1]
        stray = self._load.at(seconds).view(np.complex64)
        # Turning a source moves active power; reactive power strays a third as much.
        size = 2 * self._scenario.wander / _SOURCE_STRENGTH
        own = 1 + size * (stray.real.astype(float) / 3 + 1j * stray.imag)
        return np.asarray((low + (high - low) * (place - below)[:, None]) * own)

    def _warmth(self, seconds: Real) -> Real | float:
        """Resistance over its mean. It follows load with a lag, and each line's own weather."""
        if not self._scenario.heating_percent:
            return 1.0
        load = np.clip((self._scenario.level(seconds - _THERMAL_LAG_S) ** 2 - 1) / 0.45, -1, 1)
        swing = 0.75 * load[:, None] + 0.25 * np.tanh(self._weather.at(seconds))
        return np.asarray(1 + self._scenario.heating_percent / 100 * swing)

    def _build_circuit(self, faults: tuple[Fault, ...]) -> _Circuit:
        parameters = self._parameters.copy()
        closed = np.ones(len(parameters), bool)
        shorts = np.zeros(len(self.buses), complex)
        for fault in faults:
            if fault.kind == "line":
                parameters[self._lines[fault.target]] *= _line_change(fault)
            elif fault.kind == "outage":
                closed[self._lines[fault.target]] = False
            else:
                bus = self.buses[fault.target]
                shorts[bus] = (0.2 - 1j) * _SHORT_STRENGTH * _SOURCE_STRENGTH * self.natural_pu[bus]
        matrix = self._admittance(parameters, closed, self._source + shorts + _LEAK)
        inner = matrix[self._passive][:, self._passive]
        passive = splu(inner.tocsc()) if len(self._passive) else None
        return _Circuit(parameters, closed, shorts, splu(matrix.tocsc()), passive)

    def _incidence(self, bus_of_line: NDArray[np.intp]) -> "sparse.csr_array[np.float64]":
        lines = np.arange(len(bus_of_line))
        shape = (len(self.buses), len(lines))
        return sparse.csr_array((np.ones(len(lines)), (bus_of_line, lines)), shape=shape)

    def _admittance(
        self, parameters: Real, closed: Mask, to_earth: Complex
    ) -> "sparse.csr_array[np.complex128]":
        r, x, b = parameters.T
        across = self._at_from - self._at_to
        shunts = to_earth + (self._at_from + self._at_to) @ (0.5j * b * closed)
        series = across @ sparse.diags_array(closed / (r + 1j * x)) @ across.T
        return sparse.csr_array(series + sparse.diags_array(shunts), dtype=np.complex128)

    def _invent_operating_points(self, database: Real, natural_pu: Real) -> Complex:
        """[bus, level]: voltages at which each line carries a fair share of its natural load.

        Random injections would leave some lines idle. So each line asks for a flow, and the bus
        angles are the least-squares compromise; around a loop, lines then agree on directions.
        """
        rng = generator(0, Purpose.FLOWS)
        r, x, _ = database.T
        flow = rng.uniform(0.4, 0.9, len(x)) * natural_pu
        wanted = np.minimum(flow * np.hypot(r, x), _MAX_ANGLE_RAD)
        across = sparse.diags_array(1 / wanted) @ (self._at_from - self._at_to).T
        normal, anchor = across.T @ across, sparse.eye_array(len(self.buses))
        solve_angles = splu(sparse.csc_array(normal + 1e-3 * anchor)).solve
        direction = rng.choice([-1.0, 1.0], len(x))
        for _ in range(4):
            angle = solve_angles(across.T @ direction)
            direction = np.where(across @ angle < 0, -1.0, 1.0)
        drop = direction * r / np.hypot(r, x) + rng.uniform(-0.2, 0.2, len(x))
        rise = splu(sparse.csc_array(normal + 300 * anchor)).solve(across.T @ drop)
        levels = np.array(LEVELS)
        magnitude = 1.04 + np.outer(np.clip(rise, -0.04, 0.04) - 0.02, levels)
        return np.asarray(magnitude * np.exp(1j * np.outer(angle, levels)))


def _line_change(fault: Fault) -> Real:
    return np.array([1 + p / 100 for p in (fault.r_percent, fault.x_percent, fault.b_percent)])


def _passive_buses(network: Network) -> list[str]:
    passive = {bus for bus, others in network.balanced_buses.items() if not others}
    for island in network.islands:
        if passive.issuperset(island.ends_at):
            raise InputError(
                f"no power can reach line {island.lines[0].name}: every bus of its island is "
                "listed under `buses` with no other currents"
            )
    return sorted(passive)
