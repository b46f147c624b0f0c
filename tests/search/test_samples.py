import numpy as np
import pytest
from gwpy.timeseries import TimeSeries, TimeSeriesDict
from searching import START_NS, Found, antenna, frames_of

from pipeline import Candidate, InputError, search_samples
from pipeline.config.schema import config_text
from pipeline.simulate import Injection, Simulator

CONFIG = antenna(warmup_s=4, auxiliary=[{"channel": "SEIS"}])
RATE = 16384


@pytest.fixture(scope="module")
def samples():
    simulator = Simulator(CONFIG, 1)
    simulator.inject(Injection(5, 25, witness="SEIS"))
    return simulator.read(6 * RATE)


def series(samples, start_s=START_NS / 1e9, rate_hz=RATE):
    rows = zip(CONFIG.rows, samples, strict=True)
    return TimeSeriesDict({n: TimeSeries(row, t0=start_s, sample_rate=rate_hz) for n, row in rows})


def test_an_array_and_gwpy_series_give_what_a_replay_does(samples, tmp_path):
    (tmp_path / "a.toml").write_text(config_text(CONFIG, tmp_path))
    replayed = Found(CONFIG, frames_of(samples, RATE))
    backwards = dict(reversed(series(samples).items()))
    for found in (
        search_samples(samples, CONFIG, START_NS),
        search_samples(backwards, str(tmp_path / "a.toml")),
    ):
        [candidate] = found.candidates
        assert isinstance(candidate, Candidate) and candidate.flags == ["auxiliary:SEIS"]
        assert candidate.id == replayed.candidates[0]["id"]
        assert candidate.snr == pytest.approx(replayed.candidates[0]["snr"], rel=1e-4)
        assert found.live_s == pytest.approx(replayed.live_s()) and not found.idle_reason


def test_auxiliary_channels_may_be_absent_and_masked_samples_are_dead(samples):
    masked = np.ma.masked_array(samples[:6])
    masked[2, round(5.5 * RATE)] = np.ma.masked
    found = search_samples(masked, CONFIG, START_NS)
    assert [candidate.flags for candidate in found.candidates] == [[]]
    assert not any(start <= START_NS + 5.5e9 < end for start, end in found.segments)


def test_too_few_samples_say_why_nothing_was_searched(samples):
    found = search_samples(samples[:, :RATE], CONFIG, START_NS)
    assert not found.segments and "learning the noise" in found.idle_reason


@pytest.mark.parametrize(
    "make, start, words",
    [
        (lambda x: x.T, START_NS, "transpose"),
        (lambda x: x[:4], START_NS, r"expected the shape \(6, samples\) or \(7, samples\)"),
        (lambda x: x + 0j, START_NS, "needs input.heterodyne_hz"),
        (lambda x: x, None, "start_gps_ns: missing"),
        (lambda x: x, 1.4e9, "whole nanoseconds"),
        (lambda x: {"T1": x[0]}, START_NS, "'T2' is not among T1"),
        (lambda x: series(x, rate_hz=8192), None, "'T1' is at 8192 Hz"),
        (lambda x: series(x) | {"T3": series(x, 1e9)["T3"]}, None, "'T3' does not start with"),
        (lambda x: series(x) | {"T3": x[2, :50]}, None, "'T3': expected numbers of one length"),
    ],
)
def test_samples_that_do_not_fit_are_refused_by_name(samples, make, start, words):
    with pytest.raises(InputError, match=words):
        search_samples(make(samples[:, :100]), CONFIG, start)
