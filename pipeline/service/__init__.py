"""The running service: its threads, the queue between them, its metrics and its health."""
