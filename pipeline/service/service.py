"""Puts the service together, runs its threads, and stops when told to or when one of them dies."""

import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue

import structlog
import zmq
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from pipeline.config.schema import load_config
from pipeline.errors import InputError
from pipeline.heap import exempt_from_collection, keep_large_arrays_apart
from pipeline.journal.calibrations import load_tracking
from pipeline.journal.journal import Journal
from pipeline.journal.warm_state import WarmState
from pipeline.kernels import NOT_COMPILED, all_compiled
from pipeline.page.routes import Page
from pipeline.search.setup import search_setup
from pipeline.service.live_view import LiveView
from pipeline.service.metrics import Metrics
from pipeline.service.recovery import RecoveryServer
from pipeline.service.reloading import check_reloadable
from pipeline.service.stream import Stream
from pipeline.service.worker import Worker
from pipeline.transport.http import HttpServer, Reply, Route, json_reply
from pipeline.transport.sockets import Context, authenticating, bound, server_keys

_STALLED_S = 10.0
_STOPPING_S = 10.0
# How long a thread may keep the interpreter from another; Python's 5 ms would show in the latency.
_SWITCH_S = 0.001
# A request beyond this costs its sender the connection. A smaller one that is over the limit gets
# an error.
_LARGEST_INCOMING = 1 << 20


class Service:
    """Everything that can be refused is refused on construction, before any thread runs.

    Each item that is put in `reloads` makes it read its configuration again.
    """

    def __init__(self, config_path: Path, resources: ExitStack, reloads: SimpleQueue[int]) -> None:
        self._config_path = config_path
        self._reloads = reloads
        self.config = config = load_config(config_path)
        self.setup = search_setup(config)
        keys = server_keys(config.security)
        output = config.output
        warm = WarmState(config)
        self.journal = resources.enter_context(
            closing(Journal(Path(output.state_dir), config.antenna.name))
        )
        self.metrics = Metrics(config.input.channels[: self.setup.searched])
        self.routes: dict[str, Route] = {
            "/metrics": self._scrape,
            "/healthz": self._health,
            "/readyz": self._readiness,
        }
        self._http = resources.enter_context(HttpServer(output.http, self.routes))

        context: Context = zmq.Context()
        resources.callback(context.destroy)
        self._authenticating = resources.enter_context(authenticating(context, keys))
        limit = {"maxmsgsize": _LARGEST_INCOMING}
        publisher = bound(
            context, zmq.PUB, output.endpoint, keys, "output.endpoint", linger=200, **limit
        )
        replier = bound(
            context,
            zmq.ROUTER,
            output.recovery_endpoint,
            keys,
            "output.recovery_endpoint",
            sndhwm=8,
            rcvhwm=8,
            **limit,
        )
        self._recovery = RecoveryServer(replier, self.journal, self.metrics)
        saved = warm.unpack_noise(self.journal.fact("noise"))
        tracking = load_tracking(self.journal, self.setup.calibration)
        self.stream = Stream(context, config, self.setup, saved, tracking.antenna, self.metrics)
        self._backlog = self.stream.backlog
        self.metrics.queue_depth.set_function(self._backlog.__len__)
        self.worker = Worker(
            config,
            self.setup,
            publisher,
            self.journal,
            self._backlog,
            self.metrics,
            tracking.misfits,
            lambda: self.stream.snapshot,
        )
        self._live = LiveView(config, self.stream, self.worker, self.journal, self._stalled)
        self.routes |= Page(self._live, self.journal).routes

    def run(self, endings: SimpleQueue[int]) -> int:
        """Until an exit status is put in `endings`, as a signal handler safely can.

        Returns the status to exit with.
        """
        log = structlog.get_logger()
        stop = threading.Event()
        sys.setswitchinterval(_SWITCH_S)
        keep_large_arrays_apart()
        exempt_from_collection()

        def supervised(task: Callable[[], None]) -> None:
            try:
                task()
            except BaseException:
                log.exception("thread died", thread=threading.current_thread().name)
                endings.put(1)

        def listen() -> None:
            try:
                self.stream.run(stop)
            finally:
                self._backlog.close()
                self.stream.recorder.close()

        tasks = {"stream": listen, "worker": self.worker.run, "recorder": self.stream.recorder.run}
        tasks |= {
            "recovery": partial(self._recovery.run, stop),
            "http": partial(self._http.run, stop),
        }
        threads = [
            threading.Thread(target=supervised, args=[t], name=name, daemon=True)
            for name, t in tasks.items()
        ]
        for thread in threads:
            thread.start()
        log.info(
            "started",
            antenna=self.setup.name,
            input=self.config.input.endpoint,
            http=self.config.output.http,
        )
        if not all_compiled():
            log.warning(NOT_COMPILED)
        status = self._wait(endings)
        stop.set()
        deadline = time.monotonic() + _STOPPING_S
        for thread in threads:
            thread.join(max(0.0, deadline - time.monotonic()))
        if stuck := [thread.name for thread in threads if thread.is_alive()]:
            raise TimeoutError(f"these threads did not stop: {', '.join(stuck)}")
        while not endings.empty():
            status = max(status, endings.get())
        log.info(
            "stopped",
            status=status,
            last_seq=self.journal.last_seq,
            unstored=len(self.journal.unstored),
        )
        return status

    def _wait(self, endings: SimpleQueue[int]) -> int:
        while self._authenticating():
            self._live.tick()
            if not self._reloads.empty():
                self._reloads.get()
                self._reload()
            try:
                return endings.get(timeout=0.5)
            except Empty:
                continue
        structlog.get_logger().error("thread died", thread="authenticator")
        return 1

    def _reload(self) -> None:
        """Takes up the configuration as its file now has it, or goes on as before and says why."""
        log = structlog.get_logger()
        try:
            config = load_config(self._config_path)
            check_reloadable(self.config, config)
            setup = search_setup(config)
        except (InputError, OSError) as error:
            self.metrics.reloads.labels("refused").inc()
            log.error("configuration refused", detail=str(error))
            return
        # An unchanged one must not undo what has been tracked.
        if config != self.config or setup.calibration.name != self.setup.calibration.name:
            self.config = config
            self.setup = setup
            self.stream.new_setups.put(setup)
        self.metrics.reloads.labels("taken").inc()
        log.info("configuration taken up", calibration=setup.calibration.name)

    def _scrape(self, query: Mapping[str, str]) -> Reply:
        return Reply(generate_latest(self.metrics.registry), CONTENT_TYPE_LATEST)

    def _stalled(self) -> list[str]:
        beats = {"stream": self.stream.reported_at, "worker": self.worker.reported_at}
        return [name for name, at in beats.items() if time.monotonic() - at > _STALLED_S]

    def _health(self, query: Mapping[str, str], ready: bool = False) -> Reply:
        state = self.stream.snapshot.state
        stalled = self._stalled()
        fine = not stalled and (state.name == "observing" or not ready)
        answer = {
            "ok": fine,
            "state": state.name,
            "reason": state.reason,
            "stalled": stalled,
        }
        return json_reply(answer, 200 if fine else 503)

    def _readiness(self, query: Mapping[str, str]) -> Reply:
        return self._health(query, ready=True)
