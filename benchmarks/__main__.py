"""`python -m benchmarks [NAME...]`: the named benchmarks, or those of speed and latency.

Each has its own process.
"""

import os
import pkgutil
import platform
import subprocess
import sys
from pathlib import Path

DEFAULT = ("replay", "live", "solver", "coincide")


def main() -> int:
    known = sorted(
        m.name
        for m in pkgutil.iter_modules([str(Path(__file__).parent)])
        if not m.name.startswith("_")
    )
    names = known if sys.argv[1:] == ["all"] else sys.argv[1:] or DEFAULT
    if unknown := set(names) - set(known):
        print(
            f"no benchmark is called {', '.join(unknown)}; there are {', '.join(known)}, and all",
            file=sys.stderr,
        )
        return 2
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    one_core = os.environ | dict.fromkeys(
        ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"
    )
    status = 0
    for name in names:
        print(f"\n== {name} ==", flush=True)
        status |= subprocess.run(
            [sys.executable, "-m", f"benchmarks.{name}"], env=one_core
        ).returncode
    return status


if __name__ == "__main__":
    sys.exit(main())
