from dataclasses import replace

import numpy as np
from PIL import Image
from running import run

from pipeline import solve
from pipeline.validation.experiments import compare_minima, direction_error, polarization_variance
from pipeline.validation.findings import judge
from pipeline.validation.numerical import fit_one


def test_the_papers_experiments_hold_and_are_drawn(tmp_path):
    lines = run("validate", "--out", tmp_path, "--trials", 200, "--snrs", 30).stdout.splitlines()
    assert lines[0].split()[:4] == ["ok", "Trials", "of", "10000"]
    assert [Image.open(path).format for path in tmp_path.iterdir()] == ["PNG"] * 3


def test_a_wrong_result_would_be_noticed():
    rng = np.random.default_rng(1)
    minimum = compare_minima(rng, 50)
    variance = polarization_variance(rng, 200, 10)
    direction = direction_error(rng, 200)
    findings = judge(
        replace(minimum, excess=minimum.excess + 1e-9),
        variance,
        replace(direction, wave=direction.wave * 1.2),
        200,
    )
    assert [finding.what[:6] for finding in findings if not finding.holds] == ["Trials", "Wave's"]


def test_scipy_finds_the_same_minimum():
    for g in np.random.default_rng(2).standard_normal((20, 5)):
        assert -1e-14 < fit_one(g)[0] - solve(g).residual < 1e-7
