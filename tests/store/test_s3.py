from concurrent.futures import ThreadPoolExecutor

import pytest

from online_sqn import load
from online_sqn.store.media.opening import open_blobs
from tests.support.cli import inspect, learn, run
from tests.support.s3 import BUCKET, s3_server

pytestmark = pytest.mark.xdist_group("s3")


@pytest.fixture(scope="module", autouse=True)
def s3():
    with s3_server() as variables, pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        yield


@pytest.mark.parametrize("medium", ["folder", "s3"])
def test_of_writers_that_race_for_a_name_one_wins(medium, tmp_path):
    blobs = open_blobs(tmp_path if medium == "folder" else f"s3://{BUCKET}/race")
    with ThreadPoolExecutor(6) as pool:
        won = list(pool.map(lambda n: blobs.create("a/b", b"%d" % n), range(6)))
    assert won.count(True) == 1
    assert (blobs.read("a/b"), blobs.sizes("a")) == (b"%d" % won.index(True), {"b": 1})


def test_a_store_on_s3_resumes_and_retains_as_a_folder_does(tmp_path):
    options = ("--hidden", 8, "--batch-size", 500, "--snapshot-every", 0, "--keep", 2)
    remote = f"s3://{BUCKET}/team/model"
    for store in (remote, tmp_path):
        for rows in (1500, 2500):
            learn(f"generator:linear?rows={rows}", store, *options)
    assert inspect(remote)["rows"] == 2500
    assert len(open_blobs(remote).sizes("shards")) == 2
    assert load(remote).predict_one({"x1": 2}) == pytest.approx(
        load(tmp_path).predict_one({"x1": 2})
    )
    run("snapshots", "pin", remote, 4)
    load(remote).save(f"s3://{BUCKET}/saved.safetensors")
    assert load(f"s3://{BUCKET}/saved.safetensors").n_rows == 2000


def test_a_missing_bucket_is_named():
    assert "s3://absent/model" in learn("generator:linear", "s3://absent/model", status=1).err
