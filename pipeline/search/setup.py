"""What the search is told about its antenna, made from the configuration."""

import math
from dataclasses import dataclass
from pathlib import Path

from pipeline.config.schema import Config
from pipeline.config.search import SearchSettings
from pipeline.errors import InputError
from pipeline.physics.antenna import Mechanics
from pipeline.search.condition.baseband import Baseband
from pipeline.search.condition.front_end import baseband_of
from pipeline.search.filters.bank import Bank
from pipeline.search.filters.response import Response
from pipeline.search.provenance import Calibration

# The bank's coarse templates keep about this share of a signal's squared SNR: 90% for the spacing
# of their durations, 93% for that of their frequencies, and 97% for the shortened filter.
_BANK_MATCH = 0.8
# The coarse statistic has ten degrees of freedom and the final fit about eight.
_EXTRA_DEGREES = 2
# Noise crosses this every few seconds, which keeps the background measured.
_HIGHEST_TRIGGER = 39.0
# What a sixth mode's two degrees of freedom add to the threshold, at the same rate of triggers.
_PER_EXTRA_MODE = 3
# Below this squared SNR, noise triggers are so frequent that they hide each other.
_UNCROWDED_SNR2 = 34.0


@dataclass(frozen=True)
class Setup:
    config: Config
    baseband: Baseband
    bank: Bank
    response: Response
    """Of the first `searched` channels."""
    calibration: Calibration

    @property
    def name(self) -> str:
        return self.config.antenna.name

    @property
    def channels(self) -> tuple[str, ...]:
        return self.config.input.channels

    @property
    def settings(self) -> SearchSettings:
        return self.config.search

    @property
    def searched(self) -> int:
        """All the channels, but for g0 in a general-relativity search."""
        return int(self.response.values.shape[1])

    @property
    def trigger_threshold(self) -> float:
        """On the coarse statistic, which has two degrees of freedom for each mode."""
        wanted = _BANK_MATCH * self.settings.snr_threshold**2 + _EXTRA_DEGREES
        return min(wanted, _HIGHEST_TRIGGER) + _PER_EXTRA_MODE * (self.response.modes - 5)

    @property
    def counted_snr(self) -> float:
        """From this ranking SNR up, every event makes a trigger and can be counted."""
        return math.sqrt(max(self.trigger_threshold + _EXTRA_DEGREES, _UNCROWDED_SNR2))

    @property
    def least_snr(self) -> float:
        """Below this an event is neither counted nor published."""
        return min(self.counted_snr, self.settings.snr_threshold)


def search_setup(config: Config) -> Setup:
    """Raises InputError if a response table cannot be used."""
    baseband = baseband_of(config, config.search.band_hz)
    bank = Bank(baseband, config.search)
    return Setup(config, baseband, bank, response_of(config, baseband), Calibration.of(config))


def response_of(config: Config, baseband: Baseband) -> Response:
    """From the configuration's table, or else its mechanics, or else its mode channels."""
    if config.input.response_table is not None:
        return _measured_response(config, Path(config.input.response_table), baseband)
    if config.sphere is not None:
        response = Response.of_mechanics(baseband, Mechanics(config.sphere, config.transducers))
    else:
        modes = 6 if config.search.theory == "scalar_tensor" else 5
        response = Response.of_modes(baseband, modes)
    return response.behind(config.readout, len(config.input.channels))


def _measured_response(config: Config, path: Path, baseband: Baseband) -> Response:
    from pipeline.formats.response_table import load_response_table

    response = Response.of_table(baseband, *load_response_table(path, config))
    if not response.senses_every_mode:
        raise InputError(f"{path}: this response does not tell the five modes apart")
    return response
