"""The backgrounds as the journal keeps them.

Version 1 kept one histogram of ranking SNR, whatever the data. It is read, and left as it is.
"""

import math

import msgpack
import numpy as np
import structlog

from pipeline.config.schema import Config
from pipeline.journal.journal import Journal
from pipeline.journal.sealed import Seal
from pipeline.physics.arrays import Array
from pipeline.search.localize.profile import typical_wave
from pipeline.search.rank.background import Learnt
from pipeline.search.rank.history import ORIGINS, History
from pipeline.search.rank.ranker import SavedBackgrounds
from pipeline.search.rank.rates import MEMORY_S, SPELL_S, Rates
from pipeline.search.rank.steady_noise import SteadyNoise
from pipeline.search.setup import search_setup

_FACT = "backgrounds"
_BY_ORIGIN = ("likelihoods", "shares")

_V1_FACT = "background"
# If any of so many of the latest candidates was simulated, it cannot serve for real data.
_V1_CANDIDATES = 1000
# Version 1's bins, each a ratio wide, start at this ranking SNR.
_V1_LEAST_SNR = 4.0
_V1_RATIO = 1.01
# It did not keep the sensitive width. A usual one puts the noise's rate within a factor of ten,
# which is 0.3 in SNR.
_V1_SPREAD_PER_WIDTH = 1 / 8
_V1_AGE_S = 10 * SPELL_S  # so that its events do not count as a spell


class SavedBackground:
    def __init__(self, config: Config) -> None:
        self._config = config
        source = config.input
        search = config.search
        data = (source.kind, source.sample_rate_hz, source.channels, search.band_hz, search.theory)
        counting = (search.bank, search.max_duration_s, search.snr_threshold)
        self._seal = Seal(2, *data, *counting)
        self._seal_v1 = Seal(1, *data, ("counts", "live_s"), *counting)

    def load(self, journal: Journal) -> SavedBackgrounds | None:
        stored = journal.fact(_FACT)
        if stored is not None:
            return self.unpack(stored)
        stored = journal.fact(_V1_FACT)
        if stored is None:
            return None
        latest, _ = journal.published_after(journal.last_seq - _V1_CANDIDATES, _V1_CANDIDATES)
        marks = (msgpack.unpackb(entry.message).get("simulated") for entry in latest)
        return self.unpack(stored, self._config.input.simulated or any(marks))

    def save(self, journal: Journal, saved: SavedBackgrounds) -> None:
        """With the journal's next commit."""
        journal.set_fact(_FACT, self.pack(saved))

    def pack(self, saved: SavedBackgrounds) -> bytes:
        arrays: dict[str, Array] = {"origins": np.array(ORIGINS)}
        for name, learnt in saved._asdict().items():
            if learnt is not None:
                arrays[name] = np.array(learnt.live_s)
                for field, column in learnt.history._asdict().items():
                    arrays[f"{name}.{field}"] = column
        return self._seal.pack(arrays)

    def unpack(self, stored: object, v1_is_simulated: bool = False) -> SavedBackgrounds | None:
        """None if there is nothing, or it was counted with other settings, or is damaged."""
        if not isinstance(stored, bytes):
            return None
        if arrays := self._seal.unpack(stored):
            return SavedBackgrounds(*(_learnt(arrays, name) for name in SavedBackgrounds._fields))
        if arrays := self._seal_v1.unpack(stored):
            learnt = self._from_v1(arrays["counts"][-1, 0], float(arrays["live_s"][-1]))
            return SavedBackgrounds(None, learnt) if v1_is_simulated else SavedBackgrounds(learnt)
        structlog.get_logger().info(
            "saved state does not fit this configuration; learning it afresh", what="background"
        )
        return None

    def _from_v1(self, waves: Array, remembered_s: float) -> Learnt:
        """Their forms are not known, so each bin's waves are ranked as true ones would be."""
        setup = search_setup(self._config)
        noise = SteadyNoise(setup, _V1_SPREAD_PER_WIDTH * setup.baseband.width_hz)
        live_s = -MEMORY_S * math.log(max(1 - remembered_s / MEMORY_S, 1e-9))
        history = History.empty()
        for index in np.flatnonzero(waves).tolist():
            snr = _V1_LEAST_SNR * _V1_RATIO ** (index + 0.5)
            profile = typical_wave(snr)
            row = History.of(profile, noise.log_density(snr), True, live_s - _V1_AGE_S)
            counts = waves[index : index + 1] * math.exp(_V1_AGE_S / MEMORY_S)
            history = history.with_event(row._replace(counts=counts))
        return Learnt(Rates(history, live_s).revised(), live_s)


def _learnt(arrays: dict[str, Array], name: str) -> Learnt | None:
    if name not in arrays:
        return None
    columns = {field: arrays[f"{name}.{field}"] for field in History._fields}
    # Origins are matched by name, so that a new hypothesis costs no background.
    matching = np.equal.outer(arrays["origins"], np.array(ORIGINS))
    columns |= {field: columns[field] @ matching for field in _BY_ORIGIN}
    return Learnt(History(**columns), float(arrays[name]))
