"""Candidates and live time, reduced to a size that does not depend on how many there are."""

from collections import Counter
from typing import Any, NamedTuple

from pipeline.physics.gpstime import NS, gps_minus_utc_s

BINS = 600


class Peak(NamedTuple):
    """The loudest of `candidates` that share a kind and a bin."""

    snr: float
    seq: int
    gps_ns: int
    kind: str
    candidates: int = 1


class Bins:
    """Their edges are multiples of their width, so a moving window keeps those that it has."""

    def __init__(self, span_ns: int) -> None:
        self.width_ns = max(1, -(-span_ns // BINS))
        self.peaks: dict[tuple[int, str], Peak] = {}
        self.live_ns: Counter[int] = Counter()

    def add(self, peak: Peak) -> None:
        key = peak.gps_ns // self.width_ns, peak.kind
        if other := self.peaks.get(key):
            peak = Peak(*max(peak, other)[:4], peak.candidates + other.candidates)
        self.peaks[key] = peak

    def add_live(self, start_ns: int, end_ns: int) -> None:
        while start_ns < end_ns:
            index = start_ns // self.width_ns
            edge_ns = min(end_ns, (index + 1) * self.width_ns)
            self.live_ns[index] += edge_ns - start_ns
            start_ns = edge_ns

    def forget_before(self, gps_ns: int) -> None:
        first = gps_ns // self.width_ns
        self.peaks = {key: peak for key, peak in self.peaks.items() if key[0] >= first}
        self.live_ns = Counter(
            {index: live for index, live in self.live_ns.items() if index >= first}
        )

    def timeline(
        self, start_ns: int, end_ns: int, accounted: tuple[int, int] | None
    ) -> dict[str, Any]:
        """As docs/page.md describes it. Outside `accounted`, time is neither live nor dead."""
        width_ns = self.width_ns
        low_ns, high_ns = accounted or (0, 0)
        dead: list[list[float]] = []
        dead_ns = 0
        for index in range(low_ns // width_ns, -(-high_ns // width_ns) if high_ns > low_ns else 0):
            left = max(low_ns, index * width_ns)
            right = min(high_ns, (index + 1) * width_ns)
            if (lost_ns := right - left - self.live_ns[index]) <= 0:
                continue
            dead_ns += lost_ns
            share = lost_ns / (right - left)
            if dead and share == dead[-1][2] == 1 and dead[-1][1] == left / NS:
                dead[-1][1] = right / NS
            else:
                dead.append([left / NS, right / NS, share])
        points = [
            {
                "seq": p.seq,
                "gps_s": p.gps_ns / NS,
                "kind": p.kind,
                "snr": round(p.snr, 2),
                "count": p.candidates,
            }
            for p in self.peaks.values()
        ]
        return {
            "start_gps_s": start_ns / NS,
            "end_gps_s": end_ns / NS,
            "gps_minus_utc_s": gps_minus_utc_s(end_ns),
            "bin_s": width_ns / NS,
            "points": points,
            "dead": dead,
            "accounted_gps_s": [low_ns / NS, high_ns / NS] if high_ns > low_ns else None,
            "duty_cycle": 1 - dead_ns / (high_ns - low_ns) if high_ns > low_ns else None,
            "complete": True,
        }
