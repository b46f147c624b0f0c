"""What users made with version 0.1.0 (commit 4727c4c) still works.

That version wrote the files in 0.1.0/: its service heard a wave, a blow and a wave with
antenna.toml, `listen` read two of them with the cursor, and `export` wrote the list and the table.
"""

import csv
import importlib
import json
import shutil
from pathlib import Path

import pytest
from antenna_service import AntennaService, patched
from sites import read_list

from pipeline.coincidence.site_files import read_site
from pipeline.events.candidate import Candidate
from pipeline.formats.config import load_config
from pipeline.formats.recording import read_recording
from pipeline.network.client import Client
from pipeline.network.export import export
from pipeline.network.skymap import skymap_fits
from pipeline.page.report import gather
from pipeline.simulate import Simulator

OLD = Path(__file__).with_name("0.1.0")
CANDIDATES = read_list(OLD / "list.jsonl")
LIVE = [(1400000010_174682617, 1400000015_643432617)]  # the journal's table `segments`
IMPORT_PATHS = {
    "pipeline": """InputError NewmanPenrose burst_axis classify mode_channels newman_penrose
        noiseless_angles response_matrix rotation_matrix solve solve_burst solve_known_polarization
        spherical_amplitudes""",
    "pipeline.formats.config": "load_config",
    "pipeline.formats.recording": "read_recording",
    "pipeline.network.client": "Client",
    "pipeline.network.skymap": "skymap_fits",
    "pipeline.network.source": "Source",
    "pipeline.physics.burst": "BurstSolution burst_axis polarization_ellipse solve_burst",
    "pipeline.presets": "preset",
    "pipeline.simulate": """BadChannel Detuning Injection Line Noise NoiseChange NoiseWander
        Population Simulator StreamFault Truth as_built detuned uneven_noise""",
}


@pytest.mark.parametrize("module", IMPORT_PATHS)
def test_its_import_paths_work(module):
    for name in IMPORT_PATHS[module].split():
        assert callable(getattr(importlib.import_module(module), name))


def test_the_service_goes_on_from_its_state_folder_and_a_client_from_its_cursor(tmp_path):
    shutil.copytree(OLD / "state-folder", tmp_path / "state")
    cursor = shutil.copy(OLD / "cursor.json", tmp_path)
    journal = json.loads((OLD / "cursor.json").read_text())["journal"]
    # So long a warm-up that only the saved noise model can let it observe.
    tables = {"input": {"sample_rate_hz": 8192.0}, "search": {"warmup_s": 300.0}}
    with AntennaService(tmp_path, "modes", command=patched(), **tables) as service:
        status = service.status()
        assert (status["journal"], status["last_seq"]) == (journal, 3)
        assert status["live_s"] == pytest.approx((LIVE[0][1] - LIVE[0][0]) / 1e9)
        assert service.recover() == CANDIDATES
        assert [tuple(segment) for segment in service.segments()] == LIVE

        service.simulator = Simulator(service.config, 2, start_gps_ns=LIVE[0][1] + 10**10)
        service.play(3)
        service.status(playing=True, state="observing")
        assert service.metric("noise_model_events_total", event="restored") == 1
        _, new = service.hear(snr=25)
        assert new["seq"] == 4

        with Client(service.source, cursor) as client:
            heard = (body for kind, body in client if kind == "candidate")
            assert [next(heard), next(heard)] == [CANDIDATES[2], new]
        assert json.loads(service.get("/api/candidates")[1])["candidates"][-1]["seq"] == 1
        assert service.stop() == 0
    assert not service.logs("saved state does not fit this configuration; learning it afresh")


def test_its_evidence_is_read_with_its_configuration():
    path = OLD / "state-folder/evidence/0000000003.msgpack"
    [frame] = read_recording(path, load_config(OLD / "antenna.toml"))
    rows, samples = frame.samples.shape
    assert rows == 5 and 0 < CANDIDATES[2]["gps_ns"] - frame.gps_ns < samples / 8192 * 1e9


def test_every_consumer_takes_its_list(tmp_path):
    assert [Candidate.from_record(record).as_record() for record in CANDIDATES] == CANDIDATES
    assert len(read_site(OLD / "list.jsonl", 0.01).site.waves) == 2
    assert len(read_site(OLD / "table.csv", 0.01).site.waves) == 2
    assert gather(OLD / "list.jsonl", None, 10, 0)["status"]["counts"] == {"wave": 2, "impulse": 1}
    assert skymap_fits(CANDIDATES[0]).startswith(b"SIMPLE")

    export(str(OLD / "list.jsonl"), str(tmp_path / "table.csv"))
    old, new = (csv.reader((f / "table.csv").read_text().splitlines()) for f in (OLD, tmp_path))
    for old_row, new_row in zip(old, new, strict=True):
        assert new_row[: len(old_row)] == old_row
