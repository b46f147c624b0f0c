"""Pages of the journal's candidates, the newest first."""

from functools import lru_cache
from typing import Any

import msgspec

from pipeline.events.candidate import Candidate
from pipeline.journal.journal import Journal
from pipeline.page.brief import BriefCandidate
from pipeline.page.window import give_way

_BLOCK = 128
# The journal has no index by kind, so a search for a rare one stops here and says where it did.
_BLOCKS_A_PAGE = 64
_decode = msgspec.msgpack.Decoder(BriefCandidate).decode


class Listing:
    """For one thread at a time."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        # A published candidate never changes.
        self._kinds = lru_cache(maxsize=4 * _BLOCKS_A_PAGE)(self._read_kinds)
        self._brief = lru_cache(maxsize=512)(self.read_brief)

    def message(self, seq: int) -> bytes | None:
        entries, _ = self._journal.published_after(seq - 1, 1)
        return entries[0].message if entries and entries[0].seq == seq else None

    def page(self, before_seq: int, kind: str, limit: int) -> dict[str, Any]:
        last_seq = self._journal.last_seq
        top = min(before_seq - 1, last_seq)
        highest = top // _BLOCK
        found: list[int] = []
        for block in range(highest, max(-1, highest - _BLOCKS_A_PAGE), -1):
            low = block * _BLOCK
            for name, offsets in self._kinds(low, min(low + _BLOCK - 1, last_seq)).items():
                if kind in ("", name):
                    found += [low + offset for offset in offsets if low + offset <= top]
            if len(found) > limit:
                break
        found.sort(reverse=True)
        following = None
        if len(found) > limit:
            following = found[limit - 1]
        elif low > 1:
            following = low
        briefs = [brief for seq in found[:limit] if (brief := self._brief(seq))]
        return {"candidates": briefs, "next_before_seq": following, "last_seq": last_seq}

    def _read_kinds(self, low: int, high: int) -> dict[str, bytearray]:
        """For each kind, how far past `low` its candidates are."""
        # Memory first: a candidate moves from there to the disk, never back.
        kinds = {
            entry.seq: entry.kind for entry in self._journal.unstored if low <= entry.seq <= high
        }
        kinds.update(
            self._journal.query(
                "SELECT seq, kind FROM candidates WHERE seq BETWEEN ? AND ?", low, high
            )
        )
        offsets: dict[str, bytearray] = {}
        for seq, kind in kinds.items():
            offsets.setdefault(kind, bytearray()).append(seq - low)
        give_way()
        return offsets

    def read_brief(self, seq: int) -> Candidate | None:
        """From the journal, past the cache."""
        message = self.message(seq)
        if seq % 16 == 0:
            give_way()
        return _decode(message) if message else None
