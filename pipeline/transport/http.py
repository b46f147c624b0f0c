"""A small read-only HTTP server: a table of routes, a bounded number of connections."""

import socket
import socketserver
import threading
from collections.abc import Callable, Mapping
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlsplit

import msgspec
import structlog

from pipeline.config.addresses import split_address
from pipeline.errors import InputError

MAX_CONNECTIONS = 128
_IDLE_S = 10


class Reply(NamedTuple):
    body: bytes
    content_type: str
    status: int = 200
    headers: tuple[tuple[str, str], ...] = ()


Route = Callable[[Mapping[str, str]], Reply]
"""From a query's parameters. An InputError becomes status 400."""


def json_reply(value: object, status: int = 200) -> Reply:
    return Reply(msgspec.json.encode(value), "application/json", status)


class HttpServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    block_on_close = False
    request_queue_size = 64
    timeout = 0.25

    def __init__(
        self, address: str, routes: Mapping[str, Route], place: str = "output.http"
    ) -> None:
        """`place` names the setting that gave the address, for refusals."""
        self.routes = routes
        self._room = threading.BoundedSemaphore(MAX_CONNECTIONS)
        host, port = split_address(address, place)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__(("" if host == "*" else host, port), _Handler)
        except OSError as error:
            raise InputError(f"{place}: cannot listen on {address}: {error.strerror}") from None

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self.handle_request()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._room.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that hangs up is no news. A route's own failure is logged by the handler."""


class _Handler(BaseHTTPRequestHandler):
    server: HttpServer
    protocol_version = "HTTP/1.1"
    timeout = _IDLE_S
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        reply = self._reply()
        self.send_response(reply.status)
        fixed = {"Content-Type": reply.content_type, "Content-Length": str(len(reply.body))}
        fixed |= {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
        for name, value in (fixed | dict(reply.headers)).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply.body)

    def do_HEAD(self) -> None:
        self.do_GET()

    def _reply(self) -> Reply:
        try:
            parts = urlsplit(self.path)
            query = dict(parse_qsl(parts.query, keep_blank_values=True, max_num_fields=16))
        except ValueError as error:
            return json_reply({"error": str(error)}, 400)
        if (route := self.server.routes.get(parts.path)) is None:
            return json_reply({"error": "no such route"}, 404)
        try:
            return route(query)
        except InputError as error:
            return json_reply({"error": str(error)}, 400)
        except Exception:
            structlog.get_logger().exception("route failed", route=parts.path)
            return json_reply({"error": "the service could not answer; see its log"}, 500)

    def version_string(self) -> str:
        return "spherewatch"

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes and open pages would drown the log."""
