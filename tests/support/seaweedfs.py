"""SeaweedFS on loopback: a real S3-compatible server, which checks signatures."""

import json
import socket
import subprocess
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

from tests.support import needs

_PARTS = ("master", "volume", "filer", "s3")
_PORTS = [f"{part}.port{kind}" for part in _PARTS for kind in ("", ".grpc")]
_ACCOUNT = {
    "name": "test",
    "credentials": [{"accessKey": "dummy", "secretKey": "dummy"}],
    "actions": ["Admin"],
}
_START_SECONDS = 120


@contextmanager
def seaweedfs(folder):
    """Yields a WSGI application that passes each request on to the server, unchanged."""
    ports = _free_ports()
    (folder / "accounts.json").write_text(json.dumps({"identities": [_ACCOUNT]}))
    command = [
        needs.program("weed"),
        "-logtostderr",
        "server",
        "-dir=.",
        "-ip=127.0.0.1",
        "-ip.bind=127.0.0.1",
        "-master.telemetry=false",
        "-master.peers=none",
        "-master.volumeSizeLimitMB=64",
        "-volume.max=100",
        "-volume.minFreeSpace=0",
        "-filer",
        "-filer.localSocket=filer.sock",
        "-s3",
        "-s3.config=accounts.json",
        "-s3.localSocket=s3.sock",
        "-s3.port.iceberg=0",
        *(f"-{name}={port}" for name, port in ports.items()),
    ]
    log = folder / "weed.log"
    # It would also read settings from the user's home, and keys from AWS_* variables.
    variables = {"HOME": str(folder)}
    with log.open("w") as output:
        process = subprocess.Popen(command, cwd=folder, env=variables, stdout=output, stderr=output)
    try:
        _wait_until_ready(process, ports["s3.port"], log)
        yield partial(_forward, ports["s3.port"])
    finally:
        process.kill()
        process.wait()
        _remove_sockets(ports)


def _remove_sockets(ports):
    """Each gRPC port has a Unix socket too, in a place that cannot be chosen."""
    for part in _PARTS:
        port = ports[f"{part}.port.grpc"]
        Path(f"/tmp/seaweedfs-{part}-grpc-{port}.sock").unlink(missing_ok=True)


def _free_ports():
    with ExitStack() as stack:
        held = {
            name: stack.enter_context(socket.create_server(("127.0.0.1", 0))) for name in _PORTS
        }
        return {name: server.getsockname()[1] for name, server in held.items()}


def _wait_until_ready(process, port, log):
    """The first write waits for about 15 s more, while the new master warms up."""
    deadline = time.monotonic() + _START_SECONDS
    while not _answers(port):
        assert process.poll() is None, log.read_text()
        assert time.monotonic() < deadline, log.read_text()
        time.sleep(0.1)


def _answers(port):
    with suppress(OSError), closing(HTTPConnection("127.0.0.1", port, timeout=10)) as connection:
        connection.request("GET", "/status")
        return connection.getresponse().status == 200
    return False


def _forward(port, environ, start_response):
    from werkzeug.datastructures import EnvironHeaders

    # The signature covers the path as it was sent, and the headers, Host among them.
    headers = dict(EnvironHeaders(environ))
    body = environ["wsgi.input"].read()
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(environ["REQUEST_METHOD"], environ["RAW_URI"], body, headers)
        reply = connection.getresponse()
        kept = [header for header in reply.getheaders() if header[0] != "Transfer-Encoding"]
        start_response(f"{reply.status} {reply.reason}", kept)
        return [reply.read()]
