"""Taking a port."""

from __future__ import annotations

import errno
import os
import socket

from online_sqn.errors import OnlineSQNError

_BACKLOG = 2048


def listen(host: str, port: int, port_flag: str) -> socket.socket:
    """A listening socket. Port 0 takes any free one. `port_flag` is for the message."""
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family, backlog=_BACKLOG)
    except (OSError, UnicodeError) as error:
        code = getattr(error, "errno", None) or 0
        cause = os.strerror(code) if code > 0 else "No such host"
        if code in (errno.EADDRINUSE, errno.EACCES):
            remedy = f"Choose another port with {port_flag}."
        else:
            remedy = "Give an address of this machine, such as 127.0.0.1 or 0.0.0.0."
        raise OnlineSQNError(f"Cannot listen on {host}:{port}: {cause}. {remedy}") from error
    # Connections inherit this. A reply's body would otherwise wait for its head's acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def url_of(listener: socket.socket) -> str:
    host, port, *_ = listener.getsockname()
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
