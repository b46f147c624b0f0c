"""The simulated readout: each channel's gain, phase and delay, cross-talk, and lock-in amplifiers.

A constant phase has no causal filter, so a sample depends on the antenna's outputs up to `reach`
steps after it as well as before it.
"""

import math
from fractions import Fraction

import numpy as np

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.physics.arrays import Array, Complexes, Reals
from pipeline.physics.gpstime import NS
from pipeline.simulate.channel_faults import GainChange
from pipeline.simulate.circumstances import Circumstances
from pipeline.simulate.motion import STRIDE
from pipeline.simulate.sampler import WIDEST_ROLL_OFF, roll_off_hz, smooth_step

# The filter's ringing is down to 1e-7 after this many periods of its narrowest transition.
_RINGING_PERIODS = 16
MAX_REACH = 1 << 19
"""In steps. Blocks are four times as long, which is 16 MiB for each channel."""


class Electronics:
    """Turns the antenna's outputs, given in blocks, into samples at the true rate `rate_hz`.

    The common delay is not applied here: it moves the events.
    """

    def __init__(
        self, config: Config, circumstances: Circumstances, rate_hz: float, start_gps_ns: int
    ) -> None:
        self._readout = config.readout
        self._channels = len(config.input.channels)
        self._reference_hz = config.input.heterodyne_hz
        self._start_cycles = float(Fraction(self._reference_hz or 0) * start_gps_ns / NS % 1)
        self._changes = [(c, circumstances.rows(c)) for c in circumstances.of(GainChange)]
        self._responses: dict[int, tuple[Complexes, Reals]] = {}
        centre_hz = self._reference_hz or 0.0
        self.range_hz = (max(0.0, centre_hz - rate_hz / 2), centre_hz + rate_hz / 2)
        """The true frequencies that the samples can hold."""
        self.steps = 1
        """Of the antenna's outputs for each sample: more than one behind lock-in amplifiers."""
        if self._reference_hz:
            least_hz = 2 * self.range_hz[1] / (1 - WIDEST_ROLL_OFF)
            self.steps = 1 << math.ceil(math.log2(least_hz / rate_hz))
        self.step_rate_hz = rate_hz * self.steps
        low_hz, high_hz = config.search.band_hz
        self._lower_width_hz = roll_off_hz(low_hz - self.range_hz[0], rate_hz / 2)
        self._upper_width_hz = roll_off_hz(self.range_hz[1] - high_hz, rate_hz / 2)
        self._turning = any(change.phase_deg for change, _ in self._changes)
        self.reach = self._reach()
        """Half the filter's length in steps: a whole number of strides and of samples."""

    def _reach(self) -> int:
        readout = self._readout
        if not (any(readout.phase_deg + readout.delay_s) or self._turning or self._reference_hz):
            return 0
        reach_s = _RINGING_PERIODS / min(self._lower_width_hz, self._upper_width_hz)
        reach_s += max(map(abs, readout.delay_s), default=0.0)
        unit = max(STRIDE, self.steps)
        reach = unit * math.ceil(reach_s * self.step_rate_hz / unit)
        if reach > MAX_REACH:
            raise InputError(
                "input.sample_rate_hz: the readout's filter would be too long to simulate; leave"
                " more room on each side of search.band_hz"
            )
        return reach

    def __call__(self, outputs: Reals, time_s: Reals) -> Array:
        """The samples at `time_s`, shape (channels, samples), in counts.

        `outputs` has shape (channels, steps), and `reach` more steps at each end.
        """
        samples = self._filtered(outputs) if self.reach else outputs.copy()
        for change, rows in self._changes:
            if change.touches(time_s):
                gain = change.gain(time_s)
                samples[rows] *= gain if np.iscomplexobj(samples) else gain.real
        if self._reference_hz:
            cycles = (self._reference_hz * time_s + self._start_cycles) % 1
            samples = samples * np.exp(-2j * np.pi * cycles)
        else:
            samples = np.ascontiguousarray(samples.real)
        return np.array(self._readout.crosstalk) @ samples if self._readout.crosstalk else samples

    def _filtered(self, outputs: Reals) -> Array:
        """With each channel's phase and delay; as an analytic signal if phases are to change."""
        length = _fast_length(outputs.shape[1])
        response, passed = self._response(length)
        spectrum = np.fft.rfft(outputs, length) * response
        kept = slice(self.reach, outputs.shape[1] - self.reach, self.steps)
        if self._reference_hz:
            return np.fft.ifft(2 * passed * spectrum, length)[:, kept]
        in_phase = np.fft.irfft(spectrum, length)[:, kept]
        if not self._turning:
            return in_phase
        return in_phase + 1j * np.fft.irfft(-1j * passed * spectrum, length)[:, kept]

    def _response(self, length: int) -> tuple[Complexes, Reals]:
        """At a real FFT's frequencies: each channel's own response, and a taper over `range_hz`.

        A real filter must have a real response at zero and at the Nyquist frequency. Outside the
        band the phase is therefore eased back to that of a delay by whole steps.
        """
        if length not in self._responses:
            frequency_hz = np.fft.rfftfreq(length, 1 / self.step_rate_hz)
            passed = smooth_step((frequency_hz - self.range_hz[0]) / self._lower_width_hz)
            passed *= smooth_step((self.range_hz[1] - frequency_hz) / self._upper_width_hz)
            phase_deg = np.array(self._readout.phase_deg or np.zeros(self._channels))
            phase = np.radians((phase_deg + 180) % 360 - 180)
            delay_s = np.array(self._readout.delay_s or np.zeros(self._channels))
            whole_s = np.rint(delay_s * self.step_rate_hz) / self.step_rate_hz
            eased = phase[:, None] - 2 * np.pi * np.outer(delay_s - whole_s, frequency_hz)
            angle = passed * eased - 2 * np.pi * np.outer(whole_s, frequency_hz)
            self._responses[length] = np.exp(1j * angle), passed
        return self._responses[length]


def _fast_length(least: int) -> int:
    """The first of 4, 5, 6 or 8 times a power of two that is at least this."""
    unit = 1 << (least.bit_length() - 3)
    return next(factor * unit for factor in (4, 5, 6, 8) if factor * unit >= least)
