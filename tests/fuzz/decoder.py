"""Fuzzes the C37.118 decoder, and the reading of captures, with atheris.

    python -m tests.fuzz.decoder [-max_total_time=600]

Compiled kernels give no coverage, so they run with bounds checks instead.
"""

import contextlib
import io
import os
import tempfile

import atheris

from tests.fuzz.running import fuzz

_cache = tempfile.TemporaryDirectory()
os.environ |= {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": _cache.name}

import slicd.c37118.framing  # noqa: E402, F401  numba cannot compile instrumented code

with atheris.instrument_imports(include=["slicd"]):
    from slicd.c37118.tally import Tally
    from slicd.errors import InputError
    from slicd.sources.binary import read_frames, recognise
    from slicd.sources.handover import Handover
    from tests.fuzz.checks import check_decoder, seed_streams
    from tests.sources import packets


def try_one(raw):
    check_decoder(raw)
    if kind := recognise(raw):
        with contextlib.suppress(InputError):
            list(read_frames(io.BytesIO(raw), kind, "fuzz", Tally(), 100, Handover().lender()))


def seeds():
    streams, link = seed_streams(), packets.Tcp()
    first, second = link.send(streams[0][:99]), link.send(streams[0][99:])
    fragments = [packets.udp_fragments(streams[1] * 3, 1, host) for host in (packets.PMU, "::1")]
    traffic = [link.syn(), second, first, packets.udp(streams[2])]
    return [*streams, packets.pcapng(traffic), *map(packets.pcap, (traffic, *fragments))]


if __name__ == "__main__":
    fuzz(try_one, seeds())
