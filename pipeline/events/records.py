"""Events as plain maps, which is how they are published and stored, and views of their fields."""

import functools
import operator
import types
import typing
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Annotated, Any, Literal, TypeAlias, TypeVar

import msgspec

from pipeline.physics.gpstime import MAX_GPS_NS

Record: TypeAlias = dict[str, Any]
"""A message as msgpack or JSON holds it. It may have keys that this version does not know."""

GpsNs = Annotated[int, msgspec.Meta(ge=0, le=MAX_GPS_NS)]
Count = Annotated[int, msgspec.Meta(ge=0, le=MAX_GPS_NS)]
Size = Annotated[float, msgspec.Meta(ge=0, le=1e300)]
"""Finite and not negative."""

_Event = TypeVar("_Event", bound=msgspec.Struct)


def as_record(event: msgspec.Struct, keep_null: tuple[str, ...] = ()) -> Record:
    """The published map. A field that is None is left out, unless it is among `keep_null`."""
    fields: Record = msgspec.to_builtins(event)
    return {key: value for key, value in fields.items() if value is not None or key in keep_null}


def view(
    definition: type[_Event],
    names: Iterable[str],
    *,
    required: Collection[str],
    unchecked: Collection[str] = (),
    untyped: Collection[str] = (),
) -> type[_Event]:
    """A type that decodes only the named fields of `definition`, with their types and defaults.

    Passing over the other fields makes a long list several times faster to read, and lets a reader
    take records that lack what it does not use. To a type checker the view is the definition
    itself, but it has no other attributes and no methods.

    A field that is not `required`, and has no default, is None when absent. An `unchecked` field
    may hold any number or text, without the definition's bounds and choices. An `untyped` one may
    hold anything, and its reader must look.

    >>> from pipeline.events.candidate import Candidate
    >>> Loudness = view(Candidate, ["snr", "far_hz"], required=["snr"])
    >>> msgspec.convert({"snr": 9.5, "kind": "wave"}, Loudness)
    Candidate(snr=9.5, far_hz=None)
    """
    defined = {field.name: field for field in msgspec.structs.fields(definition)}
    fields: list[Any] = []
    for name in names:
        field = defined[name]
        kind = _without_limits(field.type) if name in unchecked else field.type
        if name in untyped:
            fields.append((name, Any, None))
        elif name in required:
            fields.append((name, kind))
        elif field.required:
            fields.append((name, kind | None, None))
        elif field.default_factory is not msgspec.NODEFAULT:
            fields.append((name, kind, msgspec.field(default_factory=field.default_factory)))
        else:
            fields.append((name, kind, field.default))
    made = msgspec.defstruct(definition.__name__, fields, kw_only=True, gc=False)
    return typing.cast(type[_Event], made)


def readable_part(record: Record, kind: type[_Event]) -> _Event:
    """For display: a key whose value is wrong counts as absent. `kind` must require no field."""
    with suppress(msgspec.ValidationError):
        return msgspec.convert(record, kind)
    sound = {}
    for name in record.keys() & set(kind.__struct_fields__):
        with suppress(msgspec.ValidationError):
            msgspec.convert({name: record[name]}, kind)
            sound[name] = record[name]
    return msgspec.convert(sound, kind)


def value_types(definition: type[msgspec.Struct]) -> dict[str, Any]:
    """Each field's type when it has a value, without limits: `float`, `str`, `list[str]`..."""
    found = {}
    for field in msgspec.structs.fields(definition):
        choices = _alternatives(_without_limits(field.type))
        found[field.name] = next(choice for choice in choices if choice is not types.NoneType)
    return found


def single_valued(definition: type[msgspec.Struct]) -> list[str]:
    """The fields that hold one number, text or truth value."""
    kinds = value_types(definition)
    return [name for name, kind in kinds.items() if kind in (bool, int, float, str)]


def _alternatives(kind: Any) -> tuple[Any, ...]:
    if typing.get_origin(kind) in (typing.Union, types.UnionType):
        return typing.get_args(kind)
    return (kind,)


def _without_limits(kind: Any) -> Any:
    plain = []
    for choice in _alternatives(kind):
        if typing.get_origin(choice) is Annotated:
            plain.append(typing.get_args(choice)[0])
        elif typing.get_origin(choice) is Literal:
            plain.append(type(typing.get_args(choice)[0]))
        else:
            plain.append(choice)
    return functools.reduce(operator.or_, plain)
