"""The speed of reading a configuration and a CSV file."""

import tempfile
import time
from pathlib import Path

from slicd.config.loading import parse_config
from slicd.simulate.configuration import configuration_yaml
from slicd.simulate.grids import ieee118, meshed
from slicd.simulate.recording import csv_chunks
from slicd.simulate.simulation import Simulation
from slicd.sources.recordings import read_recordings


def main():
    text = configuration_yaml(meshed(6000))
    start = time.process_time()
    parse_config(text)
    print(f"configuration of 6,000 lines: {time.process_time() - start:.2f} s (target: 1 s)")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "export.csv")
        with path.open("wb") as file:
            file.writelines(csv_chunks(Simulation(ieee118()), 0, 3600))
        start = time.process_time()
        rows = sum(len(batch) for batches in read_recordings([path]) for batch in batches)
        seconds, megabytes = time.process_time() - start, path.stat().st_size / 1e6
    print(f"CSV of 40 phasors, {rows:,} rows, {megabytes:.0f} MB: {megabytes / seconds:.0f} MB/s")


if __name__ == "__main__":
    main()
