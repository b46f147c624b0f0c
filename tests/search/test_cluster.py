import pytest
from searching import antenna, search

from pipeline.search.trigger.cluster import Clusterer, Crossing


@pytest.fixture(scope="module")
def model():
    return search(antenna(), 9).replay.stage.generator.model


def triggers(model, *crossings):
    """From (position, value, level), each added when the data have just reached it."""
    clusterer = Clusterer(model, 39.0)
    released = []
    for position, value, level in crossings:
        released += clusterer.release(position + model.filter_delay + model.bank.levels[level].half)
        clusterer.add(Crossing(position, value, level, 0, level))
    return [crossing.position for crossing in released + clusterer.release(10**6)]


def test_a_ring_down_whose_peak_falls_to_a_short_template_is_not_triggered_on_again_in_its_tail(
    model,
):
    assert triggers(model, (1000, 660, 1), (1004, 570, 2), (1002, 475, 3), (1034, 104, 3)) == [1000]


def test_a_short_burst_does_not_hide_a_fainter_signal_at_that_distance(model):
    assert triggers(model, (1000, 660, 1), (1004, 330, 2), (1002, 150, 3), (1034, 104, 3)) == [
        1000,
        1034,
    ]


def test_a_sidelobe_that_comes_first_gives_way_to_the_peak(model):
    assert triggers(model, (992, 60, 0), (1000, 400, 0)) == [1000]


@pytest.mark.parametrize(("share", "waits"), [(0.75, False), (0.9, True)])
def test_a_short_burst_waits_for_long_templates_only_if_one_fits_nearly_as_well(
    model, share, waits
):
    clusterer = Clusterer(model, 39.0)
    clusterer.add(Crossing(1000, 400, 0, 0, 0))
    clusterer.add(Crossing(1000, 400 * share, 2, 0, 2))
    clusterer.release(1001 + model.filter_delay + model.cluster_window)
    assert bool(clusterer.pending) == waits
