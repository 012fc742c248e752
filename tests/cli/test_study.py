import re

from tests.needs import ROOT, shared
from tests.simulate.commands import output


def skeleton(markdown):
    """Its words, without the figures or the layout."""
    return re.findall(r"[A-Za-z]{2,}", re.sub(r"\b(ok|weak)\b", "", markdown))


def test_the_accuracy_page_ends_with_what_the_commands_print():
    field = shared("data/field")
    halves = output("study", "--halves", field / "isone.yaml", field / "isone_case3_two_lines.csv")
    printed = halves + output("study", "--draws", 1)
    page = (ROOT / "docs/accuracy.md").read_text("utf-8")
    assert skeleton(page.split("-->")[1]) == skeleton(printed)
    assert not re.search(r"\b(nan|inf)\b", printed)


def test_a_study_can_be_chosen_and_its_seed_matters():
    first, again, other = (output("study", "comparison", "--draws", 2, "--seed", s) for s in "112")
    assert first == again != other
    assert re.findall("(?m)^## .*", first) == ["## The paper's comparison at very low noise"]
