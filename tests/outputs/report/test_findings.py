import pytest

from slicd.outputs.report.findings import findings
from slicd.simulate.grids import ieee118
from tests.outputs.report.snapshots import alarm, factor, line_result, snapshot

NETWORK = ieee118()


def test_a_sound_result_has_none_though_an_estimate_touches_its_limit():
    assert findings(snapshot(NETWORK, channels={"BUS9/V8": factor(1.0069)}), NETWORK) == []


def test_each_cause_gives_one_finding_and_the_urgent_come_first():
    weak = factor(1.02, status="weak", reason="flat load")
    channels = {
        "BUS8/V9": factor(0.97),
        "BUS9/V8": factor(1.0071),
        "BUS10/V9": weak,
        "BUS9/V10": weak,
    }
    lines = {"L8-9": line_result(NETWORK.lines[8], x=0.9, b=1.08)}
    lines["L9-10"] = line_result(NETWORK.lines[9], status="weak", reason="flat load")
    result = snapshot(NETWORK, channels=channels, lines=lines, alarms=(alarm("BUS8/V9"),))
    found = findings(result, NETWORK)
    assert [(finding.level, finding.subjects) for finding in found] == [
        ("act", ("BUS8/V9",)),
        ("watch", ("BUS9/V8",)),
        ("database", ("L8-9",)),
        ("data", ("L9-10", "BUS9/V10", "BUS10/V9")),
    ]
    assert "reactance is 32.67 ±0.07 Ω, 10.0% below" in found[2].details["L8-9"]
    assert "8.0% above" in found[2].details["L8-9"]
    assert found[3].title == "Only a weak estimate for 1 line and 2 transformers"


def test_a_bad_clock_is_one_finding_and_not_one_for_each_channel():
    channels = {"BUS8/V9": factor(angle_deg=5), "BUS8/V30": factor(angle_deg=5)}
    result = snapshot(NETWORK, channels=channels, alarms=(alarm("BUS8", kind="clock"),))
    assert [finding.title for finding in findings(result, NETWORK)] == ["Station clock is off"]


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
