"""Servers, learners and stores for tests."""

import csv
import os
import re
import signal
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPResponse
from pathlib import Path
from unittest.mock import patch

import httpx
from prometheus_client.parser import text_string_to_metric_families

from online_sqn.cli.root import root
from online_sqn.serving.processes.server import serving_in_background

COMMAND = str(Path(sys.executable).with_name("online-sqn"))
# The servers speak plain HTTP, and httpx would load every CA certificate for each client.
_NO_CERTIFICATES = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def eventually(check, seconds=60):
    """Wait until `check` gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(0.02)
    return result


def client_of(url, **options):
    return httpx.Client(
        base_url=url, timeout=60, trust_env=False, verify=_NO_CERTIFICATES, **options
    )


@contextmanager
def serving(location):
    """A client of a server in this process."""
    with serving_in_background(str(location), "127.0.0.1", 0) as url, client_of(url) as client:
        yield client


@contextmanager
def learning(location, *options):
    """A client of a server in this process, which takes rows as these options of `serve` say."""
    with patch("online_sqn.serving.processes.server.serve") as serve:
        root.main(["serve", *map(str, [location, *options])], standalone_mode=False)
    feedback = serve.call_args.kwargs["feedback"]
    with (
        serving_in_background(str(location), "127.0.0.1", 0, feedback) as url,
        client_of(url) as client,
    ):
        yield client


@dataclass
class Running:
    process: subprocess.Popen
    log_file: Path

    @property
    def log(self):
        return self.log_file.read_text()

    def said(self, pattern):
        def look():
            ended = self.process.poll() is not None
            found = re.search(pattern, self.log)
            assert found or not ended, self.log
            return found

        return eventually(look)

    @property
    def url(self):
        return self.said(r"http://127\.0\.0\.1:\d+(?=\D)")[0]


@contextmanager
def running(*command, env=None, cwd=None):
    """A process in a group of its own, of which nothing is left afterwards."""
    with tempfile.NamedTemporaryFile() as log:
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=log,
            stderr=log,
            env=os.environ | (env or {}),
            cwd=cwd,
            start_new_session=True,
        )
        try:
            yield Running(process, Path(log.name))
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def server_process(location, *options, env=None):
    return running(COMMAND, "serve", location, "--port", 0, *options, env=env)


def command(*arguments):
    line = [COMMAND, *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=120)


def learn(rows, store, *options):
    """Make a store from rows whose target is "y", as a user would."""
    source = store.with_suffix(".csv")
    with source.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return learn_from(source, store, "--target", "y", *options)


def learn_from(source, store, *options):
    """Run the command in this process, which is quicker, but keep our own signal handlers."""
    with patch("signal.signal"):
        root.main(["learn", *map(str, [source, "--store", store, *options])], standalone_mode=False)
    return store


def samples(client):
    """Every series of /metrics, keyed by its name and then its label values in name order."""
    families = text_string_to_metric_families(client.get("/metrics").text)
    return {
        (
            sample.name.removeprefix("online_sqn_"),
            *dict(sorted(sample.labels.items())).values(),
        ): sample.value
        for family in families
        for sample in family.samples
    }


@contextmanager
def upload(client, path, header):
    """A connection on which only the head of a request has been sent."""
    with socket.create_connection((client.base_url.host, client.base_url.port), 60) as connection:
        connection.sendall(f"POST {path} HTTP/1.1\r\nHost: test\r\n{header}\r\n\r\n".encode())
        yield connection


def status_from(connection):
    reply = HTTPResponse(connection)
    reply.begin()
    return reply.status
