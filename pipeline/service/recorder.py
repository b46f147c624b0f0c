"""Saves the live stream as a recording."""

import os
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import BinaryIO

import structlog
import zmq

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.formats.frames import FrameDecoder, FrameError
from pipeline.logs import Throttled
from pipeline.transport.subscriber import Subscriber

NO_FRAME_OF_OURS = ("other_antenna", "too_large", "malformed")


def record(config: Config, out: Path, seconds: float, stopping: Callable[[], bool]) -> None:
    if os.path.lexists(out):
        raise InputError(f"{out}: exists, and a recording is never replaced; choose another name")
    log = Throttled()
    with (
        zmq.Context() as context,
        closing(
            Subscriber(context, config, lambda reason: log.warning("input rebuilt", reason))
        ) as subscriber,
    ):
        file = out.open("xb")
        structlog.get_logger().info("recording", input=config.input.endpoint, out=str(out))
        try:
            with file:
                frames, saved_s = _copy(subscriber, config, file, seconds, stopping)
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(
                f"{out}: {error.strerror}; what has been saved can be replayed"
            ) from None
    structlog.get_logger().info("recorded", frames=frames, seconds=round(saved_s, 3), out=str(out))


def _copy(
    subscriber: Subscriber,
    config: Config,
    file: BinaryIO,
    seconds: float,
    stopping: Callable[[], bool],
) -> tuple[int, float]:
    decode = FrameDecoder(config)
    log = Throttled()
    rate_hz = config.input.sample_rate_hz
    frames = 0
    samples = 0.0
    saved_at = None
    while samples < seconds * rate_hz and not stopping():
        if not (message := subscriber.receive()):
            continue
        now = time.monotonic()
        try:
            samples += decode(message).samples.shape[1]
        except FrameError as error:
            if error.reason != "other_antenna":
                log.warning("frame does not fit", error.reason, detail=str(error))
            if error.reason in NO_FRAME_OF_OURS:
                continue
            # Its length is unknown. Counting it as nothing would record until the disk is full.
            samples += (now - (saved_at or now)) * rate_hz
        file.write(message)
        file.flush()
        frames += 1
        saved_at = now
    return frames, samples / rate_hz
