import pytest

from slicd.outputs.report.findings import findings
from slicd.simulate.grids import ieee118
from tests.outputs.report.snapshots import alarm, factor, line_result, snapshot

NETWORK = ieee118()


def test_a_sound_result_has_none():
    assert findings(snapshot(NETWORK), NETWORK) == []


def test_each_cause_gives_one_finding_and_the_urgent_come_first():
    weak = factor(1.02, status="weak", reason="flat load")
    channels = {
        "BUS8/V9": factor(0.97),
        "BUS9/V8": factor(1.0065),
        "BUS10/V9": weak,
        "BUS9/V10": weak,
    }
    lines = {"L8-9": line_result(NETWORK.lines[8], x=0.9, b=1.08)}
    result = snapshot(NETWORK, channels=channels, lines=lines, alarms=(alarm("BUS8/V9"),))
    found = findings(result, NETWORK)
    assert [(finding.level, finding.subjects) for finding in found] == [
        ("act", ("BUS8/V9",)),
        ("watch", ("BUS9/V8",)),
        ("database", ("L8-9",)),
        ("data", ("BUS9/V10", "BUS10/V9")),
    ]
    assert "Reactance is 32.67 ±0.07 Ω, 10.0 % below" in found[2].text
    assert "8.0 % above" in found[2].text


@pytest.mark.parametrize(
    "change",
    [
        {"r": 1.2},
        {"x": 1.02},
        {"x": 1.1, "sd": 0.04},
        {"x": 1.5, "status": "weak", "reason": "flat"},
    ],
    ids=["a warm conductor", "too small to matter", "within its error", "a weak estimate"],
)
def test_the_database_is_not_questioned_without_cause(change):
    result = snapshot(NETWORK, lines={"L8-9": line_result(NETWORK.lines[8], **change)})
    assert "database" not in [finding.level for finding in findings(result, NETWORK)]
