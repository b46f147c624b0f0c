"""`spherewatch report` on a real replay, read back in Chromium from a file."""

import gzip
import io
import json

import h5py
import msgpack
import numpy as np
import pytest
from antenna_service import write_config
from astropy.io import fits
from astropy.wcs import WCS
from browsing import Tab, chromium
from playwright.sync_api import expect
from running import refusal, run

from pipeline.errors import InputError
from pipeline.page.document import document
from pipeline.page.report import gather
from pipeline.page.skymaps import skymap_of
from pipeline.physics.sky import sky_vector
from pipeline.simulate import Injection, Simulator

MARKUP = "</script><!--<img src=x>$data"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    """The list of a wave, a blow just where the second transducer is, and a spike in the first."""
    folder = tmp_path_factory.mktemp("report")
    path, config = write_config(
        folder, input={"channels": [MARKUP, *(f"T{j}" for j in range(2, 7))]}
    )
    simulator = Simulator(config, 1)
    simulator.inject(Injection(8, snr=30))
    simulator.inject(Injection(9, cause="blow", snr=300, axis=tuple(sky_vector(120, 90 - 37.3774))))
    simulator.inject(Injection(10, cause="spike", snr=30, channel=MARKUP))
    (folder / "x.msgpack").write_bytes(b"".join(simulator.frames(12, 2048)))
    run("replay", path, folder / "x.msgpack", "--out", folder / "x.jsonl")
    return folder / "x.jsonl"


def records(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def write(path, candidates):
    path.write_text("".join(json.dumps(candidate) + "\n" for candidate in candidates))
    return path


def opened(browser, path, most=500):
    path.with_suffix(".html").write_bytes(document(gather(path, None, most, 0)))
    return Tab(browser, path.with_suffix(".html").as_uri())


def centre(locator):
    box = locator.bounding_box()
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


def test_a_report_draws_the_same_views_from_one_file(browser, replayed):
    data = ["--recording", replayed.with_suffix(".msgpack")]
    run("report", replayed, "--config", replayed.with_name("antenna.toml"), *data)
    tab = Tab(browser, replayed.with_suffix(".html").as_uri())
    wave, _, _ = records(replayed)
    expect(tab("#rows tr")).to_contain_text([f"spike in {MARKUP}", "Impulse", "Wave"])
    live_s = np.diff(np.loadtxt(replayed.with_suffix(".segments"), ndmin=2)).sum()
    assert float(tab("#duty b").text_content().rstrip("%")) == pytest.approx(
        100 * live_s / 12, abs=0.11
    )
    expect(tab("#sensitivity .curve")).to_be_visible()
    expect(tab("#simulated")).to_be_visible()
    expect(tab("#channels th").first).to_have_text(MARKUP)
    assert np.hypot(*centre(tab("#sphere .reach")) - centre(tab("#sphere .sensor").nth(1))) < 2

    tab("#timeline .pick.wave").click()
    expect(tab("#detail-title")).to_contain_text(wave["id"])
    assert json.loads(tab.download("#get-json")[1]) == wave
    assert (
        fits.getheader(io.BytesIO(gzip.decompress(tab.download("#get-skymap")[1])), 1)["OBJECT"]
        == wave["id"]
    )
    expect(tab("#close-up .curve")).to_have_count(2)
    with h5py.File(io.BytesIO(tab.download("#get-strain")[1])) as file:
        assert file.attrs["id"] == wave["id"] and file["h_plus"][:].any()
    tab("#rows tr.wave button").press("ArrowUp")
    expect(tab("#waveform")).to_be_hidden()
    expect(tab("#evidence .best th")).to_have_text("Blow")
    assert tab("img").count() == 0
    assert tab.errors == []
    assert [address for address in tab.requests if not address.startswith("blob:")] == [
        tab.requests[0]
    ]


def test_both_lobes_cover_the_sky_that_they_should(browser, replayed, tmp_path):
    """Across the map's edge and over the poles too.

    Where each direction belongs on the map is astropy's word.
    """
    places = [(100, 20, 15), (3, -10, 25), (200, 80, 30), (0, 90, 20), (359, 55, 40)]
    wave = records(replayed)[0]
    waves = [
        wave | {"ra_deg": ra, "dec_deg": dec, "error90_deg": radius} for ra, dec, radius in places
    ]
    tab = opened(browser, write(tmp_path / "x.jsonl", waves))
    expect(tab("#sky .region")).to_have_count(2 * len(places))
    projection = WCS(
        {"CTYPE1": "RA---MOL", "CTYPE2": "DEC--MOL", "CRVAL1": 180.0, "CRPIX1": 0.0, "CRPIX2": 0.0}
    )
    rng = np.random.default_rng(1)
    # A point within a pixel of the rim can fall between the curve and its chord.
    ra = rng.uniform(1, 359, 1500)
    dec = np.degrees(np.arcsin(rng.uniform(-1, 1, 1500)))
    on_map = -np.column_stack(projection.wcs_world2pix(ra, dec, 1)) / np.degrees(
        [2 * np.sqrt(2), np.sqrt(2)]
    )
    covered = """([seq, points]) => {
        const rim = document.querySelector("#sky ellipse").getBBox();
        const at = ([x, y]) =>
            new DOMPoint(rim.x + (1 + x) * rim.width / 2, rim.y + (1 + y) * rim.height / 2);
        const mark = document.querySelector(`#sky [data-seq="${seq}"]`);
        const regions = [...mark.parentNode.querySelectorAll(".region")];
        return points.map((point) => regions.some((region) => region.isPointInFill(at(point))));
    }"""
    for seq, (*place, radius) in enumerate(places, start=1):
        inside = np.array(tab.page.evaluate(covered, [seq, on_map.tolist()]))
        angle = np.degrees(np.arccos(np.abs(sky_vector(ra, dec) @ sky_vector(*place))))
        assert inside[angle < radius - 0.7].all()
        assert not inside[angle > radius + 0.7].any()


def test_a_long_list_is_counted_whole_and_listed_in_part(browser, replayed, tmp_path):
    wave, _, glitch = records(replayed)
    bare = {key: glitch[key] for key in ("id", "antenna", "kind")}
    storm = [
        bare | {"gps_ns": glitch["gps_ns"] + k * 10**9, "snr": 50 + k % 1000} for k in range(3000)
    ]
    tab = opened(browser, write(tmp_path / "x.jsonl", [wave, *storm]), most=60)
    expect(tab("#legend")).to_contain_text("3,000 glitches")
    expect(tab("#table-note")).to_contain_text("Only the 60 loudest of each kind")
    expect(tab("#notices")).to_contain_text("x.segments and x.summary")
    expect(tab("#duty b")).to_have_text("–")
    tab("#orders [value=snr]").click()
    tab("#rows tr", has_text="1049").first.click()
    expect(tab("#series")).to_have_text("Not recorded")
    tab("#next").click()
    expect(tab("#rows tr")).to_have_count(11)
    expect(tab("#rows tr").last).to_contain_text("Wave")
    assert tab.errors == []


def test_an_empty_list_makes_a_report(browser, tmp_path):
    tab = opened(browser, write(tmp_path / "x.jsonl", []))
    expect(tab("#table-note")).to_have_text("No candidates.")
    assert tab.errors == []


def test_mistakes_are_named_and_nothing_is_written(replayed, tmp_path):
    wave = records(replayed)[0]
    path = write(tmp_path / "x.jsonl", [wave, wave | {"snr": "loud"}])
    assert "x.jsonl: line 2: snr" in refusal("report", path)
    assert "is also an input" in refusal("report", path, "--out", path)
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(InputError, match="line 2: is of antenna 'S2', not 'S1'"):
        gather(write(path, [wave, wave | {"antenna": "S2"}]), None, 5, 0)
    path.with_suffix(".summary").write_text('{"antenna": "S2"}')
    with pytest.raises(InputError, match=r"x\.summary: is of antenna 'S2'"):
        gather(write(path, [wave]), None, 5, 0)


def test_a_glitch_has_no_sky_map(replayed):
    with pytest.raises(InputError, match="no direction"):
        skymap_of(msgpack.packb(records(replayed)[2]))


def test_waves_injections_spectra_and_long_names_are_told_apart_at_any_width(
    browser, replayed, tmp_path
):
    wave = records(replayed)[0]
    changes = [
        {"far_hz": 1e-9},
        {"far_hz": 1e-3, "far_extrapolated": True},
        {"far_hz": 1 / 6, "far_extrapolated": False},
        {"far_hz": 1e-9, "flags": ["injection"], "snr": 99.0},
    ]
    waves = [
        wave | change | {"seq": k + 1, "gps_ns": wave["gps_ns"] + k * 10**10}
        for k, change in enumerate(changes)
    ]
    names = [f"S1:SPHERE-TRANSDUCER_{end}_OUT_DQ" for end in ("T1A", "T1B", "T2A")]
    spectra = {
        "frequency_hz": [3000, 3100, 3200],
        "channels": dict(zip(names, ([1, 9, 1], [1, 2, None], [0, 0, 0]), strict=True)),
        "resonances_hz": [3100, 3150, 9000],
    }
    summary = {"antenna": "S1", "noise_floor": dict.fromkeys(names, 1), "spectra": spectra}
    (tmp_path / "x.summary").write_text(json.dumps(summary))
    tab = opened(browser, write(tmp_path / "x.jsonl", waves))

    for look, seq in (("significant", "1"), ("noise", "3"), ("injection", "4")):
        for view in ("#timeline .pick", "#rows tr"):
            expect(tab(f"{view}.{look}")).to_have_attribute("data-seq", seq)
        expect(tab(f"#sky .pick.{look}")).to_have_count(2)
    expect(tab("#sky g.significant .label")).to_have_text(["1", "1"])
    paint = "(m) => [m.tagName, getComputedStyle(m).fill, getComputedStyle(m).stroke].join()"
    assert len({mark.evaluate(paint) for mark in tab("#timeline .pick .mark").all()}) == 4
    expect(tab("#heard")).to_contain_text(f"SNR {wave['snr']:.1f}")  # and not the injection's

    for view in ("#channels th", "#spectra h3"):
        expect(tab(view)).to_have_text(["…T1A…", "…T1B…", "…T2A…"])
    expect(tab("#spectra .curve")).to_have_count(2)
    expect(tab("#spectrum-2")).to_have_text("No signal")
    resonances = tab("#spectrum-0 .resonance")
    expect(resonances).to_have_count(2)
    assert abs(centre(resonances.first)[0] - centre(tab("#spectrum-0 .curve"))[0]) < 2

    for width in (1440, 360):
        tab.page.set_viewport_size({"width": width, "height": 900})
        for frame in ("html", "#rows-scroll"):
            assert tab(frame).evaluate("(node) => node.scrollWidth - node.clientWidth") == 0
    assert tab.errors == []


@pytest.mark.parametrize(
    "names",
    [
        [f"S1:SPHERE-READOUT_{side}_UPPER_{end}" for side in ("NORTH", "SOUTH") for end in "AB"],
        [f"{side}_TRANSDUCER_DISPLACEMENT_READOUT_{end}" for side in "NS" for end in "AB"],
        [*(f"TransducerDisplacementReadout{j}" for j in (1, 11, 111)), "SEISMOMETER_X", "T6"],
    ],
)
def test_no_two_channels_get_one_name_and_no_name_is_clipped(browser, names, tmp_path):
    summary = {"antenna": "S1", "noise_floor": dict.fromkeys(names, 1)}
    (tmp_path / "x.summary").write_text(json.dumps(summary))
    tab = opened(browser, write(tmp_path / "x.jsonl", []))
    cells = tab("#channels th")
    expect(cells).to_have_count(len(names))
    assert len(set(cells.all_text_contents())) == len(names)
    for width in (1440, 360):
        tab.page.set_viewport_size({"width": width, "height": 900})
        for node in (*cells.all(), tab("#channels-panel .scroll")):
            assert node.evaluate("(node) => node.scrollWidth - node.clientWidth") == 0
    assert tab.errors == []
