"""Whether the blows determine the antenna.

One in doubt is refused: it would give confident wrong directions.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pipeline.calibration.blows import Blow
from pipeline.calibration.fit import Evaluation, Problem
from pipeline.calibration.locate import Location
from pipeline.calibration.result import instrument_of
from pipeline.calibration.spectra import MIN_SNR
from pipeline.calibration.wiring import exchange_in_words
from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.physics.arrays import Integers
from pipeline.physics.quadrupole import angle_between_axes, harmonics

MIN_APART_DEG = 20.0
"""Of two of the places: one alone leaves the frame free to turn about it."""
MIN_BLOWS = 6
"""If the noise between them does not give the antenna."""
MAX_MISFIT = 0.05
MAX_RESPONSE_ERROR = 0.05
MAX_HELD_OUT_DEG = 5.0
MAX_MOVE_DEG = 15.0

_WEAKEST_MODE = 0.05  # of the strongest, in amplitude
_ANGLES = "theta is from +z and phi from +x towards +y"
_CONVENTIONS = f"check the order of input.channels, and that {_ANGLES}"


class UndeterminedError(InputError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"the blows do not determine the antenna: {cause}")


def check_places(blows: Sequence[Blow]) -> None:
    """The usable blows must be enough to fix the lab frame."""
    axes = np.array([blow.axis for blow in blows if not blow.rejected]).reshape(-1, 3)
    if len(axes) < 2:
        raise UndeterminedError(
            f"{len(axes)} of {len(blows)} are usable and 2 are needed{_losses(blows)}"
        )
    if np.degrees(angle_between_axes(axes[:, None], axes).max()) < MIN_APART_DEG:
        in_radians = max(blow.theta_deg for blow in blows) < 3.2
        remedy = "give the angles in degrees" if in_radians else "add one, or give no table"
        raise UndeterminedError(
            f"no two of their places are {MIN_APART_DEG:g} deg apart; {remedy}{_losses(blows)}"
        )


def check_coverage(blows: Sequence[Blow], noise_refusal: str) -> None:
    """With no help from the noise there must be more, and they must excite all five modes."""
    usable = [blow for blow in blows if not blow.rejected]
    why = f"the noise between them does not help ({noise_refusal})"
    if len(usable) < MIN_BLOWS:
        raise UndeterminedError(
            f"{len(usable)} of {len(blows)} are usable and {MIN_BLOWS} are needed, since"
            f" {why}{_losses(blows)}"
        )
    strengths = np.linalg.svd(harmonics(np.array([blow.axis for blow in usable])), compute_uv=False)
    excited = int((strengths > _WEAKEST_MODE * strengths[0]).sum())
    if excited < 5:
        raise UndeterminedError(
            f"their places excite only {excited} of the five modes, and {why}; spread them over a"
            f" hemisphere{_losses(blows)}"
        )


def check_order(order: Integers, names: Sequence[str]) -> None:
    """Each channel must be on its own transducer."""
    if exchange := exchange_in_words(order, names):
        # A mirrored or turned table looks just like some exchanges of four or more cables.
        many = np.count_nonzero(order != np.arange(len(order))) >= 4
        raise UndeterminedError(exchange + (f"; but first check that {_ANGLES}" if many else ""))


def _losses(blows: Sequence[Blow]) -> str:
    reasons = Counter(blow.rejected for blow in blows if blow.rejected)
    return "".join(f"; for {count}, {reason}" for reason, count in reasons.most_common(3))


def check_explained(locations: Sequence[Location]) -> None:
    if (misfit := np.median([location.misfit for location in locations])) > MAX_MISFIT:
        raise UndeterminedError(
            f"the best fit leaves {misfit:.0%} of a typical blow's energy unexplained;"
            f" {_CONVENTIONS}, and that the design values describe this antenna"
        )
    error_deg = np.median([location.error_deg for location in locations])
    if error_deg > 2 * MAX_HELD_OUT_DEG:
        raise UndeterminedError(
            f"the best fit puts them {error_deg:.0f} deg from their listed places; {_CONVENTIONS}"
        )


def reject_outliers(blows: Sequence[Blow], locations: Sequence[Location]) -> Integers:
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


def check_transducers(design: Config, problem: Problem, fit: Evaluation, heard: bool) -> None:
    """Each must hear the blows, unless it is `heard` in the noise, and be near its design place."""
    names = design.input.channels
    built = problem.parameters.antenna(fit.state.vector[:-1])
    if not heard:
        # A transducer with a dead readout still loads the sphere, so its tuning would not show
        # the fault, and cross-talk alone could account for its channel.
        own = built.mechanics.compliance(problem.spectra.frequency_hz)[:, :, :5]
        each = (np.abs(problem.spectra.filter) ** 2).sum(axis=1) * (np.abs(own) ** 2).sum(axis=2)
        whole = np.sum(np.abs(problem.spectra.filter @ own) ** 2)
        energies = np.sum(np.abs(fit.models) ** 2) * each.sum(axis=0) / whole
        if energies.min() < MIN_SNR**2:
            raise UndeterminedError(
                f"{names[energies.argmin()]} barely hears them; mend its readout, or strike harder"
            )
    moved_deg = np.degrees(angle_between_axes(instrument_of(design).places, built.places))
    if moved_deg.max() > MAX_MOVE_DEG:
        raise UndeterminedError(
            f"they fit only with {names[moved_deg.argmax()]} {moved_deg.max():.0f} deg from its"
            f" design; {_CONVENTIONS}"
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
