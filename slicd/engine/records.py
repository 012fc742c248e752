"""The engine's state as records for a store.

    state                JSON: the format, the schedule, steps, ramps, alarms, and the other keys
    layout/DIGEST        JSON: what each group and channel in the arrays is
    slice/DIGEST/NAME    NumPy .npz: one slice of the window
    baseline/DIGEST      NumPy .npz
    progress             NumPy .npz: seconds of good data towards each group's baseline
    result/N             JSON: some of the last result's lines or channels

A record whose key has a digest never changes, so it is written once.
"""

import hashlib
import io
import json
from collections.abc import Callable, Mapping, Set
from dataclasses import asdict, dataclass, fields
from functools import lru_cache, partial
from typing import Any

import numpy as np

from slicd.alarms.reference import Reference
from slicd.engine.solver import Solver
from slicd.windows.groups import Groups
from slicd.windows.window import Cycle

FORMAT = 1
_RESULTS_A_RECORD = 25  # encoding one holds the interpreter, for about a millisecond
_SLICE_ARRAYS = ("sums", "frames", "outcomes", "samples", "jitter", "power")


@dataclass(frozen=True)
class Checkpoint:
    put: dict[str, bytes]
    keep: frozenset[str]


def _json(value: Any) -> bytes:
    return json.dumps(value, default=lambda z: [z.real, z.imag], separators=(",", ":")).encode()


def _pack(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _digest(*parts: bytes) -> str:
    return hashlib.blake2b(b"".join(parts), digest_size=8).hexdigest()


@lru_cache(maxsize=1)
def _layout(groups: Groups) -> tuple[str, bytes]:
    described = {
        "groups": groups.keys,
        "sizes": groups.size.tolist(),
        "channels": groups.channel_keys,
    }
    record = _json(described | {"names": list(groups.column), "lines": list(groups.line_index)})
    return _digest(record), record


def save(solver: Solver, cycle: Cycle, stored: Set[str]) -> Checkpoint:
    tracker, ledger, snapshot = solver.tracker, solver.ledger, solver.snapshot
    digest, layout = _layout(solver.groups)
    baseline = {field.name: getattr(tracker.baseline, field.name) for field in fields(Reference)}
    baseline_key = "baseline/" + _digest(
        digest.encode(), tracker.baseline.law.tobytes(), tracker.baseline.time_s.tobytes()
    )
    slices = {f"slice/{digest}/{s.serial}-{s.start_us}-{s.end_us}": s for s in cycle.slices}
    lasting: dict[str, Callable[[], bytes]] = {
        f"layout/{digest}": lambda: layout,
        baseline_key: partial(_pack, baseline),
    }
    for key, each in slices.items():
        lasting[key] = partial(_pack, {name: getattr(each, name) for name in _SLICE_ARRAYS})
    put = {key: make() for key, make in lasting.items() if key not in stored}

    results: list[str] = []
    for part, named in (("lines", snapshot.lines), ("channels", snapshot.channels)):
        names = list(named)
        for first in range(0, len(names), _RESULTS_A_RECORD):
            chosen = {
                name: named[name].to_json() for name in names[first : first + _RESULTS_A_RECORD]
            }
            results.append(f"result/{len(results)}")
            put[results[-1]] = _json({part: chosen})
    put["progress"] = _pack({"good_s": tracker.good_s})
    put["state"] = _json(
        {
            "format": FORMAT,
            "layout": f"layout/{digest}",
            "baseline": baseline_key,
            "slices": [[key, s.serial, s.start_us, s.end_us] for key, s in slices.items()],
            "results": results,
            "header": snapshot.header_json(),
            "time_us": cycle.time_us,
            "rewound_us": cycle.rewound_us,
            "examined_us": tracker.examined_us,
            "learn_from_us": tracker.learn_from_us,
            "armed": tracker.armed,
            "shifts": [asdict(shift) for shift in tracker.shifts],
            "ramps": [asdict(ramp) for ramp in tracker.ramps.values()],
            "noticed_us": tracker.noticed_us,
            "accepted_ramps": tracker.accepted_ramps,
            "alarms": [
                asdict(entry) | {"alarm": entry.alarm.to_json()} for entry in ledger.entries
            ],
            "waiting": [asdict(each) for each in ledger.waiting],
        }
    )
    return Checkpoint(put, frozenset([*put, *lasting]))
