"""What happens to the demo's antennas."""

import itertools
import math
from collections.abc import Iterator

from msgspec.structs import replace

from pipeline.simulate import Injection, Population
from pipeline.simulate.injection import Cause

EVERY_S = 1.5
_TURNS = ("spike", "creak", "sine_gaussian", "blow", "creak", "ringdown", "kick", "burst")
# Strains, so that two sites hear one source. In the simulator's default noise each range is an SNR
# of about 20 to 35.
_WAVES = {
    "burst": Population(strain=(1e-17, 1.7e-17)),
    "sine_gaussian": Population(
        shapes=("sine_gaussian",), frequency_hz=3180, duration_s=0.004, strain=(7e-19, 12e-19)
    ),
    "ringdown": Population(
        shapes=("ringdown",), frequency_hz=3230, duration_s=0.01, strain=(7e-19, 12e-19)
    ),
}
# One antenna cannot tell a linearly polarized burst from a creak, so that would not stand out.
_LEAST_ELLIPTICITY = 0.6
# Louder than the waves, to show that it is not loudness that makes a wave stand out.
_DISTURBANCE_SNR = 40


def earlier_disturbances(start_s: float, end_s: float) -> Population:
    """Those from which the search learns what this antenna does by itself."""
    causes: tuple[Cause, ...] = ("creak", "spike", "creak", "blow", "creak", "kick")
    return Population(start_s=start_s, end_s=end_s, every_s=EVERY_S, causes=causes, snr=(20, 60))


def programme(start_s: float, band_hz: tuple[float, float], seed: int) -> Iterator[Injection]:
    """Without end. Waves come from places on the sky, and are marked as test signals.

    The rest are disturbances of one antenna.
    """
    waves = {
        shape: replace(population, sky_seed=len(_WAVES) * seed + index).injections(band_hz)
        for index, (shape, population) in enumerate(_WAVES.items())
    }
    for number, turn in enumerate(itertools.cycle(_TURNS)):
        time_s = start_s + number * EVERY_S
        if turn in waves:
            yield replace(_elliptical(next(waves[turn])), time_s=time_s, marked=True)
        else:
            yield replace(Injection(time_s, _DISTURBANCE_SNR), cause=turn)


def _elliptical(wave: Injection) -> Injection:
    size = max(abs(wave.ellipticity), _LEAST_ELLIPTICITY)
    return replace(wave, ellipticity=math.copysign(size, wave.ellipticity))
