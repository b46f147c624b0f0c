"""A consumer's place in a numbered stream, kept in a file so that it survives a restart."""

from pathlib import Path
from typing import Annotated

import msgspec

from pipeline.errors import InputError
from pipeline.events.records import GpsNs
from pipeline.files.replacing import replacing
from pipeline.files.text import read_text
from pipeline.journal.lineage import shared_seq

_REMEMBERED = 16
_Seq = Annotated[int, msgspec.Meta(ge=0, lt=2**62)]


class Landmark(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A candidate that was received. If its number now names another, the journal was put back."""

    id: str
    gps_ns: GpsNs


class Place(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    journal: str | None
    """Names the numbering; None if the service has not said."""
    seq: _Seq
    """Of the last candidate that has been dealt with."""
    landmark: Landmark | None = None
    """That candidate, if it was received."""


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
                self.place = Place(saved.journal, saved.seq, saved.landmark)
                self._earlier = saved.earlier
            except (ValueError, RecursionError):
                raise InputError(
                    f"{path}: is not a cursor file; name another, or delete it to start afresh"
                ) from None
        elif path and not path.absolute().parent.is_dir():
            raise InputError(f"{path}: its folder does not exist")

    def place_in(self, journal: str | None) -> Place:
        """How far that numbering has been read, under its own name or before it was restored.

        A service that could not open its disk at first goes back to an old numbering.
        """
        places = [place for place in (self.place, *self._earlier) if place]
        for place in places:
            if place.journal == journal:
                return place
        shared = (min(place.seq, shared_seq(place.journal, journal)) for place in places)
        return Place(journal, max(shared, default=0))

    def save(self, place: Place) -> None:
        """Returns once it is on the disk."""
        if self.place and self.place.journal != place.journal:
            others = [earlier for earlier in self._earlier if earlier.journal != place.journal]
            self._earlier = (self.place, *others)[:_REMEMBERED]
        if self._path and place != self.place:
            saved = _Saved(place.journal, place.seq, place.landmark, self._earlier)
            with replacing(self._path) as file:
                file.write(msgspec.json.encode(saved) + b"\n")
        self.place = place
