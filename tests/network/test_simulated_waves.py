"""A rehearsal in a site's list is no part of its real waves' background."""

import pytest
from msgspec.structs import replace
from ranking import event

from pipeline.coincidence.waves import site_waves, wave_array, wave_row


@pytest.mark.parametrize(
    "marks, simulated, background",
    [
        ([True, True, False], None, [False, False, True]),
        ([True, True, False], True, [True, True, False]),
        ([True, True, True], None, [True, True, True]),
    ],
)
def test_only_one_kind_of_data_is_background(marks, simulated, background):
    candidates = [replace(event(k, 20).candidate, simulated=mark) for k, mark in enumerate(marks)]
    waves = wave_array(wave_row(candidate, k) for k, candidate in enumerate(candidates))
    site = site_waves(waves, [(0, 100 * 10**9)], simulated=simulated)
    assert (~site.waves["injection"]).tolist() == background
    assert site.waves["rate_hz"][background] == pytest.approx(sum(background) / 100)
