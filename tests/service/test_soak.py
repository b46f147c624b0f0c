import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.system
def test_a_short_soak_loses_and_repeats_nothing():
    command = [
        sys.executable,
        "-m",
        "benchmarks.soak",
        "--hours",
        "0.04",
        "--kills",
        "2",
        "--limit-s",
        "150",
    ]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "kills: 2," in done.stdout and "found: 0" not in done.stdout
