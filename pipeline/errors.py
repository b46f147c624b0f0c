"""The errors that are a user's to fix. Commands print them on one line and exit with status 2."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A mistake in a call, a configuration or a file. The message names the place and the cause."""


class MissingExtraError(InputError):
    """An optional library is not installed."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs the '{extra}' extra ({error}): in the spherewatch checkout, run pip"
            f" install '.[{extra}]'"
        ) from error
