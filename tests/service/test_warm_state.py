"""The saved noise model."""

import numpy as np
import pytest

from pipeline.journal.warm_state import WarmState
from pipeline.presets import preset
from pipeline.search.filters.whitening import Whitening
from pipeline.search.stage import SavedNoise

TAPS = np.random.default_rng(1).standard_normal((4, 5, 5)) + 1j
WHITENING = Whitening(
    TAPS, samples=9000, error_rms=np.ones(5), total_rms=np.full(5, 30.0), unknowns=40, resonators=2
)
STORED = WarmState(preset()).pack_noise(SavedNoise([0, 1, 2, 4, 5], WHITENING, [3]))


def test_it_comes_back_whole_under_settings_that_do_not_touch_it():
    saved = WarmState(preset(search={"warmup_s": 10})).unpack_noise(STORED)
    assert np.array_equal(saved.whitening.taps, TAPS)
    assert (saved.whitening.unknowns, saved.whitening.resonators) == (40, 2)
    assert (saved.active, saved.uncoupled) == ([0, 1, 2, 4, 5], [3])


@pytest.mark.parametrize(
    "tables",
    [
        {"input": {"channels": ["T2", "T1", "T3", "T4", "T5", "T6"]}},
        {"input": {"sample_rate_hz": 8192}},
        {"search": {"band_hz": [3000, 3400]}},
    ],
)
def test_it_is_tied_to_the_channels_the_rate_and_the_band(tables):
    assert WarmState(preset(**tables)).unpack_noise(STORED) is None


@pytest.mark.parametrize(
    "spoilt", [STORED[:-1] + b"\x01", STORED[:40], b"", "text", None], ids=range(5)
)
def test_a_damaged_one_is_not_used(spoilt):
    assert WarmState(preset()).unpack_noise(spoilt) is None
