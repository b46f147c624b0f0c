"""Text files as people save them: the one place where bytes become text."""

import codecs
from pathlib import Path

from pipeline.errors import InputError

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(head: bytes) -> str:
    """The encoding that a file's first bytes declare or betray; otherwise UTF-8."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    half = len(head) // 2
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if half and high_bytes.count(0) > 0.8 * half and head.count(0) < 1.2 * half:
            return encoding
    return "utf-8"


def read_text(path: Path, max_bytes: int, fallback: str | None = None) -> str:
    """The file's text with "\\n" line ends.

    `fallback` is the code page to assume when it is not Unicode.
    """
    with path.open("rb") as file:
        raw = file.read(max_bytes + 1)
    if len(raw) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes / 2**20:g} MiB")
    try:
        text = raw.decode(marked_encoding(raw[:4096]))
    except UnicodeDecodeError as error:
        if fallback is None:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}: line {line} is not {error.encoding.upper()} text; save it as UTF-8"
            ) from None
        text = raw.decode(fallback, errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
