"""An antenna's unknowns as one vector, and the normal modes of many such vectors at once.

The vector counts from a reference antenna, in standard deviations of weak priors. The sphere's
mass, radius, alpha and chi are not in it: no measurement at the outputs tells them from the
transducers' masses and gains. The five modes are one symmetric matrix of frequencies, which stays
smooth where modes cross or coincide.
"""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from pipeline.physics.antenna import Instrument, Transducer
from pipeline.physics.arrays import Complexes, Integers, Mask, Reals
from pipeline.physics.quadrupole import harmonics, wave_frame
from pipeline.physics.readout import MAX_DELAY_S

# The priors are several times what a careful workshop achieves, so that the data decide whatever
# they can. Frequencies are shares of the mean one; masses and gains are natural logarithms.
_SPREADS = {
    "shift": 0.02,
    "mode": 0.01,
    "mixing": 0.01,
    "frequency": 0.01,
    "tip_frequency": 0.01,
    "tilt": np.radians(3),
    "mass": 0.3,
    "tip_mass": 0.3,
    "loss": 3e-4,  # in 1 / Q
    "gain": 0.5,
    "phase": np.radians(90),
    "delay": 1e-4,  # in seconds
    "crosstalk": 0.02,
}
FREQUENCIES = ("shift", "mode", "mixing", "frequency", "tip_frequency")
STEP = 1e-6
"""For slopes, in standard deviations of the priors."""
_ELECTRONIC = ("gain", "phase", "delay", "crosstalk")
_MIXING = np.triu_indices(5, 1)
_LEAST_LOSS = 1e-12


@dataclass(frozen=True)
class NormalModes:
    """Of a batch of antennas. The first axis of each array is the batch."""

    frequency_hz: Complexes
    """Shape (batch, modes). The imaginary part is half the line width."""
    vectors: Complexes
    """Columns in mass-weighted coordinates, shape (batch, modes, modes)."""
    inverse: Complexes
    """Of `vectors`."""
    ideal: Complexes
    """Each mode in counts, before the readout: shape (batch, channels, modes)."""
    phase: Reals
    """Each channel's, in radians at 0 Hz: shape (batch, channels)."""
    delay_s: Reals
    crosstalk: Reals
    """Shape (batch, channels, channels)."""
    sphere_mass_kg: float

    @property
    def shapes(self) -> Complexes:
        """Each mode as it is recorded, shape (batch, channels, modes)."""
        lag = 2 * np.pi * self.delay_s[:, :, None] * self.frequency_hz[:, None, :]
        turned = np.exp(1j * (self.phase[:, :, None] - lag))
        return np.asarray(self.crosstalk @ (turned * self.ideal))

    def compliance(self, frequency_hz: Complexes) -> Complexes:
        """Recorded counts per newton on each sphere mode: (batch, frequencies, channels, 5)."""
        batch, channels, modes = self.ideal.shape
        drives = self.inverse[:, :, :5] / np.sqrt(self.sphere_mass_kg)
        residues = self.ideal.swapaxes(1, 2)[..., None] * drives[:, :, None, :]
        gaps = self.frequency_hz[:, None, :] ** 2 - frequency_hz[:, None] ** 2
        summed = (1 / (4 * np.pi**2 * gaps)) @ residues.reshape(batch, modes, -1)
        lag = 2 * np.pi * self.delay_s[:, None, :] * frequency_hz[:, None]
        turned = np.exp(1j * (self.phase[:, None, :] - lag))[..., None]
        return np.asarray(
            self.crosstalk[:, None] @ (turned * summed.reshape(batch, -1, channels, 5))
        )


class Parameters:
    """The zero vector is `reference`.

    Entry k is of the kind `kinds[k]` and belongs to the channel `owners[k]`, or to the sphere if
    that is -1. Times `spreads[k]` it is in hertz, radians or seconds, or is a logarithm. Phases
    are those at `centre_hz`, where they are nearly independent of the delays.
    """

    def __init__(self, reference: Instrument) -> None:
        self.reference = reference
        sphere = reference.sphere
        transducers = reference.transducers
        self.channels = len(transducers)
        self.centre_hz = float(np.mean(sphere.mode_frequencies_hz))
        self.tipped = np.flatnonzero([t.tip_mass_kg is not None for t in transducers])
        self._basis = _mode_basis(reference)
        self._frames = wave_frame(reference.places)
        self._leaks = np.nonzero(1 - np.eye(self.channels))
        self._known = self._absolute(reference)

        each = np.arange(self.channels)
        owners = dict.fromkeys(_SPREADS, each) | {
            "shift": np.full(1, -1),
            "mode": np.full(5, -1),
            "mixing": np.full(10, -1),
            "tip_frequency": self.tipped,
            "tilt": np.repeat(each, 2),
            "tip_mass": self.tipped,
            "loss": np.arange(-1, self.channels),
            "crosstalk": self._leaks[0],
        }
        self.owners: Integers = np.concatenate(list(owners.values()))
        self.kinds = np.repeat(list(owners), [len(each) for each in owners.values()])
        self._columns = {kind: np.flatnonzero(self.kinds == kind) for kind in owners}
        self.spreads: Reals = np.array([_SPREADS[kind] for kind in self.kinds])
        self.spreads[self.of(*FREQUENCIES)] *= self.centre_hz
        # A leak ahead of the amplifiers is magnified by the ratio of their gains.
        gains = np.exp(self._known["gain"])
        self.spreads[self.of("crosstalk")] *= np.maximum(1, gains[:, None] / gains)[self._leaks]
        self._mechanical = ~self.of(*_ELECTRONIC)
        self._latest_about: tuple[Reals, NormalModes] | None = None

    def __len__(self) -> int:
        return len(self.kinds)

    def of(self, *kinds: str) -> Mask:
        """Which entries are of these kinds."""
        chosen = np.zeros(len(self), bool)
        for kind in kinds:
            chosen[self._columns[kind]] = True
        return chosen

    def modes(self, vectors: Reals) -> NormalModes:
        """The normal modes of vectors of shape (batch, parameters)."""
        values = self._values(vectors)
        # Most slopes are by the electronics, which leave the first vector's eigenproblem as it is.
        differs = (vectors != vectors[0])[:, self._mechanical].any(axis=1)
        solved = np.append(0, np.flatnonzero(differs))
        source = np.where(differs, np.cumsum(differs), 0)
        dynamics, outputs = self._equations({kind: each[solved] for kind, each in values.items()})
        squares, columns = np.linalg.eig(dynamics)
        signs = np.sign([t.metres_per_count for t in self.reference.transducers])
        crosstalk = np.tile(np.eye(self.channels), (len(vectors), 1, 1))
        crosstalk[:, self._leaks[0], self._leaks[1]] = values["crosstalk"]
        return NormalModes(
            frequency_hz=np.sqrt(squares)[source],
            vectors=columns[source],
            inverse=np.linalg.inv(columns)[source],
            ideal=(outputs @ columns)[source] * (signs * np.exp(values["gain"]))[:, :, None],
            phase=values["phase"] + 2 * np.pi * self.centre_hz * values["delay"],
            delay_s=values["delay"],
            crosstalk=crosstalk,
            sphere_mass_kg=self.reference.sphere.mass_kg,
        )

    def modes_about(self, vector: Reals, columns: Integers) -> NormalModes:
        """Of this vector, and then of it with each of these entries one `STEP` further.

        The latest are kept, since tracking asks for the same ones until the antenna changes.
        """
        vectors = np.vstack([vector, vector + STEP * np.eye(len(vector))[columns]])
        latest = self._latest_about
        if latest is None or not np.array_equal(latest[0], vectors):
            self._latest_about = latest = (vectors, self.modes(vectors))
        return latest[1]

    def antenna(self, vector: Reals) -> Instrument:
        """The antenna that one vector stands for, with its modes in ascending order."""
        batch = self._values(vector[None])
        values = {kind: each[0] for kind, each in batch.items()}
        frequencies, shapes = np.linalg.eigh(self._frequency_matrix(batch)[0])
        shapes *= np.sign(shapes[np.abs(shapes).argmax(axis=0), range(5)])
        added_loss = (vector * self.spreads)[self._columns["loss"]]
        sphere = replace(
            self.reference.sphere,
            mode_frequencies_hz=tuple(frequencies.tolist()),
            mode_shapes=tuple(map(tuple, shapes.T.tolist())),
            q=_lossier(self.reference.sphere.q, added_loss[0]),
        )
        places = self._places(batch)[0]
        transducers = tuple(
            self._transducer(j, values, places[j], added_loss[1 + j]) for j in range(self.channels)
        )
        delay_s = np.clip(values["delay"], -MAX_DELAY_S, MAX_DELAY_S)
        phase = _wrapped(values["phase"] + 2 * np.pi * self.centre_hz * delay_s)
        crosstalk = np.eye(self.channels)
        crosstalk[self._leaks] = values["crosstalk"]
        readout = replace(
            self.reference.readout,
            phase_deg=tuple(np.degrees(phase).tolist()) if phase.any() else (),
            delay_s=tuple(delay_s.tolist()) if delay_s.any() else (),
            crosstalk=tuple(map(tuple, crosstalk.tolist())) if values["crosstalk"].any() else (),
        )
        return Instrument(sphere, transducers, readout)

    def vector(self, antenna: Instrument) -> Reals:
        """The inverse of `antenna`. A reversed channel appears as half a turn of phase."""
        changes = self._absolute(antenna)
        for kind, known in self._known.items():
            changes[kind] = changes[kind] - known
        pairs = zip(antenna.transducers, self.reference.transducers, strict=True)
        opposite = [ours.metres_per_count * its.metres_per_count < 0 for ours, its in pairs]
        changes["phase"] = _wrapped(changes["phase"] + np.where(opposite, np.pi, 0))
        shift = changes["mode"].mean()
        changes["shift"] = np.array([shift])
        for kind in ("mode", "frequency", "tip_frequency"):
            changes[kind] -= shift
        return np.asarray(np.concatenate([changes[kind] for kind in self._columns]) / self.spreads)

    def _absolute(self, antenna: Instrument) -> dict[str, Reals]:
        """Each kind's values for an antenna, with modes and tilts in the reference's own axes."""
        transducers = antenna.transducers
        tips = [transducers[j] for j in self.tipped]
        shapes = _mode_basis(antenna) @ self._basis.T
        matrix = shapes.T @ np.diag(antenna.sphere.mode_frequencies_hz) @ shapes
        local = np.einsum("jik,ji->jk", self._frames, antenna.places)
        readout = antenna.readout
        delay_s = np.array(readout.delay_s or np.zeros(self.channels))
        phase = np.radians(readout.phase_deg or np.zeros(self.channels))
        return {
            "shift": np.zeros(1),
            "mode": matrix.diagonal(),
            "mixing": matrix[_MIXING],
            "frequency": np.array([t.frequency_hz for t in transducers]),
            "tip_frequency": np.array([t.tip_frequency_hz for t in tips], float),
            "tilt": (local[:, :2] / local[:, 2:]).ravel(),
            "mass": np.log([t.mass_kg for t in transducers]),
            "tip_mass": np.log(np.array([t.tip_mass_kg for t in tips], float)),
            "loss": 1 / np.array([antenna.sphere.q, *(t.q for t in transducers)]),
            "gain": -np.log([abs(t.metres_per_count) for t in transducers]),
            "phase": phase - 2 * np.pi * self.centre_hz * delay_s,
            "delay": delay_s,
            "crosstalk": np.array(readout.crosstalk or np.eye(self.channels))[self._leaks],
        }

    def _values(self, vectors: Reals) -> dict[str, Reals]:
        """Like `_absolute`, with the batch as a first axis."""
        changes = vectors * self.spreads
        values: dict[str, Reals] = {
            kind: self._known[kind] + changes[:, at] for kind, at in self._columns.items()
        }
        for kind in ("mode", "frequency", "tip_frequency"):
            values[kind] += values["shift"]
        return values

    def _frequency_matrix(self, values: dict[str, Reals]) -> Reals:
        """In the basis g1..g5, shape (batch, 5, 5). Its eigenvalues are the sphere's modes."""
        matrix = values["mode"][:, :, None] * np.eye(5)
        matrix[:, _MIXING[0], _MIXING[1]] = values["mixing"]
        matrix[:, _MIXING[1], _MIXING[0]] = values["mixing"]
        return np.asarray(self._basis.T @ matrix @ self._basis)

    def _places(self, values: dict[str, Reals]) -> Reals:
        tilts = values["tilt"].reshape(-1, self.channels, 2)
        places = self._frames[:, :, 2] + np.einsum("jik,bjk->bji", self._frames[:, :, :2], tilts)
        return np.asarray(places / np.linalg.norm(places, axis=2, keepdims=True))

    def _equations(self, values: dict[str, Reals]) -> tuple[Complexes, Reals]:
        """D and C, such that D w = f² w for a normal mode w, and its outputs are C w in metres.

        These are the equations of `Mechanics`, for each body's own displacement times the root of
        its mass. Friction is an imaginary stiffness, which is the same thing near resonance.
        """
        sphere = self.reference.sphere
        batch = len(values["mode"])
        first = 5 + np.arange(self.channels)
        tips = 5 + self.channels + np.arange(len(self.tipped))
        size = 5 + self.channels + len(tips)
        own_masses = np.exp(np.hstack([values["mass"], values["tip_mass"]]))
        masses = np.hstack([np.full((batch, 5), sphere.mass_kg), own_masses])

        extension = np.tile(np.eye(size), (batch, 1, 1))  # of each spring
        extension[:, first, :5] = -sphere.alpha * harmonics(self._places(values))
        extension[:, tips, first[self.tipped]] = -1
        extension /= np.sqrt(masses)[:, None, :]

        loss = values["loss"]
        tipped = [self.reference.transducers[j] for j in self.tipped]
        tip_excess = [1 / (t.tip_q or t.q) - 1 / t.q for t in tipped]
        own_losses = np.hstack([loss[:, 1:], loss[:, 1 + self.tipped] + tip_excess])
        own_hz = np.hstack([values["frequency"], values["tip_frequency"]])
        matrix_hz = self._frequency_matrix(values)
        stiffness = np.zeros((batch, size, size), complex)
        stiffness[:, :5, :5] = sphere.mass_kg * matrix_hz @ matrix_hz * (1 + 1j * loss[:, :1, None])
        own = np.arange(5, size)
        stiffness[:, own, own] = own_masses * own_hz**2 * (1 + 1j * own_losses)

        read = first.copy()
        read[self.tipped] = tips
        return np.asarray(extension.swapaxes(1, 2) @ stiffness @ extension), extension[:, read]

    def _transducer(
        self, index: int, values: dict[str, Reals], place: Reals, added_loss: float
    ) -> Transducer:
        start = self.reference.transducers[index]
        x, y, z = place
        phi_deg = start.phi_deg + np.degrees(_wrapped(np.arctan2(y, x) - np.radians(start.phi_deg)))
        fitted = replace(
            start,
            theta_deg=float(np.degrees(np.arctan2(np.hypot(x, y), z))),
            phi_deg=float(phi_deg if -360 <= phi_deg <= 720 else phi_deg % 360),
            mass_kg=float(np.exp(values["mass"][index])),
            frequency_hz=float(values["frequency"][index]),
            q=_lossier(start.q, added_loss),
            metres_per_count=float(
                np.copysign(np.exp(-values["gain"][index]), start.metres_per_count)
            ),
        )
        if index not in self.tipped:
            return fitted
        tip = int(np.searchsorted(self.tipped, index))
        return replace(
            fitted,
            tip_mass_kg=float(np.exp(values["tip_mass"][tip])),
            tip_frequency_hz=float(values["tip_frequency"][tip]),
            tip_q=start.tip_q and _lossier(start.tip_q, added_loss),
        )


def _mode_basis(antenna: Instrument) -> Reals:
    """The sphere's mode shapes as exactly orthogonal rows: typed ones are so to a few figures."""
    left, _, right = np.linalg.svd(np.array(antenna.sphere.mode_shapes or np.eye(5)))
    return np.asarray(left @ right)


def _wrapped(angle: Reals) -> Reals:
    return np.asarray((angle + np.pi) % (2 * np.pi) - np.pi)


def _lossier(q: float, added_loss: float) -> float:
    return float(1 / max(1 / q + added_loss, _LEAST_LOSS)) if added_loss else q
