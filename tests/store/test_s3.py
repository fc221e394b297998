"""A store on S3. Each test runs on moto, a mock, and on SeaweedFS, a real server."""

import json
from concurrent.futures import ThreadPoolExecutor

import boto3
import pytest

from online_sqn import load
from online_sqn.errors import StoreError
from online_sqn.store.media.base import MediumError
from online_sqn.store.media.opening import open_blobs
from tests.support.cli import inspect, learn, run
from tests.support.s3 import BUCKET, s3_server, set_only
from tests.support.seaweedfs import seaweedfs

pytestmark = pytest.mark.xdist_group("s3")
CONFLICT = 409, "ConditionalRequestConflict"
SMALL = "generator:linear?features=2&rows=50"
SERVERS = ["moto", pytest.param("seaweedfs", marks=pytest.mark.external)]


class Service:
    def __init__(self, name):
        self.name = name

    def intercept(self, environ, forward):
        """A test replaces this to make the service misbehave."""


@pytest.fixture(scope="session")
def real_server(tmp_path_factory):
    """For the session, since it is slow to start and this module's tests do not run in a row."""
    with seaweedfs(tmp_path_factory.mktemp("seaweedfs")) as backend:
        yield backend


@pytest.fixture(scope="module", autouse=True, params=SERVERS)
def service(request):
    service = Service(request.param)
    backend = request.getfixturevalue("real_server") if service.name == "seaweedfs" else None
    server = s3_server(lambda *arguments: service.intercept(*arguments), backend)
    with server as variables, pytest.MonkeyPatch.context() as patch:
        set_only(variables, patch)
        yield service


@pytest.fixture
def remote(tmp_path):
    return f"s3://{BUCKET}/{tmp_path.name}"


@pytest.fixture
def answer_creates(service, monkeypatch):
    """Give these answers to the next conditional puts whose path holds `part`."""

    def answer_creates(part, answers, stored=False):
        def intercept(environ, forward):
            if "HTTP_IF_NONE_MATCH" in environ and part in environ["PATH_INFO"] and answers:
                if stored:
                    forward()
                return answers.pop()
            return None

        monkeypatch.setattr(service, "intercept", intercept)
        return answers

    return answer_creates


@pytest.mark.slow
@pytest.mark.parametrize("medium", ["folder", "s3"])
def test_of_writers_that_race_for_a_name_one_wins(medium, tmp_path):
    blobs = open_blobs(tmp_path if medium == "folder" else f"s3://{BUCKET}/race")
    with ThreadPoolExecutor(6) as pool:
        won = list(pool.map(lambda n: blobs.create("a/b", b"%d" % n), range(6)))
    assert won.count(True) == 1
    assert (blobs.read("a/b"), blobs.sizes("a")) == (b"%d" % won.index(True), {"b": 1})


@pytest.mark.slow
def test_a_store_on_s3_resumes_and_retains_as_a_folder_does(tmp_path):
    options = (
        "--hidden",
        8,
        "--layer=sampled",
        "--batch-size",
        500,
        "--snapshot-every",
        0,
        "--keep",
        2,
    )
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


@pytest.mark.slow
@pytest.mark.parametrize("part", ["/shards/", "/dead-letters/", "/spec.", "/id", "/snapshots/"])
def test_a_conflict_is_retried_and_loses_nothing(part, answer_creates, remote, tmp_path):
    rows = [json.dumps({"x": x, "y": x / 3}) for x in range(50)]
    (source := tmp_path / "rows.jsonl").write_text("\n".join([*rows, "{broken", ""]))
    unused = answer_creates(part, [CONFLICT] * 2)
    learn(source, remote, "--target", "y", "--hidden", 0)
    blobs = open_blobs(remote)
    assert (unused, load(remote).n_rows, len(blobs.sizes("dead-letters"))) == ([], 50, 1)
    assert blobs.exists("id")


def test_a_conflict_that_lasts_is_an_error_and_not_a_taken_name(
    answer_creates, remote, monkeypatch
):
    monkeypatch.setattr("time.sleep", lambda _: None)
    answer_creates("/file", [CONFLICT] * 100)
    with pytest.raises(MediumError, match="stored nothing"):
        open_blobs(remote).create("file", b"ours")


def test_a_write_whose_reply_was_lost_counts_as_written(answer_creates, remote):
    unused = answer_creates("/file", [(500, "InternalError")], stored=True)
    assert open_blobs(remote).create("file", b"ours")
    assert not unused


def test_a_service_that_ignores_the_condition_is_refused(service, remote, monkeypatch):
    if service.name != "moto":
        pytest.skip("a real server refuses a request that has lost a signed header")

    def ignore(environ, _):
        environ.pop("HTTP_IF_NONE_MATCH", None)

    monkeypatch.setattr(service, "intercept", ignore)
    for _ in range(2):
        assert "If-None-Match" in learn(SMALL, remote, "--hidden", 0, status=1).err
    assert not open_blobs(remote).exists("spec.safetensors")


def test_the_probe_is_made_once(service, remote, monkeypatch):
    probes = []

    def intercept(environ, _):
        if environ["REQUEST_METHOD"] == "PUT" and environ["PATH_INFO"].endswith("/probe"):
            probes.append(environ)

    monkeypatch.setattr(service, "intercept", intercept)
    blobs = open_blobs(remote)
    assert [blobs.create(name, name.encode()) for name in "abc"] == [True] * 3
    assert len(probes) == 2


def stored_keys(prefix):
    """As AWS's own client lists them."""
    client = boto3.Session().client("s3")
    listing = client.list_objects_v2(Bucket=BUCKET, Prefix=prefix)
    return {entry["Key"].removeprefix(prefix) for entry in listing["Contents"]}


@pytest.mark.slow
def test_a_prefix_is_taken_as_it_is_written(remote, tmp_path):
    prefixes = ["c#1", "c#2", "c?1", "c?2", "d%20e", "d e", "d%2Fe", "d/e", "d+e", "50%", "é[1]"]
    for prefix in prefixes:
        assert open_blobs(f"{remote}/{prefix}").create("a/b", prefix.encode())
    for prefix in prefixes:
        blobs = open_blobs(f"{remote}/{prefix}")
        assert blobs.read("a/b") == prefix.encode()
        assert blobs.sizes("a") == {"b": len(prefix.encode())}
    expected = {f"{prefix}/{name}" for prefix in prefixes for name in ("a/b", "probe")}
    assert stored_keys(f"{tmp_path.name}/") == expected


@pytest.mark.slow
def test_addresses_that_differ_after_a_hash_are_different_models(remote):
    rows = {"c#1": 30, "c#2": 40, "c": 50}
    for prefix, count in rows.items():
        learn(f"generator:linear?features=2&rows={count}", f"{remote}/{prefix}", "--hidden", 0)
        load(f"{remote}/{prefix}").save(f"{remote}/saved-{prefix}")
    for prefix, count in rows.items():
        assert load(f"{remote}/{prefix}").n_rows == count
        assert load(f"{remote}/saved-{prefix}").n_rows == count


@pytest.mark.parametrize(
    ("written", "kept"), [("c#1", "c"), ("c?v=1", "c"), ("c%20d", "c d"), ("c#1/d", "c")]
)
def test_a_store_that_an_earlier_release_kept_elsewhere_is_named(written, kept, remote, tmp_path):
    open_blobs(f"{remote}/{kept}").replace("spec.safetensors", b"spec")
    said = learn(SMALL, f"{remote}/{written}", status=1).err
    assert f"as {remote}/{kept}, and a store is there" in " ".join(said.split())
    assert stored_keys(f"{tmp_path.name}/") == {f"{kept}/spec.safetensors"}


def test_a_saved_model_that_an_earlier_release_kept_elsewhere_is_named(remote):
    open_blobs(f"{remote}/c").replace("saved", b"model")
    with pytest.raises(StoreError, match=f"as {remote}/c, and saved is there"):
        load(f"{remote}/c#1/saved")


def test_credentials_for_one_prefix_are_enough(service, remote, monkeypatch):
    def deny_others(environ, _):
        return None if "/c#1/" in environ["PATH_INFO"] else (403, "AccessDenied")

    monkeypatch.setattr(service, "intercept", deny_others)
    assert open_blobs(f"{remote}/c#1").create("file", b"ours")
