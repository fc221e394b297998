import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from online_sqn import load
from online_sqn.store.media.base import MediumError
from online_sqn.store.media.opening import open_blobs
from tests.support.cli import inspect, learn, run
from tests.support.s3 import BUCKET, s3_server

pytestmark = pytest.mark.xdist_group("s3")
CONFLICT = 409, "ConditionalRequestConflict"
SMALL = "generator:linear?features=2&rows=50"


class Service:
    def intercept(self, environ, forward):
        """A test replaces this to make the service misbehave."""


@pytest.fixture(scope="module", autouse=True)
def service():
    service = Service()
    server = s3_server(lambda *request: service.intercept(*request))
    with server as variables, pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in variables.items():
            patch.setenv(name, value)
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


@pytest.fixture
def profiles(service, tmp_path, monkeypatch):
    """Shared files in place of the keys and region. Yields each request's key and region."""
    endpoint, signed = os.environ["AWS_ENDPOINT_URL"], set()
    keys = {"Version": 1, "AccessKeyId": "PROCESS", "SecretAccessKey": "dummy"}
    (program := tmp_path / "sign_in.py").write_text(f"print({json.dumps(keys)!r})")
    settings = {
        "default": "region = us-east-2",
        "profile team": "region = eu-west-1",
        "profile program": f"region = eu-west-2\ncredential_process = {sys.executable} {program}",
        "profile empty": "",
    }
    sections = (f"[{name}]\nendpoint_url = {endpoint}\n{text}\n" for name, text in settings.items())
    (tmp_path / "config").write_text("".join(sections))
    secrets = "[{}]\naws_access_key_id = {}\naws_secret_access_key = dummy\n"
    (tmp_path / "keys").write_text(
        "".join(secrets.format(n, n.upper()) for n in ("default", "team"))
    )
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
    for name in ("AWS_REGION", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)

    def record(environ, _):
        scope = environ.get("HTTP_AUTHORIZATION", "").partition("Credential=")[2].split("/")
        signed.add(tuple(scope[:3:2]))

    monkeypatch.setattr(service, "intercept", record)
    return signed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variables", "signature"),
    [
        ({}, ("DEFAULT", "us-east-2")),
        ({"AWS_PROFILE": "team"}, ("TEAM", "eu-west-1")),
        ({"AWS_PROFILE": "team", "AWS_REGION": "eu-north-1"}, ("TEAM", "eu-north-1")),
        ({"AWS_PROFILE": "program"}, ("PROCESS", "eu-west-2")),
    ],
)
def test_a_profile_gives_the_keys_and_the_region(
    variables, signature, profiles, remote, monkeypatch
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert learn(SMALL, remote, "--hidden", 0).json["rows"] == 50
    assert profiles == {signature}


def test_a_profile_gives_the_endpoint(profiles, monkeypatch):
    from online_sqn.store.media.s3 import S3Blobs

    endpoint = os.environ["AWS_ENDPOINT_URL"]
    monkeypatch.setenv("AWS_PROFILE", "team")
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    # No request is made, since a failure here would send it to AWS.
    assert S3Blobs(f"s3://{BUCKET}/model")._store.config["endpoint"] == endpoint


@pytest.mark.parametrize("name", ["absent", "empty"])
def test_a_profile_that_cannot_sign_in_is_named(name, profiles, remote, monkeypatch):
    monkeypatch.setenv("AWS_PROFILE", name)
    said = learn(SMALL, remote, status=1).err
    assert name in said
    assert "AWS_PROFILE" in said
    assert not profiles
