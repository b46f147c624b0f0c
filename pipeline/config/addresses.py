"""Network addresses as users write them. Nothing is looked up."""

import ipaddress

from pipeline.errors import InputError


def split_address(address: str, place: str) -> tuple[str, int]:
    """The host and port of "HOST:PORT" or "[IPV6]:PORT"."""
    host, _, port = address.rpartition(":")
    if not (
        host and port.isascii() and port.isdigit() and len(port) < 6 and 0 < int(port) < 65536
    ) or set(host) & set("/ "):
        raise InputError(
            f"{place}: expected HOST:PORT with a port from 1 to 65535, got {address!r}"
        )
    return host.strip("[]"), int(port)


def host_is_local(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def endpoint_is_local(endpoint: str, place: str) -> bool:
    """Whether a ZeroMQ endpoint stays on this machine. Raises InputError if it is malformed."""
    scheme, _, rest = endpoint.partition("://")
    if scheme == "ipc" and rest:
        return True
    if scheme != "tcp":
        raise InputError(f"{place}: expected tcp://HOST:PORT or ipc://PATH, got {endpoint!r}")
    return host_is_local(split_address(rest, place)[0])
