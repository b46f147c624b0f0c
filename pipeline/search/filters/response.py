"""What the antenna does to a signal: its response T(f), and its resonances."""

from dataclasses import dataclass, replace

import numpy as np

from pipeline.physics.antenna import Mechanics
from pipeline.physics.arrays import Array
from pipeline.physics.readout import Readout
from pipeline.search.condition.baseband import Baseband

_MAX_POINTS = 2048


@dataclass(frozen=True, eq=False)
class Response:
    """Outputs in counts, tabulated, for a unit strain in each mode and then for each kind
    of kick."""

    frequency_hz: Array
    values: Array
    """Shape (frequencies, channels, modes + kicks)."""
    modes: int
    kicked: tuple[int, ...]
    """The channel of the transducer that each kick strikes."""
    resonances_hz: Array
    """Complex: the imaginary part is half the line width."""
    resonance_shapes: Array
    """Shape (resonances, channels)."""
    left_out: tuple[int, ...] = ()
    """The configuration's channels that it lacks."""

    @property
    def rows(self) -> tuple[int, ...]:
        """Of its channels, among the configuration's."""
        count = self.values.shape[1] + len(self.left_out)
        return tuple(row for row in range(count) if row not in self.left_out)

    @classmethod
    def of_modes(cls, baseband: Baseband, modes: int) -> "Response":
        frequency_hz = _grid(baseband)
        values = np.broadcast_to(np.eye(modes, dtype=complex), (len(frequency_hz), modes, modes))
        return cls(
            frequency_hz, values, modes, (), np.empty(0, complex), np.empty((0, modes), complex)
        )

    @classmethod
    def of_mechanics(cls, baseband: Baseband, mechanics: Mechanics) -> "Response":
        frequency_hz = _grid(baseband)
        transducers = mechanics.transducers
        kicks = mechanics.compliance(frequency_hz)[:, :, 5:]
        tips = [j for j, transducer in enumerate(transducers) if transducer.tip_mass_kg is not None]
        poles, shapes, _ = mechanics.modal
        resonances_hz = poles / (2j * np.pi)
        inside = (resonances_hz.real > baseband.band_hz[0]) & (
            resonances_hz.real < baseband.band_hz[1]
        )
        values = np.concatenate([mechanics.wave_response(frequency_hz), kicks], axis=2)
        return cls(
            frequency_hz,
            values,
            5,
            (*range(len(transducers)), *tips),
            resonances_hz[inside],
            shapes.T[inside],
        )

    @classmethod
    def of_table(cls, baseband: Baseband, frequency_hz: Array, values: Array) -> "Response":
        """A measurement says nothing of kicks, so they are left to the goodness of fit."""
        inside = (frequency_hz >= baseband.band_hz[0]) & (frequency_hz <= baseband.band_hz[1])
        resonances_hz, shapes = _peaks(frequency_hz[inside], values[inside])
        grid = _grid(baseband)
        wanted = np.flatnonzero((frequency_hz >= grid[0]) & (frequency_hz <= grid[-1]))
        cells = (frequency_hz[wanted] - grid[0]) * _MAX_POINTS // (grid[-1] - grid[0])
        wanted = wanted[np.unique(cells, return_index=True)[1]]
        return cls(frequency_hz[wanted], values[wanted], 5, (), resonances_hz, shapes)

    def behind(self, readout: Readout, channels: int) -> "Response":
        """As it is recorded through this readout of so many channels."""
        own = slice(self.values.shape[1])
        values = readout.matrix(self.frequency_hz, channels)[:, own, own] @ self.values
        at_resonances = readout.matrix(self.resonances_hz, channels)[:, own, own]
        shapes = (at_resonances @ self.resonance_shapes[:, :, None])[:, :, 0]
        return replace(self, values=values, resonance_shapes=shapes)

    def through(self, channels: list[int]) -> "Response":
        """As these of all the channels see it."""
        return replace(
            self,
            values=self.values[:, channels],
            resonance_shapes=self.resonance_shapes[:, channels],
            left_out=tuple(row for row in self.rows if row not in channels),
        )

    def suffice(self, channels: tuple[int, ...]) -> bool:
        """Whether these of all the channels sense every mode."""
        return len(channels) >= self.modes and self.through(list(channels)).senses_every_mode

    def uncoupled_in(self, columns: list[int]) -> "Response":
        heard = ~np.isin(np.arange(self.values.shape[1]), columns)
        return replace(
            self,
            values=self.values * heard[:, None],
            resonance_shapes=self.resonance_shapes * heard,
        )

    @property
    def senses_every_mode(self) -> bool:
        values = self.values[:, :, : self.modes]
        rows = values / np.maximum(np.linalg.norm(values, axis=2, keepdims=True), 1e-300)
        strengths = np.linalg.svd(rows[:: len(rows) // 16 + 1], compute_uv=False)
        return bool(
            strengths.shape[1] == self.modes
            and np.median(strengths[:, -1] / strengths[:, 0]) > 1e-4
        )


def _grid(baseband: Baseband) -> Array:
    """Every 2 Hz or finer, which describes responses up to half a second long."""
    reach_hz = (0.5 + baseband.skirt) * baseband.width_hz
    return (
        np.linspace(-reach_hz, reach_hz, int(np.clip(reach_hz, 400, _MAX_POINTS)))
        + baseband.centre_hz
    )


def _peaks(frequency_hz: Array, values: Array) -> tuple[Array, Array]:
    """Resonances too sharp for the table to resolve.

    Beside one, 1 / T is a straight line through its frequency.
    """
    size = np.linalg.norm(values, axis=(1, 2))
    found = []
    shapes = []
    for k in range(3, len(size) - 3):
        if size[k] >= size[k - 1 : k + 2].max() and size[k] > 3 * max(size[k - 3], size[k + 3]):
            left, _, right = np.linalg.svd(values[k])
            other = k + 1 if size[k + 1] > size[k - 1] else k - 1
            here, there = (left[:, 0].conj() @ values[j] @ right[0].conj() for j in (k, other))
            found.append((frequency_hz[k] * here - frequency_hz[other] * there) / (here - there))
            shapes.append(left[:, 0])
    return np.array(found, complex), np.array(shapes, complex).reshape(len(found), values.shape[1])
