"""Injections as signals: a few real waveforms, each entering the antenna with its own pattern."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.physics import sky
from pipeline.physics.arrays import Array
from pipeline.physics.gpstime import NS
from pipeline.physics.quadrupole import angles_of, harmonics, mode_amplitudes, wave_frame
from pipeline.simulate.injection import MAX_DURATION_S, Injection, Truth

Port: TypeAlias = Literal["strain", "force", "readout"]
"""Where a signal enters: as strain in g1..g5, as a force on the modes and the transducers, or in
the channels.
"""

MAX_WAVEFORM_S = 4 * MAX_DURATION_S
_TENSORS = np.array(
    [np.diag([1.0, -1, 0]), [[0, 1, 0], [1, 0, 0], [0, 0, 0]], np.diag([1.0, 1, 0])]
)
_TILT = 1e-5  # radians, for the derivatives of a pattern


class Waveforms(NamedTuple):
    spectra: Callable[[Array], Array]
    """Fourier transforms about the event's time, shape (frequencies, waveforms)."""
    before_s: float = 0.0
    after_s: float = 0.0


@dataclass
class Signal:
    port: Port
    waveforms: Waveforms
    amplitudes: Array
    """Shape (waveforms, polarizations)."""
    patterns: Array
    """Shape (polarizations, inputs of the port)."""
    slopes: Array | None = None
    """The derivatives of `patterns` for two perpendicular turns of the direction, per radian."""


def build_signal(
    injection: Injection, config: Config, start_gps_ns: int, rng: np.random.Generator
) -> tuple[Signal, Truth]:
    """At unit strain or impulse. The truth lacks what depends on the noise."""
    gps_ns = start_gps_ns + round(injection.time_s * NS)
    if injection.cause == "wave":
        return _wave(injection, config, gps_ns, rng)
    count = len(config.input.channels)
    sphere = config.sphere
    instant = Waveforms(lambda frequency_hz: np.ones((len(frequency_hz), 1)))
    if injection.cause == "blow":
        truth = Truth(gps_ns, "impulse", "blow")
        frame = wave_frame(_axis(injection, rng))
        _locate(truth, frame[:, 2], config)
        coupling = (sphere.alpha if sphere else 1.0) * np.eye(5, 5 + count if sphere else count)
        patterns, slopes = _with_slopes(
            lambda turned: harmonics(turned[None, :, 2]) @ coupling, frame
        )
        return Signal("force" if sphere else "readout", instant, np.eye(1), patterns, slopes), truth
    truth = Truth(gps_ns, "glitch", injection.cause)
    mechanical = sphere is not None and injection.cause != "spike"
    port: Port = "force" if mechanical else "readout"
    patterns = np.eye(count, 5 + count, 5) if mechanical else np.eye(count)
    if injection.cause == "junk":
        truth.duration_s = injection.duration_s or 0.01
        return (
            Signal(port, _crackle(count, truth.duration_s, config, rng), np.eye(count), patterns),
            truth,
        )
    if injection.cause == "kick" and not mechanical:
        raise InputError('cause: mode channels have no transducer to kick; use "spike"')
    row = (
        int(rng.integers(count))
        if injection.channel is None
        else row_of(injection.channel, config.input.channels)
    )
    truth.channel = config.input.channels[row]
    return Signal(port, instant, np.eye(1), patterns[row : row + 1]), truth


def row_of(channel: str, channels: tuple[str, ...]) -> int:
    if channel not in channels:
        raise InputError(
            f"channel {channel!r} is not among the configuration's:"
            f" {', '.join(channels) or 'it has none'}"
        )
    return channels.index(channel)


def _axis(injection: Injection, rng: np.random.Generator) -> Array:
    axis = (
        rng.standard_normal(3)
        if injection.axis is None
        else np.asarray(injection.axis, dtype=float)
    )
    return np.asarray(axis / np.linalg.norm(axis))


def _locate(truth: Truth, axis: Array, config: Config) -> None:
    truth.axis = tuple(axis.tolist())
    truth.beta_deg, truth.gamma_deg = np.degrees(angles_of(axis)).tolist()
    truth.ra_deg, truth.dec_deg = sky.ra_dec_deg(
        sky.lab_to_icrs(config.antenna.site, truth.gps_ns) @ axis
    )


def _turn(angle: float, about: int) -> Array:
    rotation = np.eye(3)
    i, j = ((about + 1) % 3, (about + 2) % 3)
    rotation[i, i] = rotation[j, j] = np.cos(angle)
    rotation[i, j] = -np.sin(angle)
    rotation[j, i] = np.sin(angle)
    return rotation


def _with_slopes(patterns: Callable[[Array], Array], frame: Array) -> tuple[Array, Array]:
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
        waveforms, amplitudes = _template(injection, config, truth)
    else:
        waveforms, amplitudes = _sampled(injection.waveform, config.input.sample_rate_hz)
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


def _template(injection: Injection, config: Config, truth: Truth) -> tuple[Waveforms, Array]:
    low, high = config.search.band_hz
    frequency_hz = injection.frequency_hz or (low + high) / 2
    tau = injection.duration_s or (
        min(2e-4, 0.1 / (high - low)) if injection.shape == "burst" else 0.01
    )
    ringdown = injection.shape == "ringdown"

    def spectra(at_hz: Array) -> Array:
        """Of the envelope times the cosine, and times the sine."""
        offsets = np.pi * tau * np.array([at_hz - frequency_hz, at_hz + frequency_hz])
        upper, lower = (
            tau / (1 + 2j * offsets) if ringdown else np.sqrt(np.pi) * tau * np.exp(-(offsets**2))
        )
        return np.column_stack([(upper + lower) / 2, (upper - lower) / 2j])

    scalar, tensor = np.sqrt([injection.scalar_fraction, 1 - injection.scalar_fraction]).tolist()
    plus = tensor / np.hypot(1, injection.ellipticity)
    phasors = np.array([plus, -1j * injection.ellipticity * plus, scalar])[: 3 if scalar else 2]
    phasors *= np.exp(1j * np.radians(injection.phase_deg))
    truth.shape = injection.shape
    truth.frequency_hz = frequency_hz
    truth.duration_s = tau
    truth.strain = tensor
    truth.scalar_strain = scalar or None
    truth.ellipticity = injection.ellipticity
    # Both envelopes are down to 1e-7 at these ends.
    extent_s = (0.0, 16 * tau) if ringdown else (4 * tau, 4 * tau)
    return Waveforms(spectra, *extent_s), np.array([phasors.real, -phasors.imag])


def _sampled(waveform: object, rate_hz: float) -> tuple[Waveforms, Array]:
    try:
        rows = np.array(waveform, dtype=float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or len(rows) not in (2, 3) or not np.isfinite(rows).all() or not rows.any():
        raise InputError(
            "waveform: expected 2 or 3 equal rows (h+, h×, breathing) of finite numbers, not all"
            " zero"
        )
    if rows.shape[1] > MAX_WAVEFORM_S * rate_hz:
        raise InputError(f"waveform: longer than the limit of {MAX_WAVEFORM_S:g} s")
    size = np.linalg.norm(rows, axis=0)
    peak = int(size.argmax())
    rows = rows / size.max()

    def spectra(at_hz: Array) -> Array:
        # A Fourier sum at any frequencies, in chunks that share one table of phases.
        chunk = 128
        phase = -2j * np.pi * at_hz[:, None] / rate_hz
        table = np.exp(phase * np.arange(chunk))
        total = np.zeros((len(at_hz), len(rows)), complex)
        for first in range(0, rows.shape[1], chunk):
            part = rows[:, first : first + chunk].T
            total += np.exp(phase * (first - peak)) * (table[:, : len(part)] @ part)
        return np.asarray(total / rate_hz)

    return Waveforms(spectra, peak / rate_hz, (rows.shape[1] - peak) / rate_hz), np.eye(len(rows))


def _crackle(count: int, duration_s: float, config: Config, rng: np.random.Generator) -> Waveforms:
    """In each channel, its own few sine-Gaussians: no one waveform or direction explains them."""
    size = (count, 4)
    centres_hz = rng.uniform(*config.search.band_hz, size)
    times_s = rng.uniform(-duration_s, duration_s, size)
    phasors = rng.standard_normal(size) + 1j * rng.standard_normal(size)
    tau = duration_s / 4

    def spectra(at_hz: Array) -> Array:
        f = at_hz[:, None, None]
        upper, lower = (np.exp(-((np.pi * tau * (f - sign * centres_hz)) ** 2)) for sign in (1, -1))
        return np.asarray(
            ((phasors * upper + phasors.conj() * lower) * np.exp(-2j * np.pi * f * times_s)).sum(
                axis=2
            )
        )

    return Waveforms(spectra, 2 * duration_s, 2 * duration_s)
