"""`backup` and `prune` on a large journal, while the service observes a real-time stream.

    python -m benchmarks.backup [GIGABYTES]

It needs about twice that much room in the temporary folder. The time of a backup is compared with
that of a plain copy of the same file, and the bytes that it writes show the number of passes.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import msgpack
import numpy as np

from pipeline.demo.local import free_ports
from pipeline.demo.programme import programme
from pipeline.demo.station import Station
from pipeline.journal.database import FILE_NAME, open_for_writing
from pipeline.journal.lineage import new_name
from pipeline.physics.gpstime import NS, gps_ns_from_unix
from pipeline.simulate.broadcast import Pace

ROW_BYTES = 4096  # one candidate of the usual size fills one of SQLite's pages
QUIET_S = 15.0
PRUNED_SHARE = 0.05


def fill_journal(folder, antenna, gigabytes):
    """A year of glitches, of which a share are faint."""
    folder.mkdir(parents=True)
    count = round(gigabytes * 1e9 / ROW_BYTES)
    now_ns = gps_ns_from_unix(time.time_ns())
    times = np.linspace(now_ns - 365 * 86400 * NS, now_ns - 3600 * NS, count).astype(int).tolist()

    def row(seq, gps_ns):
        snr = 7.0 if seq % round(1 / PRUNED_SHARE) == 0 else 9.0
        fields = {"seq": seq, "id": str(seq), "gps_ns": gps_ns, "kind": "glitch", "snr": snr}
        return (*fields.values(), msgpack.packb(fields | {"rest": "x" * 2900}))

    connection, name = open_for_writing(folder, antenna, new_name())
    with closing(connection):
        connection.execute("PRAGMA journal_mode = OFF")
        with connection:
            connection.execute("BEGIN")
            rows = map(row, range(1, count + 1), times)
            connection.executemany("INSERT INTO candidates VALUES (?, ?, ?, ?, ?, ?)", rows)
    (folder / "highest-seq").write_text(f"{name} {count}\n")
    os.sync()
    return count


def observe(station, until):
    """Listens meanwhile. Returns a line on how the service fared."""
    station.heard.clear()
    first = station.status
    troubles = 0
    seen = first
    while not until():
        station.listen(0.02)
        if station.status is not seen:
            seen = station.status
            if seen.state != "observing" or not seen.storage_ok:
                troubles += 1
    elapsed_s = (seen.analysed_gps_ns - first.analysed_gps_ns) / NS
    delays_ms = [1000 * heard.delay_s for heard in station.heard] or [np.nan]
    return (
        f"live {seen.live_s - first.live_s:.1f} of {elapsed_s:.1f} s, {troubles} bad statuses,"
        f" {len(station.heard)} candidates: median {np.median(delays_ms):.0f} ms,"
        f" worst {max(delays_ms):.0f} ms"
    )


def beside(station, *arguments):
    """Runs a command while the service observes. Returns its seconds and the bytes it wrote."""
    began = time.monotonic()
    command = [sys.executable, "-m", "pipeline", *map(str, arguments)]
    process = subprocess.Popen(command)
    endings = []

    def ended():
        pid, status, usage = os.wait4(process.pid, os.WNOHANG)
        if pid:
            endings.append((status, usage))
        return bool(pid)

    fared = observe(station, ended)
    status, usage = endings[0]
    process.returncode = status
    if status:
        sys.exit(f"{arguments[0]} failed")
    print(f"  during {arguments[0]}: {fared}")
    return time.monotonic() - began, usage.ru_oublock * 512


def start(folder, resources):
    station = Station(folder, free_ports(4), resources, backlog=0)
    while not (station.feeding.done() and station.status):
        station.listen(0.02)
    search = station.config.search
    hurry_s = search.warmup_s + 1
    injections = programme(hurry_s + 2, search.band_hz, 1)
    station.play(injections, 1, Pace(1, hurry_s))
    while len(station.heard) < 2:
        station.listen(0.02)
    return station


def main():
    gigabytes = float(sys.argv[1]) if sys.argv[1:] else 2.0
    with tempfile.TemporaryDirectory() as name, ExitStack() as resources:
        folder = Path(name)
        count = fill_journal(folder / "state", "S1", gigabytes)
        journal = folder / "state" / FILE_NAME
        size = journal.stat().st_size
        print(f"{count:,} candidates in {size / 1e9:.2f} GB")
        copy = folder / "copy.sqlite"
        began = time.monotonic()
        shutil.copyfile(journal, copy)
        os.sync()
        plain_s = time.monotonic() - began
        copy.unlink()

        station = start(folder, resources)
        quiet_until = time.monotonic() + QUIET_S
        print(f"  alone: {observe(station, lambda: time.monotonic() > quiet_until)}")
        seconds, written = beside(station, "backup", station.path, "--out", copy)
        print(
            f"backup: {seconds:.1f} s with its check, {seconds / plain_s:.1f} times a plain copy;"
            f" it wrote {written / size:.2f} times the journal's size"
        )
        copy.unlink()
        options = ("--older-than-days", 30, "--below-snr", 8, "--out", folder / "old.jsonl")
        seconds, _ = beside(station, "prune", station.path, *options)
        print(f"prune: {seconds:.1f} s")


if __name__ == "__main__":
    main()
