"""Complex samples from lock-in amplifiers, from the baseband filter to the candidates."""

import numpy as np
import pytest

from pipeline import search_samples
from pipeline.presets import preset
from pipeline.search.condition.baseband import Baseband
from pipeline.simulate import Population, Simulator, as_built


@pytest.mark.parametrize(
    ("rate_hz", "band_hz", "decimation"),
    [
        (640, (2950, 3450), 1),
        (1024, (2950, 3450), 1.375),
        (1800.5, (2950, 3450), 1.5),
        (100, (3200, 3240), 1.5),
        (4096, (2950, 3450), 4),
    ],
)
def test_a_tone_keeps_its_size_phase_and_time_at_any_rate(rate_hz, band_hz, decimation):
    baseband = Baseband(rate_hz, band_hz, 3237.0)
    assert baseband.decimation == decimation
    first = 3 * baseband.step
    raw_s = np.arange(3 * baseband.raw_step - baseband.context, 7 * baseband.raw_step) / rate_hz
    time_s = (
        np.array([baseband.raw_position(first + k) for k in range(4 * baseband.step)]) / rate_hz
    )
    # The baseband's phase counts from its own first sample.
    reference = np.exp(2j * np.pi * 3237 * baseband.raw_position(0) / rate_hz)
    for tone_hz in np.linspace(*band_hz, 5):
        beat = np.exp(2j * np.pi * (tone_hz - 3237) * raw_s)[:, None]
        found = baseband(beat, start=first)[:, 0] * reference
        np.testing.assert_allclose(found, np.exp(2j * np.pi * tone_hz * time_s) / 2, atol=2e-5)


def test_the_lock_ins_own_roll_off_costs_no_snr():
    keys = {"sample_rate_hz": 1024, "heterodyne_hz": 3237}
    config = as_built(preset("tiga", input=keys, search={"warmup_s": 20}), 1)
    simulator = Simulator(config, 1)
    truths = []
    simulator.schedule(Population(start_s=22, end_s=37, every_s=0.75, snr=40), truths.append)
    found = search_samples(simulator.read(38 * 1024), config, simulator.start_gps_ns).candidates
    heard = [min(found, key=lambda c, t=truth: abs(c.gps_ns - t.gps_ns)) for truth in truths]
    assert max(abs(c.gps_ns - t.gps_ns) for c, t in zip(heard, truths, strict=True)) < 10**6
    # The mean of 20 scatters by 0.006. With the roll-off in the baseband it is 0.94.
    assert np.mean([candidate.snr for candidate in heard]) / 40 > 0.97
