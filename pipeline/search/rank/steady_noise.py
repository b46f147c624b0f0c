"""How often steady Gaussian noise makes a wave of a given ranking SNR."""

import math

import numpy as np

from pipeline.physics.arrays import Reals
from pipeline.search.setup import Setup

# Hotelling's tube formula gives the form of each term: a family of d parameters has maxima above ρ
# at a rate that goes as ρ^(d-1) exp(-ρ²/2). A burst has six: time, direction and three of
# polarization and phase. The bank adds frequency and duration. The two heights were fitted to
# simulated noise (`python -m benchmarks efficiency` checks them), and each antenna corrects them.
_BURST_HEIGHT = 1.25
_BANK_HEIGHT = 0.1
# The formula turns over near ρ = 3, and by ρ = 30 it is below 10⁻¹⁸⁰ Hz.
_SNRS = np.linspace(4, 30, 105)


class SteadyNoise:
    """For one width of the sensitive band."""

    def __init__(self, setup: Setup, spread_hz: float) -> None:
        self.spread_hz = spread_hz
        bank = setup.bank
        snr2 = _SNRS**2
        durations = math.log(bank.longest_s / bank.shortest_s)
        bursts = _BURST_HEIGHT * spread_hz * snr2**2.5
        longer = _BANK_HEIGHT * setup.baseband.width_hz * durations * (snr2 + bank.penalty) ** 3.5
        templates = bursts + longer * math.exp(-bank.penalty / 2)
        # A breathing mode adds two parameters.
        breathing = (snr2 / 4) ** (setup.response.modes - 5)
        self._log_rates: Reals = np.log(templates * breathing) - snr2 / 2
        self._log_densities: Reals = self._log_rates + np.log(snr2)

    def rate_hz(self, snr: float) -> float:
        """Of waves at least so loud."""
        return math.exp(np.interp(snr, _SNRS, self._log_rates))

    def log_density(self, snr: float) -> float:
        """Of their rate in Hz for each e-fold of SNR, which is about ρ² times `rate_hz`."""
        return float(np.interp(snr, _SNRS, self._log_densities))

    def snr_at(self, log_density: float) -> float:
        """The inverse of `log_density`."""
        return float(np.interp(-log_density, -self._log_densities, _SNRS))
