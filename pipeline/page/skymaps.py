"""Sky maps for download.

Each is made by a process of its own, so astropy never enters the service.
"""

import os
import subprocess
import sys
from functools import lru_cache
from importlib.util import find_spec

import msgpack

from pipeline.errors import InputError

_LONGEST_S = 60
# It gives up the processor before it imports anything.
_CHILD = "import os; os.nice(19); from pipeline.page.skymaps import _child; _child()"


def missing_extra() -> str:
    """Why no sky map can be made here; empty if one can."""
    if find_spec("astropy") and find_spec("astropy_healpix"):
        return ""
    return (
        "sky maps need the 'skymap' extra: in the spherewatch checkout, run pip install '.[skymap]'"
    )


@lru_cache(maxsize=4)
def skymap_of(message: bytes) -> bytes:
    """The FITS file of a candidate in msgpack. Raises InputError if it has none."""
    done = subprocess.run(
        [sys.executable, "-P", "-c", _CHILD], input=message, capture_output=True, timeout=_LONGEST_S
    )
    if done.returncode == 2:
        raise InputError(done.stdout.decode(errors="replace"))
    if done.returncode:
        raise ChildProcessError(
            f"status {done.returncode}: {done.stderr.decode(errors='replace')[-1000:]}"
        )
    return done.stdout


def _child() -> None:
    # astropy looks for its settings under HOME, and fails if it may not look, as under systemd's
    # ProtectHome. A sky map needs none of them.
    for variable in ("XDG_CONFIG_HOME", "XDG_CACHE_HOME"):
        os.environ.pop(variable, None)
    os.environ["HOME"] = os.devnull

    from pipeline.skymap.fits import skymap_fits

    try:
        sys.stdout.buffer.write(skymap_fits(msgpack.unpackb(sys.stdin.buffer.read())))
    except InputError as error:
        sys.stdout.buffer.write(f"no sky map of this candidate: {error}".encode())
        sys.exit(2)
