"""One self-contained HTML page for a maintenance planner: findings first, then the evidence.

It has no script and loads nothing, so it can be mailed, archived and printed.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from importlib.resources import files

from slicd.network import Network
from slicd.outputs.report.exhibits import Exhibits
from slicd.outputs.report.findings import Finding, Level, findings
from slicd.outputs.report.markup import Content, Markup, joined, tag
from slicd.outputs.report.text import period
from slicd.result import Snapshot
from slicd.text import counted, listed
from slicd.version import __version__

_LEVELS: dict[Level, str] = {
    "act": "Act",
    "watch": "Watch",
    "database": "Records",
    "data": "Data",
}
_FINDINGS_SHOWN = 5  # of each level that needs no action; the rest are folded away
_SUBJECTS_SHOWN = 8
_HEAD = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">"
)
_SLIC_CAUTION = (
    "Method slic gives no error bars, and assumes that a line's r, x and b are all off the "
    "database by one factor. Where they are not, its CT factors can be several per cent wrong. "
    "Confirm with the default method, joint, before sending a crew."
)
_TERMS = {
    "Correction factor": "Multiply a reading by it to get the true value. A transformer that reads "
    "0.3 % high has magnitude 0.997. It covers the whole chain: transformer, cable and PMU.",
    "±": "One standard deviation of the total error. Bars span 1.96 deviations each way, so the "
    "true value should lie on the bar 19 times in 20.",
    "A bar as wide as the class": "The data said little about that transformer, and the estimate "
    "rests on its nameplate. That is no proof that it is sound.",
    "What cannot be seen": "An error shared by every VT, or every CT, of a connected set of lines. "
    "A revenue-quality meter in the set bounds it; otherwise only the accuracy classes do.",
}


def html_report(
    snapshot: Snapshot, network: Network, sources: Sequence[str] = (), notes: Sequence[str] = ()
) -> str:
    """`sources` names the recordings; `notes` holds what was assumed or skipped in reading them."""
    found, exhibits = findings(snapshot, network), Exhibits(snapshot, network)
    span = period(snapshot.window_us) if snapshot.window_us else "no data"
    sections: dict[str, Content] = {
        "Findings": _findings(found, exhibits),
        "Correction factors": exhibits.factors(),
        "Line parameters": exhibits.lines(),
        "Residuals": exhibits.residuals(),
        "Data quality": [_notes(notes), exhibits.quality()],
        "Reading this report": tag("dl", ((tag("dt", k), tag("dd", v)) for k, v in _TERMS.items())),
    }
    links = (tag("a", title, href=f"#s{k}") for k, title in enumerate(sections))
    body = [
        tag(
            "header",
            tag("h1", "Instrument transformer and line report"),
            tag("p.about", span, " · ", listed(sources), " · ", f"method {snapshot.method}"),
            tag("nav", links),
        ),
        _verdict(snapshot, found),
        tag("p.caution", _SLIC_CAUTION) if snapshot.method == "slic" else "",
        _tally(exhibits, found),
        (
            tag("section", tag("h2", title), content, id=f"s{k}")
            for k, (title, content) in enumerate(sections.items())
        ),
        tag("footer", f"Written by slicd {__version__}. Times are UTC."),
    ]
    style = Markup(files(__package__).joinpath("report.css").read_text("utf-8"))
    head = tag("head", _HEAD, tag("title", f"slicd report, {span}"), tag("style", style))
    return "<!DOCTYPE html>\n" + tag("html", head, tag("body", body), lang="en") + "\n"


def _verdict(snapshot: Snapshot, found: Sequence[Finding]) -> Markup:
    levels = Counter(finding.level for finding in found)
    statuses = Counter(result.status for result in snapshot.channels.values())
    total, unsure = len(snapshot.channels), len(snapshot.channels) - statuses["ok"]
    if count := levels["act"]:
        level, text = (
            "act",
            f"{counted(count, 'finding')} {'needs' if count == 1 else 'need'} action.",
        )
    elif statuses["no_data"] == total:
        level, text = "data", "Nothing could be assessed: there was no usable data."
    elif count := levels["watch"]:
        level = "watch"
        text = f"No clear fault, but {counted(count, 'transformer')} may be outside class."
    elif unsure:
        level, text = "data", "No fault was found."
    else:
        level, text = "ok", "No transformer was found outside its accuracy class."
    rest = ""
    if unsure and statuses["no_data"] < total:
        rest = f" The data says too little about {unsure:,} of {counted(total, 'transformer')}."
    return tag(f"p.verdict.{level}", tag("strong", text), rest)


def _tally(exhibits: Exhibits, found: Sequence[Finding]) -> Markup:
    marks = Counter(exhibits.marks.values())
    differing = sum(len(finding.subjects) for finding in found if finding.level == "database")
    unsure = sum(result.status != "ok" for result in exhibits.snapshot.channels.values())
    total, lines = len(exhibits.marks), len(exhibits.snapshot.lines)
    tiles = (
        ("act", marks["act"], total, "transformers in alarm"),
        ("watch", marks["watch"], total, "transformers to watch"),
        ("data", unsure, total, "transformers undetermined"),
        ("database", differing, lines, "lines unlike the database"),
    )
    return tag(
        "div.tally",
        (
            tag(
                f"div.{level if count else 'none'}",
                tag("b", f"{count:,}"),
                f" of {of:,}",
                tag("p", text),
            )
            for level, count, of, text in tiles
        ),
    )


def _findings(found: Sequence[Finding], exhibits: Exhibits) -> Iterator[Content]:
    if not found:
        yield tag("p", "None. The tables below give every estimate.")
    for level, word in _LEVELS.items():
        cards = [_card(finding, exhibits) for finding in found if finding.level == level]
        shown = (
            len(cards) if level == "act" or len(cards) <= _FINDINGS_SHOWN + 1 else _FINDINGS_SHOWN
        )
        yield cards[:shown]
        if rest := cards[shown:]:
            yield tag("details", tag("summary", f"{len(rest):,} more under “{word}”"), rest)


def _card(finding: Finding, exhibits: Exhibits) -> Markup:
    return tag(
        f"article.{finding.level}",
        tag("span.level", _LEVELS[finding.level]),
        tag("h3", finding.title),
        _details(finding, exhibits) if finding.details else _subjects(finding, exhibits),
        tag("p", finding.text),
    )


def _details(finding: Finding, exhibits: Exhibits) -> Markup:
    items = [joined(tag("b", exhibits.link(n)), f": {text}") for n, text in finding.details.items()]
    if len(items) > _SUBJECTS_SHOWN + 1:
        more = f"and {len(items) - _SUBJECTS_SHOWN:,} more, marked “Records” under Line parameters"
        items[_SUBJECTS_SHOWN:] = [joined(more)]
    return tag("ul", (tag("li", item) for item in items))


def _subjects(finding: Finding, exhibits: Exhibits) -> Markup:
    shown = finding.subjects if finding.level == "act" else finding.subjects[:_SUBJECTS_SHOWN]
    names = Markup((" or " if finding.one_of else ", ").join(map(exhibits.link, shown)))
    if more := len(finding.subjects) - len(shown):
        names = joined(names, f" and {more:,} more")
    place = exhibits.whereabouts(finding.subjects[0]) if len(finding.subjects) == 1 else ""
    return tag("p.subjects", names, tag("span.place", " · ", place) if place else "")


def _notes(notes: Sequence[str]) -> Content:
    if not notes:
        return ""
    return tag("h3", "Noted while reading the files"), tag("ul", (tag("li", n) for n in notes))
