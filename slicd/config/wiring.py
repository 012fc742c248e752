"""Turns the `network` section into a Network, checking that its parts fit together."""

import cmath
import math
from dataclasses import dataclass, field

from slicd.config import schema
from slicd.config.classes import DEFAULT_CLASS, RQM_CLASS, accuracy_class
from slicd.config.document import Place
from slicd.config.problems import Problems
from slicd.names import fold_name
from slicd.network import (
    AccuracyClass,
    Channel,
    End,
    Kind,
    Line,
    Network,
    Phasor,
    base_amps,
    base_ohms,
    base_volts,
)


@dataclass
class _Draft:
    """A channel while the sections that mention it are being read."""

    phases: tuple[str, ...]
    kind: Kind
    bus: str
    kv: float
    place: Place
    rqm: bool = False
    accuracy: AccuracyClass | None = None
    drift_percent: float | None = None
    gains: dict[str, complex] = field(default_factory=dict)


def build_network(section: schema.Network, problems: Problems) -> Network:
    return _Builder(section, problems).build()


class _Builder:
    def __init__(self, section: schema.Network, problems: Problems) -> None:
        self._section = section
        self._problems = problems
        self._line_of = problems.document.line
        # Keyed by folded name. The first spelling is the one that results use.
        self._buses: dict[str, tuple[str, float, Place]] = {}
        self._phases: dict[str, _Draft] = {}

    def build(self) -> Network:
        lines = self._lines()
        balanced_buses = self._balanced_buses()
        for index, phases in enumerate(self._section.rqm):
            for name in phases:
                if draft := self._known(name, ("network", "rqm", index)):
                    draft.rqm = True
        self._channel_settings()
        return Network(self._section.base_mva, lines, self._channels(), balanced_buses)

    def _lines(self) -> tuple[Line, ...]:
        lines, seen = [], dict[str, Place]()
        for index, entry in enumerate(self._section.lines):
            place = ("network", "lines", index)
            if (first := seen.setdefault(entry.name.strip(), place)) != place:
                message = f"another line has this name (see line {self._line_of((*first, 'name'))})"
                self._problems.add((*place, "name"), message)
            from_end = self._end(entry.from_end, entry.kv, (*place, "from"))
            to_end = self._end(entry.to_end, entry.kv, (*place, "to"))
            if from_end.bus == to_end.bus:
                self._problems.add((*place, "to", "bus"), f"both ends are at {to_end.bus!r}")
            base_ohm = base_ohms(entry.kv, self._section.base_mva)
            tolerance = entry.tolerance_percent
            lines.append(
                Line(
                    name=entry.name,
                    kv=entry.kv,
                    base_ohm=base_ohm,
                    r_pu=self._per_unit(entry, place, "r_pu", "r_ohm", base_ohm),
                    x_pu=self._per_unit(entry, place, "x_pu", "x_ohm", base_ohm),
                    b_pu=self._per_unit(entry, place, "b_pu", "b_us", 1e6 / base_ohm),
                    from_end=from_end,
                    to_end=to_end,
                    tolerance_percent=(tolerance.r, tolerance.x, tolerance.b),
                )
            )
        return tuple(lines)

    def _per_unit(self, entry: schema.Line, place: Place, pu: str, si: str, base: float) -> float:
        in_pu, in_si = getattr(entry, pu), getattr(entry, si)
        if in_pu is None and in_si is None:
            blank = [key for key in (pu, si) if key in entry.model_fields_set]
            if blank:
                self._problems.add((*place, blank[0]), "has no value; fill it in from the database")
            else:
                self._problems.add_missing(place, (pu, si), f"needs {pu} or {si}")
            return math.nan
        if in_pu is not None and in_si is not None:
            self._problems.add((*place, si), f"give {pu} or {si}, not both")
        return float(in_si / base if in_pu is None else in_pu)

    def _end(self, entry: schema.End, kv: float, place: Place) -> End:
        bus, bus_kv, first = self._buses.setdefault(fold_name(entry.bus), (entry.bus, kv, place))
        if kv != bus_kv:
            self._problems.add(
                (*place, "bus"),
                f"{bus!r} is at {kv:g} kV here and at {bus_kv:g} kV on line "
                f"{self._line_of(first)}; each voltage level of a station is a bus of its own",
            )
        return End(
            bus,
            self._use(_Draft(entry.voltage, "voltage", bus, kv, (*place, "voltage"))),
            self._use(_Draft(entry.current, "current", bus, kv, (*place, "current"))),
        )

    def _use(self, draft: _Draft) -> str:
        """Registers one use of a channel, and gives the channel's name."""
        keys = [fold_name(name) for name in draft.phases]
        if len(set(keys)) < len(keys):
            self._problems.add(draft.place, "names one channel for two phases")
        for name, key in zip(draft.phases, keys, strict=True):
            if (first := self._phases.get(key)) is None:
                continue
            where = f"on line {self._line_of(first.place)}"
            if first.kind != draft.kind:
                problem = f"is a {draft.kind} here and a {first.kind} {where}"
            elif draft.kind == "current":
                problem = f"is already used {where}; a current flows in one branch only"
            elif first.bus != draft.bus:
                problem = f"is at bus {draft.bus!r} here and at bus {first.bus!r} {where}"
            elif list(map(fold_name, first.phases)) != keys:
                problem = f"is grouped with other phases, or in another order, {where}"
            else:
                return first.phases[0]
            self._problems.add(draft.place, f"{name!r} {problem}")
            break
        for key in keys:
            self._phases.setdefault(key, draft)
        return draft.phases[0]

    def _balanced_buses(self) -> dict[str, tuple[str, ...]]:
        balanced = {}
        for name, entry in self._section.buses.items():
            place = ("network", "buses", name)
            if fold_name(name) not in self._buses:
                known = [bus for bus, _, _ in self._buses.values()]
                self._problems.add_unknown(place, "the bus of any line", name, known)
            bus, kv, _ = self._buses.get(fold_name(name), (name, 1.0, place))
            if bus in balanced:
                self._problems.add(place, f"the bus {bus!r} is listed twice")
            balanced[bus] = tuple(
                self._use(_Draft(phases, "current", bus, kv, (*place, "other_currents", index)))
                for index, phases in enumerate(entry.other_currents)
            )
        return balanced

    def _known(self, name: str, place: Place) -> _Draft | None:
        if (draft := self._phases.get(fold_name(name))) is None:
            known = [phase for other in self._phases.values() for phase in other.phases]
            self._problems.add_unknown(place, "a channel of any line or bus", name, known)
        return draft

    def _channel_settings(self) -> None:
        for name, entry in self._section.channels.items():
            place = ("network", "channels", name)
            if (draft := self._known(name, place)) is None:
                continue
            if fold_name(name) in draft.gains:
                self._problems.add(place, "this channel is listed twice")
            turn = cmath.rect(1, math.radians(entry.rotate_deg))
            draft.gains[fold_name(name)] = entry.scale * turn
            accuracy = self._class(entry.accuracy, draft.kind, (*place, "class"))
            for key, ours, theirs in (
                ("class", accuracy, draft.accuracy),
                ("drift_percent", entry.drift_percent, draft.drift_percent),
            ):
                if ours and theirs and ours != theirs:
                    self._problems.add((*place, key), "differs from that of another of its phases")
            draft.accuracy = accuracy or draft.accuracy
            draft.drift_percent = entry.drift_percent or draft.drift_percent

    def _class(
        self, spec: str | schema.Limits | None, kind: Kind, place: Place
    ) -> AccuracyClass | None:
        if isinstance(spec, schema.Limits):
            name = f"{spec.ratio_percent:g} % / {spec.angle_minutes:g} min"
            return AccuracyClass(name, spec.ratio_percent, spec.angle_minutes)
        try:
            return None if spec is None else accuracy_class(spec, kind)
        except ValueError as error:
            self._problems.add(place, str(error))
            return None

    def _default_class(self, kind: Kind) -> AccuracyClass:
        key = f"default_{kind}_class"
        if getattr(self._section, key) is None:
            key = "default_class"
        chosen = self._class(getattr(self._section, key), kind, ("network", key))
        return chosen or accuracy_class(DEFAULT_CLASS, kind)

    def _channels(self) -> dict[str, Channel]:
        defaults = {kind: self._default_class(kind) for kind in ("voltage", "current")}
        channels = {}
        for draft in self._phases.values():
            fallback = accuracy_class(RQM_CLASS, draft.kind) if draft.rqm else defaults[draft.kind]
            amps = base_amps(draft.kv, self._section.base_mva)
            channels[draft.phases[0]] = Channel(
                name=draft.phases[0],
                kind=draft.kind,
                bus=draft.bus,
                base=base_volts(draft.kv) if draft.kind == "voltage" else amps,
                accuracy=draft.accuracy or fallback,
                phasors=tuple(
                    Phasor(name, draft.gains.get(fold_name(name), 1) if draft.gains else 1)
                    for name in draft.phases
                ),
                rqm=draft.rqm,
                drift_percent=draft.drift_percent,
            )
        return channels
