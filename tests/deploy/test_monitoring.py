"""The dashboard, the rules and the scrape file, against a real Prometheus and a running slicd."""

import itertools
import json
import re
import shutil
import subprocess
import time
import urllib.parse
import urllib.request

import pytest
import yaml

from tests.integration.broker import Mosquitto
from tests.integration.pdc import Pdc
from tests.integration.site import FAULTY, RAISED_BY, Site, stream
from tests.integration.waiting import free_port, until
from tests.needs import ROOT, program

PROMETHEUS, GRAFANA = ROOT / "deploy/prometheus", ROOT / "deploy/grafana"
DASHBOARD = json.loads((GRAFANA / "slicd.json").read_text())
PANELS = [panel for panel in DASHBOARD["panels"] if panel["type"] != "row"]
VARIABLES = {variable["name"]: variable for variable in DASHBOARD["templating"]["list"]}
GROUPS = yaml.safe_load((PROMETHEUS / "slicd.rules.yml").read_text())["groups"]
RULES = [rule for group in GROUPS for rule in group["rules"]]
FIRST_SCREEN_ROWS = 20


class Prometheus:
    def __init__(self):
        self.address = f"127.0.0.1:{free_port()}"
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(self, path, **parameters):
        url = f"http://{self.address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        with self._opener.open(url, timeout=60) as reply:
            return json.load(reply)["data"]

    def query(self, expression, instant=True):
        """With the variables filled in as Grafana would."""
        chosen = {
            "instance": VARIABLES["instance"]["allValue"],
            "line": "L30-38",
            "channel": FAULTY,
        }
        for name, value in (chosen | {"__rate_interval": "2m"}).items():
            expression = expression.replace(f"${name}", value)
        if instant:
            return self.ask("query", query=expression)["result"]
        span = {"start": time.time() - 60, "end": time.time(), "step": 0.5}
        return self.ask("query_range", query=expression, **span)["result"]

    def has_samples(self):
        try:
            return self.query("count_over_time(slicd_build_info[1m]) >= 4")
        except OSError:
            return False


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """It scrapes a daemon that has a drift alarm and a source that is down."""
    folder, server = tmp_path_factory.mktemp("prometheus"), Prometheus()
    with Pdc(stream().configuration_frame()) as pdc, Mosquitto(folder) as broker:
        site = Site(folder, pdc, broker)
        spare = {"name": "spare", "url": f"tcp://127.0.0.1:{free_port()}", "timeout": "1s"}
        site.daemon.configure(sources=[*site.sources(), spare])
        shutil.copy(PROMETHEUS / "slicd.rules.yml", folder)
        text = (PROMETHEUS / "prometheus.yml").read_text().replace("30s", "1s")
        (folder / "prometheus.yml").write_text(text.replace("9712", str(site.daemon.port)))
        command = [
            program("prometheus"),
            f"--config.file={folder}/prometheus.yml",
            f"--storage.tsdb.path={folder}/data",
            f"--web.listen-address={server.address}",
        ]
        with site.daemon.start():
            site.play(RAISED_BY)
            until(lambda: site.daemon.metric("alarms", kind="data"))
            with subprocess.Popen(command) as process:
                try:
                    until(server.has_samples)
                    yield server
                finally:
                    process.kill()


def test_every_query_of_the_dashboard_has_data(prometheus):
    for panel in PANELS:
        for target in panel["targets"]:
            place = f"{panel['title']} {target['refId']}"
            result = prometheus.query(target["expr"], target["instant"])
            assert result, place
            assert not re.search('"(NaN|[+-]Inf)"', json.dumps(result)), place
            shown = re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))
            for transformation in panel.get("transformations", []):
                shown += transformation["options"]["indexByName"]
            assert all(set(shown) <= series["metric"].keys() for series in result), place

    def answer(title):
        (panel,) = (panel for panel in PANELS if panel["title"] == title)
        assert panel["gridPos"]["y"] + panel["gridPos"]["h"] <= FIRST_SCREEN_ROWS
        return prometheus.query(panel["targets"][0]["expr"])

    counts = {"Instrument alarms": 1, "Data alarms": 1, "Daemons down": 0, "Sources down": 1}
    counts |= {"Daemon faults": 0, "Channels without data": 0, "Baseline learnt": 1}
    assert {title: float(answer(title)[0]["value"][1]) for title in counts} == counts
    suspects = {
        (row["metric"]["kind"], row["metric"]["subject"]) for row in answer("Active alarms")
    }
    assert {("drift", FAULTY), ("data", "spare")} <= suspects
    trouble = {
        (row["metric"]["problem"], row["metric"]["where"]) for row in answer("Other trouble")
    }
    assert ("source down", "spare") in trouble


def test_the_variables_have_values(prometheus):
    for name, count in (("instance", 1), ("line", 10), ("channel", 40)):
        selector, label = re.fullmatch(
            r"label_values\((.*), (\w+)\)", VARIABLES[name]["query"]
        ).groups()
        assert len({series["metric"][label] for series in prometheus.query(selector)}) == count


def test_every_metric_in_a_rule_or_panel_exists(prometheus):
    """A misspelt one would hide in a rule that never fires, or in one branch of an `or`."""
    expressions = [rule["expr"] for rule in RULES]
    expressions += [target["expr"] for panel in PANELS for target in panel["targets"]]
    used = set(re.findall(r"\b(?:slicd|process)_\w+", " ".join(expressions)))
    assert used - set(prometheus.ask("label/__name__/values")) == set()
    assert sum(len(group["rules"]) for group in prometheus.ask("rules")["groups"]) == len(RULES)


@pytest.mark.parametrize(
    "words", ["check config prometheus.yml", "test rules slicd.rules.test.yml"]
)
def test_promtool(words):
    command = [program("promtool"), *words.split()]
    result = subprocess.run(command, cwd=PROMETHEUS, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_rule_fires_in_some_case_and_is_documented():
    names = {rule["alert"] for rule in RULES}
    assert (
        set(re.findall(r'alertname="(\w+)"', (PROMETHEUS / "slicd.rules.test.yml").read_text()))
        == names
    )
    assert set(re.findall(r"`(Slicd\w+)`", (ROOT / "docs/monitoring.md").read_text())) == names


def test_panels_have_their_own_ids_and_places():
    panels = DASHBOARD["panels"]
    assert len({panel["id"] for panel in panels}) == len(panels)
    cells = [
        cell
        for x, y, w, h in ([panel["gridPos"][key] for key in "xywh"] for panel in panels)
        for cell in itertools.product(range(x, x + w), range(y, y + h))
    ]
    assert len(set(cells)) == len(cells)
    assert {x for x, _ in cells} == set(range(24))


@pytest.mark.parametrize("panel", PANELS, ids=lambda panel: str(panel["id"]))
def test_a_panel_refers_only_to_what_exists(panel):
    targets = panel["targets"]
    assert len({target["refId"] for target in targets}) == len(targets)
    assert {part["datasource"]["uid"] for part in (panel, *targets)} == {"${datasource}"}
    assert VARIABLES["datasource"]["type"] == "datasource"
    assert all('instance=~"$instance"' in target["expr"] for target in targets)
    fields = {target.get("legendFormat") for target in targets}
    for transformation in panel.get("transformations", []):
        options = transformation["options"]
        fields |= {*options["indexByName"], *options["renameByName"].values()}
    for override in panel["fieldConfig"]["overrides"]:
        filled_to = [p["value"] for p in override["properties"] if p["id"] == "custom.fillBelowTo"]
        assert {override["matcher"]["options"], *filled_to} <= fields


def test_provisioning_agrees_with_the_scrape_file_and_the_docs():
    def load(kind):
        return yaml.safe_load((GRAFANA / "provisioning" / kind / "slicd.yaml").read_text())

    (source,), (provider,) = load("datasources")["datasources"], load("dashboards")["providers"]
    (job,) = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())["scrape_configs"]
    assert source["jsonData"]["timeInterval"] == job["scrape_interval"]
    assert f"{provider['options']['path']}/slicd.json" in (ROOT / "docs/monitoring.md").read_text()
