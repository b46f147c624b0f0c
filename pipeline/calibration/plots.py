"""How well the blows left out of the fit are located. Needs the 'plots' extra."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.calibration.procedure import Calibration
from pipeline.physics.antenna import Mechanics
from pipeline.physics.arrays import Array

_BUILT = "tab:blue"
_DESIGN = "tab:orange"
_REJECTED = "tab:red"


def draw_calibration(calibration: Calibration) -> Figure:
    figure = Figure(figsize=(10, 7), layout="constrained")
    panels = figure.subplot_mosaic(
        [["places", "errors"], ["response", "response"]], height_ratios=(3, 2)
    )
    _draw_places(panels["places"], calibration)
    _draw_errors(panels["errors"], calibration)
    _draw_response(panels["response"], calibration)
    figure.suptitle(f"Calibration of {calibration.built.antenna.name}", parse_math=False)
    return figure


def _angles_deg(axes: list[Array]) -> tuple[Array, Array]:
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
        if config.sphere:
            response = Mechanics(config.sphere, config.transducers).wave_response(frequency_hz)
            axes.semilogy(
                frequency_hz,
                np.linalg.norm(response, axis=(1, 2)),
                color=colour,
                linewidth=1,
                label=label,
            )
    axes.set(xlabel="frequency, Hz", ylabel="counts per unit strain", title="Response to a wave")
    axes.legend()
