"""How much an event is like each family of disturbances, against a wave.

Each hypothesis is a family. Three more stand for what no hypothesis describes. They never name an
event, because a wave can be a member of each:

    linear       any real pattern of the modes, with any template: a creak that takes its time
    coherent     any complex pattern of the modes, with any template
    incoherent   the best fit, with much more that no one waveform or direction accounts for

A family with a fitted template is split into short and long, since an antenna may make only one.
"""

import math

from pipeline.search.localize.event import Profile
from pipeline.search.localize.finding import Finding
from pipeline.search.localize.hypotheses.base import OccamFactor, Support
from pipeline.search.localize.hypotheses.creak import REAL_PATTERNS, real_pattern_snr2
from pipeline.search.localize.hypotheses.sky import OCCAM
from pipeline.search.localize.snippet import Residual

UNMODELLED = ("linear_long", "coherent", "coherent_long", "incoherent", "incoherent_long")
FAMILIES = (
    *("creak", "kick", "spike", "step", "dropout", "slip", "gain_change"),
    *("blow", "blow_long", "channel_glitch", "channel_glitch_long"),
    *UNMODELLED,
)

# No template or calibration is exact. Errors of 3% in amplitude act as more noise, with this share
# of the squared SNR, so that a loud creak cannot pass for an elliptical wave on their account.
_MODEL_ERROR = 1e-3
# An event is named a wave if it fits one as well as a poor calibration would allow. No other
# family may then claim it by more than this, and what nothing explains is incoherent by as much.
_DECISIVE = 5.0
# The shares of its squared SNR that an incoherent event leaves unexplained, all equally likely.
_INCOHERENT_SHARES = (0.1, 0.3, 1.0)


def profile_of(finding: Finding) -> Profile:
    best = finding.best
    noise_variance = 1 + _MODEL_ERROR * best.snr2
    evidence = {
        _family(each.cause, each.is_long): each.support.log_evidence(noise_variance)
        for each in finding.hypotheses
    }
    long = finding.wave.is_long
    wave = evidence.pop(_family("wave", long))

    free, penalty = finding.inquiry.free_fit
    coherent = Support(free.snr2, OccamFactor.of_complex_patterns(len(free.z)), penalty)
    evidence[_family("coherent", long)] = coherent.log_evidence(noise_variance)

    snr2 = float(real_pattern_snr2(free.z[:5], free.information[:5, :5]))
    linear = Support(snr2, REAL_PATTERNS, penalty).log_evidence(noise_variance)
    if long:
        evidence["linear_long"] = linear
    else:
        evidence["creak"] = max(evidence.get("creak", linear), linear)

    excess = _excess_evidence(finding.residual, best.snr2) if finding.explained else _DECISIVE
    incoherent = best.support.log_evidence(noise_variance) + min(excess, _DECISIVE)
    evidence[_family("incoherent", long)] = incoherent

    most = _DECISIVE if finding.kind == "wave" else math.inf
    return Profile(
        snr=math.sqrt(best.snr2),
        wave_snr=math.sqrt(max(finding.wave.ranking_snr2, 0)),
        log_ratios={family: min(each - wave, most) for family, each in evidence.items()},
        witnessed=any(flag.startswith("auxiliary:") for flag in finding.inquiry.trigger.flags),
    )


def typical_wave(snr: float) -> Profile:
    """The profile of an elliptically polarized burst, which is like no named disturbance."""
    noise_variance = 1 + _MODEL_ERROR * snr**2
    wave = Support(snr**2, OCCAM["wave"])
    patterns = OccamFactor.of_complex_patterns(5)
    # Each further parameter takes up one unit of the noise's squared SNR.
    coherent = Support(snr**2 + patterns.dimensions - wave.occam.dimensions, patterns)
    log_ratio = coherent.log_evidence(noise_variance) - wave.log_evidence(noise_variance)
    return Profile(snr, snr, {"coherent": log_ratio})


def _family(name: str, long: bool) -> str:
    return f"{name}_long" if long else name


def _excess_evidence(residual: Residual, snr2: float) -> float:
    """The log Bayes factor for more in the residual than noise and the model's errors."""

    def log_likelihood(share: float) -> float:
        variance = 1 + share * snr2 / residual.dof
        return -(residual.dof * math.log(variance) + residual.chi2 / variance) / 2

    logs = [log_likelihood(share) for share in _INCOHERENT_SHARES]
    top = max(logs)
    mean = top + math.log(sum(math.exp(each - top) for each in logs) / len(logs))
    return mean - log_likelihood(_MODEL_ERROR)
