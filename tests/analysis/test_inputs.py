"""Notices, sky maps and waveform tables."""

import base64
import gzip
import io
import json

import numpy as np
import pytest
from astropy.io import fits
from astropy_healpix import HEALPix

from pipeline.analysis import SkyRegion, Wave, read_notice, read_waveform
from pipeline.analysis.waves import Waveform
from pipeline.errors import InputError
from pipeline.physics.sky import sky_vector
from pipeline.presets import preset

NS = 10**9
WHEN = "2024-05-17T16:53:02.25Z"
GPS_NS = 1_400_000_000 * NS + 250_000_000
CENTRE = sky_vector(200, 35)


def angles_deg(directions):
    return np.degrees(np.arccos(np.clip(directions @ CENTRE, -1, 1)))


def sky_map(ordering):
    """A normal distribution about CENTRE, of 5° in each component."""
    grid = HEALPix(32, "ring" if ordering == "RING" else "nested")
    pixels = np.arange(grid.npix)
    density = np.exp(-(angles_deg(np.column_stack(grid.healpix_to_xyz(pixels))) ** 2) / 50)
    columns = [fits.Column("PROB", "D", array=density)]
    if ordering == "NUNIQ":  # the far side of the sky in the coarsest pixels
        kept = density.reshape(12, -1).max(axis=1) > 1e-6
        uniq = np.r_[4 + np.flatnonzero(~kept), 4 * 32**2 + pixels[kept.repeat(1024)]]
        density = np.r_[np.zeros((~kept).sum()), density[kept.repeat(1024)]]
        columns = [
            fits.Column("UNIQ", "K", array=uniq),
            fits.Column("PROBDENSITY", "D", array=density),
        ]
    table = fits.BinTableHDU.from_columns(columns)
    table.header["ORDERING"] = ordering
    content = io.BytesIO()
    table.writeto(content)
    return content.getvalue()


def notice(folder, content, encoding="utf-8"):
    (folder / "n.json").write_text(json.dumps(content), encoding)
    return read_notice(str(folder / "n.json"))


@pytest.mark.parametrize("form", ["circle", "NUNIQ", "NESTED", "RING"])
def test_a_region_holds_its_probability_and_its_axes_cover_it(form):
    if form == "circle":
        region = SkyRegion.around(200, 35, 5 * 2.146)
    else:
        region = SkyRegion.from_map(gzip.compress(sky_map(form)))
    inside = angles_deg(region.directions) < 5 * 2.146
    assert region.probability[inside].sum() == pytest.approx(0.9 / 0.99, abs=0.01)
    nearest = np.abs(region.directions @ region.axes().T).max(axis=1)
    assert np.degrees(np.arccos(nearest.min())) <= 6 and len(region.axes()) < 40


def test_a_gcn_notice(tmp_path):
    content = {"instrument": "WXT", "trigger_time": WHEN, "ra": 200, "dec": 35}
    target = notice(tmp_path, content | {"ra_dec_error": [4, 2, 80]}, "utf-16")
    assert (target.gps_ns, target.name, target.test) == (GPS_NS, "WXT", False)
    assert np.quantile(angles_deg(target.region.directions), 0.9 / 0.99) == pytest.approx(4, 0.01)
    assert notice(tmp_path, content | {"alert_tense": "injection"}).test
    leap = notice(tmp_path, {"trigger_time": "2016-12-31T23:59:60.5Z"})
    assert leap.gps_ns == 1167264017 * NS + NS // 2 and leap.region.description == "the whole sky"


@pytest.mark.parametrize("name, test", [("S240517a", False), ("MS240517a", True)])
def test_an_igwn_alert(name, test, tmp_path):
    event = {"time": WHEN, "skymap": base64.b64encode(sky_map("NUNIQ")).decode()}
    target = notice(tmp_path, {"superevent_id": name, "alert_type": "INITIAL", "event": event})
    assert (target.gps_ns, target.name, target.test) == (GPS_NS, name, test)
    assert angles_deg(target.region.directions[0]) < 2


@pytest.mark.parametrize(
    "content, why",
    [
        ({"superevent_id": "S1a", "alert_type": "RETRACTION", "event": None}, "retraction of S1a"),
        ({"trigger_time": WHEN, "alert_type": "retraction", "id": [7]}, "retraction of 7"),
        ({"ra": 1, "dec": 2}, "trigger_time: missing"),
        ({"trigger_time": "2024-05-17"}, "expected a time"),
        ({"trigger_time": WHEN, "ra": 1}, "dec: expected a number"),
        ({"trigger_time": WHEN, "ra": 1, "dec": 95}, "declination within"),
        ({"trigger_time": WHEN, "ra": float("nan"), "dec": 5}, "right ascension"),
        ({"trigger_time": WHEN, "healpix_file": "AAAA"}, "not a HEALPix sky map"),
        ([], "one notice"),
    ],
)
def test_a_notice_that_cannot_be_followed_up_says_why(content, why, tmp_path):
    with pytest.raises(InputError, match=f"n.json: .*{why}"):
        notice(tmp_path, content)


TIME_S = np.linspace(-0.004, 0.004, 400) ** 3 / 0.004**2
ROWS = np.column_stack([TIME_S, np.cos(2e4 * TIME_S), np.sin(2e4 * TIME_S)]) * [1, 3e-22, 3e-22]


@pytest.mark.parametrize(
    "header, separator, unit_s, options",
    [
        ("time_s,h_plus,h_cross", ",", 1, {}),
        ("# Time (ms)\thp\thx", "\t", 1e-3, {}),
        ("", " ", 1, {}),
        (
            "# u/M:0 Re:1 Im:2",
            " ",
            1e-5,
            {"columns": ["u/M:0", "Re:1", "Im:2"], "time_unit_s": 1e-5},
        ),
    ],
)
def test_a_waveform_table_in_any_order_and_unit(header, separator, unit_s, options, tmp_path):
    rows = (ROWS / [unit_s, 1, 1])[::-1]
    np.savetxt(tmp_path / "w.txt", rows, delimiter=separator, header=header, comments="")
    table = read_waveform(str(tmp_path / "w.txt"), **options)
    assert table.time_s - table.time_s[0] == pytest.approx(TIME_S - TIME_S[0])
    assert table.strain == pytest.approx(ROWS[:, 1:] / 3e-22)


@pytest.mark.parametrize(
    "rows, why",
    [
        (ROWS * [1e5, 1, 1], "give their unit"),
        (ROWS * [1, 0, 0], "zero throughout"),
        (ROWS[:3], "at least 8 rows"),
        (np.vstack([ROWS, ROWS[:1] * [1, 2, 2]]), "two values"),
        (np.hstack([ROWS, ROWS]), "6 columns and no header"),
    ],
)
def test_a_waveform_table_that_cannot_be_used_says_why(rows, why, tmp_path):
    np.savetxt(tmp_path / "w.txt", rows)
    with pytest.raises(InputError, match=why):
        read_waveform(tmp_path / "w.txt")


def test_a_wave_outside_the_band_is_refused():
    with pytest.raises(InputError, match="nothing in the search band"):
        Waveform(Wave("sine_gaussian", frequency_hz=235), preset("tiga"))
