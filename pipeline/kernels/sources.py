"""What a compiled module was made from. The build uses this too, so it needs nothing installed."""

import zlib
from functools import cache
from pathlib import Path

HEADERS = Path(__file__).parent
"""The folder of the headers that every kernel may include."""


def source_digest(source: Path) -> int:
    """Changes with this C file and with any header."""
    return zlib.crc32(source.read_bytes(), _headers_digest())


@cache
def _headers_digest() -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(HEADERS.glob("*.h"))))
