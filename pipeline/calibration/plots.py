"""The noise against the model, and how well blows are located. Needs the 'plots' extra."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from pipeline.calibration.noise_fit import NoiseFit
from pipeline.calibration.noise_spectra import compare_spectra
from pipeline.calibration.result import Calibration, instrument_of
from pipeline.physics.arrays import Reals

_BUILT = "tab:blue"
_DESIGN = "tab:orange"
_REJECTED = "tab:red"
_ROW_INCHES = 2.3
_BLOW_INCHES = 4.2


def draw_calibration(calibration: Calibration) -> Figure:
    """The blows, if there were any; then each channel's spectrum, or else the response."""
    rows = math.ceil(len(calibration.built.transducers) / 2) if calibration.noise else 1
    heights = [_BLOW_INCHES] if calibration.blows else []
    heights.append(0.6 + rows * _ROW_INCHES)
    figure = Figure(figsize=(10, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    if calibration.blows:
        places, errors = parts[0].subplots(1, 2)
        _draw_places(places, calibration)
        _draw_errors(errors, calibration)
    if calibration.noise:
        _draw_spectra(parts[-1], calibration, calibration.noise)
    else:
        _draw_response(parts[-1].subplots(), calibration)
    figure.suptitle(f"Calibration of {calibration.built.antenna.name}", parse_math=False)
    return figure


def _draw_spectra(part: SubFigure, calibration: Calibration, noise: NoiseFit) -> None:
    names = calibration.built.input.channels
    spectra = compare_spectra(noise.segments, instrument_of(calibration.built))
    designed_hz = instrument_of(calibration.design).mechanics.resonances_hz
    frequency_hz = spectra.frequency_hz
    grid = part.subplots(math.ceil(len(names) / 2), 2, sharex=True, squeeze=False)
    for axes, name, measured, model in zip(
        grid.flat, names, spectra.measured.T, spectra.model.T, strict=False
    ):
        axes.semilogy(frequency_hz, np.sqrt(measured), color="0.6", linewidth=2, label="measured")
        axes.semilogy(frequency_hz, np.sqrt(model), color=_BUILT, linewidth=0.8, label="model")
        for marks_hz, marker, colour, label in (
            (designed_hz, "|", _DESIGN, "resonances as designed"),
            (noise.strangers_hz, "v", _REJECTED, "not the antenna's"),
        ):
            if len(marks_hz):
                heights = np.full(len(marks_hz), 0.96)
                along = axes.get_xaxis_transform()
                axes.plot(marks_hz, heights, marker, color=colour, label=label, transform=along)
        axes.set_xlim(frequency_hz[0], frequency_hz[-1])
        axes.margins(y=0.12)
        axes.set_title(name, fontsize="medium", parse_math=False)
    for axes in grid.flat[len(names) :]:
        axes.set_visible(False)
    for axes in grid[-1]:
        axes.set_xlabel("frequency, Hz")
    for axes in grid[:, 0]:
        axes.set_ylabel("counts / √Hz")
    handles = grid[0, 0].get_legend_handles_labels()
    part.legend(*handles, loc="outside lower center", ncols=4, fontsize="small", frameon=False)


def _angles_deg(axes: list[Reals]) -> tuple[Reals, Reals]:
    x, y, z = np.reshape(axes, (-1, 3)).T
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(np.hypot(x, y), z))


def _draw_places(axes: Axes, calibration: Calibration) -> None:
    used = list(calibration.held_out)
    rejected = [blow.axis for blow in calibration.blows if blow.rejected]
    axes.plot(
        *_angles_deg([blow.axis for blow in used]),
        "ko",
        markerfacecolor="none",
        markersize=8,
        label="listed",
    )
    axes.plot(
        *_angles_deg([calibration.held_out[b].axis for b in used]),
        ".",
        color=_BUILT,
        label="left out, located",
    )
    axes.plot(
        *_angles_deg([calibration.by_design[b].axis for b in used]),
        "+",
        color=_DESIGN,
        label="design values",
    )
    if rejected:
        axes.plot(*_angles_deg(rejected), "x", color=_REJECTED, label="not used")
    transducers = calibration.built.transducers
    axes.plot(
        [t.phi_deg % 360 for t in transducers],
        [t.theta_deg for t in transducers],
        "s",
        color="0.6",
        label="transducer",
    )
    axes.set(
        xlim=(-8, 368),
        ylim=(184, -4),
        xlabel="φ, degrees",
        ylabel="θ, degrees",
        title="Where the blows landed",
    )
    axes.set(xticks=range(0, 361, 60), yticks=range(0, 181, 30))
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, fontsize="small", frameon=False
    )


def _draw_errors(axes: Axes, calibration: Calibration) -> None:
    numbers = [blow.number for blow in calibration.held_out]
    found = calibration.held_out.values()
    by_design = [calibration.by_design[blow].error_deg for blow in calibration.held_out]
    axes.semilogy(numbers, by_design, "+", color=_DESIGN, label="design values")
    axes.semilogy(
        numbers,
        [location.error_deg for location in found],
        "o",
        color=_BUILT,
        label="left out of the fit",
    )
    axes.semilogy(
        numbers, [location.error90_deg for location in found], "k_", label="noise alone, 90%"
    )
    axes.set(xlabel="blow", ylabel="error, degrees", title="Distance from the listed place")
    axes.locator_params(axis="x", integer=True)
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, fontsize="small", frameon=False
    )


def _draw_response(axes: Axes, calibration: Calibration) -> None:
    frequency_hz = np.linspace(*calibration.built.search.band_hz, 4000)
    for config, colour, label in (
        (calibration.design, _DESIGN, "design"),
        (calibration.built, _BUILT, "as built"),
    ):
        size = np.linalg.norm(instrument_of(config).wave_response(frequency_hz), axis=(1, 2))
        axes.semilogy(frequency_hz, size, color=colour, linewidth=1, label=label)
    axes.set(xlabel="frequency, Hz", ylabel="counts per unit strain", title="Response to a wave")
    axes.legend()
