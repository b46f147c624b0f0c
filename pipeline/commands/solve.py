"""`spherewatch solve`: the inverse problem for each row of a table of mode amplitudes."""

from __future__ import annotations

import cmath
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pipeline.errors import InputError

if TYPE_CHECKING:
    from pipeline.physics.arrays import Reals
    from pipeline.physics.likelihood import SourceModel
    from pipeline.solving.solutions import Row

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_STATES = ("psi2", "psi3", "psi4", "phi22")


def _sigmas(
    context: click.Context, option: click.Parameter, text: str | None
) -> list[float] | None:
    try:
        values = None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        values = []
    if values is not None and (
        len(values) not in (1, 5, 6) or not all(0 < value < cmath.inf for value in values)
    ):
        raise click.BadParameter(
            f"expected a positive number, or one for each mode with commas between, got {text!r}"
        )
    return values


def _states(
    context: click.Context, option: click.Parameter, text: str | None
) -> dict[str, complex] | None:
    if text is None:
        return None
    try:
        pairs = (part.split("=") for part in text.lower().replace(" ", "").split(","))
        states = {name: complex(value) for name, value in pairs}
    except ValueError:
        states = {}
    if (
        not any(states.values())
        or not set(states) <= set(_STATES)
        or not all(map(cmath.isfinite, states.values()))
    ):
        raise click.BadParameter(
            f"expected some of {', '.join(_STATES)}, as in psi3=0.2+0.1j,psi4=1; got {text!r}"
        )
    if states.get("psi2", 0j).imag or states.get("phi22", 0j).imag:
        raise click.BadParameter("psi2 and phi22 must be real")
    return states


@click.command()
@click.argument("table", type=_FILE)
@click.option(
    "--source",
    type=click.Choice(["wave", "scalar_tensor", "impulse"]),
    default="wave",
    help="What to fit: a wave of general relativity, one that may also breathe, or a blow.",
)
@click.option(
    "--sigma",
    callback=_sigmas,
    help="The noise's standard deviation in every mode, or in each: 1e-22 or 1,1,2,1,3.",
)
@click.option(
    "--covariance", type=_FILE, help="A table of the modes' noise covariance, in place of --sigma."
)
@click.option("--burst", is_flag=True, help="Take the rows as successive samples of one burst.")
@click.option(
    "--polarization",
    callback=_states,
    help="Find the direction of a known polarization, such as psi3=0.2+0.1j,psi4=1.",
)
@click.option(
    "--direction",
    type=(float, float),
    metavar="BETA GAMMA",
    help="Find the polarization of a wave from this direction: the paper's angles, in degrees.",
)
@click.option(
    "--keep",
    multiple=True,
    metavar="COLUMN",
    help="Copy this column to the output. May be repeated.",
)
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The CSV file to write, or else stdout.",
)
def command(
    table: Path,
    source: SourceModel,
    sigma: list[float] | None,
    covariance: Path | None,
    burst: bool,
    polarization: dict[str, complex] | None,
    direction: tuple[float, float] | None,
    keep: tuple[str, ...],
    out: Path | None,
) -> None:
    """Find the source of each row of mode amplitudes.

    TABLE has the columns g1 to g5, and optionally g0 and imaginary parts g1_im and so on. Each row
    gets the paper's eigenvector solution or, with --sigma or --covariance, the best likelihood and
    an error region.
    """
    from pipeline.files.replacing import refuse_overwriting, replacing
    from pipeline.files.sheets import csv_bytes
    from pipeline.solving.amplitude_table import read_amplitudes, read_covariance

    general = polarization is not None or direction is not None
    if sigma and covariance:
        raise InputError("--sigma and --covariance: give one of them")
    if general and (
        burst
        or covariance
        or len(sigma or "1") > 1
        or source == "impulse"
        or (polarization and direction)
    ):
        raise InputError(
            "--polarization and --direction are for single samples of a wave, with at most one"
            " --sigma"
        )
    if burst and keep:
        raise InputError("--keep: a burst makes one row of output from all the rows")
    refuse_overwriting([out] if out else [], [table, covariance or table])
    amplitudes = read_amplitudes(table, "scalar_tensor" if general else source, keep)
    g = amplitudes.g
    modes = amplitudes.g.shape[1]
    if sigma and len(sigma) not in (1, modes):
        raise InputError(f"--sigma: {table} has {modes} modes, got {len(sigma)} numbers")
    noise: dict[str, Any] = {}
    if sigma:
        noise["sigma"] = sigma
    elif covariance:
        noise["covariance"] = read_covariance(covariance, modes)
    if g.dtype.kind == "c" and general:
        raise InputError(f"{table}: --polarization and --direction take real amplitudes")
    if (burst or g.dtype.kind == "c") and not noise:
        raise InputError(
            f"{table}: {'a burst needs' if burst else 'complex amplitudes need'} --sigma or"
            " --covariance"
        )
    signal = (g if general or source == "scalar_tensor" else g[:, :5]).any(axis=1)
    if not (signal.any() if burst else signal.all()):
        raise amplitudes.table.error(
            int(signal.argmin()), "g1..g5", "all zero, so there is no direction"
        )

    if general:
        rows = _any_theory(g, polarization, direction, sigma[0] if sigma else None)
    else:
        rows = _rows(g[None] if burst else g, source, noise)
    # All is solved before anything is written, so that a refusal leaves no part of a table.
    data = csv_bytes(
        row if burst else _labelled(row, index, amplitudes.labels) for index, row in rows
    )
    if out is None:
        sys.stdout.buffer.write(data)
    else:
        with replacing(out) as file:
            file.write(data)


def _labelled(row: Row, index: int, labels: Mapping[str, Sequence[str]]) -> Row:
    """The solution after its input row's number and the columns that --keep copies."""
    labelled: Row = {"row": index + 1}
    for name, column in labels.items():
        taken = name in row or name == "row"
        labelled[f"input_{name}" if taken else name] = column[index]
    return labelled | row


def _rows(events: Reals, source: SourceModel, noise: dict[str, Any]) -> Iterator[tuple[int, Row]]:
    from pipeline import classify, solve, solve_burst
    from pipeline.solving.solutions import eigenvector_rows, likelihood_row, with_class

    if not noise:
        yield from enumerate(eigenvector_rows(solve(events, source), source))
        return
    levels = set(noise.get("sigma", ()))
    has_class = (
        source == "scalar_tensor"
        and len(levels) == 1
        and events.ndim == 2
        and events.dtype.kind == "f"
    )
    for index, event in enumerate(events):
        row = likelihood_row(solve_burst(event, source, **noise), source)
        yield index, with_class(row, str(classify(event, min(levels)).name)) if has_class else row


def _any_theory(
    events: Reals,
    states: dict[str, complex] | None,
    angles_deg: tuple[float, float] | None,
    sigma: float | None,
) -> Iterator[tuple[int, Row]]:
    import numpy as np

    from pipeline import NewmanPenrose, classify, newman_penrose, solve_known_polarization
    from pipeline.physics.quadrupole import axis_from_angles
    from pipeline.solving.solutions import known_polarization_rows, newman_penrose_row

    if angles_deg and not np.isfinite(angles_deg).all():
        raise InputError(f"--direction: expected two finite angles, got {angles_deg}")
    for index, g in enumerate(events):
        if states:
            for row in known_polarization_rows(
                solve_known_polarization(g, NewmanPenrose(**states), sigma)
            ):
                yield index, row
        elif angles_deg:
            axis = axis_from_angles(*np.radians(angles_deg))
            named = {"class": str(classify(g, sigma, axis).name)} if sigma else {}
            yield index, newman_penrose_row(newman_penrose(g, axis)) | named
