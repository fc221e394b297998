"""Brokers that are absent, go away, or want a login."""

import logging
import socket
import threading

import httpx
import pytest
from confluent_kafka import admin

from online_sqn.errors import OptionError, SourceError
from online_sqn.sources.kafka import clients
from tests.support.broker import CLIENTS, eventually, free_port
from tests.support.faults import running, stored_rows, wait_while_running
from tests.support.ledger import rows


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(clients, "START_SECONDS", 0.5)


@pytest.fixture
def topic(broker):
    name = broker.create()
    broker.send(name, rows(0, 10))
    return name


def test_an_absent_topic_is_named_and_not_created(broker, reading, capfd):
    with pytest.raises(SourceError, match='no topic "misspelt"'):
        reading("misspelt")
    assert "misspelt" not in broker.topics()
    assert capfd.readouterr().err == ""


def test_an_unreachable_broker_gives_one_message(reading, impatient, capfd, caplog):
    server, threads = f"127.0.0.1:{free_port()}", set(threading.enumerate())
    with pytest.raises(SourceError, match=f"Cannot reach Kafka at {server} .*(?i:refused)"):
        reading(f"kafka://{server}/orders")
    assert capfd.readouterr().err == ""
    assert not [r for r in caplog.records if r.name.startswith("online_sqn")]
    assert not [t for t in set(threading.enumerate()) - threads if "kafka" in t.name]


def test_a_server_that_never_answers_does_not_hang_the_start(reading, impatient):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"kafka://127.0.0.1:{silent.getsockname()[1]}/orders"
        with pytest.raises(SourceError, match="Cannot reach"):
            reading(url, settings={"security.protocol": "SSL"})


def test_an_unknown_setting_is_refused_by_name(reading, topic):
    with pytest.raises(OptionError, match=r"sesion\.timeout\.ms"):
        reading(topic, settings={"sesion.timeout.ms": "1000"})


@pytest.fixture
def await_readiness(broker, tmp_path):
    """Waits until the readiness route of a real `learn` gives a status."""
    topic, port = broker.create(), free_port()
    broker.send(topic, [{"x": number, "y": number / 3} for number in range(1100)])
    flags = ["--target=y", "--hidden=0", "--snapshot-every=0.1", f"--metrics-port={port}"]

    def status():
        url = f"http://127.0.0.1:{port}/v2/health/ready"
        return httpx.get(url, trust_env=False, timeout=30).status_code

    with running("learn", broker.url(topic), "--store", tmp_path, *flags) as process:
        wait_while_running(process, lambda: stored_rows(tmp_path))
        yield lambda expected: wait_while_running(process, lambda: status() == expected)


@pytest.mark.parametrize("client", ["python"])
def test_reading_goes_on_after_an_outage(broker, reading, topic, await_readiness):
    await_readiness(200)
    workers = [reading(topic, client=name, group=f"{topic}-{name}") for name in CLIENTS]
    first, second = workers
    first.until(lambda: first.ids() and second.ids(), second)
    assert broker.stop() == 0
    try:
        assert not broker.is_listening()
        first.until(lambda: not (first.source.connected or second.source.connected), second)
        for worker in workers:
            worker.checkpoint()
            worker.poll()
        await_readiness(503)
    finally:
        broker.start()
    broker.send(topic, rows(10, 20))
    first.until(lambda: first.ids() == second.ids() == list(range(20)), second)
    await_readiness(200)
    for worker in workers:
        worker.until(lambda worker=worker: worker.source.connected)
        assert worker.calls == [("claim", [f"{topic}/0"])]


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-512"])
def test_sasl_over_tls(broker, reading, topic, security, login, mechanism, caplog):
    caplog.set_level(logging.DEBUG)
    scram = admin.ScramCredentialInfo(admin.ScramMechanism.SCRAM_SHA_512, 4096)
    user = admin.UserScramCredentialUpsertion(security.username, scram, security.password.encode())
    if mechanism != "PLAIN":
        broker.admin.alter_user_scram_credentials([user])[security.username].result()
        eventually(lambda: broker.admin.describe_user_scram_credentials().result())
    url = f"kafka://127.0.0.1:{security.sasl_port}/{topic}"
    settings = login | {"sasl.mechanism": mechanism}
    assert reading(url, group=topic, until_end=True, settings=settings).to_end() == list(range(10))
    assert security.password not in caplog.text


def test_tls_with_a_client_certificate_under_kafka_python_names(reading, topic, security):
    settings = {
        "security_protocol": "SSL",
        "ssl_cafile": security.certificate,
        "ssl_certfile": security.certificate,
        "ssl_keyfile": security.key,
        "ssl_check_hostname": "true",
    }
    url = f"kafka://127.0.0.1:{security.tls_port}/{topic}"
    assert reading(url, until_end=True, settings=settings).to_end() == list(range(10))


def test_a_wrong_password_is_reported_and_not_shown(reading, topic, security, login, capfd):
    url = f"kafka://127.0.0.1:{security.sasl_port}/{topic}"
    with pytest.raises(SourceError, match="Cannot log in") as caught:
        reading(url, settings=login | {"sasl.password": "wrong-staple"})
    assert "wrong-staple" not in str(caught.value)
    assert capfd.readouterr().err == ""


def test_a_certificate_that_is_not_trusted_is_refused(reading, topic, security, login):
    del login["ssl.ca.location"]
    with pytest.raises(SourceError, match=r"Cannot log in.*certificate"):
        reading(f"kafka://127.0.0.1:{security.sasl_port}/{topic}", settings=login)


def test_a_topic_that_may_not_be_read_is_reported(broker, reading, topic, security, login):
    only_describe = admin.AclBinding(
        "topic", topic, "literal", f"User:{security.username}", "*", "describe", "allow"
    )
    broker.admin.create_acls([only_describe])[only_describe].result()
    query = admin.AclBindingFilter("topic", topic, "literal", None, None, "any", "any")
    eventually(lambda: broker.admin.describe_acls(query).result())
    worker = reading(f"kafka://127.0.0.1:{security.sasl_port}/{topic}", settings=login)
    with pytest.raises(SourceError, match=r"(?i)topic.?authorization"):
        worker.until(worker.ids)
