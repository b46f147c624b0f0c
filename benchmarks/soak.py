"""Hours of data through the real service, faster than real time, with random kill -9s.

The kills all fall in the first half, so that the second is one unbroken stretch in which memory can
be watched. After every other kill the sender begins again with frames that it has already sent.
"""

import argparse
import json
import os
import random
import tempfile
import threading
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import pairwise
from pathlib import Path

# Before numpy loads: BLAS threads would make the simulator ten times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import msgpack
import numpy as np
import psutil
import structlog
import zmq

from pipeline.demo.local import Child, write_local_config
from pipeline.events.records import Record
from pipeline.events.segments import Segment, around, union, without
from pipeline.journal.journal import Journal
from pipeline.network.client import Client
from pipeline.network.source import Source
from pipeline.physics.gpstime import NS
from pipeline.simulate import Population, Simulator, Truth
from pipeline.transport.sockets import Socket, bound

FRAME_SAMPLES = 4096
RESENT_FRAMES = 120
SAME_EVENT_NS = NS // 20
RESUMED_WITHIN_NS = NS
ALLOWED_GROWTH_MB = 3.0  # resident memory steps by a megabyte or two at a time


class Consumer:
    """The real client, restarted from its cursor now and then; beside it, a bare subscriber."""

    def __init__(self, source: Source, cursor: Path) -> None:
        self._source = source
        self._cursor = cursor
        self.received: list[Record] = []
        self.published: list[bytes] = []
        self.promised: list[Segment] = []
        """Live time that status messages have declared."""
        self.safe_ns = 0
        """By the latest of them, a kill can cost nothing before this: no trigger there still waits
        for the worker.
        """
        self.status: Record = {}
        self.restarts = self.declared_lost = 0
        self.restart = threading.Event()
        self.stop = threading.Event()

    def run(self) -> None:
        with self._source.connect(zmq.SUB, self._source.endpoint) as bare:
            while not self.stop.is_set():
                with Client(self._source, self._cursor) as client:
                    while not (self.stop.is_set() or self.restart.is_set()):
                        self._take(client, bare)
                self.restarts += self.restart.is_set()
                self.restart.clear()

    def _take(self, client: Client, bare: Socket) -> None:
        if message := client.receive(0.05):
            if message.kind == "candidate":
                self.received.append(message.body)
            elif message.kind == "status":
                self.status = message.body
            else:
                self.declared_lost += 1
        while bare.poll(0):
            topic, body = bare.recv_multipart()
            if topic.startswith(b"candidate."):
                self.published.append(body)
            elif (segment := (status := msgpack.unpackb(body))["segment"]) and status[
                "analysed_gps_ns"
            ]:
                self.safe_ns = min(segment[1], status["analysed_gps_ns"])
                self.promised = union([*self.promised, tuple(segment)])


class Soak:
    def __init__(self, folder: Path, seconds: float, kills: int, seed: int, limit_s: float) -> None:
        self._folder = folder
        self._seconds = seconds
        self._random = random.Random(seed)
        self._deadline = time.monotonic() + limit_s
        self._path, self._config = write_local_config(folder, output={"evidence_mb": 20})
        output = self._config.output
        first_s = self._config.search.warmup_s + 3
        self._kills_s = deque(
            sorted(self._random.uniform(first_s, seconds / 2) for _ in range(kills))
        )
        self.consumer = Consumer(
            Source(output.endpoint, output.recovery_endpoint), folder / "cursor"
        )
        self.simulator = Simulator(self._config, seed)
        self.truths = list[Truth]()
        shapes = ("burst", "sine_gaussian", "ringdown")
        waves = Population(
            start_s=first_s, end_s=seconds - 2, every_s=5.003, shapes=shapes, snr=(14, 40)
        )
        self.simulator.schedule(waves, self.truths.append)
        self.kills = self.kills_in_start_up = 0
        self.outages: list[Segment] = []
        """For each kill: from the last time that was declared settled, to where new frames
        went on."""
        self.memory_mb: list[float] = []
        """Since the last kill, once in ten seconds of data."""

    def run(self) -> None:
        options = {"xpub_nodrop": 1, "xpub_verbose": 1, "sndhwm": 4, "sndtimeo": 100}
        with (
            zmq.Context() as context,
            bound(
                context, zmq.XPUB, self._config.input.endpoint, None, "input.endpoint", **options
            ) as self._sender,
            ThreadPoolExecutor(1) as pool,
        ):
            self._consuming = pool.submit(self.consumer.run)
            self._service = self._launch()
            try:
                self._await_subscription()
                self._feed()
                end_ns = self.simulator.gps_ns - NS // 2
                self._until(lambda: (self.consumer.status.get("analysed_gps_ns") or 0) > end_ns)
            finally:
                self.consumer.stop.set()
                self._service.close()
            self._consuming.result()

    def _feed(self) -> None:
        recent: deque[bytes] = deque(maxlen=RESENT_FRAMES)
        for count, frame in enumerate(self.simulator.frames(self._seconds, FRAME_SAMPLES)):
            self._until(lambda frame=frame: self._send(frame), pause_s=0)
            recent.append(frame)
            while self._kills_s and self._kills_s[0] <= self.simulator.time_s:
                self._kill_and_restart()
                for old in recent if self.kills % 2 else ():
                    self._until(lambda old=old: self._send(old), pause_s=0)
            if count % 40 == 0:
                self.memory_mb.append(
                    psutil.Process(self._service.process.pid).memory_info().rss / 1e6
                )

    def _kill_and_restart(self) -> None:
        # Before that there is no noise model to restart from.
        self._until(lambda: self.consumer.promised)
        time.sleep(self._random.uniform(0, 0.01))
        self.outages.append((self.consumer.safe_ns, self.simulator.gps_ns))
        self._kill()
        if self._kills_s and self._random.random() < 0.1:  # the next one falls while it is starting
            self._service = self._launch()
            time.sleep(self._random.uniform(0.2, 1.2))
            self._kill()
            self.kills_in_start_up += 1
        if self._random.random() < 0.25:
            self.consumer.restart.set()
        while self._sender.poll(50):  # the dead process's subscription
            self._sender.recv()
        self._service = self._launch()
        self.memory_mb = []
        self._await_subscription()

    def _kill(self) -> None:
        self._service.process.kill()
        self._service.close()
        self._kills_s.popleft()
        self.kills += 1

    def _launch(self) -> Child:
        return Child(self._folder / "service.log", "run", self._path)

    def _await_subscription(self) -> None:
        self._until(lambda: self._sender.poll(0) and self._sender.recv()[:1] == b"\x01")

    def _send(self, frame: bytes) -> bool:
        try:
            self._sender.send_multipart([f"frame.{self._config.antenna.name}".encode(), frame])
        except zmq.Again:
            return False
        return True

    def _until(self, done: Callable[[], object], pause_s: float = 0.01) -> None:
        while True:
            if self._consuming.done():
                self._consuming.result()
            if self._service.process.poll() is not None or time.monotonic() > self._deadline:
                raise SystemExit(
                    f"soak: the service ended or the time ran out\n{self._service.last_words()}"
                )
            if done():
                return
            time.sleep(pause_s)

    def unexamined(self) -> list[Record]:
        """The log's lines about triggers that defeated the arithmetic."""
        lines = (self._folder / "service.log").read_text().splitlines()
        return [json.loads(line) for line in lines if "trigger could not be examined" in line]

    def stored(self) -> tuple[list[bytes], list[Segment]]:
        """The journal's candidates and its live time."""
        with closing(
            Journal(Path(self._config.output.state_dir), self._config.antenna.name)
        ) as journal:
            entries, _ = journal.published_after(0, 10**9)
            return [entry.message for entry in entries], journal.segments_after(0, 10**9)


def length_s(segments: list[Segment]) -> float:
    return sum(end - start for start, end in segments) / NS


def judge(soak: Soak, warmup_s: float) -> dict[str, float]:
    """Prints the figures. Returns the amounts that must all be zero."""
    consumer = soak.consumer
    messages, live = soak.stored()
    stored = [msgpack.unpackb(message) for message in messages]
    times = sorted(candidate["gps_ns"] for candidate in stored)

    def heard(gps_ns: int) -> int:
        return bisect_left(times, gps_ns + SAME_EVENT_NS) - bisect_left(
            times, gps_ns - SAME_EVENT_NS
        )

    due = [
        truth for truth in soak.truths if any(start <= truth.gps_ns < end for start, end in live)
    ]
    found = sum(heard(truth.gps_ns) > 0 for truth in soak.truths)
    print(
        f"kills: {soak.kills}, {soak.kills_in_start_up} of them in start-up; consumer restarts:"
        f" {consumer.restarts}"
    )
    print(f"injections: {len(soak.truths)}; in live time: {len(due)}; found: {found}")
    print(f"candidates stored: {len(stored)}; received: {len(consumer.received)}")

    start_ns = soak.simulator.start_gps_ns
    end_ns = soak.simulator.gps_ns
    causes = {
        "warm-up": [(start_ns, start_ns + round((warmup_s + 1) * NS))],
        "kills": [(start, end + RESUMED_WITHIN_NS) for start, end in soak.outages],
        "beside events": [(gps_ns - NS // 2, gps_ns + NS // 2) for gps_ns in times],
        "triggers logged as unexamined": [around(line["gps_ns"]) for line in soak.unexamined()],
        "the stream's end": [(end_ns - NS // 2, end_ns)],
    }
    dead = without([(start_ns, end_ns)], live)
    print(f"live: {length_s(live):.1f} s of {(end_ns - start_ns) / NS:.0f} s")
    for cause, spans in causes.items():
        before_s = length_s(dead)
        dead = without(dead, spans)
        print(f"dead, {cause}: {before_s - length_s(dead):.1f} s")
    for line in soak.unexamined()[:10]:
        print(f"unexamined at {(line['gps_ns'] - start_ns) / NS:.2f} s: {line['detail']}")
    for start, end in dead[:10]:
        print(f"dead, unexplained: {(start - start_ns) / NS:.2f} to {(end - start_ns) / NS:.2f} s")

    tenths = [
        float(np.median(part))
        for part in np.array_split(soak.memory_mb, min(10, len(soak.memory_mb)))
    ]
    hours = len(soak.memory_mb) / 360
    print(f"resident MB over {hours:.2f} h unbroken, by tenths:", *(f"{mb:.1f}" for mb in tenths))
    # The noise history, the record of recent frames and SQLite's cache take over half an hour of
    # data to fill.
    growth_mb = tenths[-1] - tenths[2] if hours >= 2 else 0.0
    in_time = sorted(stored, key=lambda candidate: candidate["gps_ns"])
    twins = [
        pair for pair in pairwise(in_time) if pair[1]["gps_ns"] - pair[0]["gps_ns"] < SAME_EVENT_NS
    ]
    for pair in twins[:10]:
        print(
            "twins:",
            *(
                "#{seq} {id} {kind} {shape} of {duration_s:.4f} s, SNR {snr:.1f};".format(**c)
                for c in pair
            ),
        )
    numbers = [candidate["seq"] for candidate in stored]
    return {
        "injections in live time with no candidate": sum(not heard(truth.gps_ns) for truth in due),
        "events stored twice": len(twins),
        "holes in the numbering": (
            consumer.declared_lost + len(set(range(1, len(stored) + 1)) - set(numbers))
        ),
        "differences between received and stored": (
            abs(len(stored) - len(consumer.received))
            + sum(ours != theirs for ours, theirs in zip(stored, consumer.received, strict=False))
        ),
        "published and not stored": len(set(consumer.published) - set(messages)),
        "published twice": len(consumer.published) - len(set(consumer.published)),
        "seconds declared live and not stored": length_s(without(consumer.promised, live)),
        "seconds dead with no cause": length_s(dead),
        "MB of growth beyond the allowance": max(0.0, growth_mb - ALLOWED_GROWTH_MB),
    }


def main(hours: float = 6.0, kills: int = 100, seed: int = 1, limit_s: float = 1800.0) -> None:
    # The client would remark on every kill.
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    with tempfile.TemporaryDirectory(prefix="spherewatch-soak-") as folder:
        began = time.monotonic()
        soak = Soak(Path(folder), hours * 3600, kills, seed, limit_s)
        soak.run()
        took_s = time.monotonic() - began
        print(f"{hours:g} h of data in {took_s:.0f} s, {hours * 3600 / took_s:.0f} times real time")
        faults = judge(soak, soak.simulator.config.search.warmup_s)
    for name, amount in faults.items():
        print(f"{name}: {amount:g}")
    if any(faults.values()):
        raise SystemExit("soak: failed")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--hours", type=float, help="of data, at least 0.03 (default 6)")
    parser.add_argument("--kills", type=int, help="default 100")
    parser.add_argument("--seed", type=int, help="default 1")
    parser.add_argument(
        "--limit-s", type=float, help="give up after this much wall time (default 1800)"
    )
    main(**vars(parser.parse_args()))
