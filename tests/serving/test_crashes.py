"""`serve --learn` as a process, killed under load."""

import itertools
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import pytest

from tests.serving.models import EXACT, assert_fits_exactly, points, rows_in
from tests.serving.running import client_of, eventually, server_process

KILLS, CLIENTS, ROWS_PER_REQUEST = 10, 4, 25


class Load:
    """Clients that send each request until it is acknowledged, to whichever server is up."""

    def __init__(self):
        self.url = None
        self.acknowledged = []
        self.ending, self.abandoned = threading.Event(), threading.Event()

    def client(self, number):
        with client_of("") as http:
            previous_url = None
            for request in itertools.count():
                url, _ = self._send(http, number, request)
                self.acknowledged.extend(points(ROWS_PER_REQUEST, seed=[number, request]))
                if previous_url not in (None, url):
                    # As if the dead server's last reply had been lost on its way.
                    assert self._send(http, number, request - 1)[1]["duplicate"]
                previous_url = url
                if self.ending.is_set():
                    return

    def _send(self, http, number, request):
        """The server that acknowledged the request, and its reply."""
        rows = points(ROWS_PER_REQUEST, seed=[number, request])
        key = {"Idempotency-Key": f"{number}-{request}"}
        while True:
            with suppress(httpx.TransportError):
                if url := self.url:
                    reply = http.post(f"{url}/learn", json=rows, headers=key)
                    return url, reply.raise_for_status().json()
            assert not self.abandoned.wait(0.05)


@pytest.mark.slow
def test_every_acknowledged_row_is_learned_once_through_ten_kills(tmp_path):
    options = ("--learn", *EXACT, "--snapshot-every", 0.1, "--keep", 2)
    load = Load()
    with ThreadPoolExecutor(CLIENTS) as threads:
        clients = [threads.submit(load.client, number) for number in range(CLIENTS)]
        try:
            for kill in range(KILLS):
                workers = 2 if kill == 3 else 1
                with server_process(tmp_path, *options, "--workers", workers) as server:
                    saved, load.url = rows_in(tmp_path), server.url
                    enough = len(load.acknowledged) + 500 + 100 * kill
                    eventually(lambda enough=enough: len(load.acknowledged) > enough)
                    if kill % 2:
                        eventually(lambda saved=saved: rows_in(tmp_path) > saved)
                    os.killpg(server.process.pid, signal.SIGKILL)
                    load.url = None
            with server_process(tmp_path, *options) as server:
                load.url = server.url
                load.ending.set()
                for client in clients:
                    client.result(120)
                eventually(lambda: rows_in(tmp_path) >= len(load.acknowledged))
                server.process.terminate()
                assert server.process.wait(60) == 0, server.log
        finally:
            load.ending.set()
            load.abandoned.set()
    assert_fits_exactly(tmp_path, load.acknowledged)
