"""The candidate: the one definition of its fields. docs/messages.md describes each.

A field that an older version or another search may not give has a default, so their records load.
"""

from typing import Annotated

import msgspec

from pipeline.events.kinds import Kind
from pipeline.events.records import Count, GpsNs, Record, Size, as_record


class Location(msgspec.Struct, frozen=True, gc=False):
    """Where a detector stands, in WGS84, and how its lab frame is turned."""

    latitude_deg: Annotated[float, msgspec.Meta(ge=-90, le=90)]
    longitude_deg: Annotated[float, msgspec.Meta(ge=-360, le=360)]
    elevation_m: Annotated[float, msgspec.Meta(ge=-12_000, le=12_000)] = 0.0
    x_azimuth_deg: Annotated[float, msgspec.Meta(ge=-360, le=360)] | None = None


class Polarization(msgspec.Struct):
    plus_axis: list[float]
    """The unit vector of the major stretch, in the lab."""
    ellipticity: float


class EigenSolution(msgspec.Struct):
    """The paper's solution for the loudest quadrature of the mode amplitudes."""

    axis: list[float]
    eigenvalues: list[float]
    residual: float
    h_plus: float
    h_cross: float


class ModeAmplitudes(msgspec.Struct):
    """The complex strain in g1..g5 (and g0), and its covariance E[δa δaᴴ]."""

    re: Annotated[list[float], msgspec.Meta(min_length=5, max_length=6)]
    im: list[float]
    covariance_re: list[list[float]]
    covariance_im: list[list[float]]


class Evidence(msgspec.Struct):
    """How well one hypothesis fits."""

    snr: float
    log_odds: float
    """Against the best hypothesis."""


class GoodnessOfFit(msgspec.Struct):
    """What the best hypothesis leaves unexplained."""

    chi2: float
    dof: float
    misfit: float
    """The share of the event's energy that this is, beyond noise."""


class SnrSeries(msgspec.Struct):
    start_s: float
    """The time of the first value, from the candidate's `gps_ns`."""
    step_s: float
    snr: list[float]


class Candidate(msgspec.Struct, kw_only=True):
    """One event at one antenna, classified, localized and ranked."""

    v: int = 1
    antenna: str
    id: str
    seq: Count = 0
    gps_ns: GpsNs
    utc: str | None = None
    time_error_s: Size | None = None

    kind: Kind
    cause: str | None = None
    channel: str | None = None

    snr: Annotated[float, msgspec.Meta(ge=0, le=1e100)]
    ranking_snr: float | None = None
    statistic: float | None = None
    """The log odds of a wave against noise and disturbances, in which `far_hz` is counted."""
    far_hz: Size
    far_gaussian_hz: Size | None = None
    far_extrapolated: bool = False
    background_s: Size | None = None
    """The live time that stands behind `far_hz`."""

    beta_deg: float | None = None
    gamma_deg: float | None = None
    ra_deg: Annotated[float, msgspec.Meta(ge=-360, le=360)]
    dec_deg: Annotated[float, msgspec.Meta(ge=-90, le=90)]
    error90_deg: Annotated[float, msgspec.Meta(ge=0, le=180)]
    error_scale: Annotated[float, msgspec.Meta(gt=0, le=1e12)] | None = None
    calibration_error_deg: Annotated[float, msgspec.Meta(ge=0, le=180)] | None = None
    """One standard deviation in each of two components. It is in `error90_deg`, not in `modes`."""
    plane_normal: list[float] | None = None
    site: Location | None = None

    theory: str | None = None
    shape: str | None = None
    frequency_hz: Annotated[float, msgspec.Meta(ge=-1e8, le=1e8)] | None = None
    duration_s: Annotated[float, msgspec.Meta(ge=0, le=1)] | None = None
    strain: Size | None = None
    strain_error: Size | None = None
    hrss: Size | None = None
    scalar_strain: Size | None = None
    polarization: Polarization | None = None
    eigen: EigenSolution | None = None
    modes: ModeAmplitudes | None = None

    evidence: dict[str, Evidence] | None = None
    """By the cause of each hypothesis that was tried."""
    fit: GoodnessOfFit | None = None
    snr_series: SnrSeries | None = None

    calibration: str | None = None
    """Names the description of the antenna with which it was found."""
    software: str | None = None

    flags: list[str] = []
    simulated: bool | None = None
    replayed: bool | None = None
    """None, in either, if the record does not say. Such an event is not taken as real."""

    def as_record(self) -> Record:
        """The map that is published and stored."""
        return as_record(self, keep_null=("channel",))

    @classmethod
    def from_record(cls, record: Record) -> "Candidate":
        """From a published or stored map. Raises msgspec.ValidationError if it is no candidate."""
        return msgspec.convert(record, cls)
