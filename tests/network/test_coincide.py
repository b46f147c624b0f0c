"""Each statistical bound is about four standard deviations of what it bounds."""

import numpy as np
import pytest
from running import refusal, run
from scipy import stats
from sites import (
    START_NS,
    NoErrors,
    direction_of,
    heard,
    noise,
    random_direction,
    read_list,
    write_list,
)

from pipeline.coincidence import pairing
from pipeline.coincidence.agreement import Tolerances, agree, radius90
from pipeline.coincidence.offline import coincide_files
from pipeline.coincidence.site_files import read_site
from pipeline.errors import InputError
from pipeline.formats.segments import read_segments

EXACT = Tolerances(axis_deg=0.0, clock_s=0.0)


def bursts(count, rng):
    return [
        (START_NS + (2 + 3 * k) * 10**9 + int(rng.integers(10**9)), random_direction(rng))
        for k in range(count)
    ]


def coincide(folder, lists, seconds=2000, tolerances=EXACT, slides=20):
    paths = [
        write_list(folder / f"{k}.jsonl", candidates, (0, seconds))
        for k, candidates in enumerate(lists)
    ]
    coincide_files(paths, folder / "out.jsonl", slides, tolerances, 0.01)
    return read_list(folder / "out.jsonl")


def burst_of(coincidence, truth):
    return min(truth, key=lambda burst: abs(burst[0] - coincidence["gps_ns"]))


def errors_deg(found, truth):
    return np.degrees([np.arccos(direction_of(c) @ burst_of(c, truth)[1]) for c in found])


def test_two_sites_find_the_source_itself_with_honest_errors(tmp_path):
    rng = np.random.default_rng(1)
    truth = bursts(400, rng)
    found = coincide(
        tmp_path, [[heard(name, *burst, rng) for burst in truth] for name in ("S1", "M1")]
    )
    errors = errors_deg(found, truth)
    right = errors < 90
    sides = np.array([c["side_probability"] for c in found])
    assert len(found) >= 398  # the cut loses one in 10,000
    assert right.mean() > 0.93 and right.mean() > sides.mean() - 0.04
    assert right[sides > 0.99].mean() > 0.98
    # Two axes give each component 1 / (15 √2); the delay leaves one component, whose median is
    # 0.674 of that.
    assert np.median(errors) == pytest.approx(0.674 * np.degrees(1 / 15 / np.sqrt(2)), rel=0.25)
    assert (errors < [c["error90_deg"] for c in found])[right].mean() == pytest.approx(
        0.9, abs=0.06
    )
    assert np.mean([c["chi2"] for c in found]) == pytest.approx(3, rel=0.17)
    assert np.median([abs(c["gps_ns"] - burst_of(c, truth)[0]) for c in found]) < 1e6
    assert found[0]["snr"] == pytest.approx(15 * np.sqrt(2))


def test_more_sites_make_one_coincidence_of_those_that_heard_it_and_triangulate(tmp_path):
    rng = np.random.default_rng(2)
    truth = bursts(120, rng)
    names = ("S1", "M1", "K1", "P1")
    lists = [
        [heard(name, *b, rng) for n, b in enumerate(truth) if n % 8 != k]
        for k, name in enumerate(names)
    ]
    found = coincide(tmp_path, lists)
    assert [c["antennas"] for c in found] == [
        [name for k, name in enumerate(names) if n % 8 != k] for n in range(120)
    ]
    errors = errors_deg(found, truth)
    assert np.median(errors) < 0.6 and (errors < [c["error90_deg"] for c in found]).mean() > 0.79


@pytest.mark.parametrize(
    ("change", "kept"),
    [
        ({}, 1),
        ({"hrss": 2e-21}, 0),
        ({"hrss": 2e-21, "frequency_hz": 2600.0}, 1),  # another part of the spectrum
        ({"kind": "impulse"}, 0),
        ({"late_s": -0.01}, 0),
        ({"late_s": -0.01, "shape": "sine_gaussian", "duration_s": 0.02}, 1),
        ({"turned": True}, 0),
    ],
)
def test_vetoes(tmp_path, change, kept):
    rng = NoErrors()
    change = dict(change)
    gps_ns = START_NS + 10**10
    direction = np.array([0.6, 0.0, 0.8])
    a = heard("S1", gps_ns, direction, rng, 30.0)
    b = heard("M1", gps_ns + round(change.pop("late_s", 0) * 1e9), direction, rng, 30.0)
    b["dec_deg"] *= 0.5 if change.pop("turned", False) else 1
    assert len(coincide(tmp_path, [[a], [b | change]])) == kept


def test_a_ring_down_timed_by_its_start_at_one_site_and_its_peak_at_the_other_is_kept(tmp_path):
    rng = NoErrors()
    direction = np.array([0.0, 0.6, 0.8])
    a = heard("S1", START_NS, direction, rng, 100.0, shape="ringdown", duration_s=0.02)
    b = heard("M1", START_NS + 14 * 10**6, direction, rng, 100.0, duration_s=0.02)
    assert len(coincide(tmp_path, [[a], [b | {"shape": "sine_gaussian"}]])) == 1
    assert not coincide(tmp_path, [[a], [b | {"shape": "ringdown"}]])


def test_a_very_loud_wave_is_not_vetoed_by_a_small_misalignment(tmp_path):
    rng = np.random.default_rng(5)
    direction = np.array([0.0, 0.6, 0.8])
    a, b = (heard(name, START_NS, direction, rng, 3000.0) for name in ("S1", "M1"))
    b["dec_deg"] += 2
    assert len(coincide(tmp_path, [[a], [b]], tolerances=Tolerances())) == 1


@pytest.mark.parametrize("names", [("S1", "M1"), ("S1", "M1", "K1")])
def test_slide_rates_agree_with_counted_chance_coincidences(tmp_path, names):
    rng = np.random.default_rng(6)
    paths = []
    for k, name in enumerate(names):
        live = [(0, 500 + 200 * k), (700 + 300 * k, 2000)]
        events = [
            c
            for c in noise(name, 4000, 2000, rng)
            if any(a < (c["gps_ns"] - START_NS) / 1e9 < b for a, b in live)
        ]
        paths.append(write_list(tmp_path / f"{name}.jsonl", events, *live))
    live_s = coincide_files(paths, tmp_path / "out.jsonl", 200, Tolerances(), 0.01).live_ns / 1e9
    expected = np.sort([c["far_hz"] * live_s for c in read_list(tmp_path / "out.jsonl")])
    assert not max(read_list(tmp_path / "out.jsonl"), key=lambda c: c["far_hz"])["far_upper_limit"]
    assert live_s == (1500 if len(names) == 2 else 1900) and expected[-1] > 30
    for mean in (3, 10, 30, expected[-1]):
        low, high = stats.poisson.interval(0.9999, mean)
        assert low <= np.count_nonzero(expected <= mean) <= high


def test_all_slides_at_once_find_what_trying_every_pair_in_every_slide_finds(tmp_path):
    rng = np.random.default_rng(7)
    lists = [noise(name, 150, 40, rng) for name in ("S1", "M1")]
    for candidate in lists[0] + lists[1]:
        candidate["error90_deg"] *= 10 ** rng.uniform(-1, 0.6)
        candidate |= {
            "shape": rng.choice(["ringdown", "burst"]),
            "duration_s": 10 ** rng.uniform(-3.5, -2),
        }
    waves = [
        read_site(write_list(tmp_path / "a.jsonl", some, (0, 40)), 0).site.waves for some in lists
    ]
    times = [(w["gps_ns"] - START_NS) / 1e9 for w in waves]
    found = pairing.find_groups(waves, times, 2, Tolerances(), pairing.Slides(100, 0.3, 40.0))
    expected = set()
    for slide in range(1, 101):
        delays = (times[1] - times[0][:, None] - 0.3 * slide + 20) % 40 - 20
        index = np.argwhere(np.abs(delays) < 0.15)
        fit = agree(
            pairing.gather(waves, index), delays[tuple(index.T)][:, None] * [0, 1], Tolerances(), 2
        )
        taken = []
        for i, j in index[fit.passed][np.argsort(-fit.statistic[fit.passed])].tolist():
            if all(i != a and j != b for a, b in taken):
                taken.append((i, j))
        expected |= {(slide, *pair) for pair in taken}
    got = set(map(tuple, np.column_stack([found.slide, found.members]).tolist()))
    assert len(expected) > 500 and len(got ^ expected) <= 0.005 * len(expected)


def test_a_loud_wave_in_noise_is_rarer_than_anything_in_the_slides(tmp_path):
    rng = np.random.default_rng(8)
    direction = np.array([0.0, 0.6, 0.8])
    lists = [
        [*noise(n, 100, 2000, rng), heard(n, START_NS + 10**12, direction, rng)]
        for n in ("S1", "M1")
    ]
    best = min(coincide(tmp_path, lists, slides=1000), key=lambda c: c["far_hz"])
    assert best["ids"] == [some[-1]["id"] for some in lists]
    assert best["far_upper_limit"] and best["far_hz"] == pytest.approx(1 / (1000 * 2000))


def test_the_ninety_percent_radius_of_a_line_and_of_a_circle():
    radii = radius90(np.array([np.diag([1e12, 1.0]), np.eye(2)]))
    assert radii == pytest.approx([stats.norm.ppf(0.95), stats.rayleigh.ppf(0.9)], rel=1e-3)


def test_the_command_pairs_a_sphere_with_a_bar_s_table_as_a_spreadsheet_saves_it(tmp_path):
    rng = np.random.default_rng(9)
    truth = bursts(60, rng)
    sphere = write_list(
        tmp_path / "sphere.jsonl", [heard("S1", *burst, rng) for burst in truth], (0, 200)
    )
    times = [
        heard("M1", *burst, rng)["gps_ns"] / 1e9 + (k % 2) * 0.5 for k, burst in enumerate(truth)
    ]
    rows = [f"{time:.4f};0.0002;52.2;4.5".replace(".", ",") for time in times]
    bar = write_list(tmp_path / "bar.csv", [], (0, 90), (100, 300))
    bar.write_text(
        "\r\n".join(["Events of run 7", "", "GPS (s);Time error (s);Lat;Lon", *rows]),
        encoding="utf-16",
    )
    run("coincide", bar, sphere, "--out", tmp_path / "c.jsonl")
    found = read_list(tmp_path / "c.jsonl")
    assert np.mean(errors_deg(found, truth[::2]) < 10) > 0.8
    assert found[0]["antennas"] == ["S1", "bar"] and found[0]["replayed"]
    assert np.diff(read_segments(tmp_path / "c.segments")).sum() == 190 * 10**9


def test_lists_with_only_the_interface_s_keys_are_paired_but_choose_no_side(tmp_path):
    rng = np.random.default_rng(10)
    keys = ("antenna", "id", "gps_ns", "kind", "snr", "ra_deg", "dec_deg", "error90_deg", "far_hz")
    truth = bursts(20, rng)
    lists = [[heard(name, *burst, rng) for burst in truth] for name in ("S1", "M1")]
    found = coincide(tmp_path, [[{key: c[key] for key in keys} for c in some] for some in lists])
    assert len(found) == 20 and all(c["side_probability"] == 0.5 and c["simulated"] for c in found)


def test_empty_lists_and_no_common_time_give_an_empty_list(tmp_path):
    a = write_list(tmp_path / "a.jsonl", noise("S1", 5, 10, np.random.default_rng(11)), (0, 10))
    for live in ([(0, 10)], [(20, 30)], []):
        b = write_list(tmp_path / "b.jsonl", [], *live)
        assert coincide_files([a, b], tmp_path / "c.jsonl", 10, EXACT, 0.01).count == 0


def test_mistakes_are_named_and_leave_the_files_alone(tmp_path):
    rng = np.random.default_rng(12)
    a = write_list(tmp_path / "a.jsonl", noise("S1", 3, 10, rng), (0, 10))
    out = tmp_path / "out.jsonl"
    good = noise("M1", 3, 10, rng)
    out.write_text("earlier")
    for candidates, cause in [
        ([good[0], good[1] | {"dec_deg": 91}], "b.jsonl: line 2: dec_deg"),
        ([good[0] | {"snr": float("nan")}], "b.jsonl: line 1: expected one JSON map"),
        ([good[0], good[1] | {"antenna": "K1"}], "list of its own"),
        (read_list(a), "same antenna"),
        (noise("M1", 300, 1, rng), "limit of 200"),
    ]:
        with pytest.raises(InputError, match=cause):
            coincide_files(
                [a, write_list(tmp_path / "b.jsonl", candidates, (0, 10))], out, 10, EXACT, 0.01
            )
    (tmp_path / "b.segments").unlink()
    assert "b.segments: missing" in refusal("coincide", a, tmp_path / "b.jsonl", "--out", out)
    assert "also an input" in refusal(
        "coincide", a, tmp_path / "b.jsonl", "--out", tmp_path / "a.json"
    )
    assert out.read_text() == "earlier" and not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("mark", ["simulated", "replayed"])
@pytest.mark.parametrize("marked", [(), (0,), (1,), (0, 1)])
def test_one_member_that_is_a_test_makes_the_coincidence_a_test(tmp_path, mark, marked):
    rng = np.random.default_rng(11)
    [burst] = bursts(1, rng)
    waves = [heard(name, *burst, rng) for name in ("S1", "M1")]
    for k in marked:
        waves[k] |= {mark: True, "flags": ["injection"]}
    [found] = coincide(tmp_path, [[wave] for wave in waves])
    expected = {"simulated": False, "replayed": False} | {mark: bool(marked)}
    assert expected.items() <= found.items()
    assert found["flags"] == [f"{waves[k]['antenna']}:injection" for k in marked]


def test_a_coincidence_has_its_loudest_member_s_shape_and_each_site_s_widening(tmp_path):
    direction = np.array([0.0, 0.6, 0.8])
    faint = heard("S1", START_NS + 10**9, direction, NoErrors(), 10.0, frequency_hz=3100.0)
    loud = heard("M1", START_NS + 10**9, direction, NoErrors(), 50.0, frequency_hz=3150.0)
    [found] = coincide(tmp_path, [[faint], [loud]], tolerances=Tolerances(axis_deg=2.0))
    assert found["frequency_hz"] == 3150.0
    widenings = [np.hypot(1, np.radians(2.0) * snr) for snr in (10, 50)]
    assert [m["network_error_scale"] for m in found["members"]] == pytest.approx(
        widenings, rel=1e-3
    )


def test_a_wave_counts_as_no_rarer_than_its_own_list_shows(tmp_path):
    waves = [
        heard("S1", START_NS + k * 10**9, np.array([0, 0, 1.0]), NoErrors(), snr, far_hz=far_hz)
        for k, (snr, far_hz) in enumerate([(30.0, 1e-9), (10.0, 1e-9), (20.0, 0.5)], start=1)
    ]
    site = read_site(write_list(tmp_path / "a.jsonl", waves, (0, 100)), 0).site
    assert site.waves["rate_hz"].tolist() == pytest.approx([0.01, 0.03, 0.5])
    ranked = [wave | {"statistic": value} for wave, value in zip(waves, (1, 9, 5), strict=True)]
    site = read_site(write_list(tmp_path / "a.jsonl", ranked, (0, 100)), 0).site
    assert site.waves["rate_hz"].tolist() == pytest.approx([0.03, 0.01, 0.5])


def test_injections_are_paired_but_change_no_other_coincidence_s_rate(tmp_path):
    direction = np.array([0.0, 0.6, 0.8])

    def both(seconds, snr, flags):
        times = [START_NS + second * 10**9 for second in seconds]
        return [
            [heard(name, time, direction, NoErrors(), snr, flags=flags) for time in times]
            for name in ("S1", "M1")
        ]

    real = both([1], 12.0, None)
    injected = both(range(10, 30), 30.0, ["injection"])
    [alone] = coincide(tmp_path, real, slides=100)
    first, *tests = coincide(
        tmp_path, [a + b for a, b in zip(real, injected, strict=True)], slides=100
    )
    assert (first["far_hz"], first["statistic"]) == pytest.approx(
        (alone["far_hz"], alone["statistic"])
    )
    assert [c["flags"] for c in tests] == [["S1:injection", "M1:injection"]] * 20
