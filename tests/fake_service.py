"""A stand-in for the service's output side, which loses, repeats and garbles messages when
told to."""

import threading

import msgpack
import zmq
from running import free_ports

from pipeline.network.source import Source


class FakeService:
    """Stores `candidates` and serves them in pages. Status goes out every 20 ms."""

    def __init__(self, name="S1", secret=None, ports=None, journal="first", candidates=()):
        self.name = name
        self.journal = journal
        self.ports = ports or free_ports(2)
        self.candidates = list(candidates)
        self.segments = []
        self.last_seq = len(candidates)
        self.status = {}
        self.answers = True
        self.source = Source(*(f"tcp://127.0.0.1:{port}" for port in self.ports))
        self.address = f"{self.source.endpoint},{self.source.recovery_endpoint}"
        self.subscribed = threading.Event()
        self._stop = threading.Event()
        self._lock = threading.RLock()
        self._context = zmq.Context()
        self._out = self._context.socket(zmq.XPUB)
        self._recovery = self._context.socket(zmq.ROUTER)
        for socket, endpoint in (
            (self._out, self.source.endpoint),
            (self._recovery, self.source.recovery_endpoint),
        ):
            if secret:
                socket.curve_secretkey = secret
                socket.curve_server = True
            socket.bind(endpoint)
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self._context.destroy(linger=0)

    def add(self, fields=None, store=True, publish=True):
        with self._lock:
            self.last_seq += 1
            candidate = {
                "v": 1,
                "antenna": self.name,
                "id": f"{self.journal}-{self.last_seq}",
                "kind": "glitch",
            }
            candidate |= (fields or {}) | {"seq": self.last_seq}
            if store:
                self.candidates.append(candidate)
            if publish:
                self.send("candidate", msgpack.packb(candidate))
        return candidate

    def send(self, topic, payload):
        with self._lock:
            self._out.send_multipart([f"{topic}.{self.name}".encode(), payload])

    def _serve(self):
        while not self._stop.is_set():
            request = self._recovery.recv_multipart() if self._recovery.poll(20) else None
            with self._lock:
                if request and self.answers:
                    reply = self._answer(msgpack.unpackb(request[-1]))
                    self._recovery.send_multipart([*request[:-1], msgpack.packb({"v": 1} | reply)])
                if self._out.poll(0) and self._out.recv() == b"\x01status.":
                    self.subscribed.set()
                if not request:
                    status = {
                        "v": 1,
                        "antenna": self.name,
                        "state": "observing",
                        "last_seq": self.last_seq,
                    }
                    status |= {
                        "journal": self.journal,
                        "segment": self.segments[-1] if self.segments else None,
                    }
                    self.send("status", msgpack.packb(status | self.status))

    def _answer(self, request):
        if "segments_after_ns" in request:
            later = [
                segment for segment in self.segments if segment[1] > request["segments_after_ns"]
            ]
            return {"segments": later[:2], "more": len(later) > 2}
        later = [
            candidate for candidate in self.candidates if candidate["seq"] > request["after_seq"]
        ]
        return {
            "candidates": later[:7],
            "more": len(later) > 7,
            "last_seq": self.last_seq,
            "journal": self.journal,
        }
