"""The antenna's unknowns as one vector, in standard deviations of weak priors about a starting
antenna.

The sphere's mass, radius, alpha and chi are not among them: blows cannot tell them from the
transducers' masses and gains. The five modes are one symmetric matrix of frequencies, which stays
smooth where modes cross or coincide.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from pipeline.physics.antenna import Mechanics, Sphere, Transducer
from pipeline.physics.arrays import Array
from pipeline.physics.quadrupole import unit_vector, wave_frame

_UPPER = np.triu_indices(5)
_MODE_SPREAD = 0.01
_LOSS_SPREAD = 3e-4  # in 1 / Q
_ROLLOFF_SPREAD = 2.0
_SPREADS = {
    "tilt": np.radians(3),
    "mass": 0.3,
    "frequency": 0.02,
    "gain": 0.5,
    "loss": _LOSS_SPREAD,
}
_EACH = ("tilt", "tilt", "mass", "frequency", "gain", "loss")
_TIP = ("mass", "frequency")


@dataclass(frozen=True)
class Antenna:
    sphere: Sphere
    transducers: tuple[Transducer, ...]
    rolloff: float = 0.0
    """A blow lasts a while, so its spectrum falls as exp(-rolloff (f / f0)^2), f0 being the modes'
    mean frequency.
    """

    @property
    def mechanics(self) -> Mechanics:
        return Mechanics(self.sphere, self.transducers)

    def shifted(self, factor: float) -> "Antenna":
        """With every frequency multiplied."""
        change = msgspec.structs.replace
        sphere = change(
            self.sphere,
            mode_frequencies_hz=tuple(f * factor for f in self.sphere.mode_frequencies_hz),
        )
        transducers = tuple(
            change(
                t,
                frequency_hz=t.frequency_hz * factor,
                tip_frequency_hz=t.tip_frequency_hz and t.tip_frequency_hz * factor,
            )
            for t in self.transducers
        )
        return replace(self, sphere=sphere, transducers=transducers)

    def amplified(self, gains: Sequence[float] | Array) -> "Antenna":
        """With each channel's counts multiplied."""
        transducers = tuple(
            msgspec.structs.replace(t, metres_per_count=float(t.metres_per_count / gain))
            for t, gain in zip(self.transducers, gains, strict=True)
        )
        return replace(self, transducers=transducers)


class Parameters:
    """Zero is the starting antenna.

    In order: the modes, the sphere's loss, the roll-off, then each transducer.
    """

    ROLLOFF = 16

    def __init__(self, start: Antenna) -> None:
        self.start = start
        shapes = np.array(start.sphere.mode_shapes or np.eye(5))
        frequencies = start.sphere.mode_frequencies_hz
        # Typed-in shapes are orthogonal only to a few figures.
        left, _, right = np.linalg.svd(shapes)
        self._shapes = left @ right
        self.centre_hz = float(np.mean(frequencies))
        self._modes = self._shapes.T @ np.diag(frequencies) @ self._shapes
        self._frames = [
            wave_frame(unit_vector(*np.radians([t.theta_deg, t.phi_deg])))
            for t in start.transducers
        ]
        kinds = ["mode"] * 15 + ["loss", "rolloff"]
        self.owners = [-1] * 17
        for index, transducer in enumerate(start.transducers):
            own = _EACH + (_TIP if transducer.tip_mass_kg else ())
            kinds += own
            self.owners += [index] * len(own)
        self.kinds = np.array(kinds)
        spreads = _SPREADS | {"mode": _MODE_SPREAD * self.centre_hz, "rolloff": _ROLLOFF_SPREAD}
        self.spreads = np.array([spreads[kind] for kind in kinds])

    def __len__(self) -> int:
        return len(self.kinds)

    def antenna(self, vector: Array) -> Antenna:
        values = vector * self.spreads
        change = np.zeros((5, 5))
        change[_UPPER] = values[:15]
        frequencies, shapes = np.linalg.eigh(self._modes + change, UPLO="U")
        shapes *= np.sign(shapes[np.abs(shapes).argmax(axis=0), range(5)])
        sphere = msgspec.structs.replace(
            self.start.sphere,
            mode_frequencies_hz=tuple(frequencies.tolist()),
            mode_shapes=tuple(map(tuple, shapes.T.tolist())),
            q=_lossier(self.start.sphere.q, values[15]),
        )
        rest = iter(values[17:].tolist())
        transducers = tuple(
            _transducer(t, frame, [next(rest) for _ in _EACH + (_TIP if t.tip_mass_kg else ())])
            for t, frame in zip(self.start.transducers, self._frames, strict=True)
        )
        return Antenna(sphere, transducers, self.start.rolloff + float(values[self.ROLLOFF]))


def _transducer(start: Transducer, frame: Array, values: list[float]) -> Transducer:
    north, west, mass, frequency, gain, loss, *tip = values
    x, y, z = frame @ [north, west, 1]
    phi_deg = start.phi_deg + (np.degrees(np.arctan2(y, x)) - start.phi_deg + 180) % 360 - 180
    return Transducer(
        theta_deg=float(np.degrees(np.arctan2(np.hypot(x, y), z))),
        phi_deg=float(phi_deg if abs(phi_deg - 180) <= 540 else phi_deg % 360),
        mass_kg=float(start.mass_kg * np.exp(mass)),
        frequency_hz=float(start.frequency_hz * np.exp(frequency)),
        q=_lossier(start.q, loss),
        metres_per_count=start.metres_per_count / (1 + gain or 1e-12),
        tip_mass_kg=start.tip_mass_kg and float(start.tip_mass_kg * np.exp(tip[0])),
        tip_frequency_hz=start.tip_frequency_hz and float(start.tip_frequency_hz * np.exp(tip[1])),
        tip_q=start.tip_q and _lossier(start.tip_q, loss),
    )


def _lossier(q: float, loss: float) -> float:
    return float(q / (1 + q * loss or 1e-12))
