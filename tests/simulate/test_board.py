from dataclasses import replace

from slicd.outputs.messages import calibration_messages
from slicd.simulate.demo.board import Board
from slicd.simulate.demo.screens import page
from slicd.simulate.grids import ieee118
from slicd.simulate.simulation import Simulation
from tests.outputs.report.snapshots import END_US, alarm, factor, snapshot

NETWORK = ieee118()


def payloads(result):
    return [message.payload for message in calibration_messages(result, "demo")]


def board():
    return Board(Simulation(NETWORK), list(NETWORK.channels)[:10])


def test_a_cycle_is_shown_only_when_all_of_it_has_come():
    shown, first = board(), snapshot(NETWORK)
    second = replace(first, time_us=END_US + 60_000_000)
    for payload in payloads(first)[:-1] + payloads(second)[1:]:
        shown.take_result(payload)
    assert shown.time_s == 0
    shown.take_result(payloads(second)[0])
    assert shown.time_s == 3660


def test_the_page_fits_80_by_24_and_keeps_the_latest_event():
    shown = board()
    for payload in payloads(snapshot(NETWORK, channels={"BUS38/V30": factor(status="no_data")})):
        shown.take_result(payload)
    for minute in range(20):
        shown.tell(60 * minute, "Something happened.")
    raised = alarm("BUS30/V38", message="It moved. " * 25)
    for _ in range(2):
        shown.take_alarm(raised.to_json())
    lines = page(shown)
    assert len(lines) < 24
    assert max(map(len, lines)) <= 80
    assert "".join(lines).count("moved.") == 25
    assert lines[2].endswith("ALARM")
    shown.take_alarm(replace(raised, cleared_us=END_US).to_json())
    assert page(shown)[-1] == "1h00  Cleared: BUS30/V38"
    assert not page(shown)[2].endswith("ALARM")
