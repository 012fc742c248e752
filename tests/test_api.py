import json
import re

import numpy as np
import pytest

import slicd
from slicd.simulate.configuration import configuration_yaml
from slicd.simulate.recording import raw_chunks
from tests.engine.playing import calibrated, simulated
from tests.needs import ROOT

SIMULATION = simulated(rate=1 / 10)
BATCH = SIMULATION.batch(0, 3600)
PHASORS = dict(zip(BATCH.layout.channels, BATCH.phasors.T, strict=True))


@pytest.fixture
def config(tmp_path):
    (tmp_path / "slicd.yaml").write_text(configuration_yaml(SIMULATION.network))
    (tmp_path / "hour.c37").write_bytes(b"".join(raw_chunks(SIMULATION, 0, 3600)))
    return slicd.load_config(str(tmp_path / "slicd.yaml"))


@pytest.mark.parametrize("time", [BATCH.time_us / 1e6, BATCH.time_us.astype("datetime64[us]")])
def test_arrays_in_any_order_give_what_the_engine_gives(config, time):
    order = np.random.default_rng(0).permutation(len(time))
    result = slicd.calibrate_arrays(config, time[order], {n: x[order] for n, x in PHASORS.items()})
    assert result.to_json() == calibrated(SIMULATION).to_json()


def test_a_file_gives_a_typed_result_whose_json_reads_back(config, tmp_path):
    result = slicd.calibrate_files(config, tmp_path / "hour.c37")
    line = result.lines["L38-65"]
    assert isinstance(line, slicd.LineResult)
    assert line.x_pu.value == pytest.approx(SIMULATION.truth(0, 3600).lines["L38-65"][1], rel=0.01)
    assert line.x_ohm.value == pytest.approx(line.x_pu.value * 345**2 / 100)
    text = json.dumps(result.to_json(), allow_nan=False)
    assert slicd.Snapshot.from_json(json.loads(text)).channels == result.channels
    assert slicd.calibrate_files(config, [tmp_path / "hour.c37"], method="slic").method == "slic"


@pytest.mark.parametrize(
    ("time", "phasors", "words"),
    [
        ([0, 1], {"BUS30/V38": [1j]}, "has shape"),
        ([0, 1], {"BUS30/V38": [1.0, 2.0]}, "not complex"),
        ([0, np.nan], {"BUS30/V38": [1j, 1j]}, r"time\[1\]"),
        ([1.7e18], {"BUS30/V38": [1j]}, "in seconds"),
        (["noon"], {"BUS30/V38": [1j]}, "Unix seconds or datetime64"),
        ([0, 1], {"BUS30/V83": [1j, 1j]}, "nearest name"),
        ([0, 1], {}, "no channel"),
    ],
)
def test_bad_arrays_are_refused_with_the_cause(config, time, phasors, words):
    with pytest.raises(slicd.InputError, match=words):
        slicd.calibrate_arrays(config, time, phasors)


def test_the_manual_names_the_whole_interface_and_its_examples_run(
    config, tmp_path, monkeypatch, capsys
):
    page = (ROOT / "docs/python.md").read_text()
    for name in slicd.__all__:
        assert f"`{name}" in page
        assert getattr(slicd, name).__name__ == name
    monkeypatch.chdir(tmp_path)
    time = BATCH.time_us / 1e6
    np.savez("hour.npz", time=time, **{n.replace("/", "-"): x for n, x in PHASORS.items()})
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    assert capsys.readouterr().out.count("L38-65") == 2
