"""Made-up candidates into a journal, by the steps that the service takes."""

from weakref import WeakKeyDictionary

from pipeline.events.candidate import Candidate
from pipeline.search.rank.repeats import Repeats

_RULES = WeakKeyDictionary()
_OTHER_FIELDS = {"antenna": "S1", "far_hz": 1.0, "ra_deg": 0, "dec_deg": 0, "error90_deg": 9}


def report(journal, fields):
    """The journal's entry, or None for a repeat."""
    repeats = _RULES.setdefault(journal, Repeats(journal))
    candidate = repeats.admit(Candidate.from_record(_OTHER_FIELDS | fields))
    return candidate and journal.add(candidate)
