"""Decoding speed, beside a plain Python loop and pymu, in one run.

    python -m tests.benchmarks.decode

Each figure is the best of several turns, in CPU time. Only slicd's include making complex arrays,
and pymu checks no CRC.
"""

import struct
import tempfile
import time
from binascii import crc_hqx
from pathlib import Path

import numpy as np
from pymu.pmuConfigFrame import ConfigFrame
from pymu.pmuDataFrame import DataFrame

from slicd.c37118.decode import Decoder
from slicd.c37118.encode import DataEncoder, encode_configuration
from slicd.c37118.frames import Configuration, Format, PhasorChannel, Station
from slicd.sources.recordings import read_recordings

STREAM_BYTES = 64 << 20
READ_BYTES = 1 << 20
PYMU_FRAMES = 1000
TURNS = 5


class Sample:
    def __init__(self, stations, phasors, form):
        channels = tuple(PhasorChannel(f"V{n}", "voltage") for n in range(phasors))
        config = Configuration(
            7, tuple(Station(f"S{n}", n, channels, format=form) for n in range(stations)), 60
        )
        encoder = DataEncoder(config, version=1)
        self.width, self.size = stations * phasors, encoder.frame_bytes
        self.count = STREAM_BYTES // self.size
        angles = np.random.default_rng(1).uniform(-np.pi, np.pi, (self.count, self.width))
        times = 1_767_225_600 * 10**6 + np.arange(self.count) * 10**6 // 60
        self.data = encoder.encode(times, 199_186 * np.exp(1j * angles))
        self.configuration = encode_configuration(config, version=1)
        self.layout = struct.Struct(">HHHII" + f"H{2 * phasors + 2}f" * stations + "H")

    def speeds(self, *contenders):
        """Phasors a second. The contenders take turns, and each returns the frames that it read."""
        best = [0.0] * len(contenders)
        for _ in range(TURNS):
            for place, contender in enumerate(contenders):
                began_s = time.process_time()
                frames = contender()
                best[place] = max(
                    best[place], frames * self.width / (time.process_time() - began_s)
                )
        return best

    def loop(self):
        data, size, unpack, good = self.data, self.size, self.layout.unpack, 0
        for at in range(0, len(data), size):
            frame = data[at : at + size]
            if crc_hqx(frame, 0xFFFF) == 0:
                unpack(frame)
                good += 1
        return good

    def slicd(self):
        decoder = Decoder()
        decoder.feed(self.configuration)
        reads = (self.data[at : at + READ_BYTES] for at in range(0, len(self.data), READ_BYTES))
        return sum(len(frames.batch) for read in reads for frames in decoder.feed(read))

    def pymu(self):
        config = ConfigFrame(self.configuration.hex())
        config.finishParsing()
        for at in range(0, PYMU_FRAMES * self.size, self.size):
            phasors = DataFrame(self.data[at : at + self.size].hex(), config).pmus[0].phasors
        assert abs(phasors[-1].mag - 199_186) < 1
        return PYMU_FRAMES


def report(what, ours, peer, theirs, target):
    verdict = "met" if ours >= target * theirs else "MISSED"
    print(
        f"{what}: {ours / 1e6:.0f} M phasors/s; {peer} {theirs / 1e6:.2f} M; "
        f"{ours / theirs:.1f} times (target {target}: {verdict})"
    )


def from_a_file(name, form):
    wide = Sample(400, 4, form)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "stream")).write_bytes(wide.configuration + wide.data)
        ours, loop = wide.speeds(
            lambda: sum(len(batch) for one in read_recordings([path]) for batch in one), wide.loop
        )
    report(f"Reading a file, 1,600 {name} phasors a frame", ours, "the loop", loop, 3)


def main():
    narrow = Sample(1, 45, Format.FLOATS | Format.POLAR)
    ours, loop, pymu = narrow.speeds(narrow.slicd, narrow.loop, narrow.pymu)
    report("Decoding 45 float polar phasors a frame", ours, "the loop", loop, 3)
    report("Decoding 45 float polar phasors a frame", ours, "pymu", pymu, 100)
    from_a_file("rectangular", Format.FLOATS)
    from_a_file("polar", Format.FLOATS | Format.POLAR)


if __name__ == "__main__":
    main()
