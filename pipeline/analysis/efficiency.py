"""What would we have seen? Waves added to real recordings, and found by the real search."""

import math
import tempfile
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import replace

from pipeline.analysis import curve
from pipeline.analysis.campaign import Campaign, SingleCampaign, SplitCampaign
from pipeline.analysis.curve import Estimate
from pipeline.analysis.inputs import PathLike, Progress, Recordings, as_config, no_progress
from pipeline.analysis.livetime import LiveClock
from pipeline.analysis.waves import Trial, Wave, Waveform
from pipeline.archive.workers import Split, working
from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.events.candidate import Candidate
from pipeline.events.records import Record
from pipeline.formats.file_options import FileOptions
from pipeline.physics.arrays import Reals
from pipeline.physics.gpstime import NS
from pipeline.physics.quadrupole import angle_between_axes, axis_from_angles
from pipeline.search.localize.event import Event
from pipeline.search.provenance import software
from pipeline.search.rank.ranker import Ranker
from pipeline.search.rank.repeats import Reported
from pipeline.search.setup import Setup, search_setup

INJECTIONS = (20, 100_000)
"""The fewest and the most."""
# Optimal SNRs in the recordings' usual noise: close together where the curve rises, and far beyond
# it for noise that changes, vetoes and waves that the bank fits badly.
_SNR_LEVELS = np.array([3.0, 4.5, 5.5, 6.2, 7, 7.8, 8.7, 9.7, 11, 12.5, 15, 19, 27, 45, 100])
_LEVEL_WEIGHTS = np.array([1.0, 1, 2, 3, 3, 3, 3, 3, 3, 2, 2, 1, 1, 1, 1])
_USUAL_THRESHOLD = 7.0
_LEVELS_IN_A_RANGE = 13
_HRSS = (1e-40, 1.0)
# Within this, a candidate of the search with an injection may be one that was there without it.
_SAME_EVENT_NS = 50_000_000
_SAME_PEAK_S = 0.002
# An event's `live_s` is what had been counted by then, which lags by up to this.
_SETTLED_S = 1.0


class Recovery(msgspec.Struct):
    """One injection, and the candidate that it made, if any."""

    gps_ns: int
    hrss: float
    found: bool
    kind: str | None = None
    snr: float | None = None
    far_hz: float | None = None
    error_deg: float | None = None
    """The angle between the candidate's axis and the truth."""
    error90_deg: float | None = None


class Level(msgspec.Struct):
    """The injections of one amplitude."""

    hrss: float
    injected: int
    found: int
    share: Estimate
    median_error_deg: float | None
    error90_deg: float | None
    """Of those found, nine in ten had their direction within this."""


class Efficiency(msgspec.Struct, kw_only=True):
    """docs/analysis.md describes each field."""

    v: int = 1
    antenna: str
    wave: Record
    far_hz: float
    live_s: float
    hrss50: Estimate | None
    hrss90: Estimate | None
    within_error90: float | None
    """The share of found waves whose direction lay within their own `error90_deg`."""
    notes: list[str]
    levels: list[Level]
    injections: list[Recovery]
    software: str


def measure_efficiency(
    config: Config | PathLike,
    recordings: PathLike | Sequence[PathLike],
    wave: Wave | None = None,
    far_hz: float = 1 / 3600,
    injections: int = 1000,
    *,
    hrss_range: tuple[float, float] | None = None,
    seed: int = 0,
    files: FileOptions | None = None,
    split: Split | None = None,
    resume_beside: PathLike | None = None,
    progress: Progress = no_progress,
) -> Efficiency:
    """The share of waves that the search would have published, against their amplitude.

    Args:
        config: A configuration, or the path of its file.
        recordings: Files, as for `replay`.
        wave: What is injected, from all directions and at random live times; by default a burst.
        far_hz: A wave is found if it makes a `wave` candidate with a `far_hz` of at most this.
        injections: How many in all.
        hrss_range: The least and greatest hrss, per root hertz; by default chosen from the noise.
        seed: Of the injections.
        files: What files of plain samples do not say, such as their start.
        split: Has Dask workers do the work, as in a split replay.
        resume_beside: A path X.json. A split run keeps its finished pieces in X.pieces.
        progress: Hears of each stage.

    Returns:
        The counts at each amplitude, hrss at 50% and 90% with 68% intervals, and direction errors
        in degrees.

    Example:
        >>> import pathlib, tempfile
        >>> from pipeline.presets import preset
        >>> from pipeline.simulate import Simulator
        >>> config = preset("tiga", search={"warmup_s": 5})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "run.msgpack")
        ...     _ = path.write_bytes(b"".join(Simulator(config, seed=1).frames(seconds=10)))
        ...     result = measure_efficiency(config, path, far_hz=0.1, injections=20)
        >>> result.levels[0].found < result.levels[-1].found
        True
    """
    config = as_config(config)
    _check(far_hz, injections, hrss_range)
    setup = search_setup(config)
    wave = wave or Wave()
    waveform = Waveform(wave, config)
    data = Recordings(recordings, config, files)
    with ExitStack() as stack:
        campaign: Campaign
        if split is None:
            campaign = SingleCampaign(setup, data, progress)
        else:
            if resume_beside is None:
                resume_beside = Path(stack.enter_context(tempfile.TemporaryDirectory()), "run")
            workers = stack.enter_context(working(split, Path(resume_beside)))
            campaign = SplitCampaign(data, workers, split.piece_s, progress)
        clock = LiveClock(campaign.segments)
        if not clock.total_ns:
            reason = campaign.idle_reason or "the data are too short"
            raise InputError(f"{data.paths[0]}: has no live time to inject into: {reason}")

        rng = np.random.default_rng(seed)
        amplitudes = curve.allot(*_levels(setup, campaign, waveform, hrss_range), injections, rng)
        readings = clock.spread(injections, rng)
        axes = rng.standard_normal((injections, 3))
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        drawn = zip(clock.gps_ns(readings).tolist(), amplitudes.tolist(), axes, strict=True)
        trials = [waveform.draw(gps_ns, hrss, axis, rng) for gps_ns, hrss, axis in drawn]
        events = campaign.inject(wave, trials, readings.tolist())
        recoveries = _recoveries(setup, campaign, trials, readings / NS, events, far_hz)
    return _summarized(setup, waveform, far_hz, clock.total_ns / NS, recoveries)


def _check(far_hz: float, injections: int, hrss_range: tuple[float, float] | None) -> None:
    if not 0 < far_hz < math.inf:
        raise InputError(f"far_hz: expected a positive rate, got {far_hz:g}")
    if not INJECTIONS[0] <= injections <= INJECTIONS[1]:
        raise InputError(f"injections: expected {INJECTIONS[0]} to {INJECTIONS[1]}")
    if hrss_range is not None and not _HRSS[0] <= hrss_range[0] <= hrss_range[1] <= _HRSS[1]:
        raise InputError(
            f"hrss: expected the least and then the greatest, from {_HRSS[0]:g} to {_HRSS[1]:g}"
        )


def _levels(
    setup: Setup, campaign: Campaign, waveform: Waveform, hrss_range: tuple[float, float] | None
) -> tuple[Reals, Reals]:
    """Amplitudes, and the weight of each."""
    if hrss_range is not None:
        count = _LEVELS_IN_A_RANGE if hrss_range[0] < hrss_range[1] else 1
        return np.geomspace(*hrss_range, count), np.ones(count)
    if not campaign.sensitivities:
        raise InputError("the noise model never held for long enough to choose from; give --hrss")
    per_snr = np.median([waveform.hrss_per_snr(*each) for each in campaign.sensitivities])
    raised = max(1.0, setup.settings.snr_threshold / _USUAL_THRESHOLD)
    return per_snr * raised * _SNR_LEVELS, _LEVEL_WEIGHTS


def _recoveries(
    setup: Setup,
    campaign: Campaign,
    trials: list[Trial],
    live_s: Reals,
    events: list[list[Event]],
    far_hz: float,
) -> list[Recovery]:
    """Each injection is ranked against the background of its own moment, as a real wave would be.

    That background is made of the events that the data hold without injections.
    """
    ranker = Ranker(setup)
    background = campaign.events()
    coming = next(background, None)
    there_anyway = [Reported.of(event.candidate) for event in campaign.events() if event.candidate]
    there_anyway.sort(key=lambda each: each.gps_ns)
    recoveries = []
    for trial, searched_s, found in zip(trials, live_s.tolist(), events, strict=True):
        while coming and coming.live_s < searched_s - _SETTLED_S:
            ranker.rank(coming)
            coming = next(background, None)
        ranked = (ranker.rank(replace(event, live_s=searched_s, injection=True)) for event in found)
        candidates = [each for each in ranked if each and _is_new(each, there_anyway, setup)]
        recoveries.append(_recovery(trial, candidates, far_hz))
    return recoveries


def _is_new(candidate: Candidate, there_anyway: list[Reported], setup: Setup) -> bool:
    """Whether it owes enough to the injection to have been a candidate with that alone."""
    start, stop = (
        bisect_left(there_anyway, candidate.gps_ns + offset_ns, key=lambda each: each.gps_ns)
        for offset_ns in (-_SAME_EVENT_NS, _SAME_EVENT_NS)
    )
    for old in there_anyway[start:stop]:
        same_time = abs(old.gps_ns - candidate.gps_ns) / NS < old.leeway_s + _SAME_PEAK_S
        if same_time and abs(candidate.snr**2 - old.snr**2) < setup.settings.snr_threshold**2:
            return False
    return True


def _recovery(trial: Trial, candidates: list[Candidate], far_hz: float) -> Recovery:
    if not candidates:
        return Recovery(trial.gps_ns, trial.hrss, found=False)
    best = min(candidates, key=lambda each: (each.kind != "wave", each.far_hz, -each.snr))
    axis = axis_from_angles(math.radians(best.beta_deg or 0), math.radians(best.gamma_deg or 0))
    return Recovery(
        gps_ns=trial.gps_ns,
        hrss=trial.hrss,
        found=best.kind == "wave" and best.far_hz <= far_hz,
        kind=best.kind,
        snr=best.snr,
        far_hz=best.far_hz,
        error_deg=math.degrees(angle_between_axes(axis, np.array(trial.axis))),
        error90_deg=best.error90_deg,
    )


def _summarized(
    setup: Setup, waveform: Waveform, far_hz: float, live_s: float, recoveries: list[Recovery]
) -> Efficiency:
    counts = curve.tally([each.hrss for each in recoveries], [each.found for each in recoveries])
    found = [each for each in recoveries if each.found]
    levels = []
    for hrss, injected, seen, low, high in zip(
        *(each.tolist() for each in (*counts, *curve.share_interval(*counts[1:]))), strict=True
    ):
        errors_deg = [each.error_deg or 0.0 for each in found if each.hrss == hrss]
        quantiles = np.quantile(errors_deg, (0.5, 0.9)).tolist() if errors_deg else [None, None]
        levels.append(Level(hrss, injected, seen, Estimate(seen / injected, low, high), *quantiles))
    covered = [(each.error_deg or 0) <= (each.error90_deg or 0) for each in found]
    hrss50 = curve.amplitude_at(0.5, *counts)
    hrss90 = curve.amplitude_at(0.9, *counts)
    return Efficiency(
        antenna=setup.name,
        wave=waveform.description,
        far_hz=far_hz,
        live_s=live_s,
        hrss50=hrss50,
        hrss90=hrss90,
        within_error90=float(np.mean(covered)) if covered else None,
        notes=[] if hrss50 and hrss90 else [_why_no_crossing(levels, recoveries)],
        levels=levels,
        injections=recoveries,
        software=software(),
    )


def _why_no_crossing(levels: list[Level], recoveries: list[Recovery]) -> str:
    if levels[0].share.value >= 0.5:
        return f"Already {levels[0].share.value:.0%} of the faintest waves were found."
    missed = [each for each in recoveries if each.hrss == levels[-1].hrss and not each.found]
    unseen = sum(each.kind is None for each in missed)
    common = sum(each.kind == "wave" for each in missed)
    return (
        f"The curve does not reach 90%. Of the {levels[-1].injected} loudest waves, {unseen} made"
        f" no candidate, {len(missed) - unseen - common} were vetoed, and {common} were not rare"
        " enough, as happens when the background is short or holds loud events."
    )
