"""The `serve` command as a process: options, the token, workers and shutdown."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import pytest

from online_sqn.errors import CorruptError, OnlineSQNError, OptionError
from online_sqn.serving.processes.server import serve
from tests.serving.models import Numbered
from tests.serving.running import (
    client_of,
    eventually,
    samples,
    server_process,
    status_from,
    upload,
)
from tests.support.cli import run

TOKEN = "s3cret:token"


@pytest.fixture(scope="module")
def guarded(fare_store):
    with server_process(fare_store, "--name", "fares", env={"ONLINE_SQN_TOKEN": TOKEN}) as server:
        with client_of(server.url) as client:
            yield client
        assert TOKEN not in server.log


@pytest.mark.slow
def test_only_health_and_metrics_are_open_without_the_token(guarded):
    document = guarded.get("/openapi.json", headers={"Authorization": f"Bearer {TOKEN}"}).json()
    opened = set()
    for template, operations in document["paths"].items():
        for method, operation in operations.items():
            reply = guarded.request(method, template.format(name="fares", version=1))
            assert (reply.status_code == 401) == ("security" in operation)
            if reply.status_code != 401:
                opened.add(template)
    assert opened == {"/v2/health/live", "/v2/health/ready", "/metrics"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [TOKEN, "Bearer", f"Bearer {TOKEN}x", f"Bearer {TOKEN[:-1]}", "Basic =a", b"Bearer \xff"],
)
def test_a_wrong_token_is_refused(guarded, given):
    reply = guarded.post("/predict", json={"km": 1}, headers={"Authorization": given})
    assert (reply.status_code, reply.headers["WWW-Authenticate"][:6]) == (401, "Bearer")


def test_the_token_is_a_bearer_token_or_a_browsers_password(guarded):
    bearer = {"Authorization": f"bearer {TOKEN}"}
    assert guarded.post("/predict", json={"km": 1}, headers=bearer).status_code == 200
    assert guarded.get("/v2/models/fares", headers=bearer).json()["name"] == "fares"
    assert guarded.get("/v2/models/default", headers=bearer).status_code == 404
    assert guarded.get("/").headers["WWW-Authenticate"].startswith("Basic")
    assert guarded.get("/", auth=("anyone", TOKEN)).status_code == 200
    assert guarded.get("/", auth=(TOKEN, "wrong")).status_code == 401


def test_what_waiting_cannot_mend_is_refused_at_the_start(tmp_path):
    def start(location=tmp_path, port=0, token=None, name="default"):
        serve(str(location), "127.0.0.1", port, workers=1, token=token, name=name)

    (tmp_path / "rows.csv").write_text("x,y\n")
    with pytest.raises(CorruptError, match="not a file of online-sqn"):
        start(tmp_path / "rows.csv")
    with pytest.raises(OptionError, match="folder or s3"):
        start("kafka://127.0.0.1:1/topic")
    for option, value in (("token", ""), ("token", "line\n"), ("name", "a/b"), ("name", "..")):
        with pytest.raises(OptionError, match=f"--{option}"):
            start(**{option: value})
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(OnlineSQNError, match="--port"),
    ):
        start(port=taken.getsockname()[1])


@pytest.mark.slow
def test_the_server_imports_nothing_that_only_learning_needs():
    check = "import sys, online_sqn.serving.processes.server\n"
    check += "assert not {'river', 'kafka'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", check], check=True)


def refuses_connections(client):
    with socket.socket() as probe:
        return probe.connect_ex((client.base_url.host, client.base_url.port)) != 0


def worker_ids(server):
    if sys.platform != "linux":
        pytest.skip("finds processes through /proc")
    pid = server.process.pid
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [int(c) for c in children if b"spawn_main" in Path(f"/proc/{c}/cmdline").read_bytes()]


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "stop"), [(1, signal.SIGTERM), (2, signal.SIGINT)])
def test_a_signal_lets_the_request_in_hand_finish(fare_store, workers, stop):
    with (
        server_process(fare_store, "--workers", workers) as server,
        client_of(server.url) as client,
    ):
        eventually(lambda: samples(client)["served_version",] == 1)
        with upload(client, "/predict", "Content-Length: 9\r\nExpect: 100-continue") as connection:
            assert b"100 Continue" in connection.recv(100)
            # To the whole group, as a terminal sends it.
            os.killpg(server.process.pid, stop)
            eventually(lambda: refuses_connections(client))
            connection.sendall(b'{"km": 1}')
            assert status_from(connection) == 200
        assert server.process.wait(60) == 0
        assert len(server.log.splitlines()) == 2, server.log


@pytest.mark.slow
def test_workers_count_as_one_outlive_a_crash_and_end_with_their_parent(tmp_path):
    numbered = Numbered(tmp_path / "store", tmp_path)
    numbered.publish(1)
    closing = {"Connection": "close"}
    with (
        server_process(numbered.location, "--workers", 2) as server,
        client_of(server.url, headers=closing) as client,
    ):
        eventually(lambda: samples(client)["served_version",] == 1)
        first, second = worker_ids(server)

        def only_through_the_other(pid, requests):
            os.kill(pid, signal.SIGSTOP)
            try:
                for _ in range(requests):
                    assert client.post("/predict", json=[{"x": 1}] * 3).status_code == 200
                found = samples(client)
            finally:
                os.kill(pid, signal.SIGCONT)
            return (
                found["http_requests_total", "200", "predict"],
                found["http_request_duration_seconds_bucket", "+Inf", "predict"],
                found["rows_predicted_total",],
            )

        assert only_through_the_other(first, 7) == (7, 7, 21)
        assert only_through_the_other(second, 4) == (11, 11, 33)

        os.kill(first, signal.SIGKILL)
        server.said("Starting another")
        assert only_through_the_other(second, 2) == (13, 13, 39)

        numbered.publish_damaged(2)
        server.said("checksum")
        numbered.publish(3)
        eventually(lambda: samples(client)["served_version",] == 3)
        assert samples(client)["load_failures_total",] == server.log.count("checksum") == 1

        server.process.kill()
        eventually(lambda: refuses_connections(client))


def test_an_empty_token_variable_is_refused(fare_store, monkeypatch):
    monkeypatch.setenv("ONLINE_SQN_TOKEN", "")
    assert "ONLINE_SQN_TOKEN is empty" in run("serve", fare_store, "--port", 0, status=2).err


@pytest.mark.parametrize(("token", "warnings"), [(None, 1), (TOKEN, 0)])
def test_listening_beyond_loopback_without_a_token_is_warned_of(
    fare_store, beyond_loopback, caplog, token, warnings
):
    with patch("online_sqn.serving.processes.server.run_worker"):
        serve(str(fare_store), "127.0.0.1", 0, workers=1, token=token, name="default")
    assert caplog.text.count("Anyone who can reach this port") == warnings
