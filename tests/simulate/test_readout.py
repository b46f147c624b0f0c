"""The simulated electronics, against the same readout applied by one long Fourier transform."""

import numpy as np
import pytest
from msgspec.structs import replace

from pipeline.presets import preset
from pipeline.simulate import BadChannel, Injection, Simulator, with_imperfect_readout

RATE = 16384
MODES = preset("modes")
TIGA = preset("tiga")


def alone(config, injection, samples=RATE, **options):
    """The injection's own part of the stream, and its truth."""
    simulator = Simulator(config, **options)
    truth = simulator.inject(injection)
    return simulator.read(samples) - Simulator(config, **options).read(samples), truth


@pytest.mark.parametrize("spread", [1, 10])
@pytest.mark.parametrize("common_delay_s", [0, 0.0123, -0.1])
def test_a_signal_passes_through_the_readouts_matrix(spread, common_delay_s):
    wired = with_imperfect_readout(MODES, 1, spread)
    wired = replace(wired, readout=replace(wired.readout, common_delay_s=common_delay_s))
    wave = Injection(0.25, snr=50, shape="sine_gaussian", duration_s=0.002)  # on a block's edge
    ideal, ideal_truth = alone(MODES, wave)
    recorded, truth = alone(wired, wave)
    frequency_hz = np.fft.rfftfreq(RATE, 1 / RATE)
    spectrum = np.einsum("fij,jf->if", wired.readout.matrix(frequency_hz, 5), np.fft.rfft(ideal))
    expected = np.fft.irfft(spectrum * np.exp(-2j * np.pi * frequency_hz * common_delay_s))
    assert np.abs(recorded - expected).max() < 1e-5 * np.abs(expected).max()
    assert truth.gps_ns == ideal_truth.gps_ns
    # An invertible readout loses nothing.
    assert truth.snr == pytest.approx(50) and truth.strain == pytest.approx(
        ideal_truth.strain, rel=1e-6, abs=0
    )
    assert truth.direction_bound_deg == pytest.approx(ideal_truth.direction_bound_deg)


def test_the_samples_do_not_depend_on_how_reads_are_cut_or_when_an_event_is_added():
    wired = with_imperfect_readout(TIGA, 2)
    whole = Simulator(wired, 3)
    cut = Simulator(wired, 3)
    whole.inject(Injection(0.27))
    parts = [cut.read(count) for count in (1, 3000, 1000)]
    cut.inject(Injection(0.27))
    parts += [cut.read(count) for count in (95, 5904)]
    assert np.array_equal(whole.read(10_000), np.hstack(parts))


def test_a_dead_transducers_channel_still_hears_its_neighbours():
    wired = with_imperfect_readout(TIGA, 2)
    dead = [BadChannel(fault="deaf", channel="T1")]
    heard, _ = alone(wired, Injection(0.1), 4096, conditions=dead)
    assert 1e-3 < heard[0].std() / heard[1:].std() < 0.1
