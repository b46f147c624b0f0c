"""A straight line of time through scattered stamps: a Kalman filter of its offset and its rate."""

import math

from pipeline.physics.gpstime import NS

OUTLIER_SIGMAS = 5.0
"""Gaussian scatter passes this once in two million stamps, and then only delays a frame."""
MOST_SCATTER = 10.0
"""Times the configured scatter: how far the measured one is believed."""

_CRYSTAL = 100e-6  # the prior standard deviation of the rate: an ordinary crystal's tolerance
# The rate may walk at random by 1e-6 in 100 s, as a crystal's does in a draught. With 64 stamps a
# second that scatter by 0.3 ms, the fit then remembers about 20 s.
_WANDER_PER_S = 1e-6**2 / 100
_SCATTER_STAMPS = 64  # over which the scatter is measured
_BIAS_STAMPS = 16  # over which a step too small to make outliers is sought


class StampFit:
    """It stands at the start of the next frame. Times within it are in seconds from `_base_ns`."""

    def __init__(self, stamp_error_s: float) -> None:
        self._configured = stamp_error_s**2
        self._measured = self._configured
        self._base_ns = 0
        self._time_s = 0.0
        self.drift = 0.0
        """A sample lasts 1 + `drift` times its nominal time."""
        self._time_variance = 0.0
        self._covariance = 0.0
        self._drift_variance = _CRYSTAL**2
        self._bias_s = 0.0

    @property
    def gps_ns(self) -> int:
        return self._base_ns + round(self._time_s * NS)

    @property
    def error_s(self) -> float:
        """One standard deviation of `gps_ns`."""
        return math.sqrt(self._time_variance)

    @property
    def _stamp_variance(self) -> float:
        return max(self._configured, min(self._measured, MOST_SCATTER**2 * self._configured))

    def late_s(self, gps_ns: int, after_s: float = 0.0) -> float:
        """How late this stamp is for a frame that begins `after_s` nominal seconds on."""
        return (gps_ns - self._base_ns) / NS - self._time_s - after_s * (1 + self.drift)

    def tolerance_s(self, after_s: float = 0.0) -> float:
        """For `late_s`."""
        variance = self._stamp_variance + self._time_variance + after_s**2 * self._drift_variance
        return OUTLIER_SIGMAS * math.sqrt(variance)

    def restart(self, gps_ns: int, span_s: float) -> None:
        """After a break the rate is what it was, and `span_s` of stamps give the time roughly."""
        self._base_ns = gps_ns
        self._time_s = 0.0
        self._time_variance = OUTLIER_SIGMAS**2 * self._stamp_variance
        self._time_variance += self._drift_variance * span_s**2
        self._covariance = 0.0
        self._bias_s = 0.0

    def forget_rate(self) -> None:
        self._drift_variance = max(self._drift_variance, _CRYSTAL**2)

    def take(self, gps_ns: int) -> None:
        """The next frame's stamp. An outlier only adds to the measured scatter."""
        late_s = self.late_s(gps_ns)
        tolerance_s = self.tolerance_s()
        own_share = self._stamp_variance / (self._stamp_variance + self._time_variance)
        scatter = own_share * min(abs(late_s), tolerance_s) ** 2
        self._measured += (scatter - self._measured) / _SCATTER_STAMPS
        if abs(late_s) > tolerance_s:
            return
        self._watch_bias(late_s * math.sqrt(own_share))
        total = self._time_variance + self._stamp_variance
        time_gain = self._time_variance / total
        drift_gain = self._covariance / total
        self._time_s += time_gain * late_s
        self.drift += drift_gain * late_s
        self._drift_variance -= drift_gain * self._covariance
        self._covariance *= 1 - time_gain
        self._time_variance *= 1 - time_gain

    def advance(self, nominal_s: float) -> None:
        """Past a frame of this nominal length."""
        self._time_s += nominal_s * (1 + self.drift)
        whole_s = int(self._time_s)  # moved to the integer part, so that no precision is lost
        self._base_ns += whole_s * NS
        self._time_s -= whole_s
        wander = _WANDER_PER_S * nominal_s
        self._time_variance += 2 * nominal_s * self._covariance
        self._time_variance += nominal_s**2 * (self._drift_variance + wander / 3)
        self._covariance += nominal_s * (self._drift_variance + wander / 2)
        self._drift_variance += wander

    def _watch_bias(self, late_s: float) -> None:
        """Opens the fit up when stamps keep to one side, as when the host's clock is slewed."""
        self._bias_s += (late_s - self._bias_s) / _BIAS_STAMPS
        chance_variance = self._stamp_variance / (2 * _BIAS_STAMPS - 1)
        if self._bias_s**2 > OUTLIER_SIGMAS**2 * chance_variance:
            self._time_variance += self._bias_s**2
            self._bias_s = 0.0
            self.forget_rate()
