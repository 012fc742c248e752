import re
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from slicd.estimate.priors import prior_channel, prior_line
from slicd.outputs.report.charts import error_bar, trace
from slicd.outputs.report.page import html_report
from slicd.simulate.grids import ieee118, meshed
from tests.outputs.report.snapshots import alarm, factor, hostile, snapshot
from tests.simulate.networks import awkward

NETWORK = ieee118()


def parse(html):
    """Strictly, as XML: an unbalanced or unescaped tag fails."""
    return ElementTree.fromstring(re.sub(r"<!DOCTYPE html>|<meta [^>]*>", "", html))


def text(element):
    return "".join(element.itertext())


def verdict(page):
    return next(text(p) for p in page.iter("p") if p.get("class", "").startswith("verdict"))


def test_findings_come_first_and_lead_to_their_evidence():
    result = snapshot(NETWORK, channels={"BUS8/V9": factor(0.97)}, alarms=(alarm("BUS8/V9"),))
    page = parse(html_report(result, NETWORK, ["monday.csv"], ["angles taken to be degrees"]))
    titles = ["Findings", "Correction factors", "Line parameters", "Residuals", "Data quality"]
    assert [text(title) for title in page.iter("h2")][:5] == titles
    assert verdict(page) == "1 finding needs action."
    (finding,) = page.iter("article")
    assert "class 0.6 VT at BUS8 on L8-9" in text(finding)
    first_row = page.find(".//tbody/tr")
    assert finding.find(".//a").get("href") == "#" + first_row.get("id")
    assert "0.9700 ±0.0005" in text(first_row)
    assert "monday.csv" in text(page)
    assert "angles taken to be degrees" in text(page)


def test_names_stay_text_and_the_page_needs_nothing_else():
    result, network = hostile()
    html = html_report(result, network, ["<img src=x>"], ["</ul><script>"])
    page = parse(html)
    assert not {"script", "img", "link", "iframe"} & {element.tag for element in page.iter()}
    ids = {element.get("id") for element in page.iter()}
    assert all(a.get("href").removeprefix("#") in ids for a in page.iter("a"))
    assert not re.search(r"https?:|url\(|@import|\x1b", html)
    assert "<script>alert(1)</script>" in text(page)


def test_with_no_data_it_does_not_say_that_all_is_well():
    network = awkward()  # it has a line with no charging, and one with no resistance
    lines = {line.name: prior_line(line, "silent") for line in network.lines}
    channels = {name: prior_channel(c, "silent") for name, c in network.channels.items()}
    result = snapshot(network, lines=lines, channels=channels, residuals={}, window_us=None)
    assert verdict(parse(html_report(result, network))).startswith("Nothing could be assessed")


def test_weak_estimates_qualify_the_verdict():
    result = snapshot(awkward(), channels={"A/V": factor(status="weak", reason="flat load")})
    assert "too little about 1 of" in verdict(parse(html_report(result, awkward())))


def test_the_papers_method_comes_with_a_caution():
    sound = snapshot(NETWORK)
    assert "before sending a crew" in html_report(replace(sound, method="slic"), NETWORK)
    assert "before sending a crew" not in html_report(sound, NETWORK)


def test_500_lines_are_all_there_but_only_the_worst_are_open():
    network = meshed(500)
    worst = list(network.channels)[-1]
    result = snapshot(network, channels={worst: factor(1.0059, kind="current")})
    html = html_report(result, network)
    page = parse(html)
    assert len([row for row in page.iter("tr") if row.get("id")]) == 2500
    shown = page.findall("./body/section/div/table/tbody/tr")
    assert len(shown) < 100
    assert any(worst in text(row) for row in shown[:2])
    assert len(html) < 5e6


def test_an_error_bar_is_drawn_to_the_scale_of_its_class():
    svg = ElementTree.fromstring(error_bar(1, 0.5 / 1.96, 2, "ok", limit=1))
    band, dot = svg.find("rect"), svg.find("circle")
    left, width = float(band.get("x")), float(band.get("width"))
    assert float(dot.get("cx")) == left + width
    low, _, high = map(float, re.findall(r"[\d.]+", svg.find("path[@class='interval']").get("d")))
    assert (low, high) == pytest.approx((left + 0.75 * width, left + 1.25 * width))
    assert ElementTree.fromstring(error_bar(-300, 1, 2, "act")).find("circle") is None


def test_a_gap_in_the_data_is_a_gap_in_the_trace():
    times = [*range(10), *range(50, 60)]
    svg = ElementTree.fromstring(trace(times, [3 + 1j] * 20, (0, 60), "V"))
    assert svg.find("path[@class='along']").get("d").count("M") == 2
    assert "+5 V" in text(svg)
