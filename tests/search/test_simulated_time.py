"""Live time says whether its data were simulated."""

from pipeline.search.trigger.livetime import LiveTime


def test_time_keeps_its_mark_while_a_trigger_holds_it():
    live = LiveTime()
    live.open(0)
    live.simulated = True
    live.count(100)
    live.simulated = False
    live.count(200)
    live.hold((80, 120))
    live.mark_triggered(200)
    assert live.take_marked() == [((0, 80), True), ((120, 200), False)]
    live.release((80, 120), [(90, 95)])
    assert live.take_marked() == [((80, 90), True), ((95, 100), True), ((100, 120), False)]

    live.open(0)  # real data with the same times
    live.count(50)
    live.mark_triggered(50)
    assert live.take_marked() == [((0, 50), False)]
