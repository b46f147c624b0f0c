"""The probability on the sky of a stored candidate or coincidence, in ICRS.

Each sphere gives the likelihood of its mode amplitudes at the best polarization, which is the same
at a direction and its antipode. A coincidence multiplies these with the likelihood of the delays
between its sites.
"""

from collections.abc import Callable
from typing import TypeAlias

import msgspec
import numpy as np

from pipeline.coincidence.waves import RADIUS90_SIGMAS, position_s
from pipeline.errors import InputError
from pipeline.events.candidate import ModeAmplitudes
from pipeline.events.coincidence import Member
from pipeline.events.records import Record, view
from pipeline.physics.arrays import Complexes, Reals
from pipeline.physics.gpstime import NS
from pipeline.physics.likelihood import SourceModel, sky_power
from pipeline.physics.quadrupole import angle_between_axes
from pipeline.physics.sky import Site, earth_to_icrs, lab_to_icrs, sky_vector
from pipeline.skymap.widening import widened

# A stated time error covers several shapes, so most delays are well inside it and a few far out.
# Counted in `python -m benchmarks skymaps`, they follow Student's distribution with three degrees
# of freedom. With this scale it has the 90% interval of the stated error.
_DELAY_TAIL = 3.0
_DELAY_SCALE = 1.645 / 2.353

_LogLikelihood: TypeAlias = Callable[[Reals], Reals]
"""Of unit vectors in ICRS, shape (n, 3)."""

_MappedMember = view(
    Member,
    [
        "gps_ns",
        "kind",
        "theory",
        "site",
        "modes",
        "ra_deg",
        "dec_deg",
        "error90_deg",
        "error_scale",
        "calibration_error_deg",
        "network_error_scale",
        "network_time_error_s",
    ],
    required=["gps_ns"],
    unchecked=["kind", "ra_deg", "dec_deg", "error90_deg"],
)


class SkyPosterior:
    """Raises InputError, without a place, if the record has no direction or is malformed.

    No site's lobe is made narrower than `least_sigma`, a standard deviation in radians.
    """

    def __init__(self, record: Record, least_sigma: float = 0.0) -> None:
        try:
            records = msgspec.convert(record.get("members", [record]), list[Record])
            members = [msgspec.convert(member, _MappedMember) for member in records]
        except msgspec.ValidationError as error:
            raise InputError(f"not a candidate or a coincidence: {error}") from None
        self._axes = [
            _axis_term(member, least_sigma)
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
        variances = np.square([_DELAY_SCALE * member.network_time_error_s for member in members])
        self._baselines_s = places[1:] - places[0]
        self._delays_s = np.array(
            [(member.gps_ns - members[0].gps_ns) / NS for member in members[1:]]
        )
        self._covariance = np.diag(variances[1:]) + variances[0]

    def log_density(self, directions: Reals, blur: Reals) -> Reals:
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
            density -= (_DELAY_TAIL + len(self._delays_s)) / 2 * np.log1p(chi2 / _DELAY_TAIL)
            density -= np.linalg.slogdet(covariance)[1] / 2
        return np.asarray(density)


def _axis_term(member: Member, least_sigma: float) -> _LogLikelihood:
    """What one sphere says of the direction, with its calibration's and its alignment's errors."""
    axis = sky_vector(member.ra_deg or 0.0, member.dec_deg or 0.0)
    calibration_sigma = np.radians(member.calibration_error_deg or 0.0)
    of_modes = _mode_term(member)
    if of_modes is not None:
        own = widened(of_modes, axis, calibration_sigma, least_sigma)
        return lambda directions: own(directions) / member.network_error_scale**2

    radius_deg = 90.0 if member.error90_deg is None else member.error90_deg
    if not 0 < radius_deg < np.inf:
        raise InputError(f"error90_deg: expected a positive radius, got {radius_deg}")
    # The radius already includes the calibration's error.
    sigma = max(np.radians(radius_deg) / RADIUS90_SIGMAS, calibration_sigma)
    sigma = max(sigma * member.network_error_scale, least_sigma)
    return lambda directions: -((angle_between_axes(directions, axis) / sigma) ** 2) / 2


def _mode_term(member: Member) -> _LogLikelihood | None:
    """None unless it is a wave with its mode amplitudes and the lab's orientation."""
    site = member.site
    is_wave = member.kind in ("wave", None)
    if not is_wave or member.modes is None or site is None or site.x_azimuth_deg is None:
        return None
    z, information = _matched_filter(member.modes)
    lab = Site(site.latitude_deg, site.longitude_deg, site.elevation_m, site.x_azimuth_deg)
    to_icrs = lab_to_icrs(lab, member.gps_ns)
    source: SourceModel = "scalar_tensor" if member.theory == "scalar_tensor" else "wave"
    scale = member.error_scale or 1.0

    def log_likelihood(directions: Reals) -> Reals:
        squared_snr = sky_power(z, information, directions @ to_icrs, source)
        return np.asarray(squared_snr / (2 * scale**2))

    return log_likelihood


def _matched_filter(modes: ModeAmplitudes) -> tuple[Complexes, Complexes]:
    """The filter's output z and the information matrix, as `sky_power` takes them."""
    try:
        amplitudes = np.array([1, 1j]) @ np.array([modes.re, modes.im])
        covariance = np.tensordot([1, 1j], [modes.covariance_re, modes.covariance_im], 1)
        information = 2 * np.linalg.inv(covariance)
        np.linalg.cholesky(information)
        return information @ amplitudes, information
    except ValueError:
        raise InputError(
            "modes: expected amplitudes with a positive definite covariance of their size"
        ) from None
