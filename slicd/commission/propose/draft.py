"""Writes the commented configuration that `slicd init` prints."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass

from slicd.commission.propose.buses import Bus, find_buses, homes, numbered
from slicd.commission.propose.database import Case, Match, match_branches
from slicd.commission.propose.pairing import Pairing, find_lines
from slicd.commission.sample import Sample
from slicd.commission.signals import Signal, find_signals
from slicd.commission.terminals import find_terminals
from slicd.commission.yaml_text import channel_value, entry, flow
from slicd.config.settings import Source
from slicd.outputs.report.text import columns
from slicd.text import counted, visible, wrapped

_NO_LINE = """\
    # No two ends of one line were found. Give the data of both ends at once, over a time in which
    # the load moves; or fill in this pattern from the channels listed below.
    - name: NAME
      kv:
      r_ohm:
      x_ohm:
      b_us:
      from: {bus: , voltage: , current: }
      to: {bus: , voltage: , current: }"""

_OUTPUTS = """\
# Without an mqtt section, `slicd run` publishes nothing.
# mqtt: {url: "mqtt://127.0.0.1:1883", prefix: slicd}
# metrics: {listen: "127.0.0.1:9712"}
# schedule: {window: 6h, every: 60s}"""


@dataclass(frozen=True)
class Draft:
    text: str
    summary: str


def draft_configuration(sample: Sample, source: Source | None, case: Case | None) -> Draft:
    signals = find_signals(sample)
    terminals, unused = find_terminals(signals)
    lines = find_lines(terminals)
    bus_of = find_buses(lines, terminals)
    matches = match_branches(lines, bus_of, case) if case else {}
    ends = [[bus_of[voltage] for voltage in line.voltages] for line in lines]
    names = numbered(
        [homes(line)[2] or f"{p.name}-{q.name}" for line, (p, q) in zip(lines, ends, strict=True)]
    )
    for line, match in matches.items():
        _set_level(bus_of[line.voltages[0]], match.kv, bus_of)

    blank = len(lines) - len(matches)
    summary = (
        f"{counted(len(lines), 'line')} found among {counted(len(sample.names), 'channel')}, "
        f"in {_span(sample.span_s)} of data."
    )
    used = {current for line in lines for current in line.currents}
    if any(t.current not in used for t in terminals) and not any(p.ends.moved for p in lines):
        summary += " Data from a longer time, in which the load moves, may show more."
    if blank:
        summary += f" Fill in r, x and b of {counted(blank, 'line')} from your database."
    text = [*_comment(f"Proposed by `slicd init`: {summary}")]
    text += ["# `slicd check` tests the result against the data.", ""]
    text += [*_sources(source), "", "network:"]
    text += [f"  base_mva: {flow(case.base_mva if case else 100.0)}"]
    text += [
        "  # The accuracy class of the transformers. `channels` sets it for single ones.",
        "  default_class: 0.6",
        "  # List revenue-quality channels here, if there are any. They anchor the calibration.",
        "  rqm: []",
        "  lines:",
    ]
    for name, line, buses in zip(names, lines, ends, strict=True):
        text += _line(name, line, buses, matches.get(line), has_case=case is not None)
    text += [] if lines else [_NO_LINE]
    text += [*_reversed(lines), *_balances(list(dict.fromkeys(bus_of.values())))]
    text += ["", _OUTPUTS, "", *_listing(signals, dict(zip(lines, names, strict=True)), unused)]
    return Draft("\n".join(text) + "\n", summary)


def _set_level(start: Bus, kv: float, bus_of: dict[Signal, Bus]) -> None:
    """Passes the case's nominal voltage on to all connected buses."""
    pending = [start]
    while pending:
        if (bus := pending.pop()).kv != kv:
            bus.kv = kv
            pending += [bus_of[line.voltages[1 - end]] for line, end in bus.lines]


def _span(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.95 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"


def _comment(text: str, indent: int = 0) -> list[str]:
    start = " " * indent + "# "
    return wrapped(text, 100, start, start)


def _sources(source: Source | None) -> list[str]:
    if source is None:
        return [
            "# `slicd run` needs the address of the PDC or PMU.",
            "# sources:",
            '#   - {name: pdc, url: "tcp://HOST:4712", idcode: 1}',
        ]
    keys: dict[str, object] = {"name": "pdc", "url": source.url}
    if source.idcode is not None:
        keys["idcode"] = source.idcode
    if source.listen:
        keys["listen"] = "true"
    keys |= {key: value for key in ("data_url", "interface") if (value := getattr(source, key))}
    if source.timeout_s != Source.timeout_s:
        keys["timeout"] = f"{source.timeout_s:g}s"
    if source.tls:
        keys["tls"] = {
            key: str(path.absolute()) for key, path in asdict(source.tls).items() if path
        }
    return ["sources:", f"  - {flow(keys)}"]


def _line(
    name: str, line: Pairing, buses: list[Bus], match: Match | None, *, has_case: bool
) -> Iterator[str]:
    yield f"    - name: {flow(name)}"
    if line.doubt:
        yield from _comment(f"Confirm the ends: {line.doubt}.", 6)
    for bus in buses:
        if len(bus.stations) > 1 and bus.lines[0][0] is line:
            stations = ", ".join(bus.stations)
            yield from _comment(f"Confirm that these stations are one bus: {stations}.", 6)
    for signal in (*line.voltages, *line.currents):
        if signal.remark:
            yield from _comment(f"{signal.name}: {signal.remark}.", 6)
    kv = float(buses[0].kv)
    yield f"      kv: {flow(kv)}  # nominal; confirm it ({buses[0].measured_kv:.4g} was measured)"
    if match:
        how = "" if match.by_name else "; confirm this, since only its impedance matched"
        yield from _comment(
            "From the case: the branch {} to {}".format(*match.branch.ends) + how, 6
        )
        rebase = (match.kv / kv) ** 2
        yield f"      r_pu: {flow(max(match.branch.r_pu, 0.0) * rebase)}"
        yield f"      x_pu: {flow(match.branch.x_pu * rebase)}"
        yield f"      b_pu: {flow(max(match.branch.b_pu, 0.0) / rebase)}"
    else:
        if has_case:
            yield "      # No branch of the case matches it clearly."
        z, z_sd, b, b_sd, _ = line.fit
        yield "      r_ohm:  # or r_pu, x_pu and b_pu"
        yield f"      x_ohm:{_rough(z.imag, z_sd)}"
        yield f"      b_us:{_rough(1e6 * b, 1e6 * b_sd) or '  #'} for the whole line"
    for key, bus, voltage, current in zip(
        ("from", "to"), buses, line.voltages, line.currents, strict=True
    ):
        channels = {
            "voltage": channel_value(voltage.phases),
            "current": channel_value(current.phases),
        }
        yield f"      {entry(key, {'bus': bus.name} | channels)}"


def _rough(value: float, sd: float) -> str:
    return f"  # the data suggests about {float(f'{value:.2g}'):g}" if value > 4 * sd else ""


def _reversed(lines: Sequence[Pairing]) -> Iterator[str]:
    names = [
        name
        for line in lines
        for current, sign in zip(line.currents, line.signs, strict=True)
        for name in current.phases
        if sign < 0
    ]
    if names:
        yield "  channels:"
        yield "    # These currents are measured into the bus. slicd takes them into the line."
        yield from (f"    {entry(name, {'scale': -1})}" for name in names)


def _balances(buses: list[Bus]) -> Iterator[str]:
    balanced = {bus.name: bus.others for bus in buses if bus.others is not None}
    if balanced:
        yield from _comment(
            "At these buses the currents sum to zero, within the errors of CTs. Where no current "
            "is left out, not even a small one, listing the bus sharpens the CT factors.",
            2,
        )
        yield "  # buses:"
        for name, others in balanced.items():
            currents = [channel_value(current.phases) for current in others]
            yield f"  #   {entry(name, {'other_currents': currents})}"


def _listing(
    signals: Sequence[Signal], names: dict[Pairing, str], unused: dict[Signal, str]
) -> Iterator[str]:
    use = dict(unused)
    for line, name in names.items():
        for signal in (*line.voltages, *line.currents):
            use[signal] = f"{use[signal]}, {name}" if signal in use else name
    rows = [
        [
            visible(signal.name if len(signal.phases) == 1 else flow(signal.phases)),
            f"{signal.size / 1e3:.1f} kV" if signal.kind == "voltage" else f"{signal.size:.1f} A ",
            visible(use.get(signal, "not used")),
        ]
        for signal in signals
    ]
    yield "# All channels, with their usual magnitude (voltages line to neutral) and their use:"
    yield from (f"#   {row}" for row in columns(rows, "< > <"))
