"""Many injections drawn at random: test signals at a steady pace, or a glitchy time."""

import itertools
from collections.abc import Iterator
from typing import Annotated

import msgspec
import numpy as np

from pipeline.physics.antenna import Positive
from pipeline.physics.sky import ra_dec_deg
from pipeline.simulate.conditions import Span
from pipeline.simulate.injection import Cause, Duration, Injection, Shape, Snr

MIN_INTERVAL_S = 1e-3
# Not tuple[X, X]: in a union with a bounded number, that crashes the garbage collector (msgspec
# 0.23).
_PAIR = msgspec.Meta(min_length=2, max_length=2)


class Population(Span, frozen=True, kw_only=True):
    """Directions are isotropic.

    A pair of numbers is a range, drawn from evenly in the logarithm.
    """

    every_s: Annotated[float, msgspec.Meta(ge=MIN_INTERVAL_S, le=1e9)] = 5.0
    poisson: bool = False
    """Whether `every_s` is only the mean of random intervals."""
    causes: Annotated[tuple[Cause, ...], msgspec.Meta(min_length=1)] = ("wave",)
    shapes: Annotated[tuple[Shape, ...], msgspec.Meta(min_length=1)] = ("burst",)
    """Causes are taken in turn, and so are the shapes of waves and glitches."""
    snr: Snr | Annotated[tuple[Snr, ...], _PAIR] = 20.0
    strain: Positive | Annotated[tuple[Positive, ...], _PAIR] | None = None
    """Of the waves, in place of `snr`."""
    frequency_hz: Positive | Annotated[tuple[Positive, ...], _PAIR] | None = None
    """Of sine-Gaussians and ring-downs. By default the middle half of the band."""
    duration_s: Duration | Annotated[tuple[Duration, ...], _PAIR] = (0.001, 0.02)
    scalar_fraction: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.0
    witness: str | None = None
    sky_seed: Annotated[int, msgspec.Meta(ge=0)] | None = None
    """Fixes the sources on the sky, with times at the Earth's centre: sites that share it hear the
    same waves.
    """
    marked: bool = False
    """Whether the frames about its waves say `injection`, as those about a test signal do."""

    def injections(
        self, band_hz: tuple[float, float], seed: int | list[int] = 0
    ) -> Iterator[Injection]:
        """In order of time, and without end unless `end_s` is set."""
        rng = np.random.default_rng(seed if self.sky_seed is None else self.sky_seed)
        low, high = band_hz
        frequency_hz = self.frequency_hz or (low + (high - low) / 4, high - (high - low) / 4)
        shapes = itertools.cycle(self.shapes)
        time_s = self.start_s

        def draw(value: float | tuple[float, ...]) -> float:
            return float(
                value[0] * (value[1] / value[0]) ** rng.random()
                if isinstance(value, tuple | list)
                else value
            )

        for index, cause in enumerate(itertools.cycle(self.causes)):
            time_s = (
                time_s + rng.exponential(self.every_s)
                if self.poisson
                else self.start_s + index * self.every_s
            )
            if not self.holds(time_s):
                return
            if cause == "glitch":
                shape = next(shapes)
                yield Injection(
                    time_s,
                    draw(self.snr),
                    cause,
                    shape=shape,
                    frequency_hz=draw(frequency_hz),
                    duration_s=None if shape == "burst" else draw(self.duration_s),
                    phase_deg=rng.uniform(0, 360),
                    witness=self.witness,
                )
                continue
            if cause != "wave":
                yield Injection(time_s, draw(self.snr), cause, witness=self.witness)
                continue
            shape = next(shapes)
            direction = rng.standard_normal(3)
            ra_deg, dec_deg = (None, None) if self.sky_seed is None else ra_dec_deg(direction)
            yield Injection(
                time_s,
                draw(self.snr),
                shape=shape,
                frequency_hz=None if shape == "burst" else draw(frequency_hz),
                duration_s=None if shape == "burst" else draw(self.duration_s),
                axis=tuple(direction.tolist()) if self.sky_seed is None else None,
                ra_deg=ra_deg,
                dec_deg=dec_deg,
                polarization_deg=rng.uniform(0, 180),
                ellipticity=rng.uniform(-1, 1),
                phase_deg=rng.uniform(0, 360),
                scalar_fraction=self.scalar_fraction,
                strain=draw(self.strain) if self.strain else None,
                witness=self.witness,
                marked=self.marked,
            )
