"""Events as plain maps, which is how they are published and stored."""

from typing import Annotated, Any, TypeAlias

import msgspec

from pipeline.physics.gpstime import MAX_GPS_NS

Record: TypeAlias = dict[str, Any]
"""A message as msgpack or JSON holds it. It may have keys that this version does not know."""

GpsNs = Annotated[int, msgspec.Meta(ge=0, le=MAX_GPS_NS)]
Count = Annotated[int, msgspec.Meta(ge=0, le=MAX_GPS_NS)]
Size = Annotated[float, msgspec.Meta(ge=0, le=1e300)]
"""Finite and not negative."""


def as_record(event: msgspec.Struct, keep_null: tuple[str, ...] = ()) -> Record:
    """The published map. A field that is None is left out, unless it is among `keep_null`."""
    fields: Record = msgspec.to_builtins(event)
    return {key: value for key, value in fields.items() if value is not None or key in keep_null}
