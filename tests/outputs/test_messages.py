import json
import math
from dataclasses import replace
from urllib.parse import unquote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slicd.outputs.messages import messages
from slicd.result import Estimate
from tests.outputs.examples import CHANNEL, LINE, alarm, cleared, snapshot


def test_a_result_is_one_message_for_each_line_and_channel():
    line, channel = messages(snapshot(), "site/7")
    header = {
        "schema": 1,
        "time": "2026-01-01T12:00:00.000000Z",
        "method": "joint",
        "window": {"start": "2026-01-01T11:00:00.000000Z", "end": "2026-01-01T12:00:00.000000Z"},
    }
    assert line == ("site/7/calibration/lines/A-B", {"name": "A-B"} | header | LINE.to_json())
    assert channel.topic == "site/7/calibration/channels/A/V"
    assert json.loads(channel.encoded()) == {"name": "A/V"} | header | CHANNEL.to_json()


def test_a_cleared_alarm_is_published_and_then_removed():
    events = (alarm(), cleared(alarm()))
    raised, ended, removed = messages(snapshot(lines=(), channels=(), events=events), "slicd")
    assert {raised.topic, ended.topic, removed.topic} == {"slicd/alarms/a1"}
    assert (raised.payload["state"], ended.payload["state"]) == ("active", "cleared")
    assert (removed.payload, removed.encoded()) == (None, b"")


def test_no_calibration_is_published_before_there_is_a_result():
    assert list(messages(replace(snapshot(), time_us=None, window_us=None), "slicd")) == []


@pytest.mark.parametrize(
    ("name", "as_line", "as_channel"),
    [
        ("A/B/C", "A%2FB%2FC", "A/B%2FC"),
        ("50%+#1", "50%25%2B%231", "50%25%2B%231"),
        ("A\n/\x00\x85", "A%0A%2F%00%C2%85", "A%0A/%00%C2%85"),
        ("Süd Ost/U $1", "Süd Ost%2FU $1", "Süd Ost/U $1"),
        ("\uffff", "%EF%BF%BF", "%EF%BF%BF"),
    ],
)
def test_names_are_percent_encoded(name, as_line, as_channel):
    line, channel = messages(snapshot(lines=[name], channels=[name]), "p")
    assert line.topic == f"p/calibration/lines/{as_line}"
    assert channel.topic == f"p/calibration/channels/{as_channel}"
    assert line.payload["name"] == channel.payload["name"] == name


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.text(min_size=1))
def test_a_topic_gives_its_name_back(name):
    (message,) = messages(snapshot(lines=(), channels=[name]), "p")
    levels = message.topic.removeprefix("p/calibration/channels/")
    assert unquote(levels) == name
    assert levels.count("/") <= 1
    assert not set(levels) & {"+", "#", "\0"}


def test_a_number_that_json_cannot_hold_becomes_null():
    broken = replace(CHANNEL, magnitude=Estimate(1.0, math.inf), angle_deg=Estimate(0.0, math.nan))
    (message,) = messages(snapshot(lines=(), channels={"A/V": broken}), "p")
    payload = json.loads(message.encoded())
    assert (payload["magnitude"]["sd"], payload["angle_deg"]["sd"]) == (None, None)
