"""The service at real-time pace over loopback: latency and its two parts, CPU, memory, and a storm
of triggers.

The search is deterministic, so running it here on the same frames tells which frame completed each
trigger. The wait for that frame is the look-ahead; everything after it, up to the subscriber's
receipt, is computing.
"""

import tempfile
import time
from contextlib import closing
from pathlib import Path

import msgpack
import numpy as np
import psutil
import zmq

from pipeline.demo.local import Child, write_local_config
from pipeline.formats.frames import FrameDecoder
from pipeline.search.setup import search_setup
from pipeline.search.stage import TriggerStage
from pipeline.simulate import Population, Simulator

FRAME_S = 1 / 64
WARM_S = 32
QUIET_S = 62
BURSTS_S = 162
STORM_S = 182
END_S = 183
"""When each phase ends."""


def completing_frames(config, frames, truths):
    """For each truth, the number of the frame after which its trigger was handed over; and the
    frames at which each refit was begun and taken up.
    """
    refits = []
    triggers = {}
    decode = FrameDecoder(config)

    def run_ahead(job):
        begun = stage.timeline.accepted

        def taken_up():
            refits.append((begun, stage.timeline.accepted))
            return job()

        return taken_up

    stage = TriggerStage(search_setup(config), run_ahead=run_ahead)
    for number, message in enumerate(frames):
        stage.feed(decode(message))
        if stage.due:
            first_looks = (each for each in stage.process() if not each.whitened.shadow)
            triggers |= {trigger.gps_ns: number for trigger in first_looks}
    return [
        triggers[min(triggers, key=lambda gps_ns: abs(gps_ns - truth.gps_ns))] for truth in truths
    ], refits


def play(config, child, frames):
    """When each frame was sent, each candidate with when it came, and the service's CPU and memory
    at each second.
    """
    sent = []
    heard = []
    used = {}
    process = psutil.Process(child.process.pid)
    with (
        zmq.Context() as context,
        context.socket(zmq.XPUB) as sender,
        context.socket(zmq.SUB) as consumer,
    ):
        sender.linger = 0
        sender.sndhwm = 0
        sender.rcvtimeo = 60_000
        sender.bind(config.input.endpoint)
        consumer.subscribe(b"")
        consumer.connect(config.output.endpoint)
        sender.recv()
        consumer.poll(60_000)
        began = time.monotonic() + 2 - WARM_S
        for number, message in enumerate(frames):
            due = began + (number + 1) * FRAME_S
            while (left := due - time.monotonic()) > 0:
                if left < 0.001:
                    time.sleep(left)
                elif consumer.poll(int(left * 1000)):
                    topic, body = consumer.recv_multipart()
                    if topic.startswith(b"candidate."):
                        heard.append((time.monotonic(), msgpack.unpackb(body)["gps_ns"]))
            sent.append(time.monotonic())
            sender.send_multipart([f"frame.{config.antenna.name}".encode(), message])
            if number % 64 == 0:
                used[number // 64] = sum(process.cpu_times()[:2]), process.memory_info().rss / 1e6
    return np.array(sent), heard, used


def main() -> None:
    # A real disk, since each candidate is synced.
    with tempfile.TemporaryDirectory(dir=Path.cwd()) as scratch:
        path, config = write_local_config(Path(scratch))
        simulator = Simulator(config, seed=1)
        bursts = []
        storm = []
        simulator.schedule(
            Population(start_s=QUIET_S, end_s=BURSTS_S, every_s=0.3301, snr=15.0), bursts.append
        )
        simulator.schedule(
            Population(start_s=BURSTS_S + 0.2, end_s=STORM_S, every_s=0.05, snr=15.0), storm.append
        )
        frames = list(simulator.frames(END_S, round(FRAME_S * config.input.sample_rate_hz)))
        last_frames, refits = completing_frames(config, frames, bursts + storm)
        with closing(Child(path.with_suffix(".log"), "run", path)) as child:
            sent, heard, used = play(config, child, frames)

    rows = []
    for truth, last in zip(bursts + storm, last_frames, strict=True):
        at = next((at for at, gps_ns in heard if abs(gps_ns - truth.gps_ns) < 10_000_000), np.nan)
        ahead_s = (last + 1) * FRAME_S - (truth.gps_ns - simulator.start_gps_ns) / 1e9
        rows.append([ahead_s + at - sent[last], ahead_s, at - sent[last]])
    beside_refit = np.array(
        [any(begun <= last <= end + 1 for begun, end in refits) for last in last_frames]
    )
    phases = (
        ("bursts", np.array(rows[: len(bursts)]), QUIET_S, BURSTS_S),
        ("storm", np.array(rows[len(bursts) :]), BURSTS_S, STORM_S),
    )

    def load(start_s, end_s):
        share = (used[end_s][0] - used[start_s][0]) / (end_s - start_s)
        return (
            f"{share:.1%} of a core, {max(used[s][1] for s in range(start_s, end_s + 1)):.0f} MB"
            " resident"
        )

    print(f"noise alone: {load(WARM_S, QUIET_S)}")
    for name, delays, start_s, end_s in phases:
        fits = sum(start_s <= number * FRAME_S < end_s for _, number in refits)
        print(
            f"{name}, {len(delays) / (end_s - start_s):.0f} a second:"
            f" {np.isfinite(delays[:, 0]).sum()} of {len(delays)} heard, {fits} noise refits;"
            f" {load(start_s, end_s)}"
        )
        for part, values in zip(
            ("latency", "look-ahead", "computing"), 1e3 * delays.T, strict=True
        ):
            median, rare, worst = np.nanpercentile(values, [50, 99, 100])
            print(
                f"  {part:11} median {median:5.1f} ms, 99th percentile {rare:5.1f} ms, worst"
                f" {worst:5.1f} ms"
            )
    computing_ms = 1e3 * np.array(rows)[:, 2]
    during = computing_ms[beside_refit]
    print(
        f"computing, in both phases: 99th percentile {np.nanpercentile(computing_ms, 99):.1f} ms,"
        f" and {np.nanpercentile(computing_ms[~beside_refit], 99):.1f} ms without the"
        f" {len(during)} bursts during refits, whose worst is {np.nanmax(during):.1f} ms"
    )


if __name__ == "__main__":
    main()
