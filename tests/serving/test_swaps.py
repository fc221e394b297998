"""Following a store as it changes."""

import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from online_sqn import SQNRegressor
from online_sqn.monitoring.server import ServerMetrics
from online_sqn.serving import catalog as catalog_module
from online_sqn.serving.catalog import Catalog
from tests.serving.models import Numbered, saved
from tests.serving.running import client_of, eventually, running, samples, serving
from tests.support.s3 import BUCKET, s3_server


def ask(client, **query):
    """The version that answered, once its prediction has shown that it was that version."""
    reply = client.post("/predict", json={"x": 1}, params=query).json()
    assert reply["predictions"] == [pytest.approx(2 * reply["version"])]
    return reply["version"]


def catalog_of(location):
    return Catalog(str(location), ServerMetrics(1).recorder(0))


def after_a_look(catalog):
    catalog.refresh()
    return catalog.current and catalog.current.version


def test_an_empty_store_is_live_but_not_ready_until_its_first_snapshot(numbered):
    with serving(numbered.location) as client:
        assert client.get("/v2/health/live").json() == {"live": True}
        ready = client.get("/v2/health/ready")
        assert (ready.status_code, ready.json()) == (503, {"live": True, "ready": False})
        assert client.post("/predict", json={"x": 1}).status_code == 503
        assert client.get("/v2/models/default/ready").status_code == 503
        assert not numbered.location.exists()
        numbered.publish(1)
        eventually(lambda: client.get("/v2/health/ready").json() == {"live": True, "ready": True})
        assert ask(client) == 1


def test_any_version_in_the_store_can_be_asked_for(numbered):
    for version in range(1, 7):
        numbered.publish(version)
    numbered.publish_damaged(7)
    with serving(numbered.location) as client:
        assert [ask(client, version=v) for v in (1, 2, 3, 4, 5, 6, 1)] == [1, 2, 3, 4, 5, 6, 1]
        assert ask(client) == 6
        for version, said in ((7, "Version 7 is damaged"), (8, "no version 8")):
            reply = client.post(f"/predict?version={version}", json={"x": 1})
            assert (reply.status_code, said in reply.text) == (404, True)
            assert str(numbered.location) not in reply.text
        numbered.store.remove(1)
        eventually(lambda: client.post("/predict?version=1", json={"x": 1}).status_code == 404)


def test_a_pin_holds_its_version_until_it_is_lifted(numbered):
    catalog = catalog_of(numbered.location)
    numbered.publish(1)
    numbered.publish(2)
    assert after_a_look(catalog) == 2
    numbered.store.pin(1)
    numbered.publish(3)
    assert after_a_look(catalog) == 1
    numbered.store.unpin()
    assert after_a_look(catalog) == 3


@pytest.mark.parametrize("pin", [b"9", b"2", b"junk"])
def test_a_pin_that_cannot_be_honoured_changes_nothing(numbered, pin):
    catalog = catalog_of(numbered.location)
    numbered.publish(1)
    numbered.publish_damaged(2)
    assert after_a_look(catalog) == 1
    numbered.store.blobs.replace("pin", pin)
    numbered.publish(3)
    assert after_a_look(catalog) == 1
    assert catalog.trouble
    assert after_a_look(catalog_of(numbered.location)) is None


def test_a_damaged_snapshot_is_reported_once_and_served_once_mended(numbered, caplog, monkeypatch):
    monkeypatch.setattr(catalog_module, "_RETRY_SECONDS", 0)
    monkeypatch.setattr(catalog_module.log, "handlers", [caplog.handler])
    monkeypatch.setattr(catalog_module.log, "propagate", False)
    catalog = catalog_of(numbered.location)
    numbered.publish(1)
    numbered.publish_damaged(2)
    assert [after_a_look(catalog) for _ in range(3)] == [1, 1, 1]
    assert caplog.text.count("checksum") == 1
    assert catalog.versions == (1,)
    numbered.store.remove(2)
    numbered.publish(2)
    assert (after_a_look(catalog), catalog.trouble, catalog.versions) == (2, None, (1, 2))


def test_a_store_that_vanishes_is_outlived_and_its_successor_is_served(numbered):
    catalog = catalog_of(numbered.location)
    numbered.store.identify("first")
    numbered.publish(1)
    catalog.refresh()
    first = catalog.current
    shutil.rmtree(numbered.location)
    numbered.location.write_text("not a folder")
    catalog.refresh()
    assert (catalog.current, "Not a directory" in catalog.trouble) == (first, True)
    numbered.location.unlink()
    numbered.store.identify("second")
    numbered.publish(1, times=5)
    catalog.refresh()
    assert catalog.current.predictor.weights == pytest.approx(5 * first.predictor.weights)


def test_a_saved_file_is_served_again_when_it_is_replaced(tmp_path):
    x, path = np.arange(5.0)[:, None], tmp_path / "model"
    catalog = catalog_of(path)
    assert after_a_look(catalog) is None
    for slope in (2, 3):
        saved(SQNRegressor(l2=0), x, slope * x[:, 0], path)
        catalog.refresh()
        assert catalog.current.predictor.weights.item() == pytest.approx(slope)
    path.write_bytes(b"half a file")
    catalog.refresh()
    assert catalog.current.predictor.weights.item() == pytest.approx(3)
    assert "damaged" in catalog.trouble


def test_one_snapshot_file_is_served_as_its_own_version(numbered):
    numbered.publish(42)
    with serving(numbered.location / "snapshots" / "000000000042.safetensors") as client:
        assert ask(client) == ask(client, version=42) == 42
        assert client.get("/v2/models/default").json()["versions"] == ["42"]
        assert client.post("/predict?version=1", json={"x": 1}).status_code == 404


@pytest.mark.slow
def test_a_store_on_s3_is_followed(tmp_path, monkeypatch):
    with s3_server() as variables:
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        numbered = Numbered(f"s3://{BUCKET}/served", tmp_path)
        numbered.publish(1)
        with serving(numbered.location) as client:
            assert ask(client) == 1
            numbered.publish(2)
            eventually(lambda: ask(client) == 2)
            assert ask(client, version=1) == 1


_EAGER_SERVER = """
from online_sqn.cli import main
from online_sqn.serving import catalog
catalog._POLL_SECONDS = 0.01
main()
"""


@pytest.mark.slow
def test_100_swaps_under_load_fail_no_request_mix_no_versions_and_leak_nothing(tmp_path):
    megabyte, damaged = 2**20, 50
    numbered = Numbered(tmp_path / "store", tmp_path, padding=2 * megabyte)
    numbered.publish(1)
    done = threading.Event()

    def load(url, rows):
        x, versions = np.arange(rows), []
        with client_of(url) as client:
            while not done.is_set():
                reply = client.post("/predict", json=[{"x": at} for at in range(rows)])
                assert reply.status_code == 200, reply.text
                versions.append(reply.json()["version"])
                np.testing.assert_allclose(reply.json()["predictions"], versions[-1] * (x + 1))
        return versions

    line = (sys.executable, "-c", _EAGER_SERVER, "serve", numbered.location, "--port", 0)
    with running(*line) as server, client_of(server.url) as client, ThreadPoolExecutor() as pool:
        loads, memory = [pool.submit(load, server.url, rows) for rows in (1, 1, 2500)], []
        try:
            for version in range(2, 102):
                if version == damaged:
                    numbered.publish_damaged(version)
                    eventually(lambda: samples(client)["load_failures_total",] == 1)
                    assert ask(client) == damaged - 1
                else:
                    numbered.publish(version)
                    eventually(lambda version=version: ask(client) == version)
                numbered.store.remove(version - 3)
                if version % 5 == 0:
                    memory.append(samples(client).get(("process_resident_memory_bytes", "0"), 0))
        finally:
            done.set()
        seen = [each.result() for each in loads]
        assert samples(client)["load_failures_total",] == 1
    assert all(versions == sorted(versions) and damaged not in versions for versions in seen)
    assert len(set().union(*seen)) > 50
    # Keeping each version would add 100 MiB between these.
    growth = np.median(memory[-5:]) - np.median(memory[5:10])
    assert growth < 16 * megabyte
