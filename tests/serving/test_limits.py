"""Large, slow and compressed bodies."""

import gzip
import json
import threading
import tracemalloc
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from online_sqn import SQNClassifier, SQNRegressor, limits
from online_sqn.serving import bodies
from online_sqn.serving.served import Served
from tests.serving.models import saved
from tests.serving.running import eventually, samples, serving, status_from, upload

MEBIBYTE = 2**20
ROW = b'{"km": 1}'
ROUTES = ["/predict", "/v2/models/default/infer"]


def post(client, body, encoding="identity"):
    return client.post("/predict", content=body, headers={"Content-Encoding": encoding})


@pytest.fixture
def small_limit(monkeypatch):
    monkeypatch.setattr(limits, "MESSAGE_BYTES", 3 * MEBIBYTE)


@pytest.mark.parametrize("path", ROUTES)
def test_a_declared_size_past_the_limit_is_refused_before_it_is_sent(regression, path):
    with upload(regression, path, f"Content-Length: {limits.MESSAGE_BYTES + 1}") as connection:
        assert status_from(connection) == 413


@pytest.mark.parametrize("path", ROUTES)
def test_a_body_of_no_declared_size_is_refused_before_it_ends(regression, small_limit, path):
    with upload(regression, path, "Transfer-Encoding: chunked") as connection:
        connection.sendall(4 * (b"%x\r\n%s\r\n" % (MEBIBYTE, b" " * MEBIBYTE)))
        assert status_from(connection) == 413


@pytest.mark.parametrize(
    ("encoding", "pack"), [("identity", bytes), ("gzip", gzip.compress), ("deflate", zlib.compress)]
)
def test_the_limit_is_exact(regression, small_limit, encoding, pack):
    body = ROW.rjust(limits.MESSAGE_BYTES)
    assert post(regression, pack(body), encoding).json() == post(regression, ROW).json()
    assert post(regression, pack(body + b" "), encoding).status_code == 413


@pytest.mark.slow
def test_a_compressed_body_is_not_expanded_past_the_limit(regression, small_limit):
    packed = gzip.compress(bytes(100 * MEBIBYTE))
    tracemalloc.start()
    try:
        assert post(regression, packed, "gzip").status_code == 413
        assert tracemalloc.get_traced_memory()[1] < 20 * MEBIBYTE
    finally:
        tracemalloc.stop()


def test_gzip_members_are_joined_and_broken_ones_are_refused(regression):
    members = gzip.compress(ROW[:4]) + gzip.compress(ROW[4:])
    assert post(regression, members, "gzip").json() == post(regression, ROW).json()
    for broken in (members[:-1], members + b"more", ROW, b""):
        reply = post(regression, broken, "gzip")
        assert (reply.status_code, "Content-Encoding" in reply.text) == (400, True)
    assert post(regression, ROW, "br").status_code == 415


@pytest.mark.slow
def test_uploads_that_stall_or_leave_give_their_turns_back(regression, monkeypatch):
    large, head = ROW.rjust(2 * MEBIBYTE), f"Content-Length: {4 * MEBIBYTE}"
    for _ in range(3):
        with upload(regression, "/predict", head) as connection:
            connection.sendall(large)
    eventually(lambda: samples(regression)["http_requests_total", "499", "predict"] == 3)
    with monkeypatch.context() as patch:
        patch.setattr(bodies, "UPLOAD_SECONDS", 0.5)
        for sent in (large, large, b"{"):
            with upload(regression, "/predict", head) as connection:
                connection.sendall(sent)
                assert status_from(connection) == 408
    assert post(regression, large).status_code == 200


def test_large_requests_take_turns_and_hold_up_no_others(regression, monkeypatch):
    predict, inside, release = Served.features, [], threading.Event()

    def held(self, batch, *options):
        if len(batch) == 3:
            inside.append(batch)
            assert release.wait(60)
        return predict(self, batch, *options)

    monkeypatch.setattr(Served, "features", held)
    large = json.dumps([{"km": 1}] * 3).rjust(2 * MEBIBYTE)
    with ThreadPoolExecutor(6) as pool:
        try:
            replies = [pool.submit(post, regression, large) for _ in range(6)]
            eventually(lambda: len(inside) >= 2)
            assert regression.get("/v2/health/ready").status_code == 200
            assert regression.post("/predict", json=[{"km": 1}] * 2).status_code == 200
            assert len(inside) == 2
        finally:
            release.set()
        assert [reply.result().status_code for reply in replies] == [200] * 6


def test_too_deep_a_body_gets_a_413(regression):
    assert post(regression, b'{"km": ' + b"[" * 9999 + b"]" * 9999 + b"}").status_code == 413


def test_a_small_request_cannot_ask_for_a_vast_reply(tmp_path):
    labels = [str(at).rjust(1000) for at in range(100)]
    with serving(
        saved(SQNClassifier(), np.arange(100.0)[:, None], labels, tmp_path / "m")
    ) as client:
        reply = client.post("/predict", json=[{"0": 1}] * 10_000)
    assert (reply.status_code, "several requests" in reply.text) == (413, True)


@pytest.mark.slow
def test_short_rows_for_a_wide_model_are_encoded_a_block_at_a_time(tmp_path):
    x = np.random.default_rng(0).standard_normal((600, 500))
    with serving(saved(SQNRegressor(l2=0), x, x.sum(axis=1), tmp_path / "m")) as client:
        tracemalloc.start()
        try:
            reply = client.post("/predict", json=[{"7": at} for at in range(30_000)])
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    np.testing.assert_allclose(reply.json()["predictions"], np.arange(30_000), atol=1e-5)
    assert peak < 30_000 * 500 * 8 / 2
