import csv

import numpy as np
import pytest
from running import refusal, run

from pipeline import NewmanPenrose, rotation_matrix, spherical_amplitudes

BETA, GAMMA = np.radians([40, -110])
TURN = rotation_matrix(0, BETA, GAMMA)


@pytest.fixture
def table(tmp_path):
    def write(rows, columns="g1,g2,g3,g4,g5,g0", name="modes.csv"):
        rows = np.atleast_2d(rows)
        np.savetxt(
            tmp_path / name,
            rows,
            delimiter=",",
            header=",".join(columns.split(",")[: rows.shape[1]]),
        )
        return tmp_path / name

    return write


def solved(*arguments):
    return list(csv.DictReader(run("solve", *arguments).stdout.splitlines()))


def numbers(row, *columns):
    return [float(row[column]) for column in columns]


def test_a_spreadsheets_table_is_solved_and_its_text_stays_text(tmp_path):
    g = ";".join(
        f"{value:.15e}".replace(".", ",")
        for value in spherical_amplitudes(3e-22, -4e-22, BETA, GAMMA)
    )
    (tmp_path / "in.csv").write_text(f"Run 7\n\nName;G1;G2;G3;G4;G5\n=1+1;{g}\n", encoding="utf-16")
    run("solve", tmp_path / "in.csv", "--keep", "name", "--out", tmp_path / "out.csv")
    (row,) = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    np.testing.assert_allclose(
        numbers(row, "beta_deg", "gamma_deg", "h_plus", "h_cross"), [40, -110, 3e-22, -4e-22]
    )
    assert row["name"] == "'=1+1"


def test_complex_amplitudes_with_a_covariance(table):
    g = spherical_amplitudes(80, -60j, BETA, GAMMA)
    path = table([*g.real, *g.imag], "g1,g2,g3,g4,g5,g1_im,g2_im,g3_im,g4_im,g5_im")
    (row,) = solved(path, "--covariance", table(2 * np.eye(5), name="noise.csv"))
    expected = [40, 100, 0.75, np.degrees(2.146 / 100)]
    np.testing.assert_allclose(
        numbers(row, "beta_deg", "snr", "ellipticity", "error90_deg"), expected, rtol=0.01
    )


def test_rows_as_one_burst(table):
    phase = np.arange(16) * np.pi / 4
    (row,) = solved(
        table(spherical_amplitudes(np.cos(phase), -np.sin(phase) / 2, BETA, GAMMA)),
        "--burst",
        "--sigma",
        0.1,
    )
    np.testing.assert_allclose(
        numbers(row, "beta_deg", "gamma_deg", "ellipticity"), [40, -110, -0.5], rtol=1e-4
    )


def test_other_theories_never_get_a_false_direction(table):
    waves = [
        NewmanPenrose(psi4=1, phi22=0.4),
        NewmanPenrose(psi4=1, phi22=1),
        NewmanPenrose(psi3=0.3j, psi4=1, phi22=0.4),
    ]
    path = table([wave.mode_amplitudes(TURN) for wave in waves])
    rows = solved(path, "--source", "scalar_tensor", "--sigma", 0.001)
    assert [(row["class"], row["locus"]) for row in rows] == [
        ("N3", "axis"),
        ("N3", "plane"),
        ("III5", "undetermined"),
    ]
    np.testing.assert_allclose(numbers(rows[0], "beta_deg", "scalar"), [40, -0.4], rtol=1e-4)
    np.testing.assert_allclose(
        numbers(rows[1], "normal_x", "normal_y", "normal_z"), TURN[:, 0], atol=1e-6
    )
    assert (
        rows[1]["beta_deg"]
        == rows[2]["beta_deg"]
        == solved(path, "--source", "scalar_tensor")[1]["beta_deg"]
        == ""
    )
    rows = [
        row
        for row in solved(path, "--polarization", "psi3=0.3j,psi4=1,phi22=0.4")
        if row["row"] == "3"
    ]
    assert any(np.allclose(numbers(row, "beta_deg", "gamma_deg"), [40, -110]) for row in rows)
    row = solved(path, "--direction", 40, -110)[2]
    np.testing.assert_allclose(
        numbers(row, "psi2", "psi3_im", "psi4", "phi22"), [0, 0.3, 1, 0.4], atol=1e-12
    )


def test_mistakes_are_named_and_write_nothing(table, tmp_path):
    path = table([[1, 2, 3, 4, 5], [0, 0, 0, 0, 0]])
    assert "line 3, g1..g5: all zero" in refusal("solve", path, "--out", tmp_path / "out.csv")
    assert "no column g0" in refusal("solve", path, "--source", "scalar_tensor")
    assert "is also an input" in refusal("solve", path, "--out", path)
    assert "--sigma" in refusal("solve", path, "--sigma", "1,5")
    assert list(tmp_path.iterdir()) == [path]
