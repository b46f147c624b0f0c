"""A consumer's place in a numbered stream, kept in a file so that it survives a restart."""

from pathlib import Path
from typing import Annotated

import msgspec

from pipeline.errors import InputError
from pipeline.files.replacing import replacing
from pipeline.files.text import read_text

_REMEMBERED = 16


class Place(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    journal: str | None
    """Names the numbering; None if the service has not said."""
    seq: Annotated[int, msgspec.Meta(ge=0, lt=2**62)]
    """Of the last candidate that has been dealt with."""


class _Saved(Place, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    earlier: tuple[Place, ...] = ()


class Cursor:
    """With no path, the place is kept in memory only."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self.place: Place | None = None
        self._earlier: tuple[Place, ...] = ()
        if path and path.exists():
            try:
                saved = msgspec.json.decode(read_text(path, 1 << 16), type=_Saved)
                self.place = Place(saved.journal, saved.seq)
                self._earlier = saved.earlier
            except (ValueError, RecursionError):
                raise InputError(
                    f"{path}: is not a cursor file; name another, or delete it to start afresh"
                ) from None
        elif path and not path.absolute().parent.is_dir():
            raise InputError(f"{path}: its folder does not exist")

    def seq_in(self, journal: str | None) -> int:
        """How far that numbering was read.

        A service that could not open its disk at first goes back to an old one.
        """
        return next(
            (
                place.seq
                for place in (self.place, *self._earlier)
                if place and place.journal == journal
            ),
            0,
        )

    def save(self, place: Place) -> None:
        if self.place and self.place.journal != place.journal:
            self._earlier = (self.place, *(p for p in self._earlier if p.journal != place.journal))[
                :_REMEMBERED
            ]
        if self._path and place != self.place:
            with replacing(self._path) as file:
                file.write(
                    msgspec.json.encode(_Saved(place.journal, place.seq, self._earlier)) + b"\n"
                )
        self.place = place
