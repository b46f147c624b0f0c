"""Antennas that differ from their design."""

import numpy as np
from msgspec.structs import replace

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.physics.readout import MAX_DELAY_S
from pipeline.simulate.noise import Noise

_READOUT_STREAM = 1  # so that one seed draws a readout that is independent of the mechanics


def as_built(design: Config, seed: int, spread: float = 1.0) -> Config:
    """Mixed and shifted modes, and detuned, misplaced transducers of unequal mass and gain.

    At `spread` 1 the standard deviations are 0.4 rad of mixing between each two modes, 0.1% in
    their frequencies, and for transducers 0.3% in frequency, 1 degree each way, 5% in mass and 7%
    in gain.

    >>> from pipeline.presets import preset
    >>> antenna = as_built(preset("tiga"), seed=1)
    >>> round(antenna.transducers[0].frequency_hz)  # designed for 3206
    3226
    """
    if design.sphere is None:
        raise InputError(
            "an antenna as built needs a configuration with [sphere] and [[transducers]]"
        )
    rng = np.random.default_rng(seed)

    def near(value: float, fraction: float) -> float:
        return float(value * np.exp(spread * fraction * rng.standard_normal()))

    angles = np.triu(rng.normal(0, 0.2 * spread, (5, 5)), 1)
    skew = angles - angles.T
    mixing = np.linalg.solve(np.eye(5) - skew, np.eye(5) + skew)  # Cayley's form of a rotation
    shapes = mixing @ np.array(design.sphere.mode_shapes or np.eye(5))
    sphere = replace(
        design.sphere,
        mode_frequencies_hz=tuple(
            near(frequency, 1e-3) for frequency in design.sphere.mode_frequencies_hz
        ),
        mode_shapes=tuple(map(tuple, shapes.tolist())),
    )
    transducers = tuple(
        replace(
            t,
            theta_deg=float(np.clip(t.theta_deg + rng.normal(0, spread), 0, 180)),
            phi_deg=float((t.phi_deg + rng.normal(0, spread)) % 360),
            mass_kg=near(t.mass_kg, 0.05),
            frequency_hz=near(t.frequency_hz, 3e-3),
            metres_per_count=near(t.metres_per_count, 0.07),
            tip_frequency_hz=t.tip_frequency_hz and near(t.tip_frequency_hz, 3e-3),
        )
        for t in design.transducers
    )
    return replace(design, sphere=sphere, transducers=transducers)


def with_imperfect_readout(design: Config, seed: int, spread: float = 1.0) -> Config:
    """With each channel's phase and delay, and the cross-talk, drawn at random.

    At `spread` 1 the standard deviations are 20 degrees of phase, 10 µs of delay and 1% of
    cross-talk. The common delay is kept.

    >>> from pipeline.presets import preset
    >>> readout = with_imperfect_readout(preset("tiga"), seed=1).readout
    >>> np.shape(readout.phase_deg), np.shape(readout.crosstalk)
    ((6,), (6, 6))
    """
    rng = np.random.default_rng([seed, _READOUT_STREAM])
    count = len(design.input.channels)
    phase_deg = (rng.normal(0, 20 * spread, count) + 180) % 360 - 180
    delay_s = np.clip(rng.normal(0, 10e-6 * spread, count), -MAX_DELAY_S, MAX_DELAY_S)
    crosstalk = rng.normal(0, 0.01 * spread, (count, count))
    np.fill_diagonal(crosstalk, 1)
    readout = replace(
        design.readout,
        phase_deg=tuple(phase_deg.tolist()),
        delay_s=tuple(delay_s.tolist()),
        crosstalk=tuple(map(tuple, crosstalk.tolist())),
    )
    return replace(design, readout=readout)


def uneven_noise(noise: Noise, channels: int, seed: int, ratio: float = 10.0) -> Noise:
    """White noise from its level in the best channel to `ratio` times that, in random order.

    >>> levels = uneven_noise(Noise(), channels=6, seed=1, ratio=4).readout_m_per_rthz
    >>> round(max(levels) / min(levels), 6)
    4.0
    """
    factors = np.random.default_rng(seed).permutation(ratio ** np.linspace(0, 1, channels) ** 2)
    return replace(
        noise,
        **{
            key: tuple((factors * np.resize(getattr(noise, key), channels)).tolist())
            for key in ("readout_m_per_rthz", "strain_per_rthz")
        },
    )


def detuned(config: Config, shift_hz: float, channel: str | None = None) -> Config:
    """With every uncoupled frequency moved, or only those of the transducer behind `channel`.

    >>> from pipeline.presets import preset
    >>> [each.frequency_hz for each in detuned(preset("tiga"), 2.5, "T2").transducers[:3]]
    [3206.0, 3208.5, 3206.0]
    """
    sphere = config.sphere
    if sphere is None:
        raise InputError("detuning: mode channels have no resonances to move")
    if channel is None:
        sphere = replace(
            sphere, mode_frequencies_hz=tuple(f + shift_hz for f in sphere.mode_frequencies_hz)
        )
    if (
        abs(shift_hz)
        > min(*sphere.mode_frequencies_hz, *(t.frequency_hz for t in config.transducers)) / 2
    ):
        raise InputError(
            f"detuning: a shift of {shift_hz:g} Hz is more than half of a resonance's frequency"
        )
    transducers = tuple(
        replace(
            t,
            frequency_hz=t.frequency_hz + shift_hz,
            tip_frequency_hz=t.tip_frequency_hz and t.tip_frequency_hz + shift_hz,
        )
        if channel in (None, name)
        else t
        for name, t in zip(config.input.channels, config.transducers, strict=True)
    )
    return replace(config, sphere=sphere, transducers=transducers)
