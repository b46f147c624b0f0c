"""Whether the blows determine the antenna.

One in doubt is refused: it would give confident wrong directions.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh

from pipeline.calibration.blows import Blow
from pipeline.calibration.fit import Evaluation, Problem, whitened_response
from pipeline.calibration.locate import Location
from pipeline.calibration.spectra import MIN_SNR
from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.physics.arrays import Array
from pipeline.physics.quadrupole import angle_between_axes, harmonics, unit_vector

MIN_BLOWS = 6
MAX_MISFIT = 0.05
MAX_RESPONSE_ERROR = 0.05
MAX_HELD_OUT_DEG = 5.0
MAX_MOVE_DEG = 15.0

_WEAKEST_MODE = 0.05  # of the strongest, in amplitude
_CONVENTIONS = (
    "check the order of input.channels, and that theta is from +z and phi from +x towards +y"
)


class UndeterminedError(InputError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"the blows do not determine the antenna: {cause}")


def check_coverage(blows: Sequence[Blow]) -> None:
    """There must be enough usable blows, and between them they must excite all five modes."""
    usable = [blow for blow in blows if not blow.rejected]
    reasons = Counter(blow.rejected for blow in blows)
    lost = "".join(f"; for {count}, {reason}" for reason, count in reasons.most_common(4) if reason)
    if len(usable) < MIN_BLOWS:
        raise UndeterminedError(
            f"{len(usable)} of {len(blows)} are usable and {MIN_BLOWS} are needed{lost}"
        )
    strengths = np.linalg.svd(harmonics(np.array([blow.axis for blow in usable])), compute_uv=False)
    if (excited := int((strengths > _WEAKEST_MODE * strengths[0]).sum())) < 5:
        radians = (
            ", and give the angles in degrees"
            if max(blow.theta_deg for blow in blows) < 3.2
            else ""
        )
        raise UndeterminedError(
            f"their places excite only {excited} of the five modes; spread them over a"
            f" hemisphere{radians}{lost}"
        )


def check_explained(locations: Sequence[Location]) -> None:
    if (misfit := np.median([location.misfit for location in locations])) > MAX_MISFIT:
        raise UndeterminedError(
            f"the best fit leaves {misfit:.0%} of a typical blow's energy unexplained;"
            f" {_CONVENTIONS}, and that the design values describe this antenna"
        )
    if (
        error_deg := np.median([location.error_deg for location in locations])
    ) > 2 * MAX_HELD_OUT_DEG:
        raise UndeterminedError(
            f"the best fit puts them {error_deg:.0f} deg from their listed places; {_CONVENTIONS}"
        )


def reject_outliers(blows: Sequence[Blow], locations: Sequence[Location]) -> Array:
    """Marks the blows that disagree with the rest, and returns the others' indices."""
    error_deg, misfit = np.median(
        [(location.error_deg, location.misfit) for location in locations], axis=0
    )
    for blow, location in zip(blows, locations, strict=True):
        # At low SNR the noise moves both figures, and `error90_deg` measures it.
        if location.misfit > max(10 * misfit, 0.02, 30 * np.radians(location.error90_deg) ** 2):
            blow.rejected = "it is not one clean radial blow"
        elif location.error_deg > max(4 * error_deg, 3 * location.error90_deg, 2.0):
            blow.rejected = f"it landed {location.error_deg:.0f} deg from its listed place"
    kept = np.flatnonzero([not blow.rejected for blow in blows])
    if len(kept) < 0.75 * len(blows):
        numbers = ", ".join(str(blow.number) for blow in blows if blow.rejected)
        raise UndeterminedError(
            f"more than a quarter disagree with the rest; check the table's blows {numbers}"
        )
    return kept


def response_error(problem: Problem, fit: Evaluation, covariance: Array) -> float:
    """The standard deviation of the whitened response over its size, for the worst pattern of
    modes.

    A factor common to all modes, or one that falls with frequency, belongs to the blows and is left
    out.
    """
    slopes = problem.slopes(fit)
    response = fit.response
    tilt = (problem.spectra.frequency_hz / problem.parameters.centre_hz - 1)[:, None, None]
    common = np.linalg.qr(np.column_stack([response.ravel(), (response * tilt).ravel()]))[0]
    flat = slopes.reshape(len(slopes), -1)
    values, vectors = np.linalg.eigh(covariance)
    errors = (vectors * np.sqrt(np.abs(values))).T @ (flat - flat @ common.conj() @ common.T)
    errors = errors.reshape(-1, 5)
    response = response.reshape(-1, 5)
    try:
        return float(
            np.sqrt(
                eigh(errors.conj().T @ errors, response.conj().T @ response, eigvals_only=True)[-1]
            )
        )
    except np.linalg.LinAlgError:  # some pattern of modes is not sensed at all
        return np.inf


def check_transducers(design: Config, problem: Problem, fit: Evaluation, covariance: Array) -> None:
    built = problem.parameters.antenna(fit.state.vector)
    spectra = problem.spectra
    kinds = problem.parameters.kinds[problem.free]
    owners = np.array(problem.parameters.owners)[problem.free]
    left = np.sqrt(covariance.diagonal())  # as a share of the prior's spread
    pairs = list(zip(design.input.channels, design.transducers, built.transducers, strict=True))
    for index, (name, _, _) in enumerate(pairs):
        # A transducer with a dead readout still loads the sphere, so its tuning alone would not
        # show the fault.
        alone = built.amplified(np.where(np.arange(len(pairs)) == index, 1, 1e-12))
        response = whitened_response(alone, spectra, problem.parameters.centre_hz)
        energy = (
            np.sum(np.abs(fit.models) ** 2)
            * (np.linalg.norm(response) / np.linalg.norm(fit.response)) ** 2
        )
        if (
            energy < MIN_SNR**2
            or left[(owners == index) & np.isin(kinds, ("tilt", "frequency"))].max() > 0.7
        ):
            raise UndeterminedError(f"{name} barely hears them; mend its readout, or strike harder")
    for name, *both in pairs:
        before, after = (unit_vector(*np.radians([t.theta_deg, t.phi_deg])) for t in both)
        if (moved_deg := np.degrees(angle_between_axes(before, after))) > MAX_MOVE_DEG:
            raise UndeterminedError(
                f"they fit only with {name} {moved_deg:.0f} deg from its design; {_CONVENTIONS}"
            )


def check_determined(error: float, held_out: Sequence[Location]) -> None:
    if error > MAX_RESPONSE_ERROR:
        raise UndeterminedError(
            f"its response is uncertain by {error:.1%}, and the limit is {MAX_RESPONSE_ERROR:.0%}; "
            "strike harder, more exactly or at more places"
        )
    if (error_deg := np.median([location.error_deg for location in held_out])) > MAX_HELD_OUT_DEG:
        raise UndeterminedError(
            f"those left out of the fit are located {error_deg:.1f} deg from their listed places, "
            f"and the limit is {MAX_HELD_OUT_DEG:g}"
        )
