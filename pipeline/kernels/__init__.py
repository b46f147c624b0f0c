"""Hot loops in C, each standing in for a plain Python function that says what it must do.

The kernels of `scanner.py` are in `scanner.c` beside it, under the same names. Installing compiles
them, if there is a compiler. Without one the Python functions serve, with the same results but for
rounding.
"""

import importlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

from pipeline.kernels.sources import source_digest

SWITCH = "SPHEREWATCH_KERNELS"
"""The environment variable that turns the compiled kernels off when it is 0."""
NOT_COMPILED = (
    "the search is slower without its compiled kernels, which need a C compiler when installing"
    " and, on x86, a processor with AVX2"
)

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Kernel(NamedTuple):
    reference: Callable[..., Any]
    compiled: Callable[..., Any] | None


KERNELS: dict[str, Kernel] = {}
"""Those of the modules that have been imported, by their full names."""


def kernel(reference: _Function) -> _Function:
    """Gives the compiled function in place of this one, if there is one.

    A kernel takes its arguments by position, and they are arrays, numbers or truth values.
    """
    module = _compiled_twin(reference.__module__)
    compiled = getattr(module, reference.__name__) if module else None
    KERNELS[f"{reference.__module__}.{reference.__name__}"] = Kernel(reference, compiled)
    return cast(_Function, compiled or reference)


def is_compiled(function: Callable[..., Any]) -> bool:
    """For a caller that has a faster way than this kernel's plain reference."""
    return all(function is not each.reference for each in KERNELS.values())


def all_compiled() -> bool:
    """Whether every kernel that has been imported runs in C."""
    return all(each.compiled for each in KERNELS.values())


@cache
def _compiled_twin(name: str) -> ModuleType | None:
    """None if it is not built, is built from another source, or does not fit this processor."""
    if os.environ.get(SWITCH) == "0":
        return None
    package, _, stem = name.rpartition(".")
    try:
        module = importlib.import_module(f"{package}._{stem}")
    except ImportError:
        return None
    source = Path(str(module.__file__)).with_name(f"{stem}.c")
    return module if source_digest(source) == module.SOURCE_DIGEST else None
