"""`spherewatch validate`: rerun the paper's experiments and draw them."""

from pathlib import Path

import click

from pipeline.errors import require


@click.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="validation",
    help="Folder for plots.",
)
@click.option("--plots/--no-plots", default=True, help="Plots need the 'plots' extra.")
@click.option(
    "--minima",
    type=click.IntRange(10, 10**6),
    default=10_000,
    help="Trials in which the eigenvector is compared with a numerical minimum.",
)
@click.option(
    "--trials",
    type=click.IntRange(20, 10**5),
    default=500,
    help="Trials for each point of a curve.",
)
@click.option(
    "--snrs",
    type=click.IntRange(5, 1000),
    default=100,
    help="How many SNRs to try for the paper's Figure 2.",
)
@click.option(
    "--seed", type=click.IntRange(0), default=1, help="The same seed gives the same noise."
)
def command(out: Path, plots: bool, minima: int, trials: int, snrs: int, seed: int) -> None:
    """Rerun the paper's experiments and draw them. Exits 1 if one disagrees with theory."""
    import numpy as np

    from pipeline.files.replacing import replacing
    from pipeline.validation.experiments import (
        compare_minima,
        direction_error,
        polarization_variance,
    )
    from pipeline.validation.findings import judge

    if plots:
        require("matplotlib", "plots")
        out.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    minimum = compare_minima(rng, minima)
    variance = polarization_variance(rng, trials, snrs)
    direction = direction_error(rng, trials)
    findings = judge(minimum, variance, direction, trials)
    for what, measured, expected, holds in findings:
        click.echo(f"{'ok' if holds else 'FAILS':6}{what:64}{measured:>9}   expected {expected}")
    if plots:
        from pipeline.validation.plots import draw_direction, draw_minimum, draw_polarization

        for name, figure in (
            ("numerical-minimum.png", draw_minimum(minimum)),
            ("polarization-variance.png", draw_polarization(variance)),
            ("direction-error.png", draw_direction(direction)),
        ):
            with replacing(out / name) as file:
                figure.savefig(file, format="png", dpi=90)
            click.echo(f"wrote {out / name}")
    if not all(finding.holds for finding in findings):
        raise click.exceptions.Exit(1)
