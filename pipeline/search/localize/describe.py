"""A finding in the fields of a candidate, as docs/messages.md describes them."""

import cmath
import math

import msgspec
import numpy as np

from pipeline.events.candidate import (
    Candidate,
    EigenSolution,
    Evidence,
    GoodnessOfFit,
    Location,
    ModeAmplitudes,
    Polarization,
    SnrSeries,
)
from pipeline.physics.arrays import Complexes
from pipeline.physics.burst import polarization_ellipse
from pipeline.physics.gpstime import utc_text
from pipeline.physics.inverse import solve_one
from pipeline.physics.likelihood import SourceModel
from pipeline.physics.quadrupole import angles_of
from pipeline.physics.sky import lab_to_icrs, ra_dec_deg
from pipeline.search.localize.finding import Finding
from pipeline.search.localize.hypotheses.base import Description
from pipeline.search.localize.waveform import is_resolved
from pipeline.search.provenance import software

_DECODER = msgspec.json.Decoder(Candidate)
_SERIES_HALF = 32
# The radius that holds 90% of a circular normal distribution, in its standard deviations.
_RADIUS90_SIGMAS = math.sqrt(-2 * math.log(0.1))


def describe(finding: Finding, calibration_stale: bool) -> Candidate:
    """Raises ArithmeticError rather than let a number through that is not finite."""
    setup = finding.inquiry.setup
    trigger = finding.inquiry.trigger
    best = finding.best
    site = trigger.calibration.config.antenna.site
    axis = finding.sky.joint.axis
    beta, gamma = angles_of(axis)
    ra_deg, dec_deg = ra_dec_deg(lab_to_icrs(site, finding.gps_ns) @ axis)
    own = best.describe(finding.error_scale)
    if not finding.explained:
        own = Description(own.time_error_s)
    calibration_error_deg = trigger.calibration.direction_error_deg
    error90_deg = math.hypot(own.error90_deg, _RADIUS90_SIGMAS * calibration_error_deg)
    flags = ["calibration_stale"] if calibration_stale else []
    candidate = Candidate(
        antenna=setup.name,
        id=_identifier(setup.name, finding.gps_ns),
        gps_ns=finding.gps_ns,
        utc=utc_text(finding.gps_ns),
        time_error_s=math.hypot(own.time_error_s, trigger.clock_error_s),
        kind=finding.kind,
        cause=best.cause if finding.explained else "unmodelled",
        channel=own.channel,
        snr=math.sqrt(best.snr2),
        ranking_snr=finding.ranking_snr,
        far_hz=0.0,
        beta_deg=math.degrees(beta),
        gamma_deg=math.degrees(gamma),
        ra_deg=ra_deg,
        dec_deg=dec_deg,
        error90_deg=min(error90_deg, 90.0),
        error_scale=finding.error_scale,
        calibration_error_deg=calibration_error_deg,
        plane_normal=own.plane_normal,
        site=Location(*msgspec.structs.astuple(site)),
        theory=setup.settings.theory,
        evidence=_evidence(finding),
        fit=_goodness_of_fit(finding),
        snr_series=_snr_series(finding),
        calibration=trigger.calibration.name,
        software=software(),
        flags=[*flags, *trigger.flags],
        simulated=trigger.simulated,
        replayed=False,
    )
    _add_waveform(candidate, finding)
    if not _is_finite(candidate):
        raise ArithmeticError("a number in the candidate is not finite")
    return candidate


def _identifier(antenna: str, gps_ns: int) -> str:
    seconds, milliseconds = divmod((gps_ns + 500_000) // 1_000_000, 1000)
    return f"{antenna}-{seconds}.{milliseconds:03d}"


def _evidence(finding: Finding) -> dict[str, Evidence]:
    best = finding.best.log_odds
    return {
        each.cause: Evidence(math.sqrt(each.snr2), each.log_odds - best)
        for each in finding.hypotheses
    }


def _goodness_of_fit(finding: Finding) -> GoodnessOfFit:
    residual = finding.residual
    unexplained = residual.excess(sigmas=0)
    misfit = unexplained / (finding.best.snr2 + unexplained)
    return GoodnessOfFit(residual.chi2, residual.dof, misfit)


def _snr_series(finding: Finding) -> SnrSeries:
    snippet = finding.inquiry.snippet
    before = min(_SERIES_HALF, snippet.band.size // 4)
    at_hand = int((snippet.duration_s - finding.best.time_s) * snippet.rate_hz)
    after = max(0, min(before, at_hand - snippet.model.filter_delay // 2))
    snr = finding.best.snr_series(np.arange(-before, after + 1))
    return SnrSeries(-before / snippet.rate_hz, 1 / snippet.rate_hz, snr.round(2).tolist())


def _add_waveform(candidate: Candidate, finding: Finding) -> None:
    """The template and its amplitudes, in strain."""
    snippet = finding.inquiry.snippet
    model = snippet.model
    joint = finding.sky.joint
    template = joint.waveform.template
    # An envelope of unit height is, in the baseband, an impulse of half its area in samples.
    impulse = model.baseband.rate_hz * template.area_s / 2
    strain_per_unit = model.strain_unit * snippet.counts_per_unit / impulse

    resolved = is_resolved(finding.inquiry.modes, template)
    candidate.shape = template.shape if resolved else "burst"
    candidate.frequency_hz = template.offset_hz + model.baseband.centre_hz
    candidate.duration_s = template.tau_s

    polarizations = [abs(amplitude) * strain_per_unit for amplitude in joint.amplitudes.tolist()]
    candidate.strain = math.hypot(*polarizations[:2])
    is_glitch = finding.sky is not finding.best
    error_share = joint.amplitude_error_share if is_glitch else finding.sky.errors.strain_share
    candidate.strain_error = math.hypot(*polarizations) * error_share * finding.error_scale
    candidate.hrss = candidate.strain * math.sqrt(template.energy_s / 2)
    if model.modes == 6:
        candidate.scalar_strain = math.hypot(*polarizations[2:])
    if finding.kind == "wave":
        plus, cross = joint.amplitudes[:2]
        plus_axis, ellipticity = polarization_ellipse(plus, cross, joint.axis)
        candidate.polarization = Polarization(plus_axis.tolist(), float(ellipticity))

    carrier = cmath.exp(2j * math.pi * model.baseband.centre_hz * template.time_s)
    modes = joint.waveform.amplitudes * carrier
    covariance = 2 * strain_per_unit**2 * joint.waveform.inverse
    candidate.eigen = _eigen_solution(modes, strain_per_unit, finding.sky.source)
    candidate.modes = ModeAmplitudes(
        re=(modes.real * strain_per_unit).tolist(),
        im=(modes.imag * strain_per_unit).tolist(),
        covariance_re=covariance.real.tolist(),
        covariance_im=covariance.imag.tolist(),
    )


def _eigen_solution(modes: Complexes, strain_per_unit: float, source: SourceModel) -> EigenSolution:
    loudest_phase = cmath.phase(modes @ modes) / 2
    quadrature = (modes * cmath.exp(-1j * loudest_phase)).real
    return EigenSolution(*solve_one(quadrature * strain_per_unit, source))


def _is_finite(candidate: Candidate) -> bool:
    """JSON has no NaN and no infinity, so a candidate that holds one comes back changed."""
    try:
        return _DECODER.decode(msgspec.json.encode(candidate)) == candidate
    except msgspec.ValidationError:
        return False
