"""The candidate message, as docs/messages.md describes it."""

import cmath
import math
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from pipeline.physics.burst import polarization_ellipse
from pipeline.physics.gpstime import utc_text
from pipeline.physics.inverse import solve
from pipeline.physics.likelihood import Source
from pipeline.physics.quadrupole import above_horizon, angles_of
from pipeline.physics.sky import lab_to_icrs, ra_dec_deg
from pipeline.search.localize.hypotheses import Hypothesis, local_signal
from pipeline.search.localize.joint import Joint
from pipeline.search.localize.snippet import Residual, Snippet
from pipeline.search.rank.background import Significance
from pipeline.search.setup import Setup
from pipeline.search.trigger.dispatch import Trigger

_SERIES_HALF = 32
_EIGEN_KEYS = ("axis", "eigenvalues", "residual", "h_plus", "h_cross")
_RIDGE_RADIANS = 0.25  # noise alone curves a flat ridge of the likelihood less than this


@dataclass(frozen=True)
class Finding:
    """What the worker has concluded about a trigger."""

    snippet: Snippet
    joint: Joint
    source: Source
    hypotheses: list[Hypothesis]
    """The best first."""
    gps_ns: int
    residual: Residual
    explained: bool
    error_scale: float

    @property
    def best(self) -> Hypothesis:
        return self.hypotheses[0]

    @property
    def kind(self) -> str:
        return (
            {"wave": "wave", "blow": "impulse"}.get(self.best.cause, "glitch")
            if self.explained
            else "glitch"
        )

    @property
    def rank(self) -> float:
        return math.sqrt(self.best.power - self.best.penalty)


def candidate_message(
    setup: Setup, trigger: Trigger, finding: Finding, significance: Significance, stale: bool
) -> dict[str, Any]:
    """Raises ArithmeticError rather than let a number through that is not finite."""
    best = finding.best
    residual = finding.residual
    model = finding.snippet.model
    milliseconds = (finding.gps_ns + 500_000) // 1_000_000
    channel = None
    if best.direction is None and finding.explained:
        kicks = len(model.kicked)
        row = (
            model.kicked[best.column] if best.column < kicks else trigger.rows[best.column - kicks]
        )
        channel = setup.channels[row]
    message = {
        "v": 1,
        "antenna": setup.name,
        "id": f"{setup.name}-{milliseconds // 1000}.{milliseconds % 1000:03d}",
        "seq": 0,
        "gps_ns": finding.gps_ns,
        "utc": utc_text(finding.gps_ns),
        "time_error_s": _time_error_s(finding),
        "kind": finding.kind,
        "cause": best.cause if finding.explained else "unmodelled",
        "channel": channel,
        "snr": math.sqrt(best.power),
        "ranking_snr": finding.rank,
        "far_hz": significance.far_hz,
        "far_gaussian_hz": min(significance.gaussian_hz, significance.far_hz),
        "far_extrapolated": significance.extrapolated,
        **_direction(setup, finding),
        "site": msgspec.structs.asdict(setup.site),
        "theory": setup.settings.theory,
        **_signal(trigger, finding),
        "evidence": {
            h.cause: {"snr": math.sqrt(h.power), "log_odds": h.log_evidence - best.log_evidence}
            for h in finding.hypotheses
        },
        "fit": {
            "chi2": residual.chi2,
            "dof": residual.dof,
            "misfit": residual.excess(0) / (best.power + residual.excess(0)),
        },
        "snr_series": _snr_series(finding),
        "flags": ["calibration_stale"] * stale + list(trigger.flags),
        "simulated": trigger.simulated,
        "replayed": False,
    }
    if not _finite(message):
        raise ArithmeticError("a number in the candidate is not finite")
    return message


def _finite(value: object) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    if isinstance(value, dict):
        return all(map(_finite, value.values()))
    if isinstance(value, list) and value:
        return (
            math.isfinite(sum(value)) if isinstance(value[0], float) else all(map(_finite, value))
        )
    return True


def _time_error_s(finding: Finding) -> float:
    if finding.best.direction is None:
        return 1 / (2 * math.pi * finding.snippet.spectra.spread_hz * math.sqrt(finding.best.power))
    # However loud the signal, its time is defined only as well as the template resembles it.
    joint = finding.joint
    return math.hypot(
        joint.time_error_s * finding.error_scale / joint.widening,
        0.02 * joint.waveform.template.tau_s,
    )


def _direction(setup: Setup, finding: Finding) -> dict[str, Any]:
    fit = finding.best.direction
    axis = finding.joint.axis
    beta, gamma = angles_of(axis)
    ra_deg, dec_deg = ra_dec_deg(lab_to_icrs(setup.site, finding.gps_ns) @ axis)
    fields: dict[str, Any] = {
        "beta_deg": math.degrees(beta),
        "gamma_deg": math.degrees(gamma),
        "ra_deg": ra_deg,
        "dec_deg": dec_deg,
    }
    fields |= {"error90_deg": 90.0, "error_scale": finding.error_scale}
    if fit is None or not finding.explained:
        return fields
    if finding.source == "scalar_tensor":
        # A wave that moves the sphere along one line could have come from anywhere in the plane
        # across it.
        (_, narrow, wide), directions = np.linalg.eigh(fit.covariance)
        if wide > max(_RIDGE_RADIANS**2, 16 * narrow):
            return fields | {"plane_normal": above_horizon(directions[:, 1]).tolist()}
    return fields | {"error90_deg": math.degrees(fit.error_radius(0.9, finding.error_scale))}


def _signal(trigger: Trigger, finding: Finding) -> dict[str, Any]:
    """The waveform and its amplitudes, in strain."""
    joint = finding.joint
    model = finding.snippet.model
    waveform = joint.waveform
    template = joint.waveform.template
    size = model.strain_unit * trigger.detection.noise_rms * math.sqrt(2 * model.size)
    size /= model.baseband.rate_hz * template.area_s
    modes = waveform.amplitudes * cmath.exp(
        2j * math.pi * model.baseband.centre_hz * template.time_s
    )
    covariance = 2 * size**2 * waveform.inverse
    polarizations = [abs(amplitude) * size for amplitude in joint.amplitudes.tolist()]
    strain = math.hypot(*polarizations[:2])
    fields: dict[str, Any] = {
        "shape": "burst" if template.tau_s < 2 * model.bank.shortest_s else template.shape,
        "frequency_hz": template.offset_hz + model.baseband.centre_hz,
        "duration_s": template.tau_s,
        "strain": strain,
        "strain_error": math.hypot(*polarizations)
        * finding.error_scale
        / math.sqrt(max(joint.power, 1)),
        "hrss": strain * math.sqrt(template.energy_s / 2),
    }
    if len(modes) == 6:
        fields["scalar_strain"] = math.hypot(*polarizations[2:])
    if finding.kind == "wave":
        plus_axis, ellipticity = polarization_ellipse(
            joint.amplitudes[0], joint.amplitudes[1], joint.axis
        )
        fields["polarization"] = {
            "plus_axis": plus_axis.tolist(),
            "ellipticity": float(ellipticity),
        }
    eigen = solve(
        (modes * cmath.exp(-0.5j * cmath.phase(modes @ modes))).real * size, finding.source
    )
    fields["eigen"] = {key: getattr(eigen, key).tolist() for key in _EIGEN_KEYS}
    fields["modes"] = {
        "re": (modes.real * size).tolist(),
        "im": (modes.imag * size).tolist(),
        "covariance_re": covariance.real.tolist(),
        "covariance_im": covariance.imag.tolist(),
    }
    return fields


def _snr_series(finding: Finding) -> dict[str, Any]:
    snippet = finding.snippet
    waveform = finding.joint.waveform
    columns = finding.joint.patterns
    half = min(_SERIES_HALF, snippet.spectra.size // 4)
    after = (
        int((snippet.duration_s - finding.best.time_s) * snippet.rate_hz) - snippet.model.look // 2
    )
    lags = np.arange(-half, max(0, min(half, after)) + 1)
    if finding.best.direction is None:
        snr = np.abs(
            snippet.series(np.vecdot(local_signal(snippet, finding.best)[0], snippet.data))[lags]
        )
    else:
        z = snippet.series(waveform.spectrum.conj()[:, None] * (snippet.matched @ columns))[lags]
        snr = np.sqrt(
            np.abs(np.vecdot(z, z @ np.linalg.inv(columns.T @ waveform.information @ columns).T))
        )
    return {
        "start_s": -half / snippet.rate_hz,
        "step_s": 1 / snippet.rate_hz,
        "snr": snr.round(2).tolist(),
    }
