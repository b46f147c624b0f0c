"""Prints a constraints file for pip, from pyproject.toml.

python deploy/pins.py lowest      the core's dependencies at their stated lower bounds
python deploy/pins.py installed   all that an image can need, at the versions installed here
"""

import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
DEVELOPMENT_EXTRAS = ("test", "bench")


def lowest() -> list[str]:
    pins = []
    for requirement in PROJECT["dependencies"]:
        found = re.fullmatch(r"([\w.-]+)\s*>=\s*([\w.]+)(?:,[^;]*)?(;.*)?", requirement)
        if found is None:
            sys.exit(f"pyproject.toml: {requirement!r} has no lower bound")
        pins.append(f"{found[1]}=={found[2]}{found[3] or ''}")
    return pins


def installed() -> list[str]:
    from packaging.requirements import Requirement
    from packaging.utils import canonicalize_name

    wanted = list(PROJECT["dependencies"])
    for extra, requirements in PROJECT["optional-dependencies"].items():
        if extra not in DEVELOPMENT_EXTRAS:
            wanted += requirements
    waiting = [Requirement(text) for text in wanted]
    seen = set()
    while waiting:
        requirement = waiting.pop()
        name = canonicalize_name(requirement.name)
        for extra in ("", *requirement.extras):
            if name == PROJECT["name"] or (name, extra) in seen:
                continue
            seen.add((name, extra))
            for needed in map(Requirement, metadata.requires(name) or ()):
                if needed.marker is None or needed.marker.evaluate({"extra": extra}):
                    waiting.append(needed)
    names = sorted({name for name, _ in seen})
    heading = "# The versions that the image installs. `make constraints` writes this file."
    return [heading, *(f"{name}=={metadata.version(name)}" for name in names)]


if __name__ == "__main__":
    choices = {"lowest": lowest, "installed": installed}
    if len(sys.argv) != 2 or sys.argv[1] not in choices:
        sys.exit(__doc__)
    print("\n".join(choices[sys.argv[1]]()))
