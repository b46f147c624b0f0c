import os
import shutil
import subprocess
import sys

import pytest

MAKE_A_MAP = """
import msgpack
from pipeline.page.skymaps import skymap_of
wave = {"gps_ns": 10**18, "ra_deg": 1.0, "dec_deg": 2.0, "error90_deg": 20.0}
print(skymap_of(msgpack.packb(wave))[:6].decode())
"""
# Without these two capabilities, permissions hold for root too.
AS_ANY_USER = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"]


def test_a_sky_map_is_made_when_home_is_closed_as_under_the_systemd_unit(tmp_path):
    prefix = AS_ANY_USER if os.geteuid() == 0 else []
    if prefix and (not shutil.which("setpriv") or subprocess.run([*prefix, "true"]).returncode):
        pytest.skip("root cannot be kept out of a folder here")
    closed = tmp_path / "home"
    closed.mkdir(mode=0)
    try:
        done = subprocess.run(
            [*prefix, sys.executable, "-c", MAKE_A_MAP],
            env=os.environ | {"HOME": str(closed / "spherewatch")},
            capture_output=True,
            text=True,
        )
    finally:
        closed.chmod(0o700)
    assert done.stdout == "SIMPLE\n", done.stderr
