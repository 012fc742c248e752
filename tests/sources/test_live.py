"""A link over TCP, with and without TLS."""

import asyncio
import random
import ssl
import time

import pytest

from slicd.c37118.tally import REASONS
from slicd.config.settings import Source, Tls
from slicd.errors import InputError, SlicdError
from slicd.sources import live as live_module
from slicd.sources.listening import sample_link
from slicd.sources.tls import client_context
from tests.c37118.wire import block, cfg2, cfg3, data, frame, run, station, values
from tests.integration.broker import certificates
from tests.integration.waiting import free_port
from tests.sources.pmu import OFF, ON, PLAIN, SEND_CFG2, SEND_CFG3, Pmu, asynchronous, client, until

TEN = list(range(10))


@asynchronous
async def test_it_asks_for_the_configuration_turns_the_data_on_and_at_the_end_off():
    async with Pmu().tcp() as pmu:
        async with client(pmu.url, idcode=7) as one:
            assert (one.live.up, one.live.last_frame_monotonic) == (False, None)
            assert await one.frames(10) == TEN
            assert (one.live.up, one.live.frames, one.live.reconnects) == (True, 10, 0)
            assert one.live.rejected == dict.fromkeys(REASONS, 0)
            assert one.batches[0].layout.source == "pmu"
        await until(lambda: OFF in pmu.commands)
    assert (pmu.commands, pmu.idcodes) == ([SEND_CFG2, ON, OFF], {7})
    assert pmu.reads == [18] * 3  # some servers drop commands that come together
    assert not one.live.up


@asynchronous
async def test_data_may_come_before_the_configuration_that_was_asked_for():
    answers = PLAIN | {SEND_CFG2: run(90, 95)[11:] + cfg2()}
    async with Pmu(answers).tcp() as pmu, client(pmu.url) as one:
        assert await one.frames(10) == TEN
        assert one.live.rejected["no_configuration"] == 4
    assert pmu.idcodes == {1}


@asynchronous
async def test_a_server_that_has_only_cfg3():
    async with (
        Pmu({SEND_CFG3: cfg3(), ON: run(0, 10)}).tcp() as pmu,
        client(pmu.url, timeout_s=2) as one,
    ):
        assert (await one.frames(10))[:10] == TEN
    assert pmu.commands[:3] == [SEND_CFG2, SEND_CFG3, ON]


@asynchronous
async def test_it_reconnects_and_keeps_its_layout():
    async with Pmu().tcp() as pmu, client(pmu.url) as one:
        await one.frames(10)
        pmu.send(data(10) + data(11)[:9])
        pmu.hang_up()
        assert await one.frames(21) == [*TEN, 10, *TEN]
        assert (one.live.reconnects, one.live.rejected["truncated"]) == (1, 1)
        assert one.batches[0].layout is one.batches[-1].layout


@asynchronous
async def test_it_waits_for_a_server_with_growing_pauses(monkeypatch):
    pauses, sleep, port = [], asyncio.sleep, free_port()

    async def hurried(seconds):
        if seconds > 0.1 and len(pauses) < 9:
            pauses.append(seconds)
        await sleep(min(seconds, 0.01))

    monkeypatch.setattr(asyncio, "sleep", hurried)
    async with client(f"tcp://127.0.0.1:{port}") as one:
        await until(lambda: len(pauses) == 9)
        assert one.live.detail == f"tcp://127.0.0.1:{port}: connection refused"
        async with Pmu().tcp(port=port):
            assert await one.frames(10) == TEN
    for pause, longest in zip(pauses, (0.25, 0.5, 1, 2, 4, 8, 10, 10, 10), strict=True):
        assert longest / 2 <= pause <= longest


@asynchronous
async def test_a_name_is_resolved():
    async with Pmu().tcp() as pmu, client(pmu.url.replace("127.0.0.1", "localhost")) as one:
        assert await one.frames(10) == TEN


@asynchronous
async def test_a_peer_that_falls_silent_is_left():
    async with Pmu().tcp() as pmu, client(pmu.url, timeout_s=0.5) as one:
        await one.says("no data frame for")
        assert not one.live.up
        assert (await one.frames(20))[:20] == TEN * 2


@asynchronous
async def test_a_slow_stream_is_given_three_of_its_periods():
    async with Pmu({SEND_CFG2: cfg2(rate=-60), ON: data(0)}).tcp() as pmu, client(pmu.url) as one:
        await one.frames(1)
        assert one.live.silence_limit_s == 180


@pytest.mark.parametrize(
    ("answers", "why"),
    [
        ({}, "check that the peer hosts IDCODE 7"),
        ({SEND_CFG2: random.Random(1).randbytes(200_000)}, "bytes that are no frame"),
        ({SEND_CFG2: frame(11, b"", version=3)}, "the 2024 edition"),
        ({SEND_CFG2: cfg2(idcode=8)}, "the stream has IDCODE 8, not 7"),
    ],
)
@asynchronous
async def test_a_link_that_gives_no_frames_says_why(answers, why):
    async with Pmu(answers).tcp() as pmu, client(pmu.url, idcode=7, timeout_s=0.3) as one:
        await one.says(why)
        await until(lambda: one.live.reconnects)


@asynchronous
async def test_a_peer_that_hangs_up_at_once_points_to_the_idcode():
    pmu = Pmu()
    pmu.answers[SEND_CFG2] = pmu.hang_up
    async with pmu.tcp(), client(pmu.url, idcode=99) as one:
        await one.says("closed the connection without a word; check that it hosts IDCODE 99")


@asynchronous
async def test_a_change_of_size_fetches_the_configuration_again():
    async with Pmu().tcp() as pmu, client(pmu.url) as one:
        await one.frames(10)
        wider = data(10, block(10, 1))
        pmu.answers[SEND_CFG2] = cfg2(station(phasors=["V1", "I1"])) + wider
        pmu.send(wider)
        assert await one.frames(11) == [*TEN, 10]
        assert one.batches[-1].layout.channels == ("MAPLE/V1", "MAPLE/I1")
        assert (one.live.rejected["size"], one.live.reconnects) == (1, 0)


@asynchronous
async def test_no_frame_is_trusted_under_the_old_name_after_a_change_of_the_same_size():
    async with (
        Pmu(PLAIN | {ON: data(0, block(0, stat=0x400))}).tcp() as pmu,
        client(pmu.url) as one,
    ):
        await one.frames(1)
        pmu.answers[SEND_CFG2] = cfg2(station(phasors=["V2"])) + data(2)
        pmu.send(data(1))
        assert await one.frames(3) == [0, 1, 2]
    seen = [(batch.layout.channels[0], batch.flagged.any()) for batch in one.batches]
    assert seen == [("MAPLE/V1", False), ("MAPLE/V1", True), ("MAPLE/V2", False)]


@asynchronous
async def test_a_peer_that_answers_no_request_while_it_streams_is_reconnected():
    async with Pmu().tcp() as pmu, client(pmu.url, timeout_s=1) as one:
        await one.frames(10)
        del pmu.answers[SEND_CFG2]

        def streaming_until_left():
            pmu.send(data(10, block(1, stat=0x400)))
            return "may have changed" in one.live.detail

        await until(streaming_until_left)


@asynchronous
async def test_a_full_buffer_holds_the_sender_back_and_is_no_silence(monkeypatch):
    monkeypatch.setattr(live_module, "MAX_BUFFER_BYTES", 200_000)
    wide = cfg2(station(phasors=["V"] * 2000))
    frames = b"".join(data(n, block(*[n] * 2000)) for n in range(100)) * 15
    async with (
        Pmu({SEND_CFG2: wide, ON: frames}).tcp() as pmu,
        client(pmu.url, timeout_s=2) as one,
    ):
        await until(lambda: one.live.frames)
        full_s = time.monotonic()
        await until(lambda: one.live.last_frame_monotonic > full_s + 2.4)
        assert one.live.frames < 25
        assert pmu.writers[0].transport.get_write_buffer_size() > 0
        assert (one.live.up, one.live.reconnects) == (True, 0)
        assert (await one.frames(1500))[:1500] == list(range(100)) * 15
        assert not any(one.live.rejected.values())


class TestSampling:
    @asynchronous
    async def test_it_ends_by_itself_and_turns_the_data_off(self):
        async with Pmu().tcp() as pmu:
            assert (
                values(await asyncio.to_thread(sample_link, Source("pmu", pmu.url, 7), 0.2)) == TEN
            )
            await until(lambda: OFF in pmu.commands)

    @asynchronous
    async def test_it_keeps_what_came_before_the_peer_left(self):
        pmu, notes = Pmu(), []
        pmu.answers[ON] = lambda: (pmu.send(run(0, 10)), pmu.hang_up())
        async with pmu.tcp():
            source = Source("pmu", pmu.url, 7)
            assert values(await asyncio.to_thread(sample_link, source, 600, notes.append)) == TEN
        assert notes == [f"{pmu.url}: the peer closed the connection"]

    def test_it_fails_at_once_where_nothing_listens(self):
        with pytest.raises(SlicdError, match="connection refused"):
            sample_link(Source("pmu", f"tcp://127.0.0.1:{free_port()}"), 5)

    @pytest.mark.parametrize(
        "url",
        [
            "http://a",
            "tcp://",
            "tcp://a:0",
            "tcp://a:70000",
            "tcp://[",
            "tcp://u:secret@a",
            "tcp://a..b",
        ],
    )
    def test_a_bad_url(self, url):
        with pytest.raises(InputError, match=r"^a URL must be tcp://HOST:PORT") as refusal:
            sample_link(Source("pmu", url), 5)
        assert "secret" not in str(refusal.value)


class TestTls:
    @pytest.fixture
    def folder(self, tmp_path):
        certificates(tmp_path)
        return tmp_path

    def server(self, folder, needs_certificate=False):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=folder / "ca.crt")
        context.load_cert_chain(folder / "server.crt", folder / "server.key")
        context.verify_mode = ssl.CERT_REQUIRED if needs_certificate else ssl.CERT_NONE
        return context

    @pytest.mark.parametrize("mutual", [False, True])
    @asynchronous
    async def test_frames_and_commands_pass(self, folder, mutual):
        own = (folder / "client.crt", folder / "client.key") if mutual else ()
        async with Pmu(PLAIN | {ON: run(0, 5000)}).tcp(tls=self.server(folder, mutual)) as pmu:
            async with client(pmu.url, tls=Tls(folder / "ca.crt", *own)) as one:
                assert await one.frames(5000) == list(range(5000))
            await until(lambda: OFF in pmu.commands)

    @pytest.mark.parametrize(
        ("host", "trusted", "why"),
        [("127.0.0.1", None, "certificate was refused"), ("127.0.0.2", "ca.crt", "mismatch")],
    )
    @asynchronous
    async def test_an_impostor_gets_no_command(self, folder, host, trusted, why):
        tls = Tls(trusted and folder / trusted)
        async with Pmu().tcp(host, tls=self.server(folder)) as pmu, client(pmu.url, tls=tls) as one:
            await one.says(why)
        assert pmu.commands == []

    @asynchronous
    async def test_a_plain_server_is_not_fallen_back_to(self, folder):
        tls = Tls(folder / "ca.crt")
        async with Pmu().tcp() as pmu, client(pmu.url, tls=tls, timeout_s=0.3) as one:
            await one.says("connecting timed out")
        assert pmu.commands == []

    @pytest.mark.parametrize(
        ("files", "why"),
        [
            (["absent"], "ca_file .*absent: No such file"),
            (["ca.key"], "ca_file .*must be PEM"),
            (["ca.crt", "client.crt", "server.key"], "belongs to another certificate"),
        ],
    )
    def test_unusable_files_are_named(self, folder, files, why):
        with pytest.raises(InputError, match=why):
            client_context(Tls(*(folder / name for name in files)))
