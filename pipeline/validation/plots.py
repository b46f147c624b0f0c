"""The experiments' figures. Needs the 'plots' extra."""

import numpy as np
from matplotlib.figure import Figure

from pipeline.validation.experiments import (
    BETAS_DEG,
    ROUNDING,
    DirectionError,
    Minimum,
    PolarizationVariance,
)
from pipeline.validation.findings import BLOW_LIMIT, WAVE_LIMIT


def draw_minimum(result: Minimum) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    both, difference = figure.subplots(1, 2)
    both.loglog(result.numerical_q, result.eigenvector_q, ".", markersize=2)
    both.set(
        xlabel="Q at the numerical minimum",
        ylabel="Q at the eigenvector",
        title=f"{len(result.snr):,} trials",
    )
    difference.semilogx(result.snr, result.excess, ".", markersize=2)
    difference.axhline(
        ROUNDING, color="black", linestyle="--", linewidth=1, label="limit of rounding"
    )
    difference.set_yscale("symlog", linthresh=1e-16)
    difference.set(
        xlabel="SNR ρ", ylabel="(eigenvector Q − numerical Q) / Σg²", title="Their difference"
    )
    difference.set_ylim(top=1e-11)
    difference.legend(loc="upper right")
    return figure


def draw_polarization(result: PolarizationVariance) -> Figure:
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    paper, free = figure.subplots(1, 2, sharey=True)
    for row, beta in enumerate(BETAS_DEG):
        paper.loglog(result.snr, result.paper[row], label=f"β = {beta}°")
        free.loglog(result.snr, result.direction_free[row], label=f"β = {beta}°")
    dashes = paper.loglog(result.snr, result.predicted.T, "k--", linewidth=0.8)
    dashes[0].set_label("(1 + 4 cot²β) / ρ²")
    free.loglog(result.snr, result.snr**-2, "k--", linewidth=0.8, label="1 / ρ²")
    paper.set(
        title="Figure 2: atan(h× / h+)",
        xlabel="SNR ρ",
        ylabel="variance of the angle, rad²",
        ylim=(5e-7, 3),
    )
    free.set(title="From the two other eigenvectors", xlabel="SNR ρ")
    paper.legend(loc="lower left")
    free.legend(loc="lower left")
    return figure


def draw_direction(result: DirectionError) -> Figure:
    figure = Figure(figsize=(6, 3.9), layout="constrained")
    axes = figure.subplots()
    for errors, marker, label in (
        (result.wave, "o", "wave, one sample"),
        (result.circular_burst, "x", "circular burst, both quadratures"),
        (result.circular_sample, "+", "circular burst, one quadrature"),
        (result.blow, "s", "blow"),
    ):
        axes.loglog(result.snr, np.degrees(errors), marker, markerfacecolor="none", label=label)
    axes.loglog(
        result.snr, np.degrees(WAVE_LIMIT / result.snr), "k--", linewidth=0.8, label="√2 / ρ"
    )
    axes.loglog(
        result.snr, np.degrees(BLOW_LIMIT / result.snr), "k:", linewidth=0.8, label="√(2/3) / ρ"
    )
    axes.set(xlabel="SNR ρ", ylabel="rms error of the axis, degrees", title="Direction error")
    axes.legend(loc="lower left", fontsize="small")
    return figure
