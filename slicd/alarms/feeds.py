"""The `data` alarm: sources and channels that are silent, frozen or mostly unusable."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from slicd.alarms import wording
from slicd.alarms.ledger import Condition, Ledger
from slicd.arrays import Index, Real
from slicd.result import Alarm
from slicd.text import listed
from slicd.windows.align import FLAGGED, FROZEN, GOOD, MISSING, NO_FRAME, OPEN, ZERO_VOLTAGE
from slicd.windows.groups import Groups
from slicd.windows.slices import Slice

CHECK, SILENCE = "data", "silence"
_RAISE_SHARE, _CLEAR_SHARE = 0.5, 0.25
_LOAD_PU = 0.05
_FAULTS = {
    NO_FRAME: (
        "in no usable frame",
        "Check the PMU's link to the PDC, its clock, and the names against `slicd inspect`.",
    ),
    FLAGGED: (
        "flagged as invalid or out of time",
        "Check the PMU's status and its GPS clock, and whether the PDC receives it.",
    ),
    MISSING: ("marked as missing", "Check the PMU and its link to the PDC."),
    FROZEN: (
        "frozen at one value",
        "Check the PMU, and whether the PDC repeats the last value of a lost input.",
    ),
    OPEN: (
        "near zero while the line's other end carries load",
        "Check the CT's shorting links and secondary wiring, and the PMU's input.",
    ),
    ZERO_VOLTAGE: (
        "near zero while the line carries current",
        "Check the VT's fuses and wiring, and the units of the data against the line's kv.",
    ),
}


def _faults(groups: Groups, slices: Sequence[Slice]) -> tuple[Index, Real]:
    """[channel]: its commonest fault, and the share of its samples that are unusable."""
    samples = np.sum([each.samples for each in slices], axis=0, dtype=float)
    # A slower stream has no frame at most instants, so that counts only where it has none at all.
    present = samples[:, :NO_FRAME].sum(axis=1)
    shares = samples / np.maximum(present, 1)[:, None]
    shares[:, NO_FRAME] = present == 0
    # A dead line has no voltage either, and that is no fault.
    loaded = np.zeros(len(samples))
    voltages, currents = groups.line_channels[:, :2].ravel(), groups.line_channels[:, 2:].ravel()
    np.maximum.at(loaded, voltages, shares[currents, GOOD])
    shares[:, ZERO_VOLTAGE] = np.maximum(shares[:, ZERO_VOLTAGE] + loaded - 1, 0)
    # An open end has no current either, but then the other end carries only the charging.
    base = np.array([channel.base for channel in groups.channels])
    far = groups.line_channels[:, :1:-1].ravel()
    far_pu = np.sqrt(slices[-1].power[far]) / base[far]
    charging_pu = [max(abs(line.b_pu), line.typical_b_pu) for line in groups.network.lines]
    loaded[:] = 0
    loaded[currents] = shares[far, GOOD] * (far_pu > 1.5 * np.repeat(charging_pu, 2) + _LOAD_PU)
    shares[:, OPEN] = np.maximum(shares[:, OPEN] + loaded - 1, 0)
    faults = np.array(list(_FAULTS))
    return faults[shares[:, faults].argmax(axis=1)], shares[:, faults].sum(axis=1)


def review_feeds(
    groups: Groups,
    slices: Sequence[Slice],
    source_of: Mapping[str, str],
    silent: Collection[str],
    ledger: Ledger,
    now_us: int,
) -> None:
    """One alarm for each station with a fault in these slices, or for a whole source."""
    fault, share = _faults(groups, slices)
    bad = [(c, groups.channels[c]) for c in np.flatnonzero(share > _RAISE_SHARE).tolist()]
    sources = [source_of.get(name) for name in groups.column]
    sizes = Counter(sources)
    alike = Counter((sources[c], fault[c]) for c, _ in bad)
    whole = {source for (source, _), count in alike.items() if source and count == sizes[source]}
    found = defaultdict(list)
    for c, channel in bad:
        source, kind = sources[c], int(fault[c])
        # A channel that no stream has offered may belong to a source that has never spoken.
        if kind != NO_FRAME or not (silent if source is None else source in silent):
            owner = source if source in whole or source is None else channel.station
            found[owner, kind].append(c)

    conditions, span = [], f"since {wording.moment(slices[0].start_us)}"
    for (owner, kind), members in found.items():
        names = [groups.channels[c].name for c in members]
        who, subjects = listed(names), tuple(names)
        if owner and sources[members[0]] in whole:
            who, subjects = f"The channels of source {owner}", (owner,)
        what, check = _FAULTS[kind]
        extent = "" if kind == NO_FRAME else f" in {share[members].min():.0%} of frames"
        message = f"{who} {'have' if len(names) > 1 else 'has'} been {what}{extent} {span}. {check}"
        conditions.append(Condition("data", subjects, message))

    def settled(alarm: Alarm) -> bool:
        if alarm.subjects[0] in groups.column:
            return bool(share[groups.columns(list(alarm.subjects))].max() < _CLEAR_SHARE)
        return alarm.subjects[0] not in whole

    ledger.review(CHECK, now_us, conditions, settled)


def review_silence(silent: Mapping[str, str], ledger: Ledger, now_us: int) -> None:
    conditions = [
        Condition(
            "data",
            (source,),
            f"Source {source} is silent as of {wording.moment(now_us)}: {why}. Its estimates and "
            "alarms are held as they were. Check the PDC and the network path to it.",
        )
        for source, why in silent.items()
    ]
    ledger.review(SILENCE, now_us, conditions, lambda _: True, at_once=True)
