"""An event's excerpt from a recording: the search is run up to it, and its whitened data kept."""

import math
from collections.abc import Callable

import msgspec
import numpy as np

from pipeline.analysis.inputs import Recordings
from pipeline.analysis.targeted import follows
from pipeline.archive.pieces import SETTLING_S
from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.events.candidate import Candidate, Location
from pipeline.formats.segments import seconds_text
from pipeline.journal.excerpts import Excerpt, Subject, sensitive_bins
from pipeline.physics.gpstime import NS
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup
from pipeline.search.trigger.whitened import Searched

_MATCH_NS = 50_000_000
_READ_AFTER_S = 15.0


class Keeper:
    """A listener that keeps the unbroken data about one moment."""

    def __init__(self, gps_ns: int, before_s: float, after_s: float) -> None:
        self.kept: list[Searched] = []
        self._gps_ns = gps_ns
        self._before_s = before_s + _MATCH_NS / NS
        self._after_s = after_s + _MATCH_NS / NS
        self._done = False

    @property
    def holds_it(self) -> bool:
        return bool(self.kept) and self.kept[0].start_ns <= self._gps_ns < _end_ns(self.kept[-1])

    def __call__(self, searched: Searched) -> None:
        if self._done:
            return
        model = searched.model
        ringing_s = model.impulse_length / model.baseband.rate_hz
        too_late = searched.start_ns > self._gps_ns + (self._after_s + ringing_s) * NS
        if too_late or (self.kept and not follows(self.kept[-1], searched)):
            self._done = self.holds_it
            if self._done:
                return
            self.kept = []
        if not too_late and _end_ns(searched) > self._gps_ns - self._before_s * NS:
            self.kept.append(searched)


def _end_ns(searched: Searched) -> int:
    return searched.start_ns + round(len(searched.samples) * NS / searched.model.baseband.rate_hz)


def excerpt_from(
    data: Recordings,
    gps_ns: int,
    reach_s: tuple[float, float],
    direction: tuple[float, float] | None,
    progress: Callable[[int], object],
) -> Excerpt:
    """With the data from so many seconds before and after. `direction` is RA and Dec in degrees."""
    config = data.config
    keeper = Keeper(gps_ns, *reach_s)
    replay = Replay(search_setup(config), listener=keeper)
    lead_ns = round((config.search.warmup_s + SETTLING_S) * NS)
    frames = data.about((max(0, gps_ns - lead_ns), gps_ns + round(_READ_AFTER_S * NS)), progress)
    candidates = [each for each in replay.search(frames) if isinstance(each, Candidate)]
    data.refuse_if_unfit(replay)
    when = f"GPS {seconds_text(gps_ns)[:-6]}"
    if not keeper.holds_it:
        reason = data.why_outside((gps_ns, gps_ns + 1))
        reason = reason or "the data then are missing or bad, or the noise had not been learnt"
        raise InputError(f"{data.paths[0]}: nothing was searched at {when}: {reason}")
    near = [each for each in candidates if abs(each.gps_ns - gps_ns) <= _MATCH_NS]
    if near:
        subject = Subject.of(max(near, key=lambda each: each.snr))
    elif direction is not None:
        subject = _without_candidate(config, gps_ns)
    else:
        nearest = min(candidates, key=lambda each: abs(each.gps_ns - gps_ns), default=None)
        hint = f" (the nearest is {nearest.id})" if nearest else ""
        raise InputError(
            f"there is no candidate at {when}{hint}; for a fainter event, give its direction"
        )
    if direction is not None:
        subject = msgspec.structs.replace(subject, ra_deg=direction[0], dec_deg=direction[1])
    return excerpt_of_kept(subject, keeper.kept)


def _without_candidate(config: Config, gps_ns: int) -> Subject:
    site = Location(*msgspec.structs.astuple(config.antenna.site))
    name = config.antenna.name
    return Subject(name, f"{name}-{seconds_text(gps_ns)[:-6]}", gps_ns, 0.0, 0.0, site)


def excerpt_of_kept(subject: Subject, kept: list[Searched]) -> Excerpt:
    """With the model and the noise level of the event's own moment."""
    earlier = [each for each in kept if each.start_ns <= subject.gps_ns] or kept[:1]
    own = earlier[-1]
    model = own.model
    baseband = model.baseband
    samples = np.concatenate([each.samples for each in kept]).astype(complex)
    size = max(model.size, 1 << math.ceil(math.log2(len(samples) + model.impulse_length)))
    frequency_hz = baseband.frequencies_hz(size)
    low_hz, high_hz = baseband.band_hz
    bins = np.argsort(frequency_hz)
    bins = bins[(frequency_hz[bins] >= low_hz) & (frequency_hz[bins] <= high_hz)]
    response = np.asarray(model.wave_response(size)[:, :, :5] / own.noise_rms[:, None], complex)
    bins = bins[sensitive_bins(response[bins])]
    scale = math.sqrt(2 / size)
    # Counted back from the event, where a crystal that runs fast has had least time to drift.
    before = sum(len(each.samples) for each in earlier[:-1])
    return Excerpt(
        subject=subject,
        start_ns=own.start_ns - round(before * NS / baseband.rate_hz),
        duration_s=len(samples) / baseband.rate_hz,
        frequency_hz=frequency_hz[bins],
        data=np.fft.fft(samples, size, axis=0)[bins] * scale,
        response=response[bins],
        unit=model.strain_unit / (scale * baseband.rate_hz),
    )
