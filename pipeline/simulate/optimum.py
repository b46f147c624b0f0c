"""The best that any search could do: the optimal SNR, and the Cramér-Rao bound on a direction."""

from collections.abc import Sequence

import numpy as np

from pipeline.physics.arrays import Complexes, Reals
from pipeline.simulate.motion import Motion
from pipeline.simulate.signals import Port, Signal


def frequency_grid(
    band_hz: tuple[float, float], step_hz: float, peaks_hz: Sequence[float]
) -> tuple[Reals, Reals]:
    """Points and weights, both in hertz, for integrals over the band.

    With a noisy readout or a cold sphere the antenna is sensitive only very near its resonances, so
    the steps shrink towards each of `peaks_hz`.
    """
    low, high = band_hz
    offsets_hz = np.geomspace(1e-4, 4 * step_hz, 24)
    near = np.array(peaks_hz)[:, None] + np.concatenate([-offsets_hz, offsets_hz])
    even = np.linspace(low, high, int((high - low) / step_hz) + 2)
    edges = np.union1d(even, near[(near > low) & (near < high)])
    widths = np.diff(edges)[:, None]
    gauss_legendre = 0.5 + np.array([-1, 1]) / np.sqrt(12)
    return (edges[:-1, None] + widths * gauss_legendre).ravel(), np.repeat(widths / 2, 2)


class Optimum:
    """The inner product 4 Re ∫ aᴴ S⁻¹ b df over the band, for one state of the antenna."""

    def __init__(
        self,
        frequency_hz: Reals,
        weights_hz: Reals,
        motion: Motion | None,
        density: Complexes,
        recorded: Complexes,
    ) -> None:
        """`density` is the noise's, shape (frequencies, outputs, outputs).

        `recorded`, shape (frequencies, channels, outputs), gives the channels that are of use.
        """
        self._frequency_hz = frequency_hz
        self._weights_hz = weights_hz
        outputs = density.shape[1]
        self._responses: dict[Port, Complexes] = {"readout": np.eye(outputs, dtype=complex)[None]}
        if motion:
            self._responses["force"] = motion.mechanics.compliance(frequency_hz)[..., : 5 + outputs]
            self._responses["strain"] = motion.mechanics.wave_response(frequency_hz)
        recorded_density = recorded @ density @ recorded.conj().swapaxes(1, 2)
        self._whitener = np.linalg.solve(np.linalg.cholesky(recorded_density), recorded)
        self._informations: dict[Port, Complexes] = {}

    def sensitive_width_hz(self) -> float:
        """(∫ w df)² / ∫ w² df, where w is the squared SNR of a flat spectrum, summed over modes."""
        information = self._information("strain" if "strain" in self._responses else "readout")
        in_step = np.einsum("fii->f", information).real
        return float(in_step.sum() ** 2 / (in_step**2 / self._weights_hz).sum())

    def _information(self, port: Port) -> Complexes:
        """4 Tᴴ S⁻¹ T df at each frequency, for the response T to the port's inputs."""
        if port not in self._informations:
            whitened = self._whitener @ self._responses[port]
            weights = 4 * self._weights_hz[:, None, None]
            self._informations[port] = whitened.conj().swapaxes(1, 2) @ whitened * weights
        return self._informations[port]

    def judge(self, signal: Signal) -> tuple[float, float | None]:
        """The SNR and, if the signal has a direction, the bound on its rms error in radians."""
        information = self._information(signal.port)
        spectra = signal.waveforms.spectra(self._frequency_hz)
        # With the waveforms' time derivatives, in units that keep them comparable.
        if signal.slopes is not None:
            spectra = np.hstack(
                [spectra, spectra * (1j * self._frequency_hz / self._frequency_hz[-1])[:, None]]
            )
        count = spectra.shape[1]
        inputs = information.shape[1]
        pairs = (spectra.conj()[:, :, None] * spectra[:, None, :]).reshape(len(spectra), -1)
        products = (pairs.T @ information.reshape(len(spectra), -1)).real
        by_waveform = products.reshape(count, count, inputs, inputs)
        gram = by_waveform.swapaxes(1, 2).reshape(count * inputs, -1)

        whole = (signal.amplitudes @ signal.patterns).ravel()
        size = len(whole)
        snr = max(float(whole @ gram[:size, :size] @ whole), 0.0) ** 0.5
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
