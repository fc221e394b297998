"""Where the keys, the region, the endpoint and the trusted certificates come from."""

import json
import os
import subprocess
import sys
from datetime import timedelta
from urllib.parse import parse_qs, urlsplit

import obstore
import pytest

from online_sqn.errors import StoreError
from online_sqn.store.media.base import MediumError
from online_sqn.store.media.opening import open_blobs
from tests.support import needs
from tests.support.cli import learn
from tests.support.s3 import BUCKET, s3_server, set_only

SMALL = "generator:linear?features=2&rows=50"
KEYS = {"AWS_ACCESS_KEY_ID": "VARIABLE", "AWS_SECRET_ACCESS_KEY": "dummy"}


@pytest.fixture
def remote(tmp_path):
    return f"s3://{BUCKET}/{tmp_path.name}"


@pytest.fixture
def profiles(tmp_path, monkeypatch):
    """Shared files in place of the keys and region. Yields each request's key and region."""
    signed = set()

    def record(environ, _):
        scope = environ.get("HTTP_AUTHORIZATION", "").partition("Credential=")[2].split("/")
        signed.add(tuple(scope[:3:2]))

    with s3_server(record) as variables:
        set_only(variables, monkeypatch)
        write_profiles(tmp_path, variables["AWS_ENDPOINT_URL"])
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
        monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
        for name in ("AWS_REGION", *KEYS):
            monkeypatch.delenv(name)
        signed.clear()
        yield signed


def write_profiles(folder, endpoint):
    keys = {"Version": 1, "AccessKeyId": "PROCESS", "SecretAccessKey": "dummy"}
    program = folder / "sign_in.py"
    program.write_text(f"print({json.dumps(keys)!r})")
    settings = {
        "default": "region = us-east-2",
        "profile team": "region = eu-west-1",
        "profile program": f"region = eu-west-2\ncredential_process = {sys.executable} {program}",
        "profile empty": "",
    }
    sections = (f"[{name}]\nendpoint_url = {endpoint}\n{text}\n" for name, text in settings.items())
    (folder / "config").write_text("".join(sections))
    secrets = "[{}]\naws_access_key_id = {}\naws_secret_access_key = dummy\n"
    (folder / "keys").write_text("".join(secrets.format(n, n.upper()) for n in ("default", "team")))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variables", "signature"),
    [
        ({}, ("DEFAULT", "us-east-2")),
        ({"AWS_PROFILE": "team"}, ("TEAM", "eu-west-1")),
        ({"AWS_PROFILE": "team", "AWS_REGION": "eu-north-1"}, ("TEAM", "eu-north-1")),
        ({"AWS_PROFILE": "program"}, ("PROCESS", "eu-west-2")),
        (KEYS, ("VARIABLE", "us-east-2")),
        (KEYS | {"AWS_PROFILE": "team"}, ("VARIABLE", "eu-west-1")),
        (KEYS | {"AWS_DEFAULT_REGION": "eu-west-3"}, ("VARIABLE", "eu-west-3")),
        (
            KEYS | {"AWS_DEFAULT_REGION": "eu-west-3", "AWS_REGION": "eu-north-1"},
            ("VARIABLE", "eu-north-1"),
        ),
    ],
)
def test_the_keys_and_the_region_are_each_the_environment_s_or_else_the_profile_s(
    variables, signature, profiles, remote, monkeypatch
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert open_blobs(remote).create("file", b"ours")
    assert profiles == {signature}


@pytest.mark.slow
def test_an_anonymous_reader_needs_no_keys_in_its_profile(profiles, remote, monkeypatch):
    monkeypatch.setenv("AWS_PROFILE", "empty")
    monkeypatch.setenv("AWS_SKIP_SIGNATURE", "true")
    assert open_blobs(remote).read("absent") is None
    assert profiles == {("",)}


@pytest.mark.parametrize("name", ["absent", "empty"])
def test_a_profile_that_cannot_sign_in_is_named(name, profiles, remote, monkeypatch):
    monkeypatch.setenv("AWS_PROFILE", name)
    said = learn(SMALL, remote, status=1).err
    assert name in said
    assert "AWS_PROFILE" in said
    assert not profiles


ENDPOINTS = """
[default]
region = eu-west-1
endpoint_url = http://127.0.0.1:1
[profile by-service]
region = eu-west-1
endpoint_url = http://127.0.0.1:1
services = own
[profile plain]
region = eu-west-1
[services own]
s3 =
  endpoint_url = http://127.0.0.1:2
"""
FOR_ALL = {"AWS_ENDPOINT_URL": "http://127.0.0.1:3"}
FOR_S3 = {"AWS_ENDPOINT_URL_S3": "http://127.0.0.1:4"}
IGNORE = {"AWS_IGNORE_CONFIGURED_ENDPOINT_URLS": "true"}


@pytest.fixture
def configure(tmp_path, monkeypatch):
    """Give the process keys in its environment, these variables, and this config file or none."""

    def configure(variables, config=None):
        if config is not None:
            (tmp_path / "config").write_text(config)
        files = {
            "AWS_CONFIG_FILE": str(tmp_path / "config"),
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }
        set_only(variables | KEYS | files | {"AWS_EC2_METADATA_DISABLED": "true"}, monkeypatch)

    return configure


@pytest.mark.parametrize(
    ("variables", "host"),
    [
        ({}, "127.0.0.1:1"),
        ({"AWS_PROFILE": "by-service"}, "127.0.0.1:2"),
        ({"AWS_PROFILE": "by-service"} | FOR_ALL, "127.0.0.1:3"),
        (FOR_ALL | FOR_S3, "127.0.0.1:4"),
        ({"AWS_ENDPOINT": "http://127.0.0.1:5"}, "127.0.0.1:5"),
        ({"AWS_PROFILE": "plain"}, "s3.eu-west-1.amazonaws.com"),
        (FOR_ALL | FOR_S3 | IGNORE, "s3.eu-west-1.amazonaws.com"),
    ],
)
def test_the_endpoint_is_looked_up_in_the_order_of_aws_s_tools(variables, host, configure, remote):
    """Signing makes no request."""
    configure(variables, ENDPOINTS)
    url = urlsplit(obstore.sign(open_blobs(remote)._store, "GET", "file", timedelta(minutes=1)))
    assert url.netloc == host
    assert "/eu-west-1/" in parse_qs(url.query)["X-Amz-Credential"][0]


@pytest.fixture(scope="module")
def private_server(tmp_path_factory):
    """The variables of a server whose certificate no system trusts, and that certificate."""
    folder = tmp_path_factory.mktemp("tls")
    certificate = str(folder / "certificate.pem")
    key = str(folder / "key.pem")
    command = [needs.program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes"]
    command += ["-subj", "/CN=test", "-keyout", key, "-out", certificate]
    command += ["-addext", "subjectAltName=IP:127.0.0.1"]
    command += ["-addext", "basicConstraints=critical,CA:FALSE"]
    subprocess.run(command, check=True, capture_output=True)
    with s3_server(tls=(certificate, key)) as variables:
        yield variables, certificate


@pytest.mark.slow
@pytest.mark.parametrize("named_by", ["variable", "profile", "both"])
def test_a_ca_bundle_is_trusted(named_by, private_server, configure, remote):
    variables, certificate = private_server
    with_bundle = variables | {"AWS_CA_BUNDLE": certificate}
    if named_by == "variable":
        configure(with_bundle)
    elif named_by == "profile":
        configure(variables, f"[default]\nca_bundle = {certificate}\n")
    else:
        configure(with_bundle, "[default]\nca_bundle = absent.pem\n")
    assert open_blobs(remote).create("file", b"ours")
    assert open_blobs(remote).read("file") == b"ours"


@pytest.mark.slow
def test_without_the_bundle_the_server_is_not_trusted(private_server, configure, remote):
    variables, _ = private_server
    configure(variables)
    with pytest.raises(MediumError) as raised:
        open_blobs(remote).read("file")
    assert "UnknownIssuer" in str(raised.value.__cause__)


@pytest.mark.parametrize(("text", "cause"), [(None, "No such file"), ("words", "not a PEM file")])
def test_a_bundle_that_cannot_be_read_is_named(text, cause, configure, remote, tmp_path):
    bundle = tmp_path / "bundle.pem"
    if text is not None:
        bundle.write_text(text)
    configure(FOR_ALL | {"AWS_CA_BUNDLE": str(bundle)})
    with pytest.raises(StoreError, match=f"bundle.pem: .*{cause}.*AWS_CA_BUNDLE"):
        open_blobs(remote)
