"""Solutions of the inverse problem as the rows of a table.

A direction that the data do not fix is left empty.
"""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from pipeline.physics.arrays import Reals
from pipeline.physics.burst import BurstSolution
from pipeline.physics.inverse import Solution
from pipeline.physics.known_polarization import KnownPolarizationSolution
from pipeline.physics.likelihood import SourceModel
from pipeline.physics.quadrupole import angles_of
from pipeline.physics.theories import NewmanPenrose

Row: TypeAlias = dict[str, Any]

_AMPLITUDES = {
    "wave": ("h_plus", "h_cross"),
    "scalar_tensor": ("h_plus", "h_cross", "scalar"),
    "impulse": ("strength",),
}


def eigenvector_rows(solution: Solution, source: SourceModel) -> Iterator[Row]:
    columns = _direction(solution.axis) | {
        name: getattr(solution, name) for name in _AMPLITUDES[source]
    }
    if source != "impulse":
        columns |= _vector("plus", solution.plus_axis)
    columns |= {f"eigenvalue_{k + 1}": solution.eigenvalues[:, k] for k in range(3)} | {
        "residual": solution.residual
    }
    for index, values in enumerate(zip(*columns.values(), strict=True)):
        row = dict(zip(columns, values, strict=True))
        if source == "scalar_tensor":
            row = _with_locus(
                row, solution.plane_normal[index] if solution.fixed_line[index] else None
            )
        yield row


def likelihood_row(solution: BurstSolution, source: SourceModel) -> Row:
    """Of several samples, the amplitudes are the loudest one's."""
    row = _direction(solution.axis) | {
        "error90_deg": np.degrees(solution.error90),
        "snr": solution.snr,
    }
    series = np.atleast_2d(solution.amplitudes)
    for name, value in zip(
        _AMPLITUDES[source], series[np.abs(series).sum(axis=1).argmax()], strict=True
    ):
        row |= {name: value.real} | ({f"{name}_im": value.imag} if np.iscomplexobj(series) else {})
    if ellipse := solution.polarization:
        row |= _vector("plus", ellipse.plus_axis) | {
            "plus_error_deg": np.degrees(ellipse.angle_error)
        }
        if series.size > series.shape[1] or np.iscomplexobj(series):
            row |= {
                "ellipticity": ellipse.ellipticity,
                "ellipticity_error": ellipse.ellipticity_error,
            }
    row |= {"chi2": solution.chi2, "dof": solution.dof}
    return _with_locus(row, solution.plane_normal) if source == "scalar_tensor" else row


def with_class(row: Row, name: str) -> Row:
    """No wave has no direction, and neither have the observer-dependent classes until their
    polarization is known.
    """
    if name in ("O0", "III5", "II6"):
        row = (
            dict.fromkeys(row)
            | {key: row[key] for key in ("snr", "chi2", "dof")}
            | {"locus": "undetermined"}
        )
    return row | {"class": name}


def newman_penrose_row(amplitudes: NewmanPenrose) -> Row:
    psi3 = np.asarray(amplitudes.psi3)
    psi4 = np.asarray(amplitudes.psi4)
    parts = (amplitudes.psi2, psi3.real, psi3.imag, psi4.real, psi4.imag, amplitudes.phi22)
    names = ("psi2", "psi3", "psi3_im", "psi4", "psi4_im", "phi22")
    return {name: np.asarray(part).item() for name, part in zip(names, parts, strict=True)}


def known_polarization_rows(solution: KnownPolarizationSolution) -> Iterator[Row]:
    """One for each direction or cone that fits."""
    blank = dict.fromkeys(["locus", *_direction(np.zeros(3)), "alpha_deg", "scale"])
    blank |= dict.fromkeys([*_vector("cone", np.zeros(3)), "cone_half_angle_deg"])
    blank |= {"residual": solution.residual, "ambiguity": solution.ambiguity}
    for way in solution.orientations:
        fit = {"alpha_deg": np.degrees(way.alpha), "scale": way.scale, "residual": way.residual}
        yield blank | {"locus": "direction"} | _direction(way.direction) | fit
    for cone in solution.cones:
        yield (
            blank
            | {"locus": "cone", "cone_half_angle_deg": np.degrees(cone.half_angle)}
            | _vector("cone", cone.axis)
        )
    if not solution.orientations and not solution.cones:
        yield blank | {"locus": "undetermined"}


def _with_locus(row: Row, normal: Reals | None) -> Row:
    if normal is None:
        return {"locus": "axis"} | row | dict.fromkeys(_vector("normal", np.zeros(3)))
    unknown = ("beta", "gamma", "axis", "error90", "h_", "plus", "ellipticity")
    known = {key: None if key.startswith(unknown) else value for key, value in row.items()}
    return {"locus": "plane"} | known | _vector("normal", normal)


def _direction(axis: Reals) -> Row:
    beta, gamma = np.degrees(angles_of(axis))
    return {"beta_deg": beta, "gamma_deg": gamma} | _vector("axis", axis)


def _vector(name: str, vector: Reals) -> Row:
    return {
        f"{name}_{letter}": component for letter, component in zip("xyz", vector.T, strict=True)
    }
