import json

from slicd.simulate.configuration import configuration_yaml
from slicd.simulate.grids import ieee118
from tests.simulate.commands import output


def test_the_table_and_the_json_give_one_ranking(tmp_path):
    (config := tmp_path / "a.yaml").write_text(configuration_yaml(ieee118(), method="slic"))
    text = output("place-rqm", config, "--draws", 20)
    (island,) = json.loads(output("place-rqm", config, "--draws", 20, "--json"))["islands"]
    rows = [line for line in text.splitlines() if line[:2].strip().isdigit() and "±" in line]
    assert len(rows) == len(island["places"]) == 20
    for row, place in zip(rows, island["places"], strict=True):
        assert place["channel"] in row
        assert f"{place['score']['overall']:.4f} ±{place['standard_error']:.4f}" in row
        assert row.endswith(f"{place['betweenness']:.2f}")
        assert ("=" in row) == place["tied"]
    assert max(map(len, text.splitlines())) <= 80


def test_joint_says_what_there_is_now(tmp_path):
    (config := tmp_path / "a.yaml").write_text(configuration_yaml(ieee118()))
    result = json.loads(output("place-rqm", config, "--frames", 60, "--json"))
    (island,) = result["islands"]
    assert result["method"] == "joint"
    assert all(place["score"]["overall"] < island["now"]["overall"] for place in island["places"])
