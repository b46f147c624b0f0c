"""The best that any search could do: a signal's optimal SNR and the Cramér-Rao bound on its
direction.
"""

import numpy as np

from pipeline.physics.arrays import Array
from pipeline.physics.readout import Readout
from pipeline.simulate.motion import Motion
from pipeline.simulate.signals import Port, Signal


class Optimum:
    """The inner product 4 Re ∫ aᴴ S⁻¹ b df over the band, for one state of the antenna and its
    noise.
    """

    def __init__(
        self,
        band_hz: tuple[float, float],
        step_hz: float,
        motion: Motion | None,
        white: Array,
        rows: list[int],
        readout: Readout,
    ) -> None:
        """`white` is the white noise's factor, shape (channels, channels).

        Only the channels `rows` are of use.
        """
        low, high = band_hz
        edges = np.linspace(low, high, int((high - low) / step_hz) + 2)
        if motion:  # with a noisy readout, the antenna is sensitive only very near its resonances
            offsets_hz = np.geomspace(1e-4, 4 * step_hz, 24)
            near = motion.mechanics.resonances_hz[:, None] + np.concatenate(
                [-offsets_hz, offsets_hz]
            )
            edges = np.union1d(edges, near[(near > low) & (near < high)])
        # Two Gauss-Legendre points in each interval.
        widths = np.diff(edges)[:, None]
        self._frequency_hz = (
            edges[:-1, None] + widths * (0.5 + np.array([-1, 1]) / np.sqrt(12))
        ).ravel()
        self._weights = 4 * np.repeat(widths / 2, 2)
        self._responses: dict[Port, Array] = {"readout": np.eye(len(white))[None]}
        density = np.tile(white @ white.T + 0j, (len(self._weights), 1, 1))
        if motion:
            compliance = motion.mechanics.compliance(self._frequency_hz)
            density += motion.thermal_density(compliance)
            self._responses["force"] = compliance[:, :, : 5 + len(white)]
            self._responses["strain"] = motion.mechanics.wave_response(self._frequency_hz)
        recorded = readout.matrix(self._frequency_hz, len(white))[:, rows]
        density = recorded @ density @ recorded.conj().swapaxes(1, 2)
        self._whitener = np.linalg.solve(np.linalg.cholesky(density), recorded)
        self._information: dict[Port, Array] = {}

    def judge(self, signal: Signal) -> tuple[float, float | None]:
        """The SNR, and the bound on the direction's rms error in radians if the signal has a
        direction.
        """
        if signal.port not in self._information:
            whitened = self._whitener @ self._responses[signal.port]
            self._information[signal.port] = (
                whitened.conj().swapaxes(1, 2) @ whitened * self._weights[:, None, None]
            )
        information = self._information[signal.port]
        spectra = signal.waveforms.spectra(self._frequency_hz)
        # With the waveforms' time derivatives, in units that keep them comparable.
        if signal.slopes is not None:
            spectra = np.hstack(
                [spectra, spectra * (1j * self._frequency_hz / self._frequency_hz[-1])[:, None]]
            )
        count = spectra.shape[1]
        inputs = information.shape[1]
        pairs = (spectra.conj()[:, :, None] * spectra[:, None, :]).reshape(len(spectra), -1)
        gram = (pairs.T @ information.reshape(len(spectra), -1)).real.reshape(
            count, count, inputs, inputs
        )
        gram = gram.swapaxes(1, 2).reshape(count * inputs, -1)

        whole = (signal.amplitudes @ signal.patterns).ravel()
        size = len(whole)
        snr = float(np.sqrt(max(whole @ gram[:size, :size] @ whole, 0)))
        if signal.slopes is None or not snr:
            return snr, None
        # The signal's derivatives: by the two angles, by each amplitude, and by the time.
        turns = (signal.amplitudes @ signal.slopes).reshape(2, size)
        steady = np.vstack([turns, np.kron(np.eye(len(signal.amplitudes)), signal.patterns)])
        slopes = np.block([[steady, np.zeros_like(steady)], [np.zeros(size), whole]])
        fisher = slopes @ gram @ slopes.T
        unknown = np.linalg.pinv(fisher[2:, 2:], rcond=1e-12, hermitian=True)
        curvatures = np.linalg.eigvalsh(fisher[:2, :2] - fisher[:2, 2:] @ unknown @ fisher[2:, :2])
        return snr, float(np.sqrt(np.sum(1 / np.maximum(curvatures, 1e-12 * snr**2))))
