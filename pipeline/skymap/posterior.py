"""The probability on the sky of a stored candidate or coincidence, in ICRS.

Each sphere gives the likelihood of its mode amplitudes at the best polarization, which is the same
at a direction and its antipode. A coincidence multiplies these with the likelihood of the delays
between its sites.
"""

from collections.abc import Callable
from typing import Annotated

import msgspec
import numpy as np

from pipeline.coincidence.agreement import DELAY_TAIL
from pipeline.coincidence.waves import RADIUS90_SIGMAS, Location, position_s
from pipeline.errors import InputError
from pipeline.events.records import Record
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import MAX_GPS_NS, NS
from pipeline.physics.likelihood import Source, sky_power
from pipeline.physics.quadrupole import angle_between_axes
from pipeline.physics.sky import Site, earth_to_icrs, lab_to_icrs, sky_vector

_Positive = Annotated[float, msgspec.Meta(gt=0, le=1e12)]


class _Modes(msgspec.Struct):
    re: Annotated[list[float], msgspec.Meta(min_length=5, max_length=6)]
    im: list[float]
    covariance_re: list[list[float]]
    covariance_im: list[list[float]]


class _Lab(Location, frozen=True):
    x_azimuth_deg: Annotated[float, msgspec.Meta(ge=-360, le=360)] | None = None


class _Member(msgspec.Struct):
    gps_ns: Annotated[int, msgspec.Meta(ge=0, le=MAX_GPS_NS)]
    kind: str = "wave"
    theory: str = "general_relativity"
    site: _Lab | None = None
    modes: _Modes | None = None
    ra_deg: float | None = None
    dec_deg: float = 0.0
    error90_deg: _Positive = 90.0
    error_scale: _Positive = 1.0
    network_error_scale: _Positive = 1.0
    network_time_error_s: _Positive = 1.0


class SkyPosterior:
    """Raises InputError, without a place, if the record has no direction or is malformed."""

    def __init__(self, record: Record) -> None:
        try:
            members = msgspec.convert(record.get("members", [record]), list[_Member])
        except msgspec.ValidationError as error:
            raise InputError(f"not a candidate or a coincidence: {error}") from None
        self._axes = [
            _axis_term(member)
            for member in members
            if member.ra_deg is not None and member.kind != "glitch"
        ]
        if not self._axes:
            raise InputError("it has no direction, as a glitch has none")
        # Differences from the first site take out the unknown time at the Earth's centre.
        places = (
            np.array([position_s(member.site) for member in members])
            @ earth_to_icrs(members[0].gps_ns).T
        )
        variances = np.array([member.network_time_error_s**2 for member in members])
        self._baselines_s = places[1:] - places[0]
        self._delays_s = np.array(
            [(member.gps_ns - members[0].gps_ns) / NS for member in members[1:]]
        )
        self._covariance = np.diag(variances[1:]) + variances[0]

    def log_density(self, directions: Array, blur: Array) -> Array:
        """Up to a constant, at unit vectors of shape (n, 3).

        `blur` is the standard deviation, in radians, of position within each direction's pixel. The
        ring that a delay allows can be much thinner than a pixel, and sampling only the centres
        would miss most of it.
        """
        density = np.sum([term(directions) for term in self._axes], axis=0)
        if len(self._delays_s):
            along = directions @ self._baselines_s.T
            across = self._baselines_s @ self._baselines_s.T - along[:, :, None] * along[:, None, :]
            covariance = self._covariance + across * blur[:, None, None] ** 2
            residual = self._delays_s + along
            chi2 = (residual * np.linalg.solve(covariance, residual[..., None])[..., 0]).sum(axis=1)
            density -= (DELAY_TAIL + len(self._delays_s)) / 2 * np.log1p(chi2 / DELAY_TAIL)
            density -= np.linalg.slogdet(covariance)[1] / 2
        return np.asarray(density)


def _axis_term(member: _Member) -> Callable[[Array], Array]:
    site = member.site
    modes = member.modes
    if member.kind != "wave" or modes is None or site is None or site.x_azimuth_deg is None:
        axis = sky_vector(member.ra_deg or 0.0, member.dec_deg)
        sigma = np.radians(member.error90_deg) / RADIUS90_SIGMAS * member.network_error_scale
        return lambda directions: -((angle_between_axes(directions, axis) / sigma) ** 2) / 2
    try:
        amplitudes = np.array([1, 1j]) @ np.array([modes.re, modes.im])
        covariance = np.tensordot([1, 1j], [modes.covariance_re, modes.covariance_im], 1)
        information = 2 * np.linalg.inv(covariance)
        np.linalg.cholesky(information)
        z = information @ amplitudes
    except ValueError:
        raise InputError(
            "modes: expected amplitudes with a positive definite covariance of their size"
        ) from None
    to_icrs = lab_to_icrs(
        Site(site.latitude_deg, site.longitude_deg, site.elevation_m, site.x_azimuth_deg),
        member.gps_ns,
    )
    source: Source = "scalar_tensor" if member.theory == "scalar_tensor" else "wave"
    scale = member.error_scale * member.network_error_scale
    return lambda directions: (
        sky_power(z, information, directions @ to_icrs, source) / (2 * scale**2)
    )
