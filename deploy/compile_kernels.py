"""Compiles each C file of the package into the module that `pipeline.kernels` looks for.

Run as a script, it builds them in place and fails on any warning. CC and CFLAGS are obeyed.
"""

import os
import runpy
import shlex
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
_SOURCES = runpy.run_path(str(ROOT / "pipeline/kernels/sources.py"))
# Read before any thread starts: the first use of `sysconfig` is not safe among threads.
_SUFFIX = sysconfig.get_config_var("EXT_SUFFIX")
_SYSTEM_HEADERS = (sysconfig.get_path("include"), np.get_include())
# No flag here assumes that numbers are finite, or lets sums be reordered.
_FLAGS = ["-shared", "-fPIC", "-O3", "-Wall", "-ffp-contract=fast", "-fno-math-errno"]
# Complex products by the plain formula: the standard's care for infinities is a call for each.
# Clang has this only from version 18.
_PLAIN_PRODUCTS = "-fcx-limited-range"
_COMPILER = shlex.split(os.environ.get("CC", "cc"))


def compile_kernels(destination: Path, *flags: str) -> list[Path]:
    """Into the same places under `destination` as the sources have in the repository.

    Raises OSError if there is no compiler, and CalledProcessError if it fails.
    """
    sources = sorted((ROOT / "pipeline").rglob("*.c"))
    if _is_accepted(_PLAIN_PRODUCTS):
        flags += (_PLAIN_PRODUCTS,)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(lambda source: _compile(source, destination, flags), sources))


def _is_accepted(flag: str) -> bool:
    command = [*_COMPILER, flag, "-Werror", "-fsyntax-only", "-x", "c", os.devnull]
    return subprocess.run(command, capture_output=True).returncode == 0


def _compile(source: Path, destination: Path, flags: tuple[str, ...]) -> Path:
    name = f"_{source.stem}"
    folder = destination / source.parent.relative_to(ROOT)
    folder.mkdir(parents=True, exist_ok=True)
    module = folder / (name + _SUFFIX)
    # A running program keeps the old file, which must therefore be replaced and not overwritten.
    draft = module.with_name(f"{os.getpid()}{module.name}")
    command = [*_COMPILER, *_FLAGS, *flags]
    command += shlex.split(os.environ.get("CFLAGS", ""))
    for headers in _SYSTEM_HEADERS:
        command += ["-isystem", headers]
    command += [
        f"-I{_SOURCES['HEADERS']}",
        f'-DMODULE_NAME="{name}"',
        f"-DMODULE_INIT=PyInit_{name}",
        f"-DSOURCE_DIGEST={_SOURCES['source_digest'](source)}",
    ]
    subprocess.run([*command, str(source), "-o", str(draft), "-lm"], check=True)
    return draft.replace(module)


if __name__ == "__main__":
    try:
        compile_kernels(ROOT, "-Werror")
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"the kernels were not compiled: {error}")
