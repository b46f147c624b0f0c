"""Injections as signals: a few real waveforms, each entering the antenna with its own pattern."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.physics import sky
from pipeline.physics.arrays import Complexes, Reals
from pipeline.physics.gpstime import NS
from pipeline.physics.quadrupole import angles_of, harmonics, mode_amplitudes, wave_frame
from pipeline.simulate.circumstances import row_of
from pipeline.simulate.injection import MAX_DURATION_S, Injection, Truth

Port: TypeAlias = Literal["strain", "force", "readout"]
"""Where a signal enters: as strain in g1..g5, as force on modes and transducers, or in channels."""

MAX_WAVEFORM_S = 4 * MAX_DURATION_S
_TENSORS = np.array(
    [np.diag([1.0, -1, 0]), [[0, 1, 0], [1, 0, 0], [0, 0, 0]], np.diag([1.0, 1, 0])]
)
_TILT = 1e-5  # radians, for the derivatives of a pattern
_STEP_DECAY_S = 0.1
# An exponential and a Gaussian envelope are down to 1e-7 after this many of their time constants.
_DECAY_TIMES = 16
_GAUSSIAN_TIMES = 4


class Waveforms(NamedTuple):
    spectra: Callable[[Reals], Complexes]
    """Fourier transforms about the event's time, shape (frequencies, waveforms)."""
    before_s: float = 0.0
    after_s: float = 0.0


_INSTANT = Waveforms(lambda frequency_hz: np.ones((len(frequency_hz), 1), complex))


@dataclass
class Signal:
    port: Port
    waveforms: Waveforms
    amplitudes: Reals
    """Shape (waveforms, polarizations)."""
    patterns: Reals
    """Shape (polarizations, inputs of the port)."""
    slopes: Reals | None = None
    """The derivatives of `patterns` for two perpendicular turns of the direction, per radian."""


def build_signal(
    injection: Injection, config: Config, start_gps_ns: int, rng: np.random.Generator
) -> tuple[Signal, Truth]:
    """At unit strain or impulse. The truth lacks what depends on the noise."""
    gps_ns = start_gps_ns + round(injection.time_s * NS)
    if injection.cause == "wave":
        return _wave(injection, config, gps_ns, rng)
    if injection.cause in ("blow", "creak"):
        return _in_sphere(injection, config, gps_ns, rng)
    return _in_channels(injection, config, gps_ns, rng)


def _in_sphere(
    injection: Injection, config: Config, gps_ns: int, rng: np.random.Generator
) -> tuple[Signal, Truth]:
    """An instantaneous force on the five modes: a radial blow's, or a creak's of any pattern."""
    count = len(config.input.channels)
    sphere = config.sphere
    port: Port = "force" if sphere else "readout"
    to_inputs = np.eye(5, 5 + count if sphere else count)
    if injection.cause == "creak":
        pattern = np.array(injection.pattern or rng.standard_normal(5), dtype=float)
        patterns = pattern[None] / np.linalg.norm(pattern) @ to_inputs
        return Signal(port, _INSTANT, np.eye(1), patterns), Truth(gps_ns, "glitch", "creak")
    truth = Truth(gps_ns, "impulse", "blow")
    frame = wave_frame(_axis(injection, rng))
    _locate(truth, frame[:, 2], config)
    coupling = (sphere.alpha if sphere else 1.0) * to_inputs
    patterns, slopes = _with_slopes(lambda turned: harmonics(turned[None, :, 2]) @ coupling, frame)
    return Signal(port, _INSTANT, np.eye(1), patterns, slopes), truth


def _in_channels(
    injection: Injection, config: Config, gps_ns: int, rng: np.random.Generator
) -> tuple[Signal, Truth]:
    """A disturbance of one transducer or readout, or junk in all of them."""
    count = len(config.input.channels)
    truth = Truth(gps_ns, "glitch", injection.cause)
    mechanical = config.sphere is not None and injection.cause in ("kick", "junk")
    port: Port = "force" if mechanical else "readout"
    patterns = np.eye(count, 5 + count, 5) if mechanical else np.eye(count)
    if injection.cause == "junk":
        truth.duration_s = injection.duration_s or 0.01
        crackle = _crackle(count, truth.duration_s, config, rng)
        return Signal(port, crackle, np.eye(count), patterns), truth
    if injection.cause == "kick" and not mechanical:
        raise InputError('cause: mode channels have no transducer to kick; use "spike"')
    if injection.channel is None:
        row = int(rng.integers(count))
    else:
        row = row_of(injection.channel, config.input.channels)
    truth.channel = config.input.channels[row]
    waveforms = _INSTANT
    amplitudes: Reals = np.eye(1)
    if injection.cause == "step":
        truth.duration_s = injection.duration_s or _STEP_DECAY_S
        waveforms = _step(truth.duration_s)
    elif injection.cause == "glitch" and injection.waveform is not None:
        waveforms, amplitudes = _sampled(injection, config)
        truth.shape = "waveform"
    elif injection.cause == "glitch":
        waveforms = _template(injection, config, truth)
        phase = np.radians(injection.phase_deg)
        amplitudes = np.array([[np.cos(phase)], [-np.sin(phase)]])
    return Signal(port, waveforms, amplitudes, patterns[row : row + 1]), truth


def _step(decay_s: float) -> Waveforms:
    """A jump that dies away, as it does behind a coupling capacitor or a flux-locked loop."""

    def spectra(at_hz: Reals) -> Complexes:
        return np.asarray(1 / (1 / decay_s + 2j * np.pi * at_hz[:, None]))

    return Waveforms(spectra, 0.0, _DECAY_TIMES * decay_s)


def _axis(injection: Injection, rng: np.random.Generator) -> Reals:
    axis = (
        rng.standard_normal(3)
        if injection.axis is None
        else np.asarray(injection.axis, dtype=float)
    )
    return np.asarray(axis / np.linalg.norm(axis))


def _locate(truth: Truth, axis: Reals, config: Config) -> None:
    truth.axis = tuple(axis.tolist())
    truth.beta_deg, truth.gamma_deg = np.degrees(angles_of(axis)).tolist()
    truth.ra_deg, truth.dec_deg = sky.ra_dec_deg(
        sky.lab_to_icrs(config.antenna.site, truth.gps_ns) @ axis
    )


def _turn(angle: float, about: int) -> Reals:
    rotation = np.eye(3)
    i, j = ((about + 1) % 3, (about + 2) % 3)
    rotation[i, i] = rotation[j, j] = np.cos(angle)
    rotation[i, j] = -np.sin(angle)
    rotation[j, i] = np.sin(angle)
    return rotation


def _with_slopes(patterns: Callable[[Reals], Reals], frame: Reals) -> tuple[Reals, Reals]:
    ends = [
        patterns(frame @ _turn(_TILT, about)) - patterns(frame @ _turn(-_TILT, about))
        for about in (0, 1)
    ]
    return patterns(frame), np.array(ends) / (2 * _TILT)


def _wave(
    injection: Injection, config: Config, gps_ns: int, rng: np.random.Generator
) -> tuple[Signal, Truth]:
    site = config.antenna.site
    to_lab = sky.lab_to_icrs(site, gps_ns).T
    from_sky = injection.ra_deg is not None
    if injection.ra_deg is not None and injection.dec_deg is not None:
        frame = to_lab @ wave_frame(sky.sky_vector(injection.ra_deg, injection.dec_deg))
    else:
        frame = wave_frame(_axis(injection, rng))
    frame = frame @ _turn(np.radians(injection.polarization_deg), 2)
    lead_ns = round(
        sky.position_m(site) @ sky.lab_to_earth(site) @ frame[:, 2] / sky.SPEED_OF_LIGHT_M_S * NS
    )
    truth = Truth(
        gps_ns - lead_ns * from_sky, "wave", "wave", plus_axis=tuple(frame[:, 0].tolist())
    )
    truth.geocentre_gps_ns = truth.gps_ns + lead_ns
    _locate(truth, frame[:, 2], config)
    if injection.waveform is None:
        waveforms = _template(injection, config, truth)
        amplitudes = _polarized(injection, truth)
    else:
        waveforms, amplitudes = _sampled(injection, config)
        truth.shape = "waveform"
        truth.strain = 1.0
    modes = 5 if config.sphere else len(config.input.channels)
    tensors = _TENSORS[: amplitudes.shape[1]]
    patterns, slopes = _with_slopes(
        lambda turned: mode_amplitudes(turned @ tensors @ turned.T, modes), frame
    )
    return (
        Signal("strain" if config.sphere else "readout", waveforms, amplitudes, patterns, slopes),
        truth,
    )


def _template(injection: Injection, config: Config, truth: Truth) -> Waveforms:
    low, high = config.search.band_hz
    frequency_hz = injection.frequency_hz or (low + high) / 2
    tau = injection.duration_s or (
        min(2e-4, 0.1 / (high - low)) if injection.shape == "burst" else 0.01
    )
    ringdown = injection.shape == "ringdown"

    def spectra(at_hz: Reals) -> Complexes:
        """Of the envelope times the cosine, and times the sine."""
        offsets = np.pi * tau * np.array([at_hz - frequency_hz, at_hz + frequency_hz])
        upper, lower = (
            tau / (1 + 2j * offsets) if ringdown else np.sqrt(np.pi) * tau * np.exp(-(offsets**2))
        )
        return np.column_stack([(upper + lower) / 2, (upper - lower) / 2j])

    truth.shape = injection.shape
    truth.frequency_hz = frequency_hz
    truth.duration_s = tau
    if ringdown:
        return Waveforms(spectra, 0.0, _DECAY_TIMES * tau)
    return Waveforms(spectra, _GAUSSIAN_TIMES * tau, _GAUSSIAN_TIMES * tau)


def _polarized(injection: Injection, truth: Truth) -> Reals:
    """The amplitudes of a template's cosine and sine, shape (2, polarizations), at unit strain."""
    scalar, tensor = np.sqrt([injection.scalar_fraction, 1 - injection.scalar_fraction]).tolist()
    plus = tensor / np.hypot(1, injection.ellipticity)
    phasors = np.array([plus, -1j * injection.ellipticity * plus, scalar])[: 3 if scalar else 2]
    phasors *= np.exp(1j * np.radians(injection.phase_deg))
    truth.strain = tensor
    truth.scalar_strain = scalar or None
    truth.ellipticity = injection.ellipticity
    return np.array([phasors.real, -phasors.imag])


def _sampled(injection: Injection, config: Config) -> tuple[Waveforms, Reals]:
    if config.input.heterodyne_hz and not injection.waveform_rate_hz:
        raise InputError("waveform_rate_hz: missing; with complex samples it has no default")
    rate_hz = injection.waveform_rate_hz or config.input.sample_rate_hz
    try:
        rows = np.array(injection.waveform, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        rows = np.empty(0)
    counts = (2, 3) if injection.cause == "wave" else (1,)
    if rows.ndim != 2 or len(rows) not in counts or not np.isfinite(rows).all() or not rows.any():
        wanted = "2 or 3 equal rows (h+, h×, breathing)" if injection.cause == "wave" else "one row"
        raise InputError(f"waveform: expected {wanted} of finite numbers, not all zero")
    if rows.shape[1] > MAX_WAVEFORM_S * rate_hz:
        raise InputError(f"waveform: longer than the limit of {MAX_WAVEFORM_S:g} s")
    size = np.linalg.norm(rows, axis=0)
    peak = int(size.argmax())
    rows = rows / size.max()

    def spectra(at_hz: Reals) -> Complexes:
        # A Fourier sum at any frequencies, in chunks that share one table of phases.
        chunk = 128
        phase = -2j * np.pi * at_hz[:, None] / rate_hz
        table = np.exp(phase * np.arange(chunk))
        total = np.zeros((len(at_hz), len(rows)), complex)
        for first in range(0, rows.shape[1], chunk):
            part = rows[:, first : first + chunk].T
            total += np.exp(phase * (first - peak)) * (table[:, : len(part)] @ part)
        total[at_hz > rate_hz / 2] = 0  # what lies there is only an image
        return np.asarray(total / rate_hz)

    return Waveforms(spectra, peak / rate_hz, (rows.shape[1] - peak) / rate_hz), np.eye(len(rows))


def _crackle(count: int, duration_s: float, config: Config, rng: np.random.Generator) -> Waveforms:
    """In each channel, its own few sine-Gaussians: no one waveform or direction explains them."""
    size = (count, 4)
    centres_hz = rng.uniform(*config.search.band_hz, size)
    times_s = rng.uniform(-duration_s, duration_s, size)
    phasors = rng.standard_normal(size) + 1j * rng.standard_normal(size)
    tau = duration_s / 4

    def spectra(at_hz: Reals) -> Complexes:
        f = at_hz[:, None, None]
        upper, lower = (np.exp(-((np.pi * tau * (f - sign * centres_hz)) ** 2)) for sign in (1, -1))
        return np.asarray(
            ((phasors * upper + phasors.conj() * lower) * np.exp(-2j * np.pi * f * times_s)).sum(
                axis=2
            )
        )

    return Waveforms(spectra, 2 * duration_s, 2 * duration_s)
