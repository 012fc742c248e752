import gc
import weakref
from dataclasses import replace

from slicd.daemon.memory import Housekeeper
from slicd.result import ChannelResult, Estimate, Snapshot


class Counts(dict):
    """Unlike a plain one, it can be watched through a weak reference."""


def test_adopted_results_are_not_visited_stay_whole_and_are_still_freed():
    samples = Counts(good=7)
    paper = ChannelResult("ok", None, "voltage", Estimate(1.001), Estimate(0.1), samples)
    result = replace(paper, magnitude=Estimate(1.002, 0.001), slic=paper)
    snapshot = Snapshot(0, "joint", (0, 1), {}, {"A/V": result})
    before, watched = snapshot.to_json(), weakref.ref(samples)

    keeper = Housekeeper()
    keeper.adopt(snapshot)
    keeper.adopt(snapshot)
    assert not any(map(gc.is_tracked, (result, result.magnitude, paper, paper.angle_deg)))
    del samples, paper, result
    gc.collect()
    assert snapshot.to_json() == before
    del snapshot
    keeper.adopt(Snapshot(1, "joint", (0, 1), {}, {}))
    assert watched() is not None
    keeper.tidy()
    assert watched() is None
