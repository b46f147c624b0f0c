"""The structures of a GWF file, in versions 6 to 8 of the format.

A file is a header and then structures, each of which begins with its length, class and instance.
The file itself describes each class's fields, in structures of the classes FrSH and FrSE. It can
therefore be walked from its start, with or without a table of contents.
"""

import re
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

from pipeline.errors import InputError

MARK = b"IGWD\x00"
_FILE_HEADER_BYTES = 40
_COMMON_BYTES = 14
_CLASS_NAME = 1  # FrSH
_CLASS_FIELD = 2  # FrSE
_MAX_ITEMS = 4096  # in a list that is read, and fields in a class
_CODES = {
    "CHAR": "b",
    "CHAR_U": "B",
    "INT_2S": "h",
    "INT_2U": "H",
    "INT_4S": "i",
    "INT_4U": "I",
    "INT_8S": "q",
    "INT_8U": "Q",
    "REAL_4": "f",
    "REAL_8": "d",
}
_FIELD_TYPE = re.compile(r"(\w+)(?:\(.*\))? *(?:\[(\w+)\])?")
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Structure(NamedTuple):
    kind: str
    """Its class's name, such as "FrVect"."""
    number: int
    instance: int
    at: int
    length: int
    has_checksum: bool


class CutOffError(OSError):
    """The file ends, or stops making sense, before its last structure."""


class StructureFile:
    def __init__(self, file: BinaryIO, size: int) -> None:
        self.file = file
        self._size = size
        header = file.read(_FILE_HEADER_BYTES)
        self._version = header[5]
        if not 6 <= self._version <= 8:
            raise InputError(f"is in version {self._version} of GWF; versions 6 to 8 are read")
        self._order = "<" if header[12:14] == b"\x34\x12" else ">"
        self._names: dict[int, str] = {}
        self._fields: dict[int, list[tuple[str, str, str | None]]] = {}
        self._numbers = {name: struct.Struct(self._order + code) for name, code in _CODES.items()}
        self._numbers["PTR_STRUCT"] = struct.Struct(self._order + "HI")

    def __iter__(self) -> Iterator[Structure]:
        """Those that are not descriptions, up to the end. Raises CutOffError if it is missing."""
        at = _FILE_HEADER_BYTES
        described: list[tuple[str, str, str | None]] = []
        while True:
            structure = self._structure(at)
            at += structure.length
            if structure.number == _CLASS_NAME:
                name = self._value("STRING")
                number = self._value("INT_2U")
                self._names[number] = name
                described = self._fields[number] = []
            elif structure.number == _CLASS_FIELD and len(described) < _MAX_ITEMS:
                name = self._value("STRING")
                found = _FIELD_TYPE.match(self._value("STRING"))
                described.append((name, found[1], found[2]) if found else (name, "", None))
            elif structure.kind == "FrEndOfFile":
                return
            else:
                yield structure

    def fields(self, structure: Structure, last: str) -> dict[str, Any]:
        """Up to the one named `last`. A pointer is (class, instance), and bytes are their place."""
        self.file.seek(structure.at + _COMMON_BYTES)
        values: dict[str, Any] = {}
        for name, kind, length in self._fields[structure.number]:
            count = 1 if length is None else int(values.get(length, length))
            if count > structure.length:
                raise ValueError(f"{structure.kind} at byte {structure.at} is damaged")
            if length is None:
                values[name] = self._value(kind)
            elif kind.startswith("CHAR"):
                values[name] = self.file.tell()
                self.file.seek(count, 1)
            else:
                values[name] = [self._value(kind) for _ in range(min(count, _MAX_ITEMS))]
            if name == last:
                break
        return values

    def verify(self, structure: Structure) -> None:
        """Raises ValueError if it fails its checksum, which is that of the POSIX command cksum."""
        if not structure.has_checksum:
            return
        self.file.seek(structure.at)
        covered = structure.length - 4
        # zlib has the same polynomial, with the bits of each byte and of the result reversed.
        crc = 0xFFFFFFFF
        for done in range(0, covered, 1 << 20):
            crc = zlib.crc32(
                self.file.read(min(1 << 20, covered - done)).translate(_REVERSED_BITS), crc
            )
        length = covered.to_bytes(8, "little").rstrip(b"\0")
        crc = zlib.crc32(length.translate(_REVERSED_BITS), crc)
        if self._value("INT_4U") != int(f"{crc:032b}"[::-1], 2):
            raise ValueError(f"{structure.kind} at byte {structure.at} fails its checksum")

    def _structure(self, at: int) -> Structure:
        self.file.seek(at)
        common = self.file.read(_COMMON_BYTES).ljust(_COMMON_BYTES, b"\0")
        checksum = 0
        if self._version < 8:
            length, number, instance = struct.unpack(self._order + "QHI", common)
        else:
            length, checksum, number, instance = struct.unpack(self._order + "QBBI", common)
        known = number in (_CLASS_NAME, _CLASS_FIELD) or number in self._names
        if not (known and _COMMON_BYTES < length <= self._size - at):
            raise CutOffError(f"cut off or damaged after byte {at} of {self._size}")
        return Structure(self._names.get(number, ""), number, instance, at, length, checksum == 1)

    def _value(self, kind: str) -> Any:
        if kind == "STRING":
            return (
                self.file.read(self._value("INT_2U")).partition(b"\0")[0].decode(errors="replace")
            )
        layout = self._numbers[kind]
        values = layout.unpack(self.file.read(layout.size))
        return values[0] if len(values) == 1 else values
