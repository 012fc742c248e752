"""Each fault strikes once the baseline is learnt. The drift that follows must still be found."""

import random
import ssl
from dataclasses import replace

import numpy as np
import pytest

from slicd.c37118.encode import DataEncoder, encode_configuration
from slicd.simulate.scenario import START_US
from tests.integration.broker import certificates
from tests.integration.pdc import Pdc
from tests.integration.site import simulation, stream
from tests.integration.waiting import until

LEAP_PENDING, LEAP_OCCURRED = 0x10, 0x20


def restamped(shift_s, flags=0):
    def data(first, end):
        frames = simulation().frames(first, end)
        time_us = frames.time_us + shift_s * 1_000_000
        return DataEncoder(stream().configuration).encode(time_us, frames.phasors, time_flags=flags)

    return data


def test_the_pdc_restarts(site):
    daemon = site.daemon.start()
    site.play(18)
    site.pdc.stop()
    until(lambda: daemon.metric("source_up", source="pdc") == 0)
    assert daemon.get("/healthz")[0] == daemon.get("/readyz")[0] == 200
    site.pdc.start()
    site.assert_the_fault_is_found()
    assert daemon.metric("source_up") == 1
    assert daemon.metric("source_reconnects_total") >= 1


def test_the_pdc_hangs_with_its_socket_open(site):
    daemon = site.daemon.start()
    site.play(18)
    drift = site.assert_the_fault_is_found()
    listener = site.broker.listen("slicd/alarms/#")
    site.pdc.hung = True
    daemon.configure(sources=site.sources(timeout="2s"))
    assert daemon.reload()
    until(lambda: daemon.metric("alarm_active", kind="data", subject="pdc"))
    until(lambda: daemon.metric("source_reconnects_total"))
    assert daemon.metric("source_up") == 0
    (silence,) = site.alarms().keys() - {drift["id"]}

    daemon.kill()
    daemon.start()
    until(lambda: daemon.metric("source_reconnects_total"))
    assert site.alarms().keys() == {drift["id"], silence}

    site.pdc.hung = False
    site.play(28)
    said = until(lambda: None in (said := listener.payloads(f"slicd/alarms/{silence}")) and said)
    assert said[said.index(None) - 1]["state"] == "cleared"
    assert drift["id"] in site.alarms()


def test_the_pdc_sends_garbage(site):
    daemon = site.daemon.start()
    site.play(16)
    spoilt = bytearray(stream().data(970, 980))
    spoilt[20 :: stream().frame_bytes] = bytes(b ^ 1 for b in spoilt[20 :: stream().frame_bytes])
    site.pdc.send(bytes(spoilt) + random.Random(1).randbytes(200_000) + b"\xaa\x01\xff\xff" * 50)
    site.assert_the_fault_is_found()
    assert daemon.metric("frames_rejected_total", reason="crc") >= 1
    assert daemon.metric("frames_total") == 60 * site.minute + 10
    assert len(daemon.log.splitlines()) < 40


def test_the_pdc_changes_its_configuration(site):
    daemon = site.daemon.start()
    site.play(18)
    old = stream().configuration
    backwards = (replace(s, phasors=s.phasors[::-1], change_count=1) for s in old.stations[::-1])
    new = replace(old, stations=tuple(backwards))
    site.pdc.configuration = encode_configuration(new)
    site.pdc.send(site.pdc.configuration)

    def data(first, end):
        frames = simulation().frames(first, end)
        return DataEncoder(new).encode(frames.time_us, frames.phasors[:, ::-1])

    site.assert_the_fault_is_found(data=data)
    assert daemon.metric("frames_rejected_total") == daemon.metric("unmatched_channels") == 0


def test_a_channel_that_the_pdc_lacks_is_named(site):
    daemon = site.daemon
    daemon.config.write_text(daemon.config.read_text().replace("BUS9/I10", "BUS9/I01"))
    daemon.start()
    site.play(2)
    until(lambda: "no stream offers BUS9/I01" in daemon.log)
    assert daemon.metric("unmatched_channels") == 1
    assert "no stream offers BUS9/I01" in daemon.command("status").stdout


def test_a_leap_second(site):
    daemon = site.daemon.start()
    site.play(16)

    def data(first, end):  # SOC counts one second twice
        frames = simulation().frames(first, end)
        after = frames.time_us >= START_US + 1_050_000_000
        flags = np.where(after, LEAP_OCCURRED, LEAP_PENDING)
        encode = DataEncoder(stream().configuration).encode
        return encode(frames.time_us - after * 1_000_000, frames.phasors, time_flags=flags)

    site.assert_the_fault_is_found(data=data)
    assert daemon.metric("frames_rejected_total") == 1
    assert daemon.metric("frames_rejected_total", reason="duplicate") == 1
    assert daemon.metric("time_jumps_total") == 0


@pytest.mark.parametrize("shift_s", [3600, -3600])
def test_the_time_jumps_by_an_hour_and_returns(site, shift_s):
    daemon = site.daemon.start()
    site.play(14)
    site.play(18, restamped(shift_s), shift_s)
    assert (daemon.metric("time_jumps_total"), site.alarms()) == (1, {})
    site.assert_the_fault_is_found()
    assert daemon.metric("time_jumps_total") == 2
    assert "clock has jumped" in daemon.log


def test_tls_to_the_pdc(site, tmp_path):
    certificates(tmp_path)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tmp_path / "ca.crt")
    context.load_cert_chain(tmp_path / "server.crt", tmp_path / "server.key")
    context.verify_mode = ssl.CERT_REQUIRED
    with Pdc(stream().configuration_frame(), context) as site.pdc:
        tls = {"ca_file": "ca.crt", "cert_file": "client.crt", "key_file": "client.key"}
        site.daemon.configure(sources=site.sources(tls=tls))
        site.daemon.start()
        site.play(2)
        assert site.daemon.metric("frames_total") == 130
