"""The order and the pace of commands."""

import numpy as np

from slicd.c37118.decode import Decoder
from slicd.sources.dialogue import Dialogue
from tests.c37118.wire import INT_RECT, block, cfg2, cfg3, data, station
from tests.sources.pmu import ON, SEND_CFG2, SEND_CFG3


def converse(answers, seconds, stream=lambda _: b""):
    """(second, command) for a peer that answers at once, and sends `stream(step)` once it is on."""
    dialogue, decoder, sent, flowing = Dialogue(10), Decoder(can_ask=True), [], False
    for step, now_s in enumerate(np.arange(0, seconds, 0.125).tolist()):
        if ON in dict(sent).values():
            flowing |= bool(decoder.feed(stream(step)))
        if command := dialogue.next_command(now_s, list(decoder.streams.values()), flowing):
            sent.append((now_s, command))
            decoder.feed(answers.get(command, b""))
    return sent


def test_a_mute_peer_is_asked_for_each_kind_and_turned_on():
    assert converse({}, 7) == [(0, SEND_CFG2), (2, SEND_CFG3), (4, ON), (6, SEND_CFG2)]


def test_a_peer_without_cfg3_is_never_asked_for_it_or_for_its_header():
    assert converse({SEND_CFG2: cfg2()}, 60, data) == [(0, SEND_CFG2), (0.125, ON)]


def test_data_is_turned_on_again_until_it_comes():
    assert converse({SEND_CFG2: cfg2()}, 3) == [(0, SEND_CFG2), (0.125, ON), (2.125, ON)]


def test_a_cfg2_without_scales_is_followed_by_one_request_for_cfg3():
    sent = converse({SEND_CFG2: cfg2(station(form=INT_RECT, scale=0))}, 2)
    assert [command for _, command in sent] == [SEND_CFG2, SEND_CFG3, ON]


def test_a_change_is_fetched_in_the_kind_that_is_in_use():
    sent = converse({SEND_CFG3: cfg3()}, 9, lambda n: data(n, block(1, stat=0x400 * (n >= 40))))
    assert sent == [(0, SEND_CFG2), (2, SEND_CFG3), (2.125, ON), (5, SEND_CFG3)]


def test_a_flapping_change_bit_does_not_flood_the_peer():
    sent = converse({SEND_CFG2: cfg2()}, 10, lambda n: data(n, block(1, stat=0x400 * (n % 2))))
    assert np.diff([second for second, command in sent if command == SEND_CFG2]).min() == 0.5
