"""What happens to the demo's antennas."""

import itertools
from collections.abc import Iterator

from msgspec.structs import replace

from pipeline.simulate import Injection, Population

EVERY_S = 1.5
_TURNS = ("burst", "sine_gaussian", "blow", "ringdown", "burst", "spike")
# Strains, so that two sites hear one source. In the simulator's default noise each range is an SNR
# of about 20 to 45.
_WAVES = {
    "burst": Population(strain=(1e-17, 2.2e-17)),
    "sine_gaussian": Population(
        shapes=("sine_gaussian",), frequency_hz=3180, duration_s=0.004, strain=(7e-19, 15e-19)
    ),
    "ringdown": Population(
        shapes=("ringdown",), frequency_hz=3230, duration_s=0.01, strain=(7e-19, 15e-19)
    ),
}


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
            yield replace(next(waves[turn]), time_s=time_s, marked=True)
        else:
            yield Injection(time_s, snr=50, cause="blow" if turn == "blow" else "spike")
