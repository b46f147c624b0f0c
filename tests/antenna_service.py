"""The installed `spherewatch run` on free loopback ports, with the test as its acquisition system
and its consumer.

    with AntennaService(tmp_path) as service:  # started, and subscribed at both ends
        service.warm_up()
        truth, candidate = service.hear(snr=30)
        assert service.metric("candidates_total", kind="wave") == 1

Every wait is for something that the service says, and fails with the service's log if it never
does.
"""

import http.client
import json
import signal
import subprocess
import sys
import time

import msgpack
import zmq
from prometheus_client.parser import text_string_to_metric_families
from running import COMMAND

from pipeline.demo.local import write_local_config
from pipeline.network.source import Source
from pipeline.simulate import Injection, Simulator

PATIENCE_S = 60
WARMUP_S = 6
IN_THE_FILTERS_NS = 500_000_000
"""More than the search ever trails the last sample by."""


def write_config(folder, name="tiga", **tables):
    """Writes `folder`/antenna.toml.

    Keywords change tables, as in `preset`. Returns the path and the configuration.
    """
    # A test's pauses are not silence: a rebuilt socket would lose the frames sent meanwhile.
    defaults = {"input": {"silence_s": 600}, "search": {"warmup_s": WARMUP_S}}
    tables |= {key: table | tables.get(key, {}) for key, table in defaults.items()}
    return write_local_config(folder, name, **tables)


def patched(code=""):
    """A command for `AntennaService` that runs this code first.

    Its status comes ten times as often, to save time.
    """
    brisk = "import pipeline.service.worker as worker; worker._STATUS_EVERY_S = 0.1"
    return sys.executable, "-c", f"{code}\n{brisk}\nfrom pipeline.commands.main import main; main()"


def holding_the_worker(flag):
    """Code for `patched`: at its first trigger the worker creates this file, and stands still until
    it is removed.
    """
    return f"""
import pathlib, time
from pipeline.search.localize.fitter import Fitter
examine, flag = Fitter.fit, pathlib.Path({str(flag)!r})
def held(*arguments):
    flag.touch()
    while flag.exists():
        time.sleep(0.01)
    Fitter.fit = examine
    return examine(*arguments)
Fitter.fit = held
"""


class AntennaService:
    """`candidates` and `statuses` hold what has been heard on the output so far, across restarts.

    `simulator` makes the frames and may be replaced. For CURVE, `sender_secret` is the acquisition
    system's secret key, and `consumer_keys` the service's public key and the consumer's pair.
    """

    def __init__(
        self,
        folder,
        name="tiga",
        seed=1,
        conditions=(),
        command=(COMMAND,),
        sender_secret=None,
        consumer_keys=(None, None),
        **tables,
    ):
        self.command = command
        self.path, self.config = write_config(folder, name, **tables)
        self.simulator = Simulator(self.config, seed, conditions=conditions)
        self.source = Source(
            self.config.output.endpoint, self.config.output.recovery_endpoint, *consumer_keys
        )
        self.url = f"http://{self.config.output.http}"
        self.state_dir = folder / "state"
        self.candidates = []
        self.statuses = []
        self.process = self._sender = self._consumer = None
        self._log_path = folder / "service.log"
        self._sender_secret = sender_secret

    def __enter__(self):
        return self if self.process else self.start()

    def __exit__(self, *_):
        self.close()

    def close(self):
        if self.process:
            self.stop(signal.SIGKILL)
        self.close_sender()
        if self._consumer:
            self._consumer.close()

    # The process

    def start(self, **options):
        """Returns when it has subscribed to the frames and published a status.

        `options` go to Popen.
        """
        self.open_sender()
        if self._consumer:
            self._consumer.close()
        with self._log_path.open("ab") as log:
            self.process = subprocess.Popen(
                [*self.command, "run", self.path], **({"stderr": log} | options)
            )
        self._consumer = self.source.connect(zmq.SUB, self.source.endpoint)
        try:
            self.wait_for_subscription()
            self.status()
        except BaseException:
            self.close()
            raise
        return self

    def stop(self, number=signal.SIGTERM):
        """Returns the exit status."""
        self.process.send_signal(number)
        return self.process.wait(PATIENCE_S)

    def logs(self, event=None):
        lines = [json.loads(line) for line in self._log_path.read_text().split("\n")[:-1]]
        return [line for line in lines if event in (None, line["event"])]

    # The acquisition system

    def open_sender(self):
        self.close_sender()
        # A context of its own, since only ending one is sure to free the port.
        self._sender = sender = zmq.Context().socket(zmq.XPUB)
        sender.linger = 0
        sender.sndtimeo = PATIENCE_S * 1000
        sender.xpub_nodrop = True
        sender.xpub_verbose = True
        if self._sender_secret:
            sender.curve_secretkey = self._sender_secret
            sender.curve_server = True
        sender.bind(self.config.input.endpoint)

    def close_sender(self):
        if self._sender:
            self._sender.context.destroy()
            self._sender = None

    def wait_for_subscription(self):
        self.until(
            lambda: self._sender.poll(0) and self._sender.recv()[:1] == b"\x01", "a subscription"
        )

    def send(self, *parts):
        """One message, after the antenna's topic."""
        self._sender.send_multipart([f"frame.{self.config.antenna.name}".encode(), *parts])

    def play(self, seconds, length=2048):
        """Sends the simulator's next frames as fast as they are taken, and returns them."""
        messages = []
        for message in self.simulator.frames(seconds, length):
            self.send(message)
            messages.append(message)
        return messages

    def inject(self, after_s=0.5, **injection):
        """An event in the frames still to be played. Returns its truth."""
        return self.simulator.inject(Injection(self.simulator.time_s + after_s, **injection))

    def warm_up(self):
        self.play(self.config.search.warmup_s + 1)
        return self.status(playing=True, state="observing")

    def hear(self, **injection):
        """Plays a second with one event in it. Returns the truth and the candidate."""
        truth = self.inject(**injection)
        self.play(1)
        return truth, self.until(lambda: self.events([truth])[0], "the candidate")[0]

    # The consumer

    def until(self, condition, what="the condition", playing=False):
        """The first true value of `condition()`.

        With `playing`, frames flow meanwhile, at about real time.
        """
        deadline = time.monotonic() + PATIENCE_S
        while not (value := condition()):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise AssertionError(
                    f"waited in vain for {what}; exit status {self.process.poll()}, last status"
                    f" {self.statuses[-1:]}\n" + self._log_path.read_text()[-3000:]
                )
            if playing:
                self.play(1 / 32)
            self._listen(25)
        return value

    def _listen(self, wait_ms):
        while self._consumer.poll(wait_ms):
            topic, message = self._consumer.recv_multipart()
            (self.statuses if topic.startswith(b"status.") else self.candidates).append(
                msgpack.unpackb(message)
            )
            wait_ms = 0

    def events(self, truths):
        """For each truth, the candidates heard within 50 ms of it."""
        self._listen(0)
        return [
            [c for c in self.candidates if abs(c["gps_ns"] - truth.gps_ns) < 50_000_000]
            for truth in truths
        ]

    def status(self, test=lambda status: True, playing=False, **fields):
        """The next status message that passes `test` and has these values."""
        self._listen(0)
        seen = len(self.statuses)

        def found():
            return next(
                (s for s in self.statuses[seen:] if fields.items() <= s.items() and test(s)), None
            )

        return self.until(found, f"a status with {fields}", playing)

    def catch_up(self):
        """Plays a little more, and returns the status that says that all before it has been
        published.
        """
        end_ns = self.simulator.gps_ns
        self.play(IN_THE_FILTERS_NS / 1e9)
        return self.status(lambda status: (status["analysed_gps_ns"] or 0) >= end_ns)

    def ask(self, request):
        """The recovery endpoint's reply to a map, or to bytes."""
        with self.source.connect(zmq.REQ, self.source.recovery_endpoint) as socket:
            socket.sndtimeo = socket.rcvtimeo = PATIENCE_S * 1000
            socket.send(request if isinstance(request, bytes) else msgpack.packb(request))
            return msgpack.unpackb(socket.recv())

    def recover(self):
        """Every stored candidate."""
        candidates = []
        more = True
        while more:
            page = self.ask({"v": 1, "after_seq": candidates[-1]["seq"] if candidates else 0})
            candidates = candidates + page["candidates"]
            more = page["more"]
        return candidates

    def segments(self):
        return self.ask({"v": 1, "segments_after_ns": 0})["segments"]

    def is_live(self, gps_ns):
        return any(start <= gps_ns < end for start, end in self.segments())

    def get(self, route):
        """The HTTP status and the body."""
        connection = http.client.HTTPConnection(self.config.output.http, timeout=PATIENCE_S)
        try:
            connection.request("GET", route)
            reply = connection.getresponse()
            return reply.status, reply.read()
        finally:
            connection.close()

    def metric(self, name, **labels):
        """The sum of the samples `spherewatch_`NAME that have these labels."""
        families = text_string_to_metric_families(self.get("/metrics")[1].decode())
        samples = [
            sample
            for family in families
            for sample in family.samples
            if sample.name == f"spherewatch_{name}"
        ]
        values = [sample.value for sample in samples if labels.items() <= sample.labels.items()]
        assert values, f"no metric {name} with {labels}"
        return sum(values)

    def wait_for_metric(self, name, least=1, playing=False, **labels):
        self.until(
            lambda: self.metric(name, **labels) >= least,
            f"{name} {labels} to reach {least}",
            playing,
        )
