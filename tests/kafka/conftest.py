import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support import needs
from tests.support.broker import CLIENTS, Broker, free_port
from tests.support.cluster import Cluster
from tests.support.ledger import Reading

GROUPS = {
    "test_cluster": "kafka-cluster",
    "test_examples": "kafka-examples",
    "test_faults": "kafka-faults",
    "test_history": "kafka-examples",
    "test_learn": "kafka-commands",
    "test_predict": "kafka-commands",
}
"""Long modules, which run beside the rest. Each further group may cost a broker's start."""


@dataclass(frozen=True)
class Security:
    """A TLS listener that wants a client certificate, and a SASL listener over TLS."""

    certificate: Path
    key: Path
    tls_port: int
    sasl_port: int
    username: str = "learner"
    password: str = "correct-horse-battery"


def pytest_itemcollected(item):
    """With `--dist loadgroup`, one worker runs a group, on a broker of its own."""
    if {"broker", "cluster"}.isdisjoint(item.fixturenames):
        return
    group = GROUPS.get(item.path.stem, "kafka")
    item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="session")
def security(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    made = Security(folder / "certificate.pem", folder / "key.pem", free_port(), free_port())
    command = [needs.program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes"]
    command += ["-subj", "/CN=tests", "-addext", "subjectAltName=IP:127.0.0.1"]
    command += ["-keyout", made.key, "-out", made.certificate]
    subprocess.run(command, check=True, capture_output=True)
    return made


# Not for the session: an idle broker takes CPU time from the worker's later tests.
@pytest.fixture(scope="package")
def broker(tmp_path_factory, security):
    folder = tmp_path_factory.mktemp("kafka")
    keystore = folder / "keystore.pem"
    keystore.write_text(security.key.read_text() + security.certificate.read_text())
    modules = "org.apache.kafka.common.security"
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": keystore,
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": security.certificate,
        "listener.name.ssl.ssl.client.auth": "required",
        "listener.name.sasl_ssl.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": f"{modules}.plain.PlainLoginModule "
        f'required user_{security.username}="{security.password}";',
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": f"{modules}.scram."
        "ScramLoginModule required;",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "allow.everyone.if.no.acl.found": "true",
        "super.users": "User:ANONYMOUS",
        "log.cleaner.backoff.ms": 200,
        # So that a node that was killed can register again at once.
        "broker.session.timeout.ms": 4000,
        "broker.heartbeat.interval.ms": 500,
    }
    node = Broker(
        folder,
        f"--listener=SSL={security.tls_port}",
        f"--listener=SASL_SSL={security.sasl_port}",
        *(f"--set={key}={value}" for key, value in settings.items()),
    )
    try:
        node.start()
        yield node
    finally:
        node.kill()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    nodes = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        nodes.start()
        yield nodes
    finally:
        nodes.close()


@pytest.fixture
def login(security):
    return {
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "PLAIN",
        "sasl.username": security.username,
        "sasl.password": security.password,
        "ssl.ca.location": str(security.certificate),
    }


@pytest.fixture(params=CLIENTS)
def client(request):
    return request.param


@pytest.fixture
def reading(broker, client):
    """Opens sources on a topic's name or a whole address, and closes them afterwards."""
    opened = []

    def open_source(topic, *, client=client, **options):
        opened.append(Reading(topic if "://" in topic else broker.url(topic), client, **options))
        return opened[-1]

    yield open_source
    for each in opened:
        each.source.close()
