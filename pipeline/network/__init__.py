"""The consumer's side of a running service: the client, export and alerts."""
