"""A running service's calibration: reloading, provenance, and what survives a restart."""

import signal

from antenna_service import AntennaService, patched
from msgspec.structs import replace
from running import refusal, run

from pipeline.config.schema import config_text, load_config
from pipeline.search.provenance import calibration_name
from pipeline.simulate import ExchangedCables, Simulator, as_built


def reload(service, text, outcome):
    before = service.metric("reloads_total", outcome=outcome)
    service.path.write_text(text)
    service.process.send_signal(signal.SIGHUP)
    service.wait_for_metric("reloads_total", before + 1, playing=True, outcome=outcome)


def test_a_new_calibration_is_taken_up_with_no_lost_data_and_all_else_is_refused(tmp_path):
    with AntennaService(tmp_path, command=patched()) as service:
        first = service.config
        service.warm_up()
        _, before = service.hear()
        second = replace(first, calibration=replace(first.calibration, direction_error_deg=5.0))
        reload(service, config_text(second, tmp_path), "taken")
        service.status(playing=True, calibration=calibration_name(second))
        _, after = service.hear()
        assert before["calibration"] == calibration_name(first)
        assert after["calibration"] == calibration_name(second) != before["calibration"]
        assert after["error90_deg"] > 10 > before["error90_deg"]

        reload(service, "[antenna", "refused")
        other_band = replace(second, search=replace(second.search, band_hz=(3000, 3300)))
        reload(service, config_text(other_band, tmp_path), "refused")
        assert "search.band_hz" in str(service.logs()[-3:])
        assert service.hear()[1]["calibration"] == after["calibration"]
        service.catch_up()
        assert len(service.segments()) == 1

        service.path.write_text(config_text(second, tmp_path))
        out = tmp_path / "then.toml"
        run("tracked", service.path, "--calibration", before["calibration"], "--out", out)
        assert calibration_name(load_config(out)) == before["calibration"]
        assert "abc" in refusal("tracked", service.path, "--calibration", "abc", "--out", out)


def test_the_tracked_antenna_survives_a_restart_and_can_be_written_out(tmp_path):
    with AntennaService(tmp_path, command=patched()) as service:
        sphere = service.config.sphere
        moved = replace(
            sphere, mode_frequencies_hz=tuple(f + 2 for f in sphere.mode_frequencies_hz)
        )
        service.simulator = Simulator(replace(service.config, sphere=moved), 1)
        service.warm_up()
        service.play(8)
        service.catch_up()
        name = service.hear()[1]["calibration"]
        assert name != calibration_name(service.config)
        assert service.stop() == 0
        out = tmp_path / "tracked.toml"
        run("tracked", service.path, "--out", out)
        assert calibration_name(load_config(out)) == name
        service.start()
        service.status(playing=True, state="observing", calibration=name)


def test_a_stale_calibration_is_still_stale_after_a_restart(tmp_path):
    with AntennaService(tmp_path, command=patched()) as service:
        cables = ExchangedCables(channels=("T1", "T4"))
        service.simulator = Simulator(as_built(service.config, 1), 1, conditions=[cables])
        service.warm_up()
        service.play(8)
        assert service.catch_up()["calibration_reason"]
        assert service.stop() == 0
        service.start()
        assert service.status()["calibration_stale"]
        service.status(playing=True, state="observing", calibration_stale=True)
