"""A figure of each analysis's result. Needs the `plots` extra."""

from functools import singledispatch

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from pipeline.analysis import curve
from pipeline.analysis.efficiency import Efficiency
from pipeline.analysis.followup import Followup, UpperLimit
from pipeline.analysis.reconstruction import Reconstruction
from pipeline.analysis.strain_files import close_up
from pipeline.events.records import Record
from pipeline.events.segments import without
from pipeline.physics.arrays import Integers, Reals
from pipeline.physics.gpstime import NS

_DATA = "tab:blue"
_RESULT = "tab:red"
_HRSS = r"$h_\mathrm{rss}$ ($\mathrm{Hz}^{-1/2}$)"


@singledispatch
def plot(result: object) -> Figure:
    """The figure that the command draws, for an Efficiency, a Followup or a Reconstruction.

    >>> from pathlib import Path
    >>> from pipeline.analysis import reconstruct
    >>> from pipeline.presets import preset
    >>> from pipeline.simulate import Injection, Simulator
    >>> config = preset("modes", search={"warmup_s": 3})
    >>> simulator = Simulator(config, seed=1)
    >>> truth = simulator.inject(Injection(time_s=5, snr=50, shape="sine_gaussian"))
    >>> _ = Path("run.msgpack").write_bytes(b"".join(simulator.frames(seconds=6)))
    >>> figure = plot(reconstruct(config, "run.msgpack", truth.gps_ns))
    >>> type(figure).__name__  # save it with figure.savefig("wave.pdf")
    'Figure'
    """
    raise TypeError(f"there is no plot of a {type(result).__name__}")


def _figure(title: str, height: float) -> Figure:
    figure = Figure(figsize=(11, height), layout="constrained")
    figure.suptitle(title, parse_math=False, wrap=True)
    return figure


def _wave_words(wave: Record) -> str:
    if "waveform" in wave:
        return str(wave["waveform"])
    shape = wave["shape"].replace("sine_gaussian", "sine-Gaussian")
    return f"{shape} at {wave['frequency_hz']:g} Hz, τ = {1e3 * wave['duration_s']:g} ms"


def _label_decades(axes: Axes, ratio: float) -> None:
    """For a logarithmic x axis whose ends are in this ratio."""
    if 3 < ratio < 300:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3, which="both")


def _draw_shares(axes: Axes, levels: Reals, injected: Integers, found: Integers) -> None:
    shares = found / injected
    bars = np.abs(np.array(curve.share_interval(injected, found)) - shares)
    axes.errorbar(levels, shares, bars, fmt="o-", color=_DATA, linewidth=1, markersize=4)
    axes.set(xscale="log", xlabel=_HRSS, ylim=(-0.03, 1.03))
    _label_decades(axes, levels[-1] / levels[0])


@plot.register
def _efficiency(result: Efficiency) -> Figure:
    figure = _figure(
        f"{result.antenna}: {_wave_words(result.wave)}; {len(result.injections)} injections in"
        f" {result.live_s:.0f} s; false-alarm rate {result.far_hz:.2g} Hz",
        4.5,
    )
    shares, errors = figure.subplots(1, 2, sharex=True)
    waves = result.injections
    _draw_shares(shares, *curve.tally([w.hrss for w in waves], [w.found for w in waves]))
    shares.set(ylabel="share found")
    for share, estimate, marker in ((0.5, result.hrss50, "s"), (0.9, result.hrss90, "D")):
        if estimate:
            label = f"{share:.0%} at {estimate.value:.3g}"
            shares.plot(estimate.value, share, marker, color=_RESULT, label=label, markersize=5)
            high = estimate.high or result.levels[-1].hrss
            shares.hlines(share, estimate.low or result.levels[0].hrss, high, _RESULT)
    if result.hrss50 or result.hrss90:
        shares.legend(loc="lower right")

    found = [wave for wave in waves if wave.found]
    errors.plot([w.hrss for w in found], [w.error_deg for w in found], ".", color="0.75")
    levels = [level for level in result.levels if level.found]
    hrss = [level.hrss for level in levels]
    errors.plot(hrss, [level.median_error_deg for level in levels], color=_DATA, label="median")
    errors.plot(hrss, [level.error90_deg for level in levels], "--", color=_DATA, label="90%")
    errors.set(xlabel=_HRSS, ylabel="direction error of those found (°)", ylim=(0, None))
    errors.grid(alpha=0.3, which="both")
    errors.legend()
    return figure


@plot.register
def _followup(result: Followup) -> Figure:
    name = f"{result.name}{' (a test)' if result.test else ''}"
    parts = [result.antenna, name, result.utc, result.region]
    figure = _figure("; ".join(filter(None, parts)), 7)
    limit = "limit" if result.upper_limit else "background"
    panels = figure.subplot_mosaic([["window", "window"], ["background", limit]])
    _draw_window(panels["window"], result)
    if result.p_value is None:
        panels["background"].set_axis_off()
        text = "\n".join(result.notes)
        figure.text(0.5, 0.25, text, ha="center", wrap=True, parse_math=False)
        return figure
    _draw_background(panels["background"], result)
    if result.upper_limit:
        _draw_limit(panels["limit"], result.upper_limit)
    return figure


def _draw_window(axes: Axes, result: Followup) -> None:
    def seconds(span: tuple[int, int]) -> tuple[float, float]:
        return (span[0] - result.gps_ns) / NS, (span[1] - result.gps_ns) / NS

    for index, dead in enumerate(without([result.window_gps_ns], result.live)):
        axes.axvspan(*seconds(dead), color="0.85", label=None if index else "not live")
    if result.loudest:
        times_s, statistics = np.array(result.trace).T
        axes.vlines(times_s, 0, statistics, _DATA, linewidth=1)
        label = f"loudest: SNR {result.loudest.snr:.1f}"
        axes.plot(result.loudest.offset_s, statistics[0], "o", color=_RESULT, label=label)
    if result.loudest or result.live_share < 1:
        axes.legend()
    axes.set(xlim=seconds(result.window_gps_ns), ylim=(0, None))
    axes.set(xlabel="time from the event (s)", ylabel="statistic (about SNR²)")
    axes.set_title(f"The window, {result.live_share:.0%} live")


def _draw_background(axes: Axes, result: Followup) -> None:
    falling = np.sort(result.background)[::-1]
    shares = np.arange(1, len(falling) + 1) / max(1, len(falling))
    axes.step(falling, shares, color=_DATA, where="post", label=f"{len(falling)} like windows")
    own = result.loudest.statistic if result.loudest else 0.0
    axes.plot(own, result.p_value or 1, "o", color=_RESULT, label="this window")
    axes.set(yscale="log", xlabel="loudest statistic", ylabel="share of windows as loud")
    axes.set_title(f"p = {result.p_value:.3g}")
    shown = [each for each in (own, *result.background) if each]
    if shown and max(shown) > 4 * min(shown):
        axes.set(xscale="log")
        _label_decades(axes, max(shown) / min(shown))
    axes.grid(alpha=0.3)
    axes.legend()


def _draw_limit(axes: Axes, limit: UpperLimit) -> None:
    _draw_shares(axes, np.array(limit.levels), np.array(limit.injected), np.array(limit.louder))
    axes.axhline(limit.confidence, color="0.5", linestyle=":")
    if limit.hrss:
        axes.axvline(limit.hrss, color=_RESULT, label=f"90% limit: {limit.hrss:.3g}")
        axes.legend(loc="lower right")
    axes.set(ylabel="share louder than the loudest event")
    axes.set_title(f"Injections: {_wave_words(limit.wave)}", parse_math=False)


@plot.register
def _reconstruction(wave: Reconstruction) -> Figure:
    subject = wave.subject
    figure = _figure(
        f"{subject.id}: SNR {wave.snr:.1f}, from RA {subject.ra_deg:.1f}°, Dec"
        f" {subject.dec_deg:.1f}°, within {wave.band_hz[0]:.0f} to {wave.band_hz[1]:.0f} Hz\n"
        "Polarization frame: X west, Y north. Bands are two standard deviations.",
        8,
    )
    panels = figure.subplot_mosaic(
        [["plus", "plus close"], ["cross", "cross close"], ["map", "scale"]], width_ratios=(5, 2)
    )
    time_ms = 1e3 * wave.time_s
    close_s, close_strain, close_error = close_up(wave)
    top = 1.05 * float((np.abs(wave.analytic) + 2 * wave.error).max())
    for index, (name, label) in enumerate((("plus", "$h_+$"), ("cross", r"$h_\times$"))):
        axes = panels[name]
        envelope = np.abs(wave.analytic[:, index])
        band = 2 * wave.error[:, index]
        axes.plot(time_ms, wave.analytic[:, index].real, color="0.6", linewidth=0.4)
        for sign in (1, -1):
            low = sign * np.maximum(envelope - band, 0)
            axes.fill_between(time_ms, low, sign * (envelope + band), color=_DATA, alpha=0.3, lw=0)
            axes.plot(time_ms, sign * envelope, color=_DATA, linewidth=1)
        axes.set(ylabel=f"{label} and its envelope", ylim=(-top, top), xlim=time_ms[[0, -1]])
        close = panels[f"{name} close"]
        strain = close_strain[:, index]
        band = 2 * close_error[:, index]
        close.fill_between(
            1e3 * close_s, strain - band, strain + band, color=_DATA, alpha=0.3, lw=0
        )
        close.plot(1e3 * close_s, strain, color=_DATA, linewidth=1)
        close.set(ylim=(-top, top), xlim=1e3 * close_s[[0, -1]])
    panels["plus close"].set_title("About the peak")
    panels["cross close"].set_xlabel("time (ms)")

    plane = wave.time_frequency
    extent = (*(1e3 * plane.time_s[[0, -1]]), *plane.frequency_hz[[0, -1]])
    image = panels["map"].imshow(
        np.sqrt(plane.snr2), origin="lower", aspect="auto", extent=extent, vmin=0
    )
    panels["map"].set(xlabel="time from the event (ms)", ylabel="frequency (Hz)")
    panels["scale"].set_axis_off()
    label = f"SNR in a wavelet of τ = {1e3 * plane.tau_s:.2g} ms"
    figure.colorbar(image, panels["scale"].inset_axes((0, 0, 0.08, 1)), label=label)
    return figure
