"""Multi-order HEALPix sky maps in FITS, as ligo.skymap reads them. Needs the `skymap` extra."""

import io
from collections.abc import Callable

import numpy as np

from pipeline import __version__
from pipeline.errors import InputError, require
from pipeline.events.coincidence import has_injection
from pipeline.events.records import Record
from pipeline.physics.arrays import Integers, Reals
from pipeline.physics.gpstime import MAX_GPS_NS, utc_text
from pipeline.skymap.posterior import SkyPosterior

MAX_ORDER = 11
"""Readers often expand a map to its finest order. Here that takes 400 MB, in pixels of 1.7′."""
_FIRST_ORDER = 4
_SPLIT_AT_ONCE = 512
# At most 27,648 pixels, which leaves an alert well under Kafka's default limit of 1 MB.
_MAX_ROUNDS = 16
_MAX_PIXEL_PROBABILITY = 5e-4


def skymap_fits(record: Record) -> bytes:
    """The FITS file of a candidate, with both lobes, or of a coincidence.

    `record` is the event's map, as it is published or written in a list. It needs `gps_ns`,
    `ra_deg`, `dec_deg` and `error90_deg`; with `modes` and `site` the map has the likelihood's own
    shape. The table has a row for each pixel: its index `UNIQ`, and `PROBDENSITY` per steradian in
    ICRS. Raises InputError for a glitch, which has no direction.

    >>> wave = {"gps_ns": 1_400_000_000 * 10**9, "ra_deg": 80.0, "dec_deg": -30.0}
    >>> content = skymap_fits(wave | {"error90_deg": 6.0})
    >>> from astropy.io import fits
    >>> fits.getdata(io.BytesIO(content)).names
    ['UNIQ', 'PROBDENSITY']
    """
    fits = require("astropy.io.fits", "skymap")
    gps_ns = record.get("gps_ns")
    if not (isinstance(gps_ns, int) and 0 <= gps_ns <= MAX_GPS_NS):
        raise InputError("not a candidate or a coincidence: expected gps_ns in whole nanoseconds")
    # A lobe much narrower than a pixel would give all to one pixel, and the truth may be next door.
    half_pixel = float(np.sqrt(_area(np.array(MAX_ORDER)))) / 2
    uniq, density = adaptive_map(SkyPosterior(record, half_pixel).log_density)
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column("UNIQ", "K", array=uniq),
            fits.Column("PROBDENSITY", "D", unit="sr-1", array=density),
        ]
    )
    table.header.extend(
        [
            ("PIXTYPE", "HEALPIX"),
            ("ORDERING", "NUNIQ"),
            ("COORDSYS", "C", "ICRS"),
            ("MOCORDER", (int(uniq.max()).bit_length() - 3) // 2, "Order of the smallest pixels"),
            ("INDXSCHM", "EXPLICIT"),
            ("OBJECT", _ascii(record.get("id", ""))),
            ("INSTRUME", ",".join(map(_ascii, antennas_of(record)))),
            ("DATE-OBS", utc_text(gps_ns).removesuffix("Z"), "UTC"),
            ("CREATOR", f"spherewatch {__version__}"),
            ("TESTDATA", is_test(record), "Simulated, replayed or injected"),
        ]
    )
    file = io.BytesIO()
    table.writeto(file)
    return file.getvalue()


def is_test(record: Record) -> bool:
    """An event is real only if it is no injection, and says it is not simulated or replayed."""
    if has_injection(record.get("flags")):
        return True
    return record.get("simulated") is not False or record.get("replayed") is not False


def antennas_of(record: Record) -> list[str]:
    """The names of a coincidence's antennas, or of a candidate's one."""
    names = record.get("antennas")
    return [
        str(name) for name in (names if isinstance(names, list) else [record.get("antenna", "")])
    ]


def adaptive_map(log_density: Callable[[Reals, Reals], Reals]) -> tuple[Integers, Reals]:
    """NUNIQ indices and the probability per steradian.

    The likeliest pixels are split until none holds much, or they reach MAX_ORDER.
    """
    healpix = require("astropy_healpix", "skymap")

    def evaluate(orders: Integers, pixels: Integers) -> Reals:
        centres = np.column_stack(healpix.healpix_to_xyz(pixels, 1 << orders, order="nested"))
        values = log_density(centres, np.sqrt(_area(orders) / 12))
        if not np.isfinite(values).all():
            raise InputError("its likelihood is not finite")
        return values

    pixels = np.arange(12 * 4**_FIRST_ORDER)
    orders = np.full(len(pixels), _FIRST_ORDER)
    values = evaluate(orders, pixels)
    for done in range(_MAX_ROUNDS):
        log_masses = values + np.log(_area(orders))
        log_total = np.logaddexp.reduce(log_masses)
        log_masses[orders == MAX_ORDER] = -np.inf
        if done and np.exp(log_masses.max() - log_total) < _MAX_PIXEL_PROBABILITY:
            break
        kept, split = np.split(np.argpartition(log_masses, -_SPLIT_AT_ONCE), [-_SPLIT_AT_ONCE])
        finer = np.repeat(orders[split] + 1, 4)
        children = (4 * pixels[split, None] + np.arange(4)).ravel()
        values = np.concatenate([values[kept], evaluate(finer, children)])
        orders = np.concatenate([orders[kept], finer])
        pixels = np.concatenate([pixels[kept], children])
    density = np.exp(values - values.max())
    uniq = 4 * 4**orders + pixels
    return np.sort(uniq), (density / (density @ _area(orders)))[np.argsort(uniq)]


def _area(orders: Integers) -> Reals:
    return np.asarray(np.pi / 3 / 4.0**orders)


def _ascii(text: object) -> str:
    """A FITS header holds only printable ASCII."""
    return str(text).encode("unicode_escape").decode()
