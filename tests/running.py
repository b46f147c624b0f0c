"""Running the installed command, as a user would."""

import subprocess
import sys
from pathlib import Path

from pipeline.demo.local import free_ports as free_ports

COMMAND = str(Path(sys.executable).with_name("spherewatch"))


def run(*arguments, status=0, **options):
    done = subprocess.run(
        [COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=150, **options
    )
    assert done.returncode == status, done.stderr
    return done


def refusal(*arguments, **options):
    """The one line with which the command refuses."""
    lines = run(*arguments, status=2, **options).stderr.splitlines()
    assert len(lines) == 1, lines
    return lines[0]
