"""Packages follow the data's path, and import one way only."""

import ast
from pathlib import Path

import pytest

import pipeline

ROOT = Path(pipeline.__file__).parent
PACKAGES = [
    "errors",
    "heap",
    "logs",
    "kernels",
    "physics",
    "files",
    "events",
    "config",
    "presets",
    "formats",
    "transport",
    "search",
    "coincidence",
    "skymap",
    "journal",
    "page",
    "service",
    "network",
    "archive",
    "calibration",
    "simulate",
    "analysis",
    "solving",
    "validation",
    "demo",
    "commands",
    "__init__",
    "__main__",
]
SEARCH = [
    "condition",
    "filters",
    "tracking",
    "provenance",
    "setup",
    "noise",
    "trigger",
    "localize",
    "rank",
    "stage",
    "snapshot",
    "steps",
    "replay",
    "samples",
    "__init__",
]


def imports(path):
    """Every module of ours that a file imports, at its top or within a function."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name.startswith("pipeline."))


@pytest.mark.parametrize("package, order", [("pipeline", PACKAGES), ("pipeline.search", SEARCH)])
def test_each_part_imports_only_those_before_it(package, order):
    folder = ROOT.parent.joinpath(*package.split("."))
    backwards = []
    for path in folder.rglob("*.py"):
        own = path.relative_to(folder).parts[0].removesuffix(".py")
        for name in imports(path):
            if name.startswith(f"{package}."):
                other = name.removeprefix(f"{package}.").split(".")[0]
                if other in (*pipeline.__all__, "__version__"):
                    continue
                if order.index(other) > order.index(own):
                    backwards.append(f"{path.relative_to(ROOT)} imports {name}")
    assert not backwards


def test_the_search_has_no_clock_or_socket():
    for path in (ROOT / "search").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        names = {a.name for node in nodes if isinstance(node, ast.Import) for a in node.names}
        names |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        assert not names & {"time", "datetime", "socket", "zmq"}, path


def test_the_guide_for_contributors_lists_every_package_in_that_order():
    guide = (ROOT.parent / "CONTRIBUTING.md").read_text()
    places = [guide.index(f"`{name}/`") for name in PACKAGES if (ROOT / name).is_dir()]
    assert places == sorted(places)
