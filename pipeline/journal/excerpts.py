"""The whitened data about an event, with the antenna's response: all that a reconstruction needs.

They are kept under one more key of the frame that holds a candidate's raw samples.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np

from pipeline.errors import InputError
from pipeline.events.candidate import Candidate, Location
from pipeline.events.records import GpsNs
from pipeline.formats.frames import MAX_FRAME_BYTES
from pipeline.physics.arrays import Complexes, Reals
from pipeline.search.localize.snippet import Snippet
from pipeline.search.trigger.dispatch import Trigger

KEY = "whitened"
# The sensitive band ends where the strain noise is this many times its lowest.
_SENSITIVE_WITHIN = 10.0
_FEWEST_BINS = 16
_MODES = 5
_Positive = Annotated[float, msgspec.Meta(gt=0, le=1e100)]


class Subject(msgspec.Struct, frozen=True, array_like=True):
    """The event that an excerpt is about."""

    antenna: str
    id: str
    gps_ns: GpsNs
    ra_deg: Annotated[float, msgspec.Meta(ge=-360, le=360)]
    dec_deg: Annotated[float, msgspec.Meta(ge=-90, le=90)]
    site: Location
    kind: str | None = None
    """Its candidate's, if it has one."""

    @classmethod
    def of(cls, candidate: Candidate) -> "Subject":
        assert candidate.site
        place = (candidate.gps_ns, candidate.ra_deg, candidate.dec_deg, candidate.site)
        return cls(candidate.antenna, candidate.id, *place, candidate.kind)


@dataclass(frozen=True)
class Excerpt:
    """The whitened data about an event and the response, in the frequency domain.

    A strain spectrum H leaves a chi-square of Σ |data - response @ H / unit|².
    """

    subject: Subject
    start_ns: int
    """The time from which phases count."""
    duration_s: float
    """Of the data. The rest of the FFT's length was filled with zeros."""
    frequency_hz: Reals
    """Rising evenly."""
    data: Complexes
    """Shape (frequencies, channels)."""
    response: Complexes
    """Shape (frequencies, channels, 5), to the strain in g1..g5."""
    unit: float
    """Strain per hertz."""

    @property
    def step_hz(self) -> float:
        return float(self.frequency_hz[1] - self.frequency_hz[0])


def sensitive_bins(response: Complexes) -> slice:
    """Of a response of shape (frequencies, channels, modes)."""
    information = (np.abs(response[:, :, :_MODES]) ** 2).sum(axis=(1, 2))
    heard = np.flatnonzero(information >= information.max() / _SENSITIVE_WITHIN**2)
    more = max(0, math.ceil((_FEWEST_BINS - (heard[-1] + 1 - heard[0])) / 2))
    return slice(max(0, heard[0] - more), heard[-1] + 1 + more)


def excerpt_of(trigger: Trigger, candidate: Candidate) -> Excerpt:
    """From the data to which the candidate was fitted."""
    snippet = Snippet(trigger.whitened)
    bins = sensitive_bins(snippet.band.waves)
    return Excerpt(
        subject=Subject.of(candidate),
        start_ns=trigger.start_ns,
        duration_s=snippet.duration_s,
        frequency_hz=snippet.band.frequency_hz[bins],
        data=snippet.data[bins],
        response=snippet.band.waves[bins, :, :_MODES],
        unit=snippet.model.strain_unit * snippet.counts_per_unit / snippet.rate_hz,
    )


class _Packed(msgspec.Struct, array_like=True):
    """Without keys: a recording's reader takes `antenna` or `gps_ns` for the start of a frame."""

    subject: Subject
    start_ns: GpsNs
    duration_s: _Positive
    first_hz: Annotated[float, msgspec.Meta(ge=0, le=1e8)]
    step_hz: Annotated[float, msgspec.Meta(ge=1e-3, le=1e4)]
    channels: Annotated[int, msgspec.Meta(ge=_MODES)]
    unit: _Positive
    values: bytes
    """Complex64, shape (frequencies, channels, 6): the data, and then the response."""


class _Stored(msgspec.Struct):
    whitened: bytes | None = None


def pack(excerpt: Excerpt) -> bytes:
    values = np.concatenate([excerpt.data[:, :, None], excerpt.response], axis=2)
    packed = _Packed(
        subject=excerpt.subject,
        start_ns=int(excerpt.start_ns),
        duration_s=float(excerpt.duration_s),
        first_hz=float(excerpt.frequency_hz[0]),
        step_hz=excerpt.step_hz,
        channels=values.shape[1],
        unit=float(excerpt.unit),
        values=values.astype("<c8").tobytes(),
    )
    return msgspec.msgpack.encode(packed)


def read_excerpt(path: Path) -> Excerpt:
    """From a file of the service's `evidence` folder. Raises InputError if it holds none."""
    with path.open("rb") as file:
        message = file.read(MAX_FRAME_BYTES + 1)
    try:
        content = msgspec.msgpack.decode(message, type=_Stored).whitened
        if content is not None:
            return _unpacked(msgspec.msgpack.decode(content, type=_Packed))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: is not what the service stores for a candidate: {error}"
        ) from None
    raise InputError(
        f"{path}: holds raw samples but no noise model, as an earlier version stored them;"
        " reconstruct from a recording instead"
    )


def _unpacked(packed: _Packed) -> Excerpt:
    values = np.frombuffer(packed.values, "<c8").reshape(-1, packed.channels, 1 + _MODES)
    if len(values) < _FEWEST_BINS // 2 or not np.isfinite(values).all():
        raise ValueError("its whitened data are damaged")
    return Excerpt(
        subject=packed.subject,
        start_ns=packed.start_ns,
        duration_s=packed.duration_s,
        frequency_hz=packed.first_hz + packed.step_hz * np.arange(len(values)),
        data=values[:, :, 0].astype(complex),
        response=values[:, :, 1:].astype(complex),
        unit=packed.unit,
    )
