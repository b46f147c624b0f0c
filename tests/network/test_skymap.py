import io

import erfa
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from ligo.skymap.io import read_sky_map
from ligo.skymap.moc import uniq2pixarea
from ligo.skymap.postprocess import crossmatch
from running import refusal, run
from scipy import stats
from sites import START_NS, NoErrors, direction_of, heard, random_direction, read_list, write_list

from pipeline.coincidence.agreement import Tolerances
from pipeline.coincidence.offline import coincide_files
from pipeline.errors import InputError
from pipeline.physics.likelihood import patterns
from pipeline.physics.sky import Site, lab_to_icrs
from pipeline.skymap.fits import MAX_ORDER, skymap_fits

NORTH_EAST = np.array([0.0, 0.6, 0.8])


def with_modes(candidate, direction, rng, noise=1.0):
    """Mode amplitudes at strain scale, in noise that is equal or, with `noise`, worse in
    two modes."""
    lab = direction @ lab_to_icrs(Site(**candidate["site"]), candidate["gps_ns"])
    polarization = rng.normal(size=2) + 1j * rng.normal(size=2)
    signal = patterns(lab) @ (polarization if polarization.any() else [1, 0.5j])
    sigmas = 1e-22 * np.array([1, noise, 1, 1, noise])
    signal *= candidate["snr"] / np.linalg.norm(signal / sigmas)
    modes = signal + sigmas * (rng.normal(size=5) + 1j * rng.normal(size=5))
    covariance = np.diag(2 * sigmas**2)
    parts = {
        "re": modes.real,
        "im": modes.imag,
        "covariance_re": covariance,
        "covariance_im": 0 * covariance,
    }
    return candidate | {"modes": {key: value.tolist() for key, value in parts.items()}}


def matched(record, direction):
    table = read_sky_map(io.BytesIO(skymap_fits(record)), moc=True)
    return crossmatch(
        table, SkyCoord(*erfa.c2s(direction), unit="rad"), contours=[0.9], modes=False
    )


def test_ligo_skymap_reads_what_the_command_writes(tmp_path):
    rng = np.random.default_rng(1)
    wave = with_modes(
        heard("S1", START_NS, NORTH_EAST, rng, id="Sphère-1", far_hz=1e-12), NORTH_EAST, rng
    )
    glitch = heard("S1", START_NS + 10**9, NORTH_EAST, rng, kind="glitch", far_hz=0.0)
    events = write_list(
        tmp_path / "a.jsonl", [heard("S1", START_NS, -NORTH_EAST, rng), wave, glitch]
    )
    run("skymap", events, "--out", tmp_path / "map.fits.gz")
    table = read_sky_map(tmp_path / "map.fits.gz", moc=True)
    areas = uniq2pixarea(table["UNIQ"])
    assert areas.sum() == pytest.approx(4 * np.pi) and areas @ table[
        "PROBDENSITY"
    ] == pytest.approx(1)
    assert table.meta["instruments"] == {"S1"} and table.meta["objid"].startswith("Sph")
    assert table.meta["gps_time"] == pytest.approx(wave["gps_ns"] / 1e9, abs=1e-5)
    assert "line 3: it has no direction" in refusal(
        "skymap", events, glitch["id"], "--out", tmp_path / "no.fits"
    )
    assert not (tmp_path / "no.fits").exists()


@pytest.mark.parametrize(("snr", "scale"), [(20.0, 1.0), (20.0, 3.0), (1000.0, 1.0)])
def test_a_candidate_has_two_equal_lobes_of_the_area_that_its_snr_gives(snr, scale):
    rng = NoErrors()
    wave = with_modes(
        heard("S1", START_NS, NORTH_EAST, rng, snr, error_scale=scale), NORTH_EAST, rng
    )
    here = matched(wave, NORTH_EAST)
    opposite = matched(wave, -NORTH_EAST)
    assert here.probdensity == pytest.approx(opposite.probdensity) and here.searched_prob < 0.999
    assert here.contour_areas[0] == pytest.approx(
        2 * np.pi * np.degrees(2.146 * scale / snr) ** 2, rel=0.2
    )


def test_credible_regions_hold_the_truth_as_often_as_they_say_in_unequal_noise():
    rng = np.random.default_rng(3)
    levels = []
    for _ in range(60):
        direction = random_direction(rng)
        wave = with_modes(heard("S1", START_NS, direction, rng, 12.0), direction, rng, noise=3.0)
        levels.append(matched(wave, direction).searched_prob)
    assert stats.kstest(levels, "uniform").pvalue > 1e-4  # about four standard deviations


def lobes_deg2(sigma_deg):
    """The 90% area of two round lobes."""
    return 2 * np.pi * (2.146 * sigma_deg) ** 2


@pytest.mark.parametrize("snr", [300.0, 1e4, 1e7])
@pytest.mark.parametrize("has_modes", [True, False])
def test_a_loud_wave_s_map_stays_coarse_enough_to_flatten_and_holds_the_truth(snr, has_modes):
    rng = np.random.default_rng(6)
    direction = random_direction(rng)
    wave = heard("S1", START_NS, direction, rng, snr)
    if has_modes:
        wave = with_modes(wave, direction, rng)
    assert fits.getheader(io.BytesIO(skymap_fits(wave)), 1)["MOCORDER"] <= MAX_ORDER <= 11
    found = matched(wave, direction)
    assert found.searched_prob < 0.99999
    half_pixel_deg = 0.0143
    expected = lobes_deg2(max(np.degrees(1 / snr), half_pixel_deg))
    assert 0.5 < found.contour_areas[0] / expected < 1.5  # a few pixels make a lobe of the loudest


@pytest.mark.parametrize(("snr", "noise"), [(20.0, 1.0), (1e4, 1.0), (1e4, 30.0)])
def test_the_calibration_s_error_adds_in_quadrature_whatever_the_lobe_s_shape(snr, noise):
    rng = NoErrors()
    wave = with_modes(heard("S1", START_NS, NORTH_EAST, rng, snr), NORTH_EAST, rng, noise)
    wave["calibration_error_deg"] = 3.0
    here = matched(wave, NORTH_EAST)
    assert here.contour_areas[0] == pytest.approx(
        lobes_deg2(np.hypot(3.0, np.degrees(1 / snr))), rel=0.15
    )
    assert here.probdensity == pytest.approx(matched(wave, -NORTH_EAST).probdensity)


def test_a_miscalibrated_site_is_still_paired_and_is_in_the_coincidence_s_map(tmp_path):
    rng = NoErrors()
    turned = erfa.rx(np.radians(8), np.eye(3)) @ NORTH_EAST
    good = with_modes(heard("S1", START_NS, NORTH_EAST, rng, 500.0), NORTH_EAST, rng)
    off = with_modes(heard("M1", START_NS, turned, rng, 500.0), turned, rng)
    off["gps_ns"] = heard("M1", START_NS, NORTH_EAST, rng, 500.0)["gps_ns"]

    def paired(second):
        lists = [
            write_list(tmp_path / f"{w['antenna']}.jsonl", [w], (-5, 5)) for w in (good, second)
        ]
        coincide_files(lists, tmp_path / "c.jsonl", 10, Tolerances(), 0.01)
        return read_list(tmp_path / "c.jsonl")

    assert not paired(off)
    [found] = paired(off | {"calibration_error_deg": 5.0, "error90_deg": 2.146 * 5.0})
    assert found["members"][1]["calibration_error_deg"] == 5.0
    assert matched(found, NORTH_EAST).searched_prob < 0.99


def test_a_coincidence_s_map_is_an_arc_on_the_source_s_side(tmp_path):
    rng = NoErrors()
    waves = [
        with_modes(heard(name, START_NS, NORTH_EAST, rng), NORTH_EAST, rng) for name in ("S1", "M1")
    ]
    lists = [write_list(tmp_path / f"{wave['antenna']}.jsonl", [wave], (-5, 5)) for wave in waves]
    coincide_files(lists, tmp_path / "c.jsonl", 10, Tolerances(), 0.01)
    (found,) = read_list(tmp_path / "c.jsonl")
    here = matched(found, NORTH_EAST)
    assert here.searched_prob < 0.99 and matched(found, -direction_of(found)).searched_prob > 0.9999
    assert here.contour_areas[0] < matched(waves[0], NORTH_EAST).contour_areas[0] / 15


@pytest.mark.parametrize(
    "modes", [{"re": [1.0] * 5}, {"im": [0.0]}, {"covariance_re": [[0.0] * 5] * 5}]
)
def test_damaged_modes_are_refused(modes):
    rng = np.random.default_rng(5)
    wave = with_modes(heard("S1", START_NS, NORTH_EAST, rng), NORTH_EAST, rng)
    with pytest.raises(InputError):
        skymap_fits(wave | {"modes": modes if "re" in modes else wave["modes"] | modes})
