"""How messages travel: ZeroMQ sockets, their keys, and a small HTTP server."""
