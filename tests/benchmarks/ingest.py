"""Decoding, aligning, screening and summing a wide stream, beside a loop that only unpacks it.

python -m tests.benchmarks.ingest
"""

import struct
import tempfile
import time
from binascii import crc_hqx
from pathlib import Path

from slicd.config.settings import Config
from slicd.engine import calibrate, whole_window
from slicd.simulate import grids
from slicd.simulate.configuration import configuration_yaml
from slicd.simulate.recording import raw_chunks
from slicd.sources.recordings import read_recordings
from slicd.windows.groups import Groups
from tests.engine.playing import simulated
from tests.integration.daemon import slicd

LINES, RATE, SECONDS = 400, 60, 1800  # 1,600 phasors a frame
TURNS = 3


def plain_loop(path, simulation):
    """As in the decoding benchmark: a CRC and an unpack for each frame."""
    counts = [
        simulation.layout.station_of.tolist().count(s) for s in range(len(simulation.stations))
    ]
    layout = struct.Struct(">HHHII" + "".join(f"H{2 * n + 2}f" for n in counts) + "H")
    good = 0
    with path.open("rb") as stream:
        stream.seek(path.stat().st_size - RATE * SECONDS * layout.size)  # past the configuration
        while frame := stream.read(layout.size):
            if crc_hqx(frame, 0xFFFF) == 0:
                layout.unpack(frame)
                good += 1
    assert good == RATE * SECONDS


def main():
    simulation = simulated(network=grids.meshed(LINES), rate=RATE, pickup_s=SECONDS)
    config, phasors = Config(simulation.network, method="slic"), 4 * LINES * RATE * SECONDS
    with tempfile.TemporaryDirectory() as folder:
        path, settings = Path(folder, "wide.c37"), Path(folder, "slicd.yaml")
        settings.write_text(configuration_yaml(config.network))
        with path.open("wb") as stream:
            stream.writelines(raw_chunks(simulation, 0, SECONDS))
        work = {
            "the loop": lambda: plain_loop(path, simulation),
            "decode, align, screen, sum": lambda: whole_window(
                config, Groups(config.network), read_recordings([path])
            ),
            "the same, and the solves": lambda: calibrate(config, read_recordings([path])),
            "the whole command": lambda: slicd(
                "calibrate", settings, path, "--method", "slic", "--json", check=True
            ),
        }
        best_s = dict.fromkeys(work, float("inf"))
        for _ in range(TURNS):
            for name, run in work.items():
                began_s = time.perf_counter()
                run()
                best_s[name] = min(best_s[name], time.perf_counter() - began_s)
    for name, seconds in best_s.items():
        print(
            f"{name}: {seconds:.2f} s, {phasors / seconds / 1e6:.0f} M phasors/s, "
            f"{best_s['the loop'] / seconds:.2f} times the loop (target 1)"
        )


if __name__ == "__main__":
    main()
