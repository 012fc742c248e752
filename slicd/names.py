"""How a name that a user wrote is matched with those that exist."""

import difflib
from collections import defaultdict
from collections.abc import Iterable

_SHORTLIST = 50


def fold_name(name: str) -> str:
    """The form in which names are compared: letter case and surrounding spaces are forgiven."""
    return "/".join(part.strip() for part in name.split("/")).casefold()


def match_channels(wanted: Iterable[str], offered: Iterable[str]) -> dict[str, int]:
    """The column of each wanted name that has an exact match, or only one forgiving match."""
    exact = {name: column for column, name in enumerate(offered)}
    folded = defaultdict(list)
    for name, column in exact.items():
        folded[fold_name(name)].append(column)
    columns = {}
    for name in wanted:
        if name in exact:
            columns[name] = exact[name]
        elif len(candidates := folded.get(fold_name(name), [])) == 1:
            columns[name] = candidates[0]
    return columns


def nearest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known name that this one is most likely a misspelling of."""
    wanted = fold_name(name)
    spelling = {fold_name(candidate): candidate for candidate in known}
    pairs = {wanted[k : k + 2] for k in range(len(wanted))}
    # difflib is too slow for thousands of names, so shared letter pairs make a shortlist.
    shortlist = sorted(spelling, key=lambda other: -sum(pair in other for pair in pairs))
    letters = sorted(wanted)

    def likeness(other: str) -> float:
        # Swapped letters cost difflib as much as a wrong one, though they are the likelier slip.
        return difflib.SequenceMatcher(None, wanted, other).ratio() + 0.1 * (
            sorted(other) == letters
        )

    best = max(shortlist[:_SHORTLIST], key=likeness, default=None)
    return spelling[best] if best is not None and likeness(best) >= cutoff else None
