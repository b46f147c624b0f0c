"""Output files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from pipeline.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file beside `path` that takes its place if the block succeeds, and is removed if not."""
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: is a folder or a device; name a file to write")
    draft = target.with_name(f".{target.name[:80]}.{secrets.token_hex(4)}.partial")
    try:
        file = draft.open("x+b")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raises InputError if an output is one of the inputs, under any name."""
    existing = [output for output in outputs if output.exists()]
    for path in inputs:
        for output in existing:
            if path.exists() and output.samefile(path):
                raise InputError(f"{output}: is also an input; choose another name for the output")
