import math
import re
import subprocess
import weakref
from dataclasses import replace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from slicd.outputs.exposition import Exposition, Reading
from slicd.outputs.vitals import BrokerVitals, SourceVitals, Vitals
from slicd.result import Estimate
from slicd.simulate.grids import ieee118, meshed
from tests.needs import ROOT, program
from tests.outputs.examples import CHANNEL, LINE, alarm, snapshot

NETWORK = ieee118()
ODD = 'a "b"\\\n{ü}'
VITALS = Vitals(
    sources=(SourceVitals(ODD, True, "", 7, {"crc": 2, "late": 0}, 1, 1.7e9),),
    mqtt=BrokerVitals(True, "", True, 1, 10, 0, 0, 0),
    samples={"good": 5},
    last_cycle_s=1.7e9,
    cpu_s={"loop": 0.5},
)
RESULT = snapshot(channels=["A/V", ODD], alarms=(alarm("a", ("A/V", ODD)), alarm("b")))


def text(result=RESULT, exposition=None, network=NETWORK):
    return b"".join(
        (exposition or Exposition()).render(Reading(network, result, VITALS)).plain()
    ).decode()


def series(exposed):
    samples = [s for family in text_string_to_metric_families(exposed) for s in family.samples]
    found = {(s.name.removeprefix("slicd_"), *s.labels.values()): s.value for s in samples}
    assert len(found) == len(samples)
    return found


def test_values_are_in_base_units():
    found = series(text())
    expected = {
        ("line_resistance_ohms", "A-B"): 5.95125,
        ("line_reactance_sd_ohms", "A-B"): 0.23805,
        ("line_susceptance_siemens", "A-B"): 0.4 / 1190.25,
        ("line_database_reactance_ohms", "L30-38"): 0.054 * 1190.25,
        ("line_database_susceptance_siemens", "L30-38"): 0.422 / 1190.25,
        ("correction_magnitude_ratio", ODD): 1.002,
        ("correction_angle_radians", "A/V"): -math.pi / 1000,
        ("class_limit_magnitude_ratio", "BUS30/I38"): 0.006,
        ("channel_usable_ratio", "A/V"): 0.9,
        ("alarm_active", "drift", "A/V"): 1,
        ("alarms", "drift"): 2,
        ("alarms", "clock"): 0,
        ("frames_rejected_total", "crc", ODD): 2,
        ("last_result_timestamp_seconds",): 1_767_268_800,
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected)


def test_what_is_unknown_is_left_out():
    channels = {"A/V": replace(CHANNEL, magnitude=Estimate(1.0, None))}
    found = series(
        text(snapshot(lines={"A-B": replace(LINE, status="no_data")}, channels=channels))
    )
    assert found["line_status", "A-B", "no_data"] == found["correction_magnitude_ratio", "A/V"] == 1
    assert ("line_resistance_ohms", "A-B") not in found
    assert ("correction_magnitude_sd_ratio", "A/V") not in found


def test_a_new_result_replaces_the_rendered_one():
    exposition = Exposition()
    assert ("alarm_active", "drift", "A/V") in series(text(RESULT, exposition))
    assert ("alarm_active", "drift", "A/V") not in series(text(snapshot(1), exposition))


def test_a_new_network_replaces_the_rendered_one_under_the_same_result():
    exposition, other = Exposition(), meshed(4)
    text(RESULT, exposition)
    found = series(text(RESULT, exposition, other))
    lines = [key[1] for key in found if key[0] == "line_database_resistance_ohms"]
    assert lines == [line.name for line in other.lines]
    assert ("alarm_active", "drift", "A/V") in found


def test_a_rendered_result_is_not_kept_alive():
    exposition, result = Exposition(), replace(RESULT)
    text(result, exposition)
    alive = weakref.ref(result)
    del result
    assert alive() is None
    assert ("alarm_active", "drift", "A/V") not in series(text(None, exposition))


def test_promtool_finds_nothing_to_say():
    command = [program("promtool"), "check", "metrics"]
    done = subprocess.run(command, input=text(), capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_the_manual_lists_every_metric_and_no_other():
    documented = set(re.findall(r"`(slicd_\w+)", (ROOT / "docs/metrics.md").read_text()))
    assert documented == set(re.findall(r"# TYPE (slicd_\w+)", text()))
