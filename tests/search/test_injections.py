"""Test signals are flagged and ranked, and leave no trace in the background."""

import pytest
from ranking import event
from searching import START_NS, Found, antenna, simulate

from pipeline.errors import InputError
from pipeline.search.rank.injections import read_injection_times
from pipeline.search.rank.ranker import Ranker
from pipeline.search.setup import search_setup
from pipeline.simulate import Injection

START_S = START_NS // 10**9
NS = 10**9
MARGIN_NS = NS // 10


def test_only_what_peaks_in_a_marked_frame_is_an_injection():
    config = antenna("modes", input={"sample_rate_hz": 8192})
    waves = [Injection(at, 40, ellipticity=1) for at in (10.1, 11.1, 11.4, 12.1)]
    frames, truths = simulate(config, 13, waves, length=2048)
    marked_ns = (START_NS + 10 * NS, START_NS + 11 * NS)
    found = Found(config, (f._replace(injection=f.gps_ns in marked_ns) for f in frames), truths)
    assert [c["flags"] for _, c in found.waves] == [["injection"], ["injection"], [], []]
    assert [c["far_hz"] * c["background_s"] < 0.1 for _, c in found.waves] == [*[True] * 3, False]


def test_listed_times_can_be_added_and_outlast_a_spoilt_file(tmp_path):
    path = tmp_path / "tests.txt"
    path.write_text(f"{START_S + 10}.05\n")
    ranker = Ranker(search_setup(antenna(input={"injection_times": str(path)})))

    def is_flagged(live_s):
        return ranker.rank(event(live_s, 20)).flags == ["injection"]

    assert [is_flagged(10), is_flagged(20)] == [True, False]
    path.write_text(f"gps_s,duration_s\n{START_S + 30},20\n")
    assert is_flagged(35)
    path.write_text("1.2.3")
    assert is_flagged(40)
    path.unlink()
    assert [is_flagged(45), is_flagged(51)] == [True, False]
    assert len(ranker.backgrounds.saved.real.history.counts) == 2


@pytest.mark.parametrize(
    "text",
    [
        "# calibration pulses\n1400000000.5\n\n1400000010  # the second\n",
        "\ufeff1400000000,5\r\n1400000010\r\n",
        "GPS;note\n1400000000,5;a\n1400000010;b\n",
        "gps_s,duration_s\n1400000010,\n1400000000.5,0\n",
    ],
)
def test_times_are_read_as_people_save_them(tmp_path, text):
    (tmp_path / "times").write_text(text, newline="")
    times_ns = (1400000000_500000000, 1400000010_000000000)
    spans = [(at - MARGIN_NS, at + MARGIN_NS) for at in times_ns]
    assert read_injection_times(tmp_path / "times") == spans


@pytest.mark.parametrize(
    "text, words",
    [
        ("1400000000\n14000x0001\n", "line 2"),
        ("1400000000 1400000010\n", "gps_s and duration_s"),
        ("1400000000,1400000010\n", "gps_s and duration_s"),
        ("gps_s,duration_s\n1400000000,-1\n", "duration_s"),
        ("when\n1400000000\n", "gps_s"),
        (None, "input.injection_times"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_at_the_start(tmp_path, text, words):
    path = tmp_path / "times"
    if text is not None:
        path.write_text(text)
    with pytest.raises(InputError, match=words):
        Ranker(search_setup(antenna(input={"injection_times": str(path)})))
