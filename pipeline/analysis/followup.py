"""Did we hear that? The search in one window about another observatory's event."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from pipeline.analysis import curve
from pipeline.analysis.inputs import PathLike, Progress, Recordings, as_config, no_progress
from pipeline.analysis.livetime import LiveClock
from pipeline.analysis.notices import Target, read_notice
from pipeline.analysis.waves import Trial, Wave, Waveform
from pipeline.analysis.windows import Survey, loudness_of_trials
from pipeline.archive.pieces import SETTLING_S
from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.events.candidate import Candidate
from pipeline.events.records import Record
from pipeline.events.segments import Segment, duration_ns, within, without
from pipeline.formats.file_options import FileOptions
from pipeline.physics import sky
from pipeline.physics.arrays import Reals
from pipeline.physics.gpstime import NS, utc_text
from pipeline.search.provenance import software
from pipeline.search.setup import search_setup

LONGEST_WINDOW_S = 86400.0
INJECTIONS = (50, 100_000)
"""The fewest and the most, unless there are none."""
CONFIDENCE = 0.9
# On each side: 500 windows in all can show a p-value of 0.002, and three hours take minutes.
_BACKGROUND_WINDOWS = 250
_BACKGROUND_S = (300.0, 3 * 3600.0)
# Injections go into the window, widened to this length so that they meet independent noise.
_INJECTED_S = 20.0
# Optimal SNRs over the root of the loudest statistic. Nine in ten pass it at about 1.2.
_LEVELS = np.array([0.8, 0.95, 1.07, 1.2, 1.35, 1.52, 1.75, 2.2, 3.5, 8.0])
_LEVEL_WEIGHTS = np.array([1.0, 2, 3, 3, 3, 3, 2, 1, 1, 1])
_LEAST_SNR = 4.0
_READ_AFTER_S = 15.0


class Loudest(msgspec.Struct):
    gps_ns: int
    """At the sphere."""
    offset_s: float
    """From the target's time."""
    statistic: float
    """The squared SNR, less penalties for a long template and for what does not fit."""
    snr: float
    ra_deg: float
    dec_deg: float
    frequency_hz: float | None
    duration_s: float | None
    """Both of its template, and None for the short burst."""
    injection: bool
    """Whether a test signal was being applied."""


class UpperLimit(msgspec.Struct):
    hrss: float | None
    """Per root hertz. None if no amplitude is found often enough."""
    confidence: float
    wave: Record
    levels: list[float]
    injected: list[int]
    louder: list[int]
    """At each level of hrss, how many were at least as loud as the loudest event."""


class Followup(msgspec.Struct, kw_only=True):
    """docs/analysis.md describes each field."""

    v: int = 1
    antenna: str
    name: str
    test: bool
    gps_ns: int
    utc: str
    region: str
    window_gps_ns: Segment
    live_s: float = 0.0
    live_share: float = 0.0
    p_value: float | None = None
    loudest: Loudest | None = None
    upper_limit: UpperLimit | None = None
    candidates: list[Candidate] = []
    notes: list[str] = []
    background: list[float] = []
    """The loudest statistic of each like window."""
    trace: list[tuple[float, float]] = []
    """Seconds from the target's time and the statistic, for the window's loudest peaks."""
    live: list[Segment] = []
    simulated: bool = False
    software: str = ""


def follow_up(
    config: Config | PathLike,
    recordings: PathLike | Sequence[PathLike],
    target: Target | PathLike,
    before_s: float = 5.0,
    after_s: float = 1.0,
    *,
    wave: Wave | None = None,
    injections: int = 200,
    background_s: float | None = None,
    seed: int = 0,
    files: FileOptions | None = None,
    progress: Progress = no_progress,
) -> Followup:
    """Search a window for a wave from a known time and place.

    Args:
        config: A configuration, or the path of its file.
        recordings: Files that hold the window and some minutes about it, as for `replay`.
        target: The event, or the path of a GCN or IGWN notice in JSON.
        before_s, after_s: The window, in seconds about the event's time.
        wave: What the upper limit is for; by default a short burst.
        injections: How many measure the limit. With 0 there is none.
        background_s: Seconds on each side from which like windows are taken.
        seed: Of the injections.
        files: What files of plain samples do not say, such as their start.
        progress: Hears of each stage.

    Returns:
        The loudest event, its p-value, and the 90% limit on hrss per root hertz. With no live
        time in the window those are None, and `notes` says why.

    Example:
        >>> import pathlib, tempfile
        >>> from pipeline.analysis import SkyRegion
        >>> from pipeline.presets import preset
        >>> from pipeline.simulate import Injection, Simulator
        >>> config = preset("tiga", search={"warmup_s": 5})
        >>> simulator = Simulator(config, seed=1)
        >>> truth = simulator.inject(Injection(time_s=9, snr=10, ra_deg=120, dec_deg=-30))
        >>> target = Target(truth.geocentre_gps_ns, SkyRegion.around(120, -30))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "run.msgpack")
        ...     _ = path.write_bytes(b"".join(simulator.frames(seconds=14)))
        ...     found = follow_up(config, path, target, 0.1, 0.1, injections=0)
        >>> found.live_share, found.p_value < 0.05
        (1.0, True)
    """
    config = as_config(config)
    if not isinstance(target, Target):
        target = read_notice(str(target))
    _check(before_s, after_s, injections, background_s)
    setup = search_setup(config)
    waveform = Waveform(wave or Wave(), config)
    data = Recordings(recordings, config, files)
    axes = target.region.axes()
    window = _window_at_sphere(config.antenna.site, target, before_s, after_s)
    if background_s is None:
        background_s = float(np.clip(_BACKGROUND_WINDOWS * (before_s + after_s), *_BACKGROUND_S))
    around = _widened(window, background_s)
    frames = data.about(_to_read(around, config), progress("searching", data.size, "B"))
    survey = Survey(setup, frames, axes, window, around)
    data.refuse_if_unfit(survey.replay)

    result = Followup(
        antenna=setup.name,
        name=target.name,
        test=target.test,
        gps_ns=target.gps_ns,
        utc=utc_text(target.gps_ns),
        region=target.region.description,
        window_gps_ns=window,
        live=within(survey.live, window),
        candidates=[each for each in survey.candidates if window[0] <= each.gps_ns < window[1]],
        simulated=survey.replay.stage.simulated,
        software=software(),
    )
    if target.test:
        result.notes.append("The notice is a test, not a real event.")
    if not result.live:
        result.notes.append(f"No live time in the window, so no limit: {_why_dead(data, survey)}.")
        return result
    _add_significance(result, survey, axes)
    if injections:
        rng = np.random.default_rng(seed)
        trials = _draw_trials(result, survey, target, waveform, injections, rng)
        frames = data.about(_to_read(_span_of(trials), config))
        advance = progress("injecting", injections, "waves")
        found = loudness_of_trials(setup, frames, axes, waveform, trials, survey, advance)
        _add_limit(result, waveform, trials, [each > _threshold(result) for each in found])
    return result


def _check(before_s: float, after_s: float, injections: int, background_s: float | None) -> None:
    ends_s = (abs(before_s), abs(after_s), before_s + after_s)
    if not (before_s + after_s > 0 and all(each <= LONGEST_WINDOW_S for each in ends_s)):
        raise InputError(
            f"before_s and after_s: the window must last more than 0 and at most"
            f" {LONGEST_WINDOW_S:g} s, got {before_s:g} and {after_s:g}"
        )
    if injections and not INJECTIONS[0] <= injections <= INJECTIONS[1]:
        raise InputError(f"injections: expected 0, or {INJECTIONS[0]} to {INJECTIONS[1]}")
    if background_s is not None and not 0 < background_s <= LONGEST_WINDOW_S:
        raise InputError(f"background_s: expected more than 0 and at most {LONGEST_WINDOW_S:g}")


def _window_at_sphere(site: sky.Site, target: Target, before_s: float, after_s: float) -> Segment:
    """A wave reaches the sphere up to 21 ms before or after the Earth's centre."""
    position_m = sky.earth_to_icrs(target.gps_ns) @ sky.position_m(site)
    earlier_s = target.region.directions @ position_m / sky.SPEED_OF_LIGHT_M_S
    return (
        target.gps_ns - round((before_s + earlier_s.max()) * NS),
        target.gps_ns + round((after_s - earlier_s.min()) * NS),
    )


def _widened(span: Segment, by_s: float) -> Segment:
    return span[0] - round(by_s * NS), span[1] + round(by_s * NS)


def _to_read(span: Segment, config: Config) -> Segment:
    lead_s = config.search.warmup_s + SETTLING_S
    return max(0, span[0] - round(lead_s * NS)), span[1] + round(_READ_AFTER_S * NS)


def _span_of(trials: list[Trial]) -> Segment:
    return trials[0].gps_ns, trials[-1].gps_ns


def _why_dead(data: Recordings, survey: Survey) -> str:
    vetoed = (
        "a disturbance or a loud event nearby vetoes it"
        if within(survey.vetoed, survey.window)
        else ""
    )
    known = data.why_outside(survey.window) or survey.state_in_window or vetoed
    return known or "the data have a gap or a disturbance then"


def _add_significance(result: Followup, survey: Survey, axes: Reals) -> None:
    window = result.window_gps_ns
    result.live_s = duration_ns(result.live) / NS
    result.live_share = duration_ns(result.live) / (window[1] - window[0])
    peaks = survey.loudest_in(result.live)
    result.trace = [
        ((t - result.gps_ns) / NS, s) for t, s in peaks[["gps_ns", "statistic"]].tolist()
    ]
    if len(peaks):
        result.loudest = _described(peaks[0], result.gps_ns, axes, survey)
    background = survey.like_windows(duration_ns(result.live))
    result.background = background.tolist()
    as_loud = int((background >= _threshold(result)).sum())
    result.p_value = (1 + as_loud) / (1 + len(background))

    if result.live_share < 1:
        result.notes.append(
            f"Only {result.live_share:.1%} of the window is live; nothing is said of the rest."
        )
    if not as_loud:
        result.notes.append(
            f"None of the {len(background)} like windows is as loud, so the p-value is only a"
            " bound; more data about the event would lower it."
        )
    if result.loudest and result.loudest.injection:
        result.notes.append("The loudest event lies in time that is marked as a test signal.")
    if survey.stale_reason:
        result.notes.append(f"The calibration is stale: {survey.stale_reason}.")


def _described(peak: np.void, target_ns: int, axes: Reals, survey: Survey) -> Loudest:
    gps_ns = int(peak["gps_ns"])
    ra_deg, dec_deg = sky.ra_dec_deg(axes[peak["axis"]])
    duration_s = float(peak["duration_s"]) or None
    return Loudest(
        gps_ns=gps_ns,
        offset_s=(gps_ns - target_ns) / NS,
        statistic=float(peak["statistic"]),
        snr=math.sqrt(peak["snr2"]),
        ra_deg=ra_deg,
        dec_deg=dec_deg,
        frequency_hz=float(peak["frequency_hz"]) if duration_s else None,
        duration_s=duration_s,
        injection=bool(within(survey.marked, (gps_ns, gps_ns + 1))),
    )


def _threshold(result: Followup) -> float:
    return result.loudest.statistic if result.loudest else 0.0


def _draw_trials(
    result: Followup,
    survey: Survey,
    target: Target,
    waveform: Waveform,
    count: int,
    rng: np.random.Generator,
) -> list[Trial]:
    """In and about the window, but not on top of its loudest event, which they would add to."""
    window = result.window_gps_ns
    wanted = _widened(window, max(0.0, _INJECTED_S - (window[1] - window[0]) / NS) / 2)
    taken = list(survey.marked)
    if result.loudest:
        at_ns = result.loudest.gps_ns
        taken.append((at_ns - round(waveform.after_s * NS), at_ns + round(waveform.before_s * NS)))
    live = within(survey.live, wanted)
    clock = LiveClock(without(live, [_widened(span, 2 * survey.reach_s) for span in taken]) or live)
    snr = _LEVELS * max(_LEAST_SNR, math.sqrt(_threshold(result)))
    levels = snr * waveform.hrss_per_snr(*survey.sensitivity)
    site = survey.replay.stage.setup.config.antenna.site
    return [
        waveform.draw(gps_ns, hrss, direction @ sky.lab_to_icrs(site, gps_ns), rng)
        for gps_ns, hrss, direction in zip(
            clock.gps_ns(clock.spread(count, rng)).tolist(),
            curve.allot(levels, _LEVEL_WEIGHTS, count, rng).tolist(),
            target.region.draw(count, rng),
            strict=True,
        )
    ]


def _add_limit(
    result: Followup, waveform: Waveform, trials: list[Trial], louder: list[bool]
) -> None:
    """The top of the estimate's 68% interval, so that having few injections never lowers it."""
    levels, injected, found = curve.tally([trial.hrss for trial in trials], louder)
    estimate = curve.amplitude_at(CONFIDENCE, levels, injected, found)
    hrss = estimate.high if estimate else None
    if found[0] >= CONFIDENCE * injected[0]:
        hrss = float(levels[0])
    if hrss is None:
        result.notes.append(
            f"No limit: at no amplitude were {CONFIDENCE:.0%} of the injections surely found."
        )
    result.upper_limit = UpperLimit(
        hrss, CONFIDENCE, waveform.description, levels.tolist(), injected.tolist(), found.tolist()
    )
