"""Database values from a MATPOWER case or a PSS/E RAW file, matched to the lines found."""

import io
import json
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from slicd.commission.propose.buses import Bus
from slicd.commission.propose.pairing import Pairing
from slicd.commission.signals import Signal, words
from slicd.config.encoding import read_text
from slicd.errors import InputError
from slicd.network import base_ohms

MAX_BYTES = 256 * 2**20
_OFF = 0.45  # how far, as a logarithm, a database value may be from what was measured


class CaseBus(NamedTuple):
    number: int
    name: str
    kv: float

    def __str__(self) -> str:
        return f"{self.number} {self.name}".strip()


@dataclass(frozen=True, eq=False)
class Branch:
    ends: tuple[CaseBus, CaseBus]
    r_pu: float
    x_pu: float
    b_pu: float


@dataclass(frozen=True)
class Case:
    base_mva: float
    branches: list[Branch]


class Match(NamedTuple):
    branch: Branch
    by_name: bool
    kv: float  # on which its per-unit values rest


def read_case(path: Path) -> Case:
    try:
        import powerio
    except ImportError:
        raise InputError(
            "--case needs the package powerio, which slicd's `cases` extra brings; "
            'in the source folder, run: pip install ".[cases]"'
        ) from None
    text = read_text(path, MAX_BYTES, "case")
    if text.startswith("MATLAB"):
        raise InputError(f"{path} is a .mat file; have MATPOWER's savecase write it as a .m file")
    form = "matpower" if re.search(r"\.branch\s*=", text) else "psse"
    try:
        module = powerio.parse(io.BytesIO(text.encode()), format=form)
        # Only the serialised form has the names of the buses.
        data = json.loads(powerio.serialize(module).text or "")["value"]["data"]
    except ValueError as error:
        raise InputError(f"{path} is not a MATPOWER case or a PSS/E RAW file: {error}") from None
    buses = {
        bus["id"]: CaseBus(bus["id"], (bus["name"] or "").strip(), float(bus["base_kv"]))
        for bus in data["buses"]
    }
    branches = [
        Branch((buses[b["from"]], buses[b["to"]]), *(float(b[key]) for key in "rxb"))
        for b in data["branches"]
        if b["tap"] in (0, 1) and not b["shift"] and b["x"] and {b["from"], b["to"]} <= buses.keys()
    ]
    if not branches:
        raise InputError(f"{path} holds no line; is it a MATPOWER case or a PSS/E RAW file?")
    return Case(float(data["base_mva"]), branches)


def match_branches(
    lines: Sequence[Pairing], bus_of: dict[Signal, Bus], case: Case
) -> dict[Pairing, Match]:
    """By the names or numbers of both buses, and failing that by an impedance that is unique."""
    between = defaultdict(list)
    for branch in case.branches:
        for p in _case_keys(branch.ends[0]):
            for q in _case_keys(branch.ends[1]):
                between[frozenset((p, q))].append(branch)
    named = []
    for index, line in enumerate(lines):
        near, far = (bus_of[voltage] for voltage in line.voltages)
        found = (
            b for p in _keys(near) for q in _keys(far) for b in between.get(frozenset((p, q)), ())
        )
        for branch in dict.fromkeys(found):
            kv = _level(branch, near) or near.kv
            distance = _distance(line, branch, kv, case.base_mva)
            # Names may agree by chance, and some cases carry no true base voltages.
            if distance < (3 if _level(branch, near) else 1):
                named.append((distance, index, Match(branch, True, kv)))
    matches: dict[Pairing, Match] = {}
    taken = set()
    for _, index, match in sorted(named, key=lambda entry: entry[:2]):
        if lines[index] not in matches and match.branch not in taken:
            matches[lines[index]] = match
            taken.add(match.branch)
    alike = {
        line: _alike(line, bus_of[line.voltages[0]], case, taken)
        for line in lines
        if line not in matches
    }
    wanted = [match.branch for match in alike.values() if match]
    return matches | {line: m for line, m in alike.items() if m and wanted.count(m.branch) == 1}


def _keys(bus: Bus) -> set[str]:
    """Its name, each run of words that begins or ends it, and each number in it."""
    parts = words(bus.name)
    runs = {"".join(run) for k in range(len(parts)) for run in (parts[: k + 1], parts[k:])}
    return runs | {str(int(part)) for part in parts if part.isdecimal()}


def _case_keys(bus: CaseBus) -> set[str]:
    """Its number, and its name with or without the voltage level that often ends it."""
    parts = words(bus.name)
    bare = re.sub(r"(v\d|\d+(kv)?)$", "", "".join(parts))
    return {str(bus.number), "".join(parts), bare} - {""}


def _level(branch: Branch, bus: Bus) -> float | None:
    """The branch's nominal voltage, if that is the bus's."""
    kv = branch.ends[0].kv
    return kv if abs(kv / bus.measured_kv - 1) < 0.12 else None


def _distance(line: Pairing, branch: Branch, kv: float, base_mva: float) -> float:
    """Of x and b from the measured ones, in units of what is tolerated."""
    z, z_sd, b, b_sd, _ = line.fit
    base = base_ohms(kv, base_mva)
    pairs = ((z.imag, z_sd, branch.x_pu * base), (b, b_sd, branch.b_pu / base))
    return math.hypot(
        *(
            abs(measured - listed) / (_OFF * math.sqrt(abs(measured * listed)) + 3 * sd)
            for measured, sd, listed in pairs
            if listed
        )
    )


def _alike(line: Pairing, bus: Bus, case: Case, taken: set[Branch]) -> Match | None:
    """The one branch that fits the measured values, if all others fit far worse."""
    fitting = sorted(
        (
            (_distance(line, branch, kv, case.base_mva), Match(branch, False, kv))
            for branch in case.branches
            if branch not in taken and (kv := _level(branch, bus))
        ),
        key=lambda entry: entry[0],
    )
    distances = [distance for distance, _ in fitting[:2]] + [math.inf, math.inf]
    return fitting[0][1] if distances[0] < 1 and distances[1] > distances[0] + 0.7 else None
