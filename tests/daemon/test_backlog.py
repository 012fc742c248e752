from slicd.daemon.backlog import MAX_WAITING, Backlog


def test_a_quick_solver_skips_nothing_of_a_burst_and_ingest_waits_for_it():
    backlog, solved = Backlog(every_s=60), []
    backlog.extend(range(100))
    for second in range(100):
        assert backlog.has_room(second) == (100 - second < MAX_WAITING)
        solved.append(backlog.take(second))
        backlog.done(second + 1)
    assert (solved, backlog.skipped) == (list(range(100)), 0)


def test_a_slow_solver_goes_on_with_the_newest_cycle_and_never_holds_up_ingest():
    backlog = Backlog(every_s=60)
    backlog.extend([0])
    backlog.take(0)
    for minute in range(1, 100):
        backlog.extend([minute])
        assert backlog.has_room(60 * minute + 1)
    backlog.done(6000)
    assert (backlog.take(6000), backlog.skipped, len(backlog)) == (99, 98, 0)
