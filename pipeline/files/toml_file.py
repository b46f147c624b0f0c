"""TOML files that people type, read into checked structures.

Every mistake is reported as "key: cause".
"""

import difflib
import math
import re
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from pipeline.errors import InputError
from pipeline.files.text import read_text

MAX_TOML_BYTES = 1 << 20
_MAX_DOTS = 64  # tomllib's time and memory grow as the square of a dotted key's length
_WORDS = {"float": "a number", "int": "a number", "str": "text", "bool": "true or false"}
_WORDS |= {"array": "a list", "object": "a table"}
_T = TypeVar("_T")


def load_toml(path: Path | str, parse: Callable[[dict[str, Any], Path], _T]) -> _T:
    """`parse` gets the document and the file's folder. Its errors gain the file's name."""
    path = Path(path)
    undecoded: InputError | None = None
    try:
        text = read_text(path, MAX_TOML_BYTES)
    # A legacy code page does no harm as long as only comments depend on it.
    except InputError as error:
        text = read_text(path, MAX_TOML_BYTES, fallback="latin-1")
        undecoded = error
    try:
        document = _document(text)
        if undecoded is None or all(
            f"{key}{value}".isascii() for key, value in _leaves(document, "")
        ):
            return parse(document, path.absolute().parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None
    raise undecoded


def convert(document: dict[str, Any], kind: type[_T]) -> _T:
    """The document as a msgspec structure."""
    for key, value in _leaves(document, ""):
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"{key}: expected a finite number, got {value}")
        if isinstance(value, str) and not value.isprintable():
            raise InputError(
                f"{key}: {value!r:.60} holds a control character; put a path with \\ in single"
                " quotes"
            )
    try:
        return msgspec.convert(document, kind)
    except msgspec.ValidationError as error:
        raise InputError(_explain(str(error), document, kind)) from None


def resolve(folder: Path, written: str, key: str) -> str:
    """A path as written in a file in `folder`."""
    if not written.strip():
        raise InputError(f"{key}: must not be empty")
    try:
        return str(folder / Path(written).expanduser())
    except RuntimeError:
        raise InputError(f"{key}: {written!r} starts at the home of an unknown user") from None


def _document(text: str) -> dict[str, Any]:
    if not text.strip():
        raise InputError("the file is empty")
    key_start = r"^[ \t\[]*+|[{,] *+"
    key_part = r"""[\w-]++|"[^"\n]*+"|'[^'\n]*+'"""
    if re.search(rf"(?m)(?:{key_start})(?:(?:{key_part})[ \t]*+\.[ \t]*+){{{_MAX_DOTS}}}", text):
        raise InputError("nested too deeply")
    try:
        return tomllib.loads(text)
    except ValueError as error:  # tomllib's own, or Python's for a number of thousands of digits
        found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
        if found is None:
            raise InputError(f"not valid TOML: {str(error).partition(';')[0]}") from None
        line = text.split("\n")[int(found[2]) - 1].strip()
        raise InputError(
            f"line {found[2]}: {found[1][0].lower()}{found[1][1:]} in"
            f" {line.split('  #')[0].strip()!r:.80}{_hint(line)}"
        ) from None


def _hint(line: str) -> str:
    hints = {
        r"^```": "remove this line",
        r"[“”‘’]": "use straight quotes",
        r"[\xa0\u200b\u2212]": "retype its spaces and signs",
        r"=\s*[-+]?\d+,\d": "use a decimal point",
        r"=\s*(True|False|TRUE|FALSE|yes|no)\b": "write true or false",
        r'=\s*"[^"]*\\': "put a path with \\ in single quotes",
        r"=\s*[^\W\d]": "put text in quotes",
    }
    return next((f"; {hint}" for pattern, hint in hints.items() if re.search(pattern, line)), "")


def _leaves(value: object, key: str) -> Iterator[tuple[str, object]]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _leaves(inner, f"{key}.{name}" if key else name)
    elif isinstance(value, list | tuple):
        for index, inner in enumerate(value):
            yield from _leaves(inner, f"{key}[{index}]")
    else:
        yield key, value


def _explain(message: str, document: dict[str, Any], kind: type) -> str:
    """msgspec's "cause - at `$.place`" as "key: cause", in TOML's words."""
    cause, _, place = message.rpartition(" - at `$") if " - at `$" in message else (message, "", "")
    place = place.strip(".`")
    expected, given = _follow(place, inspect.type_info(kind), document)
    if field := re.fullmatch(
        r"Object (contains unknown|missing required) field `(.*)`", cause, re.DOTALL
    ):
        key = ".".join(
            filter(None, [place, field[2] if field[2].isprintable() else repr(field[2])])
        )
        if field[1] == "missing required":
            return f"{key}: missing"
        known = [
            f.name
            for table in expected
            if isinstance(table, inspect.StructType)
            for f in table.fields
        ]
        close = difflib.get_close_matches(field[2].lower(), known, n=1)
        return f"{key:.80}: unknown key; " + (
            f"did you mean {close[0]}?" if close else f"expected {', '.join(known)}"
        )
    if choices := [
        f'"{value}"'
        for one in expected
        if isinstance(one, inspect.LiteralType)
        for value in one.values
    ]:
        return f"{place}: expected {' or '.join(choices)}, got {given!r:.60}"
    cause = cause.replace("Expected `int`, got", "Expected a whole number, got")
    cause = re.sub(r"`([\w |]+)`", lambda types: _in_words(types[1]), cause)
    shown = "" if isinstance(given, dict | list | tuple) else f" ({given!r:.60})"
    return f"{place}: {cause[0].lower()}{cause[1:]}{shown}"


def _in_words(types: str) -> str:
    return " or ".join(_WORDS.get(name, name) for name in types.split(" | ") if name != "null")


def _follow(place: str, kind: inspect.Type, value: Any) -> tuple[list[inspect.Type], Any]:
    """The types allowed at a place such as "transducers[2].q", and what the document has there."""
    kinds = [kind]
    for step in re.findall(r"\w+", place):
        inner: list[inspect.Type] = []
        if isinstance(value, dict):
            tables = [one for one in kinds if isinstance(one, inspect.StructType)]
            inner = [field.type for table in tables for field in table.fields if field.name == step]
            if tags := [table.tag for table in tables if table.tag_field == step]:
                inner = [inspect.LiteralType(tuple(map(str, tags)))]
            value = value[step]
        else:
            inner = [one.item_type for one in kinds if isinstance(one, inspect.VarTupleType)]
            value = value[int(step)]
        kinds = [
            member
            for one in inner
            for member in (one.types if isinstance(one, inspect.UnionType) else [one])
        ]
        if isinstance(value, dict):  # of a union of tables, the one that its tag names
            tagged = [one for one in kinds if isinstance(one, inspect.StructType) and one.tag_field]
            kinds = [one for one in tagged if value.get(str(one.tag_field)) == one.tag] or kinds
    return kinds, value
