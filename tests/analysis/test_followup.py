import json
import math

import numpy as np
import pytest
from analysing import MODES, at, record
from click.testing import CliRunner
from msgspec.structs import replace

from pipeline.analysis import SkyRegion, Target, Wave, follow_up, seeking
from pipeline.analysis.inputs import Recordings
from pipeline.analysis.windows import Survey
from pipeline.commands.followup import command
from pipeline.errors import InputError
from pipeline.search.setup import search_setup
from pipeline.simulate import BadChannel, Injection

HERE = {"ra_deg": 120.0, "dec_deg": -30.0}
POINT = SkyRegion.around(**HERE)
WAVE = {"shape": "sine_gaussian", "duration_s": 0.008, "ellipticity": 0.7}
EVENTS = [
    Injection(20, 12, **HERE, **WAVE),
    Injection(24, 40, **HERE, **WAVE, marked=True),
    Injection(28, 40, ra_deg=120, dec_deg=40, **WAVE),
    Injection(32, 40, "spike"),
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    gap = BadChannel(start_s=36, end_s=38, fault="nan")
    return record(tmp_path_factory.mktemp("followup"), MODES, 60, EVENTS, conditions=[gap])


def followed(files, seconds, region=POINT, reach_s=0.25, injections=0, **options):
    target = Target(at(seconds), region)
    return follow_up(*files[:2], target, reach_s, reach_s, injections=injections, **options)


def test_a_wave_is_the_loudest_event_and_its_limit_lies_above_it(files):
    truth = files[2][0]
    result = followed(files, 20.1, injections=80, wave=Wave(**WAVE))
    # Noise moves an SNR by 1, and the time of this wave by about a millisecond.
    assert result.loudest.snr == pytest.approx(12, abs=4)
    assert abs(result.loudest.gps_ns - truth.gps_ns) < 6e6
    assert result.live_share == 1 and not result.loudest.injection
    # The marked wave, the spike and the wave from elsewhere are all far louder, and none counts.
    assert result.p_value == 1 / (1 + len(result.background)) < 0.02
    hrss_per_snr = truth.strain * math.sqrt(0.008 * math.sqrt(math.pi / 2) / 2) / 12
    # Nine in ten pass an SNR of x at about x + 1.3, and the limit is up to two levels higher.
    assert 1 < result.upper_limit.hrss / hrss_per_snr / result.loudest.snr < 1.7


def test_an_error_region_is_searched_as_a_whole(files):
    assert followed(files, 28).loudest.snr < 30
    result = followed(files, 28, SkyRegion.around(120, 10, error_deg=30))
    assert result.loudest.statistic > 0.75 * 40**2
    assert abs(result.loudest.dec_deg - 40) < 12  # the grid's 6°, and four times the error of 1.4°


def test_a_test_signal_is_named_and_a_vetoed_disturbance_is_dead_time(files):
    assert followed(files, 24).loudest.injection
    result = followed(files, 32)
    assert [each.kind for each in result.candidates] != ["wave"] and result.candidates
    assert 0 < result.live_share < 0.9 and result.loudest.statistic < 60


@pytest.mark.parametrize(
    "seconds, why",
    [
        (3, "learning the noise"),
        (37, "not finite"),
        (5000, "recordings end at 2024-05-17T16:54:02"),
    ],
)
def test_with_no_live_time_there_is_no_p_value_and_no_limit(files, seconds, why):
    result = followed(files, seconds, injections=200)
    assert (result.live_share, result.p_value, result.upper_limit) == (0, None, None)
    assert "No live time" in result.notes[0] and why in result.notes[0]


def test_like_windows_in_empty_data_are_independent_and_hold_what_noise_should(files):
    span = (at(40), at(60))
    frames = Recordings(files[1], MODES, None).frames()
    survey = Survey(search_setup(MODES), frames, POINT.axes(), (at(40), at(40.1)), span)
    loudest = survey.like_windows(100_000_000)
    assert len(loudest) > 170
    # The loudest of some 60 values of chi-square in 4 degrees has a median near 13. That of 180
    # windows scatters by 0.3, and so would move by more if the noise's scale were wrong by 15%.
    assert np.median(loudest) == pytest.approx(13.3, abs=1.7)
    assert abs(np.corrcoef(loudest[1:], loudest[:-1])[0, 1]) < 4 / math.sqrt(len(loudest))


def test_the_command_follows_up_a_notice_and_names_a_test(files, tmp_path):
    notice = {"trigger_time": "2024-05-17T16:53:22Z", "ra": 120, "dec": -30, "alert_tense": "test"}
    (tmp_path / "n.json").write_text(json.dumps(notice))
    arguments = [*files[:2], "--notice", tmp_path / "n.json", "--out", tmp_path / "x.json"]
    options = ["--before-s", "1", "--injections", "50"]
    done = CliRunner().invoke(command, [*map(str, arguments), *options], catch_exceptions=False)
    result = json.loads((tmp_path / "x.json").read_text())
    assert result["test"] and "is a test" in done.output
    assert result["gps_ns"] == at(20) and result["p_value"] < 0.1
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("before_s, after_s", [(0, 0), (-2, 1), (math.nan, 1), (1e9, 1)])
def test_a_window_that_cannot_be_searched_is_refused(files, before_s, after_s):
    with pytest.raises(InputError, match="the window must last"):
        follow_up(*files[:2], Target(at(20)), before_s, after_s)


@pytest.mark.parametrize("stepped_back", [False, True])
def test_a_long_recording_is_entered_by_time_unless_its_clock_steps_back(
    files, stepped_back, tmp_path, monkeypatch
):
    monkeypatch.setattr(seeking, "BLOCK_BYTES", 1 << 16)
    (tmp_path / "a").write_bytes(files[1].read_bytes() * (2 if stepped_back else 1))
    frames = list(seeking.frames_near(tmp_path / "a", MODES, (at(30), at(33)), lambda size: None))
    seconds = sum(frame.samples.shape[1] for frame in frames) / 2048
    assert frames[0].gps_ns <= at(30) and frames[-1].gps_ns >= at(33)
    assert seconds == 120 if stepped_back else seconds < 10


def test_a_listed_test_signal_is_named(files, tmp_path):
    (tmp_path / "times").write_text("1400000019.98\n")
    config = replace(MODES, input=replace(MODES.input, injection_times=str(tmp_path / "times")))
    assert followed((config, files[1]), 20).loudest.injection
