"""Addresses and settings. None of these needs a broker."""

import sys

import pytest

from online_sqn.errors import MissingExtraError, OptionError
from online_sqn.sources.kafka import KafkaAddress, KafkaOptions
from online_sqn.sources.kafka.clients import choose_client

ADDRESS = KafkaAddress.parse("kafka://127.0.0.1:1/orders")


def test_an_address_lists_brokers_and_topics():
    address = KafkaAddress.parse("kafka://a.example:9093,[::1]:9094,b/orders,re_turns-2.x,orders")
    assert address.servers == ("a.example:9093", "[::1]:9094", "b:9092")
    assert address.topics == ("orders", "re_turns-2.x")
    assert KafkaAddress.parse(str(address)) == address


@pytest.mark.parametrize(
    "url",
    ["kafka://h:1", "kafka:///t", "h:1/t", "kafka://h:x/t", "kafka://h:70000/t", "kafka://h/a b"],
)
def test_a_malformed_address_is_refused(url):
    with pytest.raises(OptionError):
        KafkaAddress.parse(url)


def test_a_password_in_an_address_is_refused_without_being_shown():
    with pytest.raises(OptionError, match="--kafka-option") as caught:
        KafkaAddress.parse("kafka://me:hunter2@h:1/t")
    assert "hunter2" not in str(caught.value)


def test_the_three_families_of_names_mean_the_same():
    java = {
        "sasl.jaas.config": 'x.PlainLoginModule required username=\'me\' password="a\\"b";',
        "fetch.max.wait.ms": "50",
        "ssl.endpoint.identification.algorithm": "",
        "partition.assignment.strategy": "org.apache.kafka.clients.consumer.RoundRobinAssignor",
    }
    librdkafka = {
        "sasl.username": "me",
        "sasl.password": 'a"b',
        "fetch.wait.max.ms": "50",
        "ssl.endpoint.identification.algorithm": "none",
        "partition.assignment.strategy": "roundrobin",
    }
    python = {
        "sasl_plain_username": "me",
        "sasl_plain_password": 'a"b',
        "fetch_max_wait_ms": "50",
        "ssl_check_hostname": "False",
        "partition_assignment_strategy": "roundrobin",
    }
    for settings in (java, librdkafka, python):
        assert KafkaOptions(settings=settings).settings == librdkafka


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("enable.auto.commit", "true"),
        ("isolation_level", "read_uncommitted"),
        ("auto.offset.reset", "latest"),
        ("group_id", "mine"),
        ("request.required.acks", "1"),
        ("session.timeout.ms", "soon"),
        ("security.protocol", "TLS"),
        ("ssl.truststore.location", "trust.jks"),
        ("sasl.jaas.config", "password=hunter2"),
        ("value.deserializer", "hunter2"),
        ("check.crcs", "perhaps"),
        ("ssl.ca.location", "no-such.pem"),
    ],
)
def test_a_setting_that_cannot_hold_is_refused_by_name(key, value):
    with pytest.raises(OptionError, match=key) as caught:
        choose_client(ADDRESS, KafkaOptions(settings={key: value}))
    assert "hunter2" not in str(caught.value)


def test_settings_that_agree_with_the_guarantee_are_accepted():
    assert not KafkaOptions(settings={"acks": "all", "enable_auto_commit": "False"}).settings


def test_secrets_are_kept_out_of_reprs_and_quoted_errors():
    options = KafkaOptions(settings={"sasl.password": "hunter2", "ssl_password": "swordfish"})
    assert "hunter2" not in repr(options)
    assert options.redact("bad: hunter2, swordfish") == "bad: [hidden], [hidden]"


def test_a_missing_confluent_client_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "confluent_kafka", None)
    with pytest.raises(MissingExtraError, match=r"\[confluent\]"):
        choose_client(ADDRESS, KafkaOptions("confluent"))
