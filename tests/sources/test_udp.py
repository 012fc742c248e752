"""The three arrangements that use UDP."""

import socket

from slicd.sources import live as live_module
from tests.c37118.wire import block, cfg2, data, pieces, run, station, values
from tests.integration.waiting import free_port
from tests.sources.pmu import OFF, ON, SEND_CFG2, Pmu, asynchronous, client, sender, until


def local(host="127.0.0.1"):
    return f"udp://{host}:{free_port()}"


def by_channel(one):
    names = {batch.layout.channels[0] for batch in one.batches}
    return {name: values(b for b in one.batches if b.layout.channels[0] == name) for name in names}


@asynchronous
async def test_commands_and_data():
    async with Pmu().udp() as pmu:
        async with client(pmu.url) as one:
            assert await one.frames(10) == list(range(10))
        await until(lambda: OFF in pmu.commands)
    assert pmu.commands == [SEND_CFG2, ON, OFF]


@asynchronous
async def test_a_lost_command_is_sent_again():
    pmu = Pmu()
    pmu.answers[ON] = lambda: pmu.answers.update({ON: data(4)})
    async with pmu.udp(), client(pmu.url, timeout_s=2) as one:
        assert await one.frames(1) == [4]


@asynchronous
async def test_commands_over_tcp_and_data_over_udp_from_the_peer_only():
    url = local()
    with sender(url) as send, sender(url, "127.0.0.9") as stranger:
        answers = {SEND_CFG2: cfg2(), ON: lambda: (stranger(data(66)), send(data(1), data(2)))}
        async with Pmu(answers).tcp() as pmu, client(pmu.url, data_url=url) as one:
            assert await one.frames(2) == [1, 2]
            assert one.live.rejected["sender"] == 1
            pmu.answers[SEND_CFG2] = lambda: pmu.send(cfg2(station(phasors=["V", "I"])))
            send(data(3, block(3, 0)))
            await until(lambda: send(data(4, block(4, 0))) and one.live.frames > 2)
            assert (await one.frames(3))[:3] == [1, 2, 4]
            assert one.live.reconnects == 0


@asynchronous
async def test_sources_share_a_port_for_their_data():
    url = local()
    with sender(url) as send:

        def pmu(name, idcode):
            describe = cfg2(station(name), idcode=idcode)
            return Pmu({SEND_CFG2: describe, ON: lambda: send(data(idcode, idcode=idcode))}).tcp()

        async with (
            pmu("A", 1) as a,
            pmu("B", 2) as b,
            client(a.url, idcode=1, data_url=url) as first,
        ):
            async with client(b.url, idcode=2, data_url=url) as second:
                assert (await first.frames(1), await second.frames(1)) == ([1], [2])
                assert not any(first.live.rejected.values())
            send(data(5, idcode=1))
            assert await first.frames(2) == [1, 5]


@asynchronous
async def test_a_listener_waits_for_the_configuration_and_joins_datagrams():
    async with client(url := local(), listen=True) as one:
        with sender(url) as send:
            send(data(0), b"", *pieces(cfg2(), 30), run(1, 3), data(3)[:20], data(4))
            assert await one.frames(3) == [1, 2, 4]
            assert (one.live.rejected["no_configuration"], one.live.rejected["crc"]) == (1, 1)


@asynchronous
async def test_senders_with_one_idcode_are_kept_apart():
    async with client(url := local(), listen=True) as one:
        with sender(url) as a, sender(url) as b, sender(url, "127.0.0.2") as c:
            a(cfg2(station("A")), data(1))
            b(data(66), cfg2(station("B")))
            c(cfg2(station("C")), data(3))
            a(data(11))
            b(data(2))
            await one.frames(4)
    assert by_channel(one) == {"A/V1": [1, 11], "B/V1": [2], "C/V1": [3]}
    assert len({batch.layout.stream for batch in one.batches}) == 3


@asynchronous
async def test_only_allowed_senders_are_heard():
    async with client(url := local(), listen=True, allowed_senders=("127.0.1.0/24", "::1")) as one:
        with sender(url) as stranger, sender(url, "127.0.1.5") as friend:
            stranger(cfg2(), data(66))
            friend(cfg2(), data(1))
            assert await one.frames(1) == [1]
    assert one.live.rejected["sender"] == 2
    assert one.live.tally.why["sender"] == "127.0.0.1 is not in allowed_senders"


@asynchronous
async def test_a_silent_group_is_joined_again_and_its_configuration_kept():
    url = local("239.255.47.13")
    with sender(url) as send:
        async with client(url, listen=True, interface="127.0.0.1", timeout_s=0.4) as one:
            send(cfg2(), data(1))
            assert await one.frames(1) == [1]
            await until(lambda: one.live.reconnects)
            assert not one.live.up
            send(data(2))
            assert await one.frames(2) == [1, 2]


@asynchronous
async def test_a_port_in_use_is_reported_and_not_shared():
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        other.bind(("127.0.0.1", 0))
        async with client(f"udp://127.0.0.1:{other.getsockname()[1]}", listen=True) as one:
            await one.says("address already in use")


@asynchronous
async def test_a_full_buffer_counts_what_it_drops(monkeypatch):
    monkeypatch.setattr(live_module, "MAX_BUFFER_BYTES", 2000)
    async with client(url := local(), listen=True) as one:
        with sender(url) as send:
            send(cfg2(), *map(data, range(100)))
            await until(lambda: one.live.frames + one.live.rejected["overflow"] == 100)
            kept = await one.frames(1)
            assert 10 < len(kept) < 40
            send(data(100))
            assert await one.frames(len(kept) + 1) == [*range(len(kept)), 100]
