"""The time that `slicd place-rqm` takes: python -m tests.benchmarks.placement"""

import tempfile
import time
from pathlib import Path

from slicd.simulate.configuration import configuration_yaml
from slicd.simulate.grids import ieee118, meshed
from tests.integration.daemon import slicd


def main():
    cases = (
        ("118-bus, slic, 1,000 draws", ieee118(), "slic", "; target 30 s"),
        ("118-bus, joint", ieee118(), "joint", ""),
        ("500 lines, slic, 100 draws, 200 places", meshed(500), "slic", ""),
        ("500 lines, joint, 1,999 places", meshed(500), "joint", ""),
    )
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "slicd.yaml")
        for name, network, method, target in cases:
            config.write_text(configuration_yaml(network, method=method))
            slicd("place-rqm", config, "--draws", "10", "--places", "1", check=True)  # compiles
            began_s = time.monotonic()
            slicd("place-rqm", config, check=True)
            print(f"place-rqm, {name}: {time.monotonic() - began_s:.1f} s (whole command{target})")


if __name__ == "__main__":
    main()
