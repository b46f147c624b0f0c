"""`spherewatch prune`: archives old, faint candidates out of the journal."""

import math
from pathlib import Path

import click

from pipeline.commands._options import config_argument
from pipeline.errors import InputError


@click.command("prune")
@config_argument
@click.option(
    "--older-than-days",
    required=True,
    type=float,
    help="Move candidates that are older than this: at least 2.",
)
@click.option("--below-snr", required=True, type=float, help="Move only those fainter than this.")
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    help="The archive, X.jsonl, which must be new.",
)
def command(config_path: Path, older_than_days: float, below_snr: float, out: Path) -> None:
    """Move old, faint candidates from the journal to a file.

    The service may be running. Consumers that ask for those candidates are told which file has
    them. The live time and the false-alarm rates do not change, and the journal reuses the space.
    """
    from pipeline.config.schema import load_config
    from pipeline.journal.pruning import LEAST_AGE_DAYS, MOST_AGE_DAYS, prune

    if not LEAST_AGE_DAYS <= older_than_days <= MOST_AGE_DAYS:
        raise InputError(
            f"--older-than-days: expected {LEAST_AGE_DAYS:g} to {MOST_AGE_DAYS:g},"
            f" got {older_than_days:g}"
        )
    if not 0 < below_snr < math.inf:
        raise InputError(f"--below-snr: expected a positive number, got {below_snr:g}")
    if out.suffix.lower() != ".jsonl":
        raise InputError(f"{out}: expected a name that ends in .jsonl")
    config = load_config(config_path)
    folder = Path(config.output.state_dir)
    moved = prune(folder, config.antenna.name, older_than_days, below_snr, out)
    if moved:
        click.echo(f"{out}: {moved:,} candidates moved out of the journal")
    else:
        click.echo("no candidate is that old and that faint: nothing was written")
