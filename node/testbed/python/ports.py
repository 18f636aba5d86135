"""Loopback ports that nobody else is given."""

import atexit
import socket


def reserve_port(host: str = "127.0.0.1") -> int:
    """A port that refuses connections until a process listens on it.

    A socket stays bound to it for as long as this process lives, and never listens. Linux then
    gives the port to nobody who asks for a free one, even while its server is down, but lets a
    server that sets SO_REUSEADDR bind it by number.
    """
    reservation = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    atexit.register(reservation.close)
    reservation.bind((host, 0))
    reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    return int(reservation.getsockname()[1])
