"""The public API: its page, its docstrings and their examples."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import pipeline

ROOT = Path(pipeline.__file__).parent
LISTED = re.findall(r"`(pipeline(?:\.\w+)+)`", (ROOT.parent / "docs" / "api.md").read_text())
WITH_EXAMPLES = sorted(path for path in ROOT.rglob("*.py") if ">>> " in path.read_text())


def named(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def test_the_page_lists_all_that_the_package_exports():
    assert {f"pipeline.{name}" for name in pipeline.__all__} <= set(LISTED)


@pytest.mark.parametrize("path", sorted(set(LISTED)))
def test_each_public_name_is_documented_and_each_function_has_an_example(path):
    thing = named(path)
    assert thing.__doc__
    assert not inspect.isfunction(thing) or ">>> " in thing.__doc__


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: str(path.relative_to(ROOT)))
def test_the_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    failed, attempted = doctest.testmod(importlib.import_module(name), optionflags=flags)
    assert attempted and not failed
