"""Where on the sky another observatory's event may be."""

import gzip
import io
import math
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError, require
from pipeline.physics.arrays import Integers, Reals
from pipeline.physics.quadrupole import wave_frame
from pipeline.physics.sky import sky_vector

SEARCHED_SHARE = 0.99
"""Of a region's probability."""
MAX_MAP_BYTES = 512 << 20
# A direction that is wrong by θ costs about θ² of the squared SNR: at most 1% here.
_SPACING_DEG = 6.0
_POINTS = 4000
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_ORDER = 6  # of the HEALPix grid to which maps are brought: pixels of 0.9°
_HIGHEST_ORDER = 29


@dataclass(frozen=True, eq=False)
class SkyRegion:
    """Points on the sky, likeliest first, that hold 99% of the probability."""

    directions: Reals
    """ICRS unit vectors, shape (points, 3)."""
    probability: Reals
    description: str

    @classmethod
    def whole_sky(cls) -> "SkyRegion":
        heights = 1 - (2 * np.arange(_POINTS) + 1) / _POINTS
        return cls(_spiral(heights), np.full(_POINTS, 1 / _POINTS), "the whole sky")

    @classmethod
    def around(
        cls, ra_deg: float, dec_deg: float, error_deg: float = 0.0, containment: float = 0.9
    ) -> "SkyRegion":
        """A circular normal distribution, of which `containment` lies within `error_deg`.

        >>> len(SkyRegion.around(120.0, -30.0).axes())
        1
        """
        if not (abs(ra_deg) <= 360 and abs(dec_deg) <= 90):
            raise InputError(
                f"expected a right ascension within 360° and a declination within 90°, got"
                f" {ra_deg:g} and {dec_deg:g}"
            )
        if not (0 <= error_deg <= 180 and 0 < containment < 1):
            raise InputError(
                f"expected an error of 0° to 180° that holds a share between 0 and 1, got"
                f" {error_deg:g}° and {containment:g}"
            )
        centre = sky_vector(ra_deg, dec_deg)
        words = f"RA {ra_deg % 360:.2f}°, Dec {dec_deg:.2f}°"
        if not error_deg:
            return cls(centre[None], np.ones(1), words)
        # Fisher's distribution, in which 1 - cos(angle) is exponential, cut off at the antipode.
        scale = 2 * math.sin(math.radians(error_deg) / 2) ** 2 / -math.log(1 - containment)
        shares = SEARCHED_SHARE * np.arange(_POINTS) / _POINTS
        heights = 1 + scale * np.log1p(shares * math.expm1(-2 / max(scale, 1e-300)))
        directions = _spiral(heights) @ wave_frame(centre).T
        words += f", {containment:.0%} within {error_deg:.3g}°"
        return cls(directions, np.full(_POINTS, 1 / _POINTS), words)

    @classmethod
    def from_map(cls, source: Path | str | bytes, name: str = "the sky map") -> "SkyRegion":
        """From a HEALPix FITS file or its bytes, flat or multi-order. Needs the `skymap` extra."""
        healpix = require("astropy_healpix", "skymap")
        if not isinstance(source, bytes):
            name = str(source)
            with Path(source).open("rb") as file:
                source = file.read(MAX_MAP_BYTES + 1)
        probability = _read_map(source, name)
        pixels = np.argsort(-probability)
        count = np.searchsorted(np.cumsum(probability[pixels]), SEARCHED_SHARE) + 1
        pixels = pixels[:count]
        directions = np.column_stack(healpix.healpix_to_xyz(pixels, 1 << _ORDER, order="nested"))
        area_deg2 = len(pixels) / len(probability) * 4 * np.pi * math.degrees(1) ** 2
        words = f"a sky map, {SEARCHED_SHARE:.0%} within {area_deg2:.0f} square degrees"
        return cls(directions, probability[pixels] / probability[pixels].sum(), words)

    def axes(self) -> Reals:
        """Enough of the directions to search them all, shape (axes, 3).

        A sphere cannot tell a direction from its antipode, so one serves for both.
        """
        left = self.directions
        chosen = []
        while len(left):
            chosen.append(left[0])
            left = left[np.abs(left @ left[0]) < math.cos(math.radians(_SPACING_DEG))]
        return np.array(chosen)

    def draw(self, count: int, rng: np.random.Generator) -> Reals:
        """Directions by their probability, shape (count, 3)."""
        return self.directions[rng.choice(len(self.directions), count, p=self.probability)]


def _spiral(heights: Reals) -> Reals:
    """Unit vectors at these values of z, spread evenly about that axis."""
    angles = _GOLDEN_ANGLE * np.arange(len(heights))
    radii = np.sqrt(np.maximum(1 - heights**2, 0))
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def _read_map(content: bytes, name: str) -> Reals:
    """The probability in each nested pixel of `_ORDER`."""
    fits = require("astropy.io.fits", "skymap")
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_MAP_BYTES + 1)
        if len(content) > MAX_MAP_BYTES:
            raise ValueError(f"larger than the limit of {MAX_MAP_BYTES >> 20} MiB")
        if not content.startswith(b"SIMPLE"):
            raise ValueError("it does not begin as a FITS file does")
        with fits.open(io.BytesIO(content)) as parts:
            orders, pixels, masses = _pixels(parts[1])
    except (OSError, ValueError, TypeError, LookupError, AttributeError, EOFError, zlib.error) as e:
        raise InputError(f"{name}: not a HEALPix sky map in FITS: {e}") from None
    if not (np.isfinite(masses).all() and masses.min() >= 0 and masses.sum() > 0):
        raise InputError(f"{name}: its probabilities must be finite, and none of them negative")
    probability = np.zeros(12 * 4**_ORDER)
    for order in np.unique(orders).tolist():
        own = orders == order
        coarser = min(order, _ORDER)
        sums = np.bincount(pixels[own] >> 2 * (order - coarser), masses[own], 12 * 4**coarser)
        children = 4 ** (_ORDER - coarser)
        probability += np.repeat(sums / children, children)
    return np.asarray(probability / probability.sum())


def _pixels(table: Any) -> tuple[Integers, Integers, Reals]:
    """Each pixel's order, nested index and probability."""
    if str(table.header.get("COORDSYS", "C")).upper()[:1] not in ("C", "Q", "I"):
        raise ValueError("its coordinates are not celestial")
    ordering = str(table.header.get("ORDERING", "")).upper()
    if ordering == "NUNIQ":
        uniq = np.array(table.data["UNIQ"], np.int64)
        orders = np.searchsorted(4 * 4 ** np.arange(_HIGHEST_ORDER + 1), uniq, "right") - 1
        if orders.min() < 0:
            raise ValueError("UNIQ must be 4 or more")
        density = np.array(table.data["PROBDENSITY"], float)
        return orders, uniq - 4 * 4**orders, density / 4.0**orders
    masses = np.array(table.data.field(0), float).ravel()
    order = round(math.log(len(masses) / 12, 4))
    if ordering not in ("NESTED", "RING") or len(masses) != 12 * 4**order:
        raise ValueError("expected the whole sky, with ORDERING of NUNIQ, NESTED or RING")
    pixels = np.arange(len(masses))
    if ordering == "RING":
        pixels = require("astropy_healpix", "skymap").HEALPix(1 << order).ring_to_nested(pixels)
    return np.full(len(masses), order), pixels, masses
