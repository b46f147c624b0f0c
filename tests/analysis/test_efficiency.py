import copy
import json

import numpy as np
import pytest
from analysing import MODES, at, record
from msgspec.structs import replace
from running import run

from pipeline.analysis import Wave, curve, measure_efficiency
from pipeline.analysis.inputs import Recordings
from pipeline.analysis.trials import run_trials
from pipeline.analysis.waves import Trial, Waveform
from pipeline.errors import InputError
from pipeline.presets import preset
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup
from pipeline.simulate import Injection

WAVE = Wave("sine_gaussian", duration_s=0.005, ellipticity=0.8)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return record(tmp_path_factory.mktemp("efficiency"), MODES, 45)[:2]


def candidates_of(config, path, trials, wave=WAVE):
    """Of each trial; and the search that ran beneath them."""

    def judge(trial, search, listener):
        events = [each for each in search() if abs(each.gps_ns - trial.gps_ns) < 2e7]
        return [each.candidate for each in events if each.candidate]

    replay = Replay(search_setup(config))
    frames = Recordings(path, config, None).frames()
    return run_trials(replay, frames, Waveform(wave, config), trials, judge, None), replay


@pytest.mark.parametrize(
    "changes, dtype",
    [({}, "<u4"), ({"heterodyne_hz": 3200.0, "sample_rate_hz": 2000, "stamp_error_s": 5e-5}, None)],
    ids=["unsigned words", "lock-in with a host's stamps"],
)
def test_an_injection_gives_the_candidate_that_the_same_wave_in_the_simulator_gives(
    changes, dtype, tmp_path
):
    config = preset("tiga", search={"warmup_s": 4}, input=changes)
    axis = (0.6, 0.0, 0.8)
    wave = {"shape": "sine_gaussian", "duration_s": 0.005, "ellipticity": 0.8}
    _, path, [truth] = record(tmp_path, config, 8, [Injection(6, 40, axis=axis, **wave)], dtype)
    frames = Recordings(path, config, None).frames()
    found = Replay(search_setup(config)).search(frames)
    real = max((each for each in found if not isinstance(each, tuple)), key=lambda c: c.snr)

    _, path, _ = record(tmp_path, config, 8, [], dtype)
    hrss = truth.strain * np.sqrt(0.005 * np.sqrt(np.pi / 2) / 2)
    [[injected]] = candidates_of(config, path, [Trial(at(6), hrss, axis, 0, 0.8, 0)])[0].values()
    # A host's stamps turn a lock-in's phase, and so add other noise: four times √2 of its scatter.
    loose = bool(changes)
    assert injected.kind == real.kind == "wave"
    assert injected.snr == pytest.approx(real.snr, abs=5.7 if loose else 0.1)
    assert injected.beta_deg == pytest.approx(real.beta_deg, abs=8 if loose else 0.1)


def test_the_search_beneath_the_injections_learns_nothing_from_them(files):
    def state_after(hrss):
        trials = [Trial(at(t), hrss, (0, 0, 1), 0, 0.8, 0) for t in np.arange(7, 15, 0.9)]
        found, replay = candidates_of(MODES, files[1], trials)
        generator = replay.stage.generator
        state = (
            generator.model.whitening.taps.tolist(),
            generator.scale,
            replay.stage.live.searched_ns,
        )
        return sum(map(bool, found.values())), copy.deepcopy(state)

    loud, after_loud = state_after(1e-17)
    faint, after_faint = state_after(1e-30)
    assert (loud, faint) == (9, 0) and after_loud == after_faint


def test_a_wave_that_clips_the_converter_is_lost(tmp_path):
    config = preset("tiga", search={"warmup_s": 4})
    _, path, _ = record(tmp_path, config, 8, dtype="<i4")
    trials = [Trial(at(6), hrss, (0, 0, 1), 0, 0.8, 0) for hrss in (1e-18, 1e-9)]
    found, _ = candidates_of(config, path, trials)
    assert found[0] and not found[1]


def test_the_curve_rises_where_the_threshold_is_and_workers_measure_the_same(files, tmp_path):
    result = measure_efficiency(*files, WAVE, far_hz=0.01, injections=60, seed=3)
    assert result.levels[0].found <= 1 and result.levels[-1].found == result.levels[-1].injected
    assert result.hrss50.low < result.hrss50.value < result.hrss50.high
    loud = [each for each in result.injections if each.hrss == result.levels[-1].hrss]
    # The threshold of 7, with the bank's penalty, is reached at an optimal SNR near 7.3. Sixty
    # injections place it to 10%.
    snr50 = result.hrss50.value * np.mean([each.snr for each in loud]) / loud[0].hrss
    assert snr50 == pytest.approx(7.3, rel=0.4)
    assert max(each.error_deg for each in loud) < 4 * 81 / 90  # four times √2 / SNR

    wave = ["--shape", "sine_gaussian", "--duration-s", 0.005, "--ellipticity", 0.8]
    hrss = ["--hrss", result.levels[-1].hrss, result.levels[-1].hrss, "--injections", 20]
    split = ["--workers", 1, "--piece-s", 25, "--out", tmp_path / "x.json"]
    run("efficiency", *files, *wave, *hrss, "--far-hz", 0.01, *split)
    shared = json.loads((tmp_path / "x.json").read_text())
    assert shared["live_s"] == pytest.approx(result.live_s, abs=0.3)
    assert [level["found"] for level in shared["levels"]] == [20]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["x.json", "x.png"]


def test_a_rate_that_the_background_cannot_support_finds_nothing_and_says_why(files):
    result = measure_efficiency(*files, WAVE, 1e-30, 20, hrss_range=(1e-18, 1e-18))
    assert result.hrss50 is None and not result.levels[0].found
    assert "20 were not rare enough" in result.notes[0]


def test_recordings_with_no_live_time_are_refused(files):
    config = replace(MODES, search=replace(MODES.search, warmup_s=100))
    with pytest.raises(InputError, match="no live time to inject into: learning the noise"):
        measure_efficiency(config, str(files[1]))


def test_the_stated_interval_holds_the_true_crossing_two_times_in_three():
    rng = np.random.default_rng(1)
    levels = np.geomspace(0.5, 2, 13)
    injected = np.full(13, 60)
    held = 0
    for _ in range(40):
        found = rng.binomial(injected, 1 / (1 + levels**-8))
        estimate = curve.amplitude_at(0.5, levels, injected, found)
        held += estimate.low <= 1 <= estimate.high
    assert 15 <= held <= 39  # 27, with a scatter of 3
