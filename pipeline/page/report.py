"""A replay's output, gathered into what the page's views draw."""

import base64
import gzip
import heapq
import math
from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import msgspec

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.events.candidate import Candidate
from pipeline.events.kinds import INJECTION, KINDS
from pipeline.events.records import GpsNs
from pipeline.events.segments import Segment
from pipeline.files.text import read_text
from pipeline.formats.lists import MAX_LINE_BYTES, decode_line, read_lines
from pipeline.formats.segments import companions, read_segments
from pipeline.page.antenna import channel, layout
from pipeline.page.bins import Bins, Peak
from pipeline.page.brief import BriefCandidate, standing
from pipeline.page.skymaps import missing_extra
from pipeline.page.waveforms import Waveform
from pipeline.physics.gpstime import NS, utc_text

_Positive = Annotated[float, msgspec.Meta(gt=0)]


class _Curve(msgspec.Struct):
    frequency_hz: list[float] = []
    strain: list[_Positive] = []

    def __post_init__(self) -> None:
        if len(self.frequency_hz) != len(self.strain):
            raise ValueError("expected one strain for each frequency")


class _Spectra(msgspec.Struct):
    frequency_hz: list[float] = []
    channels: dict[str, list[float | None]] = {}
    resonances_hz: list[float] = []

    def __post_init__(self) -> None:
        if any(len(values) != len(self.frequency_hz) for values in self.channels.values()):
            raise ValueError("expected one amplitude for each frequency, in each channel")


class _Summary(msgspec.Struct):
    antenna: str
    start_gps_ns: GpsNs | None = None
    end_gps_ns: GpsNs | None = None
    troubles: dict[str, int] = {}
    calibration_stale: bool = False
    calibration_reason: str = ""
    notice: str = ""
    missing_channels: list[str] = []
    noise_floor: dict[str, _Positive] = {}
    sensitivity: _Curve = msgspec.field(default_factory=_Curve)
    spectra: _Spectra | None = None


class _Candidates:
    """Reads a list once.

    All are counted, at 35 bytes each; the loudest `most` of each kind are kept whole.
    """

    def __init__(self, path: Path, most: int) -> None:
        self.antenna: str | None = None
        self.simulated = False
        self.stale = False
        self.gps_ns = array("q")
        self._seqs = array("q")
        self._snrs = array("d")
        self._kinds = array("b")
        self._rates_hz = array("d")
        self._extrapolated = array("b")
        self._injections = array("b")
        loudest: dict[str, list[tuple[float, int, Candidate, bytes]]] = {kind: [] for kind in KINDS}
        decoder = msgspec.json.Decoder(BriefCandidate)
        seq = 0
        for number, line in read_lines(path):
            brief = decode_line(decoder, line, path, number)
            if brief.snr <= 0:  # the timeline's scale is logarithmic
                raise InputError(f"{path}: line {number}: snr: expected float > 0.0")
            if self.antenna not in (None, brief.antenna):
                raise InputError(
                    f"{path}: line {number}: is of antenna {brief.antenna!r}, not {self.antenna!r}"
                )
            self.antenna = brief.antenna
            self.simulated |= bool(brief.simulated)
            self.stale |= "calibration_stale" in brief.flags
            # The views know a candidate by its number, which lists joined end to end would repeat.
            seq = brief.seq if seq < brief.seq < 2**52 else seq + 1
            brief.seq = seq
            self.gps_ns.append(brief.gps_ns)
            self._seqs.append(seq)
            self._snrs.append(brief.snr)
            self._kinds.append(KINDS.index(brief.kind))
            self._rates_hz.append(math.nan if brief.far_hz is None else brief.far_hz)
            self._extrapolated.append(brief.far_extrapolated)
            self._injections.append(INJECTION in brief.flags)
            heap = loudest[brief.kind]
            if len(heap) < most:
                heapq.heappush(heap, (brief.snr, seq, brief, line))
            else:
                heapq.heappushpop(heap, (brief.snr, seq, brief, line))
        self.kept = sorted(
            (entry[2:] for heap in loudest.values() for entry in heap),
            key=lambda kept: -kept[0].seq,
        )
        self.counts = {KINDS[kind]: count for kind, count in Counter(self._kinds).items()}

    def fill(self, bins: Bins) -> None:
        for snr, seq, gps_ns, kind in zip(
            self._snrs, self._seqs, self.gps_ns, self._kinds, strict=True
        ):
            bins.add(Peak(snr, seq, gps_ns, KINDS[kind]))

    def standing(self, seq: int) -> dict[str, object]:
        row = bisect_left(self._seqs, seq)
        far_hz = self._rates_hz[row]
        return standing(
            None if math.isnan(far_hz) else far_hz,
            bool(self._extrapolated[row]),
            bool(self._injections[row]),
        )


def gather(
    path: Path,
    config: Config | None,
    most: int,
    skymaps: int,
    waveforms: int = 0,
    reconstruct: Callable[[Candidate], Waveform | None] = lambda candidate: None,
) -> dict[str, Any]:
    """The data of a report, with the `most` loudest of each kind in full.

    So many of the loudest waves have their `skymaps`, and their `waveforms` from `reconstruct`.
    """
    live_path, summary_path = companions(path)
    summary = _read_summary(summary_path) if summary_path.exists() else None
    segments = read_segments(live_path) if live_path.exists() else None
    found = _Candidates(path, most)
    named = {
        path: found.antenna,
        summary_path: summary and summary.antenna,
        "--config": config and config.antenna.name,
    }
    names = [(place, name) for place, name in named.items() if isinstance(name, str)]
    for place, name in names:
        if name != names[0][1]:
            raise InputError(
                f"{place}: is of antenna {name!r}, but {names[0][0]} is of {names[0][1]!r}"
            )

    absent = [file.name for file in (live_path, summary_path) if not file.exists()]
    summary = summary or _Summary("")
    timeline = _timeline(found, segments, summary)
    floors = summary.noise_floor
    missing = summary.missing_channels
    status = {
        "antenna": names[0][1] if names else path.stem,
        "site": _site(found, config),
        "state": "report",
        "source": path.name,
        "absent": absent,
        "troubles": summary.troubles,
        "counts": found.counts,
        "most_of_a_kind": most,
        "live_s": None if segments is None else sum(end - start for start, end in segments) / NS,
        "calibration_stale": summary.calibration_stale or found.stale,
        "calibration_reason": summary.calibration_reason,
        "notice": summary.notice,
        "missing_channels": missing,
        "simulated": found.simulated or bool(config and config.input.simulated),
        "channels": [
            channel(n, "left_out" if n in missing else "ok", floors.get(n))
            for n in floors | dict.fromkeys(missing)
        ],
        "transducers": [],
    }
    for brief, _ in found.kept:
        brief.utc = utc_text(brief.gps_ns)
    return {
        "status": status | (layout(config) if config else {}),
        "sensitivity": summary.sensitivity,
        "spectra": summary.spectra,
        "timeline": timeline,
        "briefs": [brief for brief, _ in found.kept],
        # As text, because JavaScript's numbers would round `gps_ns` in the download.
        "lines": {brief.seq: line.decode(errors="replace").strip() for brief, line in found.kept},
        "skymaps": {} if missing_extra() else _skymaps(path, found, skymaps),
        "waveforms": {
            brief.seq: reconstruct(brief) for brief, _ in _loudest_waves(found, waveforms)
        },
    }


def _read_summary(path: Path) -> _Summary:
    return decode_line(
        msgspec.json.Decoder(_Summary), read_text(path, 16 * MAX_LINE_BYTES).encode(), path, 1
    )


def _site(found: _Candidates, config: Config | None) -> object:
    if config:
        return config.antenna.site
    return _record(found.kept[0][1]).get("site") if found.kept else None


def _record(line: bytes) -> dict[str, Any]:
    try:
        return msgspec.json.decode(line, type=dict[str, Any])
    except (ValueError, RecursionError):  # in a key that `BriefCandidate` passed over
        return {}


def _timeline(
    found: _Candidates, segments: list[Segment] | None, summary: _Summary
) -> dict[str, Any] | None:
    times = [time for time in (summary.start_gps_ns, summary.end_gps_ns) if time is not None]
    times += [segments[0][0], segments[-1][1]] if segments else []
    times += [min(found.gps_ns), max(found.gps_ns)] if found.gps_ns else []
    if not times:
        return None
    start_ns = min(times)
    end_ns = max(max(times), min(times) + NS)
    bins = Bins(end_ns - start_ns)
    found.fill(bins)
    for segment in segments or ():
        bins.add_live(*segment)
    timeline = bins.timeline(start_ns, end_ns, None if segments is None else (start_ns, end_ns))
    for point in timeline["points"]:
        point |= found.standing(point["seq"])
    return timeline


def _loudest_waves(found: _Candidates, count: int) -> list[tuple[Candidate, bytes]]:
    waves = (kept for kept in found.kept if kept[0].kind == "wave")
    return sorted(waves, key=lambda kept: -kept[0].snr)[:count]


def _skymaps(path: Path, found: _Candidates, count: int) -> dict[int, str]:
    """Compressed FITS in base 64, by `seq`."""
    waves = _loudest_waves(found, count)
    if not waves:
        return {}
    from pipeline.skymap.fits import skymap_fits

    maps = {}
    for brief, line in waves:
        try:
            maps[brief.seq] = base64.b64encode(
                gzip.compress(skymap_fits(_record(line)), mtime=0)
            ).decode()
        except InputError as error:
            raise InputError(
                f"{path}: no sky map of {brief.id!r}: {error}; --skymaps 0 leaves them out"
            ) from None
    return maps
