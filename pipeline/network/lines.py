"""Candidates, coincidences and status messages as lines for people to read.

The messages come from the network, so whatever is absent or unreadable is left out of the line.
"""

from typing import TypeVar

import msgspec

from pipeline.events.candidate import Candidate
from pipeline.events.coincidence import Coincidence
from pipeline.events.records import Record, readable_part, single_valued, view
from pipeline.events.status import Status

_YEAR_S = 365.25 * 86400
_Message = TypeVar("_Message", bound=msgspec.Struct)


def _printable(definition: type[_Message], *lists: str) -> type[_Message]:
    names = [*single_valued(definition), *lists]
    return view(definition, names, required=(), unchecked=names)


_PrintedCandidate = _printable(Candidate, "flags")
_PrintedCoincidence = _printable(Coincidence, "flags", "ids")
_PrintedStatus = _printable(Status)


def candidate_line(record: Record) -> str:
    candidate = readable_part(record, _PrintedCandidate)
    words = [f"#{candidate.seq}", candidate.utc, candidate.id, candidate.kind]
    words.append(_number(candidate.snr, "SNR {:.1f}"))
    if candidate.kind == "wave":
        words += [_position(candidate), "or antipode", _rate(candidate.far_hz)]
    elif candidate.kind == "impulse":
        words.append(_place_on_sphere(candidate))
    else:
        words += [candidate.cause, candidate.channel]
    return _join([*words, *_marks(candidate)])


def coincidence_line(record: Record) -> str:
    coincidence = readable_part(record, _PrintedCoincidence)
    words = [
        coincidence.utc,
        " + ".join(coincidence.ids),
        _number(coincidence.snr, "SNR {:.1f}"),
        _position(coincidence),
        _number(coincidence.side_probability, "this side {:.0%}"),
        _rate(coincidence.far_hz),
    ]
    return _join([*words, *_marks(coincidence)])


def status_line(record: Record) -> str:
    status = readable_part(record, _PrintedStatus)
    mark = "[simulated]" if status.simulated else None
    return _join(["status", status.antenna, status.state, status.reason, mark])


def _position(event: Candidate | Coincidence) -> str:
    ra = _number(event.ra_deg, "RA {:.1f}°")
    dec = _number(event.dec_deg, "Dec {:+.1f}°")
    radius = _number(event.error90_deg, "±{:.1f}°")
    return f"{ra} {dec} {radius}"


def _place_on_sphere(candidate: Candidate) -> str:
    """In the polar angles that give the transducers' places. The paper's gamma is 180° less phi."""
    if candidate.beta_deg is None or candidate.gamma_deg is None:
        return ""
    phi_deg = (180 - candidate.gamma_deg) % 360
    radius = _number(candidate.error90_deg, " ±{:.1f}°")
    return f"θ {candidate.beta_deg:.1f}° φ {phi_deg:.1f}°{radius}  or opposite"


def _rate(far_hz: float | None) -> str:
    return "" if far_hz is None else f"FAR {far_hz * _YEAR_S:.2g}/yr"


def _number(value: float | None, form: str) -> str:
    return "" if value is None else form.format(value)


def _marks(event: Candidate | Coincidence) -> list[str]:
    marks = list(event.flags)
    if event.simulated:
        marks.append("simulated")
    if event.replayed:
        marks.append("replayed")
    return [f"[{mark}]" for mark in marks]


def _join(words: list[str | None]) -> str:
    line = "  ".join(filter(None, words))
    # The text must not drive the terminal.
    return "".join(character if character.isprintable() else "?" for character in line)
