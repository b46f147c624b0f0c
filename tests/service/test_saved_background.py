"""The backgrounds across restarts, versions and resets."""

import base64
import subprocess
import zlib
from contextlib import closing

import pytest
from antenna_service import AntennaService, patched, write_config
from msgspec.structs import replace
from ranking import DAY_S, SETUP, event, probe
from running import COMMAND

from pipeline.journal.journal import Journal
from pipeline.journal.saved_background import SavedBackground
from pipeline.presets import preset
from pipeline.search.rank.ranker import Ranker

# Saved by version 0.1.0 for the preset tiga, after a day with waves of SNR 6.5, 6.6, 20, 20 and 20
# and a vetoed event of SNR 100.
FIRST_VERSION = zlib.decompress(
    base64.b64decode(
        "eNrt3bFKQgEUBuC4ETi6NN+eQhyE7tTgSxSYgWA1qE1OFyRoCycRp+BODg4NgiAOSZNgILTk4OzS0BoEujsZxeX7tnPG"
        "M/8/J14uup3w+j73fPwQFpP12yAbDvutUW3+cXTRO1vESem2cVOvtZ8KV/l2EMwOT6aXB/wHn6e7Z+D3ZSI3AAAAAAAA"
        "AEgjOQwAAABgX/Q/4O/pfwAAAAAAAACkkxwGAAAA6ZBUK3fl8+1TkMfgJbtZTuLo/bW5+h5/RT+eJS7G"
    )
)


def test_a_saved_background_gives_the_same_rates_and_is_tied_to_its_settings_and_its_bytes():
    ranker = Ranker(SETUP)
    for k in range(1, 21):
        ranker.rank(event(10.0 * k, 10 + k, creak=0, simulated=k > 15))
    stored = SavedBackground(preset()).pack(ranker.backgrounds.saved)
    moved = SavedBackground(preset(output={"http": "127.0.0.1:9000"}, search={"warmup_s": 10}))
    restarted = Ranker(SETUP, moved.unpack(stored))
    for simulated in (True, False):
        before = probe(ranker, 200, 12, creak=0, simulated=simulated)
        after = probe(restarted, 0, 12, creak=0, simulated=simulated)
        assert (after.far_hz, after.statistic) == (before.far_hz, before.statistic)
        assert after.far_hz > 10 * probe(Ranker(SETUP), 200, 12, creak=0).far_hz
    assert SavedBackground(preset(search={"bank": False})).unpack(stored) is None
    for spoilt in (stored[:-1] + b"\x01", stored[:40], b"", "text", None):
        assert moved.unpack(spoilt) is None


@pytest.mark.parametrize("simulated", [False, True])
def test_the_first_versions_background_goes_on_for_its_own_kind_of_data(tmp_path, simulated):
    saving = SavedBackground(preset())
    with closing(Journal(tmp_path, "S1")) as journal:
        journal.set_fact("background", FIRST_VERSION)
        journal.add(replace(event(0, 20).candidate, seq=1, simulated=simulated))
        saving.save(journal, saving.load(journal))
        journal.commit()
        assert journal.fact("background") == FIRST_VERSION
        ranker = Ranker(SETUP, saving.load(journal))
    fainter, louder = (probe(ranker, 0, snr, simulated=simulated) for snr in (12, 200))
    assert fainter.background_s == pytest.approx(DAY_S, rel=0.02)
    assert fainter.far_hz == pytest.approx(3 / DAY_S, rel=0.1) and not fainter.far_extrapolated
    assert louder.far_extrapolated
    assert probe(ranker, 0, 12, simulated=not simulated).background_s < 1


def reset(path, *options):
    return subprocess.run([COMMAND, "reset", path, *options], capture_output=True, text=True)


def test_the_background_outlasts_a_restart_but_not_a_reset(tmp_path):
    with AntennaService(tmp_path, "modes", command=patched()) as service:
        service.warm_up()
        service.hear(snr=100, ellipticity=1)
        assert service.stop() == 0
        assert reset(service.path).returncode == 0  # that of real data, and these are simulated
        service.start()
        service.warm_up()
        _, counted = service.hear(snr=12, ellipticity=1)
        assert not counted["far_extrapolated"]

        assert reset(service.path, "--simulated").returncode == 0
        service.until(lambda: len(service.logs("background reset on request")) == 2)
        _, afresh = service.hear(snr=12, ellipticity=1)
        assert afresh["far_extrapolated"] and afresh["background_s"] < 2 < counted["background_s"]
        assert len(service.recover()) == 3


def test_there_is_nothing_to_reset_without_a_journal(tmp_path):
    refused = reset(write_config(tmp_path)[0])
    assert refused.returncode == 2 and "has no journal" in refused.stderr
