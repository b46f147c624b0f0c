"""The antenna's equations of motion, sampled exactly, in modal form.

The state is one complex amplitude z for each resonance, and the outputs are 2 Re(shapes @ z). It is
advanced a stride of samples at a time, so that nearly all the work is in two matrix products.
"""

from functools import cached_property

import numpy as np

from pipeline.errors import InputError
from pipeline.physics.antenna import Mechanics
from pipeline.physics.arrays import Complexes, Reals

STRIDE = 16
BOLTZMANN_J_K = 1.380649e-23


class Motion:
    """`back_action` is the factor that `noise.back_action_factor` gives."""

    def __init__(
        self,
        mechanics: Mechanics,
        rate_hz: float,
        temperature_k: float,
        back_action: Reals | None = None,
    ) -> None:
        poles, shapes, drives = mechanics.modal
        ringing = poles.imag > 0
        if ringing.sum() != mechanics.size:
            raise InputError(
                "q: the simulator needs every resonance to ring, and one is overdamped"
            )
        self.mechanics = mechanics
        self._rate_hz = rate_hz
        self._poles = poles[ringing]
        self._shapes = shapes[:, ringing]
        self._drives = drives[ringing]
        # Fluctuation-dissipation.
        self._force_density = 4 * BOLTZMANN_J_K * temperature_k * mechanics.damping
        # A readout pushes on the coordinate that it reads.
        self._read = np.abs(mechanics.readout).argmax(axis=1)
        self._all_force_density = self._force_density.copy()
        if back_action is not None:
            self._all_force_density[np.ix_(self._read, self._read)] += back_action @ back_action.T
        # From positions and velocities to z, by the Laplace transform of the equations of motion.
        by_velocity = self._drives @ mechanics.mass
        by_position = self._poles[:, None] * by_velocity + self._drives @ mechanics.damping
        self._to_modal = _real_rows(np.hstack([by_position, by_velocity]))
        self._to_physical = np.linalg.inv(self._to_modal)

        turns = np.exp(np.arange(STRIDE)[:, None] * self._poles / rate_hz)
        seen = (turns[:, None, :] * self._shapes).reshape(-1, len(self._poles))
        self._free = 2 * _real_rows(seen.conj().T)
        self._thermal = self._thermal_factor()
        self.draws = len(self._thermal)
        """Unit normal numbers needed for each stride."""

    def equilibrium(self, rng: np.random.Generator) -> Reals:
        """Positions and velocities drawn from the steady state."""
        factor = _triangular_factor(
            (self._to_physical @ self._diffusion(self._all_force_density, None)).T
        )
        return np.asarray(rng.standard_normal(len(factor)) @ factor)

    def thermal_density(self, frequency_hz: Reals) -> Complexes:
        """One-sided, in counts² per hertz, shape (frequencies, outputs, outputs)."""
        compliance = self.mechanics.compliance(frequency_hz)
        return np.asarray(compliance @ self._force_density @ compliance.conj().swapaxes(1, 2))

    def back_action_response(self, frequency_hz: Reals) -> Complexes:
        """Counts per newton of each readout's force, shape (frequencies, outputs, outputs).

        It is exact for the force as `advance` applies it: an impulse at each sample.
        """
        poles, shapes, drives = self.mechanics.modal
        sums = -1 / np.expm1((poles - 2j * np.pi * frequency_hz[:, None]) / self._rate_hz)
        return np.asarray((shapes * sums[:, None, :]) @ drives[:, self._read] / self._rate_hz)

    def advance(
        self, start: Reals, draws: Reals, kicks: Reals, forces: Reals | None = None
    ) -> tuple[Reals, Reals]:
        """The outputs, (samples, outputs), and the positions and velocities that follow `start`.

        `draws` has shape (strides, self.draws). Each row of `kicks` joins the positions and
        velocities as its stride ends. `forces` is the readouts', in newtons: (samples, outputs).
        """
        thermal = draws @ self._thermal
        if forces is not None:
            thermal += forces.reshape(len(draws), -1) @ self._pushed
        width = self._free.shape[1]
        states = np.vstack(
            [self._to_modal @ start, thermal[:, width:] + kicks @ self._to_modal.T]
        ).view(complex)
        reach = 1
        while reach < len(states):  # the recursion z[n] += turn z[n - 1], by doubling
            states[reach:] += states[:-reach] * np.exp(
                self._poles * (reach * STRIDE / self._rate_hz)
            )
            reach *= 2
        outputs = states[:-1].view(float) @ self._free + thermal[:, :width]
        return outputs.reshape(-1, len(self._shapes)), self._to_physical @ states[-1].view(float)

    def driven(self, force: Complexes, samples: int) -> tuple[Reals, Reals]:
        """The outputs, (samples, outputs), and final positions and velocities, pushed from rest.

        `force` is a spectrum at the real FFT's frequencies, shape (frequencies, coordinates). The
        FFT gives the periodic solution; taking away the free ringing that it starts with leaves the
        solution from rest.
        """
        s = 2j * np.pi * np.fft.rfftfreq(samples, 1 / self._rate_hz)[:, None]
        upper = force @ self._drives.T / (s - self._poles)
        lower = force @ self._drives.conj().T / (s - self._poles.conj())
        periodic = np.fft.irfft(
            upper @ self._shapes.T + lower @ self._shapes.conj().T, samples, axis=0
        )
        first = (upper.sum(axis=0) + lower[1:].sum(axis=0).conj()) * (self._rate_hz / samples)
        ringing = first * np.exp(
            np.arange(0, samples + 1, STRIDE)[:, None] * self._poles / self._rate_hz
        )
        free = (ringing[:-1].view(float) @ self._free).reshape(samples, -1)
        left = self._to_physical @ (first - ringing[-1]).view(float)
        return periodic * self._rate_hz - free, left

    @cached_property
    def _pushed(self) -> Reals:
        """Turns a stride of the readouts' forces into its outputs and its final state."""
        step = np.ascontiguousarray(self._drives[:, self._read].T) / self._rate_hz
        return np.vstack([np.hstack(self._effect(step, sample)) for sample in range(STRIDE)])

    def _effect(self, step: Complexes, sample: int) -> tuple[Reals, Reals]:
        """On a stride's outputs and its final z, of adding each row of `step` to z at `sample`."""
        outputs = len(self._shapes)
        before = np.zeros((len(step), sample * outputs))
        heard = step.view(float) @ self._free[:, : (STRIDE - sample) * outputs]
        left = step * np.exp(self._poles * (STRIDE - sample) / self._rate_hz)
        return np.hstack([before, heard]), left.view(float)

    def _diffusion(self, force_density: Reals, duration_s: float | None) -> Reals:
        """A factor of z's covariance, as pairs of reals, after white forces for a time or ever."""

        def moments(poles: Complexes, drives: Complexes) -> Complexes:
            rates = self._poles[:, None] + poles
            growth = -1 if duration_s is None else np.expm1(rates * duration_s)
            return np.asarray(self._drives @ (force_density / 2) @ drives.T * growth / rates)

        plain = moments(self._poles, self._drives)
        hermitian = moments(self._poles.conj(), self._drives.conj())
        covariance = np.empty((2 * len(plain), 2 * len(plain)))
        covariance[:, ::2] = _real_rows(plain + hermitian)
        covariance[:, 1::2] = _real_rows(1j * (hermitian - plain))
        values, vectors = np.linalg.eigh(covariance / 2)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))

    def _thermal_factor(self) -> Reals:
        """Turns unit normal numbers into the thermal part of a stride's outputs and final state."""
        factor = self._diffusion(self._force_density, 1 / self._rate_hz)
        step = np.ascontiguousarray(factor.T).view(complex)
        outputs = len(self._shapes)
        rows = []
        for sample in range(1, STRIDE + 1):  # the first sample that feels this step's forces
            heard, left = self._effect(step, sample)
            rows.append(np.hstack([heard, left @ self._to_physical.T]))
        # Factored in positions and velocities, because the phases and order of modes are free.
        factor = _triangular_factor(np.vstack(rows))
        width = STRIDE * outputs
        return np.hstack([factor[:, :width], factor[:, width:] @ self._to_modal.T])


def _triangular_factor(rows: Reals) -> Reals:
    """The upper triangle R with Rᵀ R = rowsᵀ rows and no negative value on its diagonal.

    It needs fewer random numbers than `rows`. It is also unique, which eigenvectors are not, so a
    seed gives the same samples whichever linear algebra library is in use.
    """
    moving = np.flatnonzero(np.abs(rows).max(axis=0) > 0)
    triangle = np.asarray(np.linalg.qr(rows[:, moving], mode="r"))
    factor = np.zeros((rows.shape[1], rows.shape[1]))
    factor[: len(triangle), moving] = triangle * np.copysign(1, triangle.diagonal())[:, None]
    return factor


def _real_rows(matrix: Complexes) -> Reals:
    """Each complex row as two real ones, as numpy lays out a complex vector."""
    return np.stack([matrix.real, matrix.imag], axis=1).reshape(2 * len(matrix), -1)
