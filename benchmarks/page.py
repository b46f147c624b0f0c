"""The search's latency with no page open, with ten, and with ten while sky maps are made without a
pause.

One service takes a simulated stream in real time, on a journal that already holds a crowded day.
The three loads take turns, so that whatever else the machine is doing falls on all alike. Latency
runs from the burst to a subscriber.
"""

import http.client
import json
import multiprocessing
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, closing
from pathlib import Path

import msgpack
import numpy as np
import psutil
import zmq

from pipeline.demo.local import write_local_config
from pipeline.journal.database import open_for_writing
from pipeline.journal.lineage import new_name
from pipeline.page.routes import SPANS_S
from pipeline.physics.gpstime import NS, gps_ns_from_unix

PAGES = 10
ROUNDS = 8
TURN_S = 6.0
STORED = 200_000
BURST_EVERY_S = 0.3137  # no simple multiple of a frame or of the pages' second
LOADS = ("no page", "ten pages", "ten pages and sky maps")


def now_ns():
    return gps_ns_from_unix(time.time_ns())


def fill_journal(folder, antenna):
    """Glitches of a real candidate's size, each of which ends a stretch of live time."""
    folder.mkdir()
    times = np.linspace(now_ns() - 86400 * NS, now_ns() - 60 * NS, STORED).astype(int).tolist()

    def row(seq, gps_ns):
        brief = {
            "id": str(seq),
            "antenna": antenna,
            "seq": seq,
            "gps_ns": gps_ns,
            "kind": "glitch",
            "snr": 9.0,
        }
        return seq, str(seq), gps_ns, "glitch", 9.0, msgpack.packb(brief | {"rest": bytes(2500)})

    with (
        closing(open_for_writing(folder, antenna, new_name())[0]) as connection,
        connection,
    ):
        connection.execute("BEGIN")
        connection.executemany(
            "INSERT INTO candidates VALUES (?, ?, ?, ?, ?, ?)",
            map(row, range(1, STORED + 1), times),
        )
        connection.executemany(
            "INSERT INTO segments VALUES (?, ?)", ((end, end - 400_000_000) for end in times)
        )


def get(connection, route):
    connection.request("GET", f"/api/{route}")
    reply = connection.getresponse()
    body = reply.read()
    if reply.status != 200:
        raise RuntimeError(f"{route}: {body!r}")
    return body


def clients(address, load, counts):
    """Each asks every second for all that a page asks for when there is a new candidate."""

    def page(number):
        routes = [
            "status",
            "candidates?limit=50",
            "candidates?limit=1",
            "candidates?kind=wave&limit=20",
        ]
        routes += [
            "candidates?kind=impulse&limit=20",
            f"timeline?span_s={SPANS_S[number % 3]}",
            "sensitivity",
        ]
        connection = http.client.HTTPConnection(address, timeout=90)
        time.sleep(number / PAGES)
        while True:
            if load.value:
                for route in routes:
                    get(connection, route)
                with counts.get_lock():
                    counts[0] += 1
            else:
                connection.close()
            time.sleep(1)

    for number in range(PAGES):
        threading.Thread(target=page, args=[number], daemon=True).start()
    while True:
        if load.value == 2:
            with closing(http.client.HTTPConnection(address, timeout=90)) as connection:
                [wave] = json.loads(get(connection, "candidates?kind=wave&limit=1"))["candidates"]
                get(connection, f"skymap?seq={wave['seq']}")
            counts[1] += 1
        time.sleep(0.1)


def listen(subscriber, seconds):
    latencies_ms = []
    deadline = time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0:
        if subscriber.poll(left * 1000):
            candidate = msgpack.unpackb(subscriber.recv_multipart()[1])
            latencies_ms.append((now_ns() - candidate["gps_ns"]) / 1e6)
    return latencies_ms


def main() -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        path, config = write_local_config(folder)
        fill_journal(Path(config.output.state_dir), config.antenna.name)

        def start(*arguments):
            command = [sys.executable, "-m", "pipeline", *arguments]
            process = stack.enter_context(
                subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.terminate)
            return psutil.Process(process.pid)

        service = start("run", path)
        start("simulate", path, "--hurry", "--every", str(BURST_EVERY_S))
        spawning = multiprocessing.get_context("spawn")
        load = spawning.Value("i", 0)
        counts = spawning.Array("i", 2)
        pages = spawning.Process(
            target=clients, args=[config.output.http, load, counts], daemon=True
        )
        pages.start()
        stack.callback(pages.terminate)
        subscriber = stack.enter_context(zmq.Context.instance().socket(zmq.SUB))
        subscriber.connect(config.output.endpoint)
        subscriber.subscribe(b"candidate.")
        if not subscriber.poll(60_000):
            raise RuntimeError("the service published no candidate")
        listen(subscriber, 5)

        latencies_ms = [[] for _ in LOADS]
        cpu_s = [0.0] * len(LOADS)
        for _ in range(ROUNDS):
            for turn in range(len(LOADS)):
                load.value = turn
                listen(subscriber, 0 if turn else 2)  # for the last sky map to end
                began_s = sum(service.cpu_times()[:2])
                latencies_ms[turn] += listen(subscriber, TURN_S)
                cpu_s[turn] += sum(service.cpu_times()[:2]) - began_s
        resident_mb = service.memory_info().rss / 1e6

    alone = np.percentile(latencies_ms[0], [50, 95])
    for name, values, seconds in zip(LOADS, latencies_ms, cpu_s, strict=True):
        median, high = np.percentile(values, [50, 95])
        print(
            f"{name}: {len(values)} candidates, median {median:.1f} ms ({median / alone[0]:.2f}"
            f" times), 95th percentile {high:.1f} ms ({high / alone[1]:.2f} times),"
            f" {seconds / ROUNDS / TURN_S:.1%} of a core"
        )
    print(
        f"{counts[0]} page updates and {counts[1]} sky maps were served; the service ended at"
        f" {resident_mb:.0f} MB"
    )


if __name__ == "__main__":
    main()
