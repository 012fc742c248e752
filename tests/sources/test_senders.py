"""A decoder for each sender."""

from slicd.c37118.tally import Tally
from slicd.sources import senders as senders_module
from slicd.sources.senders import Sender, Senders
from tests.c37118.wire import cfg2, data, fragments, station


def taken(*traffic):
    senders = Senders("test", Tally())
    for sender, raw in traffic:
        senders.put(Sender(*sender), raw)
    batches = [frames.batch for frames in senders.take()]
    return [(batch.layout.channels[0], *batch.phasors[:, 0].real.tolist()) for batch in batches]


def test_a_borrowed_configuration_holds_from_its_arrival_and_on_its_host():
    assert taken(
        (("a", "udp"), data(0)),
        (("a", "tcp"), cfg2(station("OLD"))),
        (("a", "udp"), data(1)),
        (("b", "udp"), data(66)),
        (("a", "tcp"), cfg2(station("NEW"))),
        (("a", "udp"), data(2)),
    ) == [("OLD/V1", 1), ("NEW/V1", 2)]


def test_the_quietest_of_too_many_senders_is_forgotten(monkeypatch):
    monkeypatch.setattr(senders_module, "MAX_SENDERS", 2)
    described = [((host, 1), cfg2(station(host))) for host in "ABC"]
    sent = [((host, 1), data(1)) for host in "CBA"]
    assert taken(*described, *sent) == [("C/V1", 1), ("B/V1", 1)]


def test_senders_together_hold_a_bounded_number_of_bytes(monkeypatch):
    monkeypatch.setattr(senders_module, "MAX_HELD_BYTES", 100_000)
    unfinished = [((n, 1), fragments(bytes(70_000), 60_000, True)[0]) for n in range(2)]
    assert taken((("a", 1), cfg2()), *unfinished[:1], (("a", 1), data(1))) == [("MAPLE/V1", 1)]
    assert taken((("a", 1), cfg2()), *unfinished, (("a", 1), data(1))) == []
