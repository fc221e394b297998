"""MSK's IAM sign-in, against a loopback gateway with dummy keys. None of this has run on AWS."""

import base64
import os
import sys

import pytest

from online_sqn.errors import MissingExtraError, OptionError, SourceError
from online_sqn.sources.kafka import KafkaAddress, KafkaOptions, KafkaSink
from online_sqn.sources.kafka.clients import choose_client
from online_sqn.sources.kafka.clients.msk import MskSigner
from tests.support.msk import IamGateway

IAM = {
    "security.protocol": "SASL_PLAINTEXT",
    "sasl.mechanism": "AWS_MSK_IAM",
    "sasl.jaas.config": "software.amazon.msk.auth.iam.IAMLoginModule required;",
    "sasl.client.callback.handler.class": "software.amazon.msk.auth.iam.IAMClientCallbackHandler",
}
NOWHERE = KafkaAddress.parse("kafka://127.0.0.1:1/orders")


@pytest.fixture(autouse=True)
def profiles(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    keys = "region=eu-west-1\naws_access_key_id=dummy\naws_secret_access_key"
    (tmp_path / "config").write_text(
        f"[profile learner]\n{keys}=dummy-secret\n[profile other]\n{keys}=dummy-wrong\n"
    )
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "absent"))
    monkeypatch.setenv("BOTO_CONFIG", str(tmp_path / "absent"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
    monkeypatch.setenv("AWS_PROFILE", "learner")


def test_a_profile_signs_in_to_write_and_to_read(broker, reading, client, monkeypatch):
    with IamGateway(broker, "eu-west-1", "dummy", "dummy-secret") as gateway:
        url = f"kafka://127.0.0.1:{gateway.port}/{(topic := broker.name())}"
        with KafkaSink(KafkaAddress.parse(url), KafkaOptions(client, IAM)) as sink:
            sink.send(b'[{"id": 0}, {"id": 1}]')
        worker = reading(url, group=topic, until_end=True, settings=IAM)
        assert worker.to_end() == [0, 1]
        worker.source.close()
        monkeypatch.setenv("AWS_PROFILE", "other")
        with pytest.raises(SourceError, match=r"Cannot log in.*Access denied"):
            reading(url, settings=IAM)


@pytest.mark.parametrize(
    ("host", "region"),
    [
        ("b-1.demo.abc123.c2.kafka.ap-south-1.amazonaws.com", "ap-south-1"),
        ("boot-abc123.c1.kafka-serverless.us-east-2.amazonaws.com", "us-east-2"),
        ("127.0.0.1", "eu-west-1"),
    ],
)
def test_the_region_is_the_broker_s_or_else_the_profile_s(host, region):
    """Signing makes no request."""
    token, _ = MskSigner(KafkaAddress.parse(f"kafka://{host}:9098/orders")).token()
    assert f"%2F{region}%2Fkafka-cluster" in base64.urlsafe_b64decode(token + "==").decode()


def test_what_is_missing_is_named(client, monkeypatch):
    options = KafkaOptions(client, IAM)
    monkeypatch.setenv("AWS_PROFILE", "misspelt")
    with pytest.raises(SourceError, match="misspelt"):
        choose_client(NOWHERE, options)
    monkeypatch.delenv("AWS_PROFILE")
    with pytest.raises(OptionError, match="AWS_REGION"):
        choose_client(NOWHERE, options)
    monkeypatch.setenv("AWS_REGION", "eu-west-1")
    with pytest.raises(SourceError, match=r"no AWS credentials.*AWS_PROFILE"):
        choose_client(NOWHERE, options)
    monkeypatch.delitem(sys.modules, MskSigner.__module__)
    for name in ("aws_msk_iam_sasl_signer", "botocore"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(MissingExtraError, match=r"\[msk\]"):
        choose_client(NOWHERE, options)


def test_a_role_in_java_s_settings_is_refused_and_not_ignored():
    role = (
        'software.amazon.msk.auth.iam.IAMLoginModule required awsRoleArn="arn:aws:iam::1:role/x";'
    )
    with pytest.raises(OptionError, match="AWS_PROFILE"):
        KafkaOptions(settings={"sasl.jaas.config": role})
