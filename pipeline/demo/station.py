"""One antenna of the demo: its service, the simulator that feeds it, and a client."""

import math
import signal
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from pipeline.calibration.procedure import Calibration, calibrate
from pipeline.calibration.report import calibrated_text
from pipeline.demo.local import Child, write_local_config
from pipeline.events.candidate import Candidate
from pipeline.events.status import Status
from pipeline.formats.frames import Frame
from pipeline.network.client import Client
from pipeline.network.source import Source
from pipeline.physics.gpstime import NS, gps_ns_from_unix
from pipeline.search.provenance import calibration_name
from pipeline.simulate import Injection, Simulator, Truth, as_built, with_imperfect_readout
from pipeline.simulate.broadcast import Pace, broadcasting

NOISE_S = 30
"""Of the noise from which an antenna is calibrated."""
_FRAME_SAMPLES = 256
_SAME_EVENT_NS = NS // 20


class Heard(NamedTuple):
    candidate: Candidate
    delay_s: float
    """From the event to the consumer, by this machine's clock."""


class Station:
    def __init__(
        self,
        folder: Path,
        ports: list[int],
        resources: ExitStack,
        backlog: int | None = None,
        **tables: Any,
    ) -> None:
        """`backlog` is the client's. Other keywords change the configuration's tables."""
        self.path, self.config = write_local_config(folder, ports=ports, **tables)
        self.name = self.config.antenna.name
        self._true_antenna = self.config
        output = self.config.output
        self.service = resources.enter_context(
            closing(Child(folder / "service.log", "run", self.path))
        )
        self._client = resources.enter_context(
            Client(Source(output.endpoint, output.recovery_endpoint), backlog=backlog)
        )
        self._stop = threading.Event()
        frame_bytes = 4 * _FRAME_SAMPLES * len(self.config.rows)
        sending = broadcasting(
            self.config.input.endpoint, "input.endpoint", self.name, self._stop, frame_bytes
        )
        self._sender = resources.enter_context(sending)
        self._thread = resources.enter_context(ThreadPoolExecutor(1))
        resources.callback(self._stop.set)
        self.feeding: Future[None] = self._thread.submit(self._sender.wait_for_subscriber)
        """Done when the service has subscribed; after `play`, only if the simulator has failed."""
        self.truths: deque[Truth] = deque()
        self.heard: list[Heard] = []
        self.status: Status | None = None

    def build_and_calibrate(self, seed: int) -> Future[Calibration]:
        """Gives the antenna and its electronics errors, and fits them from its noise alone."""
        self._true_antenna = with_imperfect_readout(as_built(self.config, seed), seed)
        return self._thread.submit(calibrate, self.config, self._noise(seed))

    def _noise(self, seed: int) -> Iterator[Frame]:
        simulator = Simulator(self._true_antenna, seed)
        for _ in range(NOISE_S):
            if self._stop.is_set():
                raise CancelledError
            yield Frame(simulator.gps_ns, simulator.read(round(self.config.input.sample_rate_hz)))

    def take_up(self, calibration: Calibration) -> str:
        """Hands it to the running service, as an operator would. Returns its name in the status."""
        self.path.write_text(calibrated_text(calibration, self.path.parent), encoding="utf-8")
        self.service.process.send_signal(signal.SIGHUP)
        return calibration_name(calibration.built)

    def play(self, injections: Iterable[Injection], seed: int, pace: Pace) -> None:
        def feed() -> None:
            simulator = Simulator(self._true_antenna, seed, start_gps_ns=pace.start_gps_ns)
            simulator.schedule(injections, self.truths.append)
            timed = simulator.timed_frames(math.inf, _FRAME_SAMPLES, "<f4")
            for _ in self._sender.play(timed, pace):
                pass

        self.feeding = self._thread.submit(feed)

    def listen(self, wait_s: float) -> None:
        message = self._client.receive(wait_s)
        if message and message.kind == "status":
            self.status = msgspec.convert(message.body, Status)
        elif message and message.kind == "candidate":
            candidate = Candidate.from_record(message.body)
            delay_ns = gps_ns_from_unix(time.time_ns()) - candidate.gps_ns
            self.heard.append(Heard(candidate, delay_ns / NS))

    @property
    def settled(self) -> bool:
        """Whether the earliest injection has been found, or can no longer be."""
        if not self.truths:
            return False
        gps_ns = self.truths[0].gps_ns
        analysed_ns = self.status.analysed_gps_ns if self.status else None
        latest = [analysed_ns or 0, *(heard.candidate.gps_ns for heard in self.heard)]
        return max(latest) > gps_ns + _SAME_EVENT_NS or self._match(gps_ns) is not None

    def take(self) -> tuple[Truth, Heard | None, list[Heard]]:
        """The earliest injection, its candidate, and earlier candidates of no injection."""
        truth = self.truths.popleft()
        match = self._match(truth.gps_ns)
        others = [heard for heard in self.heard if heard is not match]
        self.heard = [heard for heard in others if heard.candidate.gps_ns > truth.gps_ns]
        return (
            truth,
            match,
            [heard for heard in others if heard.candidate.gps_ns <= truth.gps_ns],
        )

    def _match(self, gps_ns: int) -> Heard | None:
        return next(
            (
                heard
                for heard in self.heard
                if abs(heard.candidate.gps_ns - gps_ns) < _SAME_EVENT_NS
            ),
            None,
        )
