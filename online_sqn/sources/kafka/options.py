"""The user's choice of client, and its settings under one set of names: librdkafka's."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from online_sqn.errors import OptionError

PYTHON_NAMES = {
    "sasl.username": "sasl_plain_username",
    "sasl.password": "sasl_plain_password",
    "ssl.ca.location": "ssl_cafile",
    "ssl.certificate.location": "ssl_certfile",
    "ssl.key.location": "ssl_keyfile",
    "ssl.key.password": "ssl_password",
    "ssl.crl.location": "ssl_crlfile",
    "fetch.wait.max.ms": "fetch_max_wait_ms",
    "message.max.bytes": "max_request_size",
}
"""Where kafka-python's name is more than librdkafka's with underscores."""

_ALIASES = {python.replace("_", "."): name for name, python in PYTHON_NAMES.items()} | {
    "sasl.mechanisms": "sasl.mechanism",
    "compression.codec": "compression.type",
    "fetch.message.max.bytes": "max.partition.fetch.bytes",
    "queue.buffering.max.ms": "linger.ms",
    "metadata.broker.list": "bootstrap.servers",
    "request.required.acks": "acks",
}

# Each name has the values that agree with what is done anyway, and the reason to refuse others.
_FIXED = {
    "bootstrap.servers": ((), "Name the brokers in the kafka:// address."),
    "group.id": ((), "Use --group."),
    "auto.offset.reset": (
        ("earliest",),
        "The store says where to resume; see --start and --on-gap.",
    ),
    "enable.auto.commit": (("false",), "Offsets are committed once they are in the store."),
    "enable.auto.offset.store": (("false",), "Offsets are committed once they are in the store."),
    "enable.partition.eof": (("true",), "It is how the end of a partition is found."),
    "isolation.level": (("read_committed",), "Aborted rows must not be learned."),
    "allow.auto.create.topics": (("false",), "A mistyped topic must not be created."),
    "acks": (("all", "-1"), "A message counts as sent once every replica has it."),
    "enable.idempotence": (("true",), "A retry must not write a row twice."),
    "delivery.report.only.error": ((), "Every message's delivery is checked."),
    "transactional.id": ((), "Messages are not written in transactions."),
}

_CHOICES = {
    "security.protocol": ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"),
    "compression.type": ("none", "gzip", "snappy", "lz4", "zstd"),
    "partition.assignment.strategy": ("cooperative-sticky", "range", "roundrobin"),
    "ssl.endpoint.identification.algorithm": ("https", "none"),
}
_JAVA_CLASSES = ("sasl.jaas.config", "sasl.client.callback.handler.class")
_SECRET = re.compile(r"password|secret|passphrase|jaas|\.pem$|oauthbearer\.config|proxy")
_JAAS_FIELD = re.compile(r"""\b(username|password)\s*=\s*(["'])((?:\\.|(?!\2).)*)\2""")


@dataclass(frozen=True, slots=True)
class KafkaOptions:
    """`--kafka-client` and `--kafka-option`.

    >>> options = KafkaOptions(settings={"sasl_plain_password": "hunter2"})
    >>> list(options.settings), options
    (['sasl.password'], KafkaOptions(client='python'))
    """

    client: Literal["python", "confluent"] = "python"
    settings: Mapping[str, str] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if self.client not in ("python", "confluent"):
            raise OptionError(f'--kafka-client is "python" or "confluent", not "{self.client}".')
        settings: dict[str, str] = {}
        for key, value in self.settings.items():
            settings |= _translate(key, str(value))
        object.__setattr__(self, "settings", settings)

    @property
    def uses_iam(self) -> bool:
        is_sasl = self.settings.get("security.protocol", "").startswith("SASL")
        return is_sasl and self.settings.get("sasl.mechanism") == "AWS_MSK_IAM"

    def milliseconds(self, name: str, default: int) -> int:
        return int(self.settings.get(name, default))

    def redact(self, text: str) -> str:
        """Take secrets out of words that came from a client or a broker."""
        for name, value in self.settings.items():
            if value and _SECRET.search(name):
                text = text.replace(value, "[hidden]")
        return text


def _translate(key: str, value: str) -> dict[str, str]:
    name = key.strip().lower().replace("_", ".")
    name = _ALIASES.get(name, name)
    if name in _FIXED:
        agreeing, reason = _FIXED[name]
        if value.lower() not in agreeing:
            raise OptionError(f"--kafka-option {key} cannot be changed. {reason}")
        return {}
    if name in _JAVA_CLASSES and "software.amazon.msk.auth.iam." in value:
        if "=" in value:
            raise OptionError(
                f"--kafka-option {key} cannot choose AWS credentials. Set AWS_PROFILE instead."
            )
        return {}
    if name == "sasl.jaas.config":
        return _login(value)
    if name.startswith("ssl.truststore."):
        raise OptionError(
            f"--kafka-option {key} is for Java's key stores. "
            "Export the certificate as PEM, and pass ssl.ca.location=FILE."
        )
    if name == "ssl.check.hostname":
        name = "ssl.endpoint.identification.algorithm"
        value = "https" if boolean(key, value) else "none"
    if name.endswith((".ms", ".bytes")) and not re.fullmatch(r"-?[0-9]+", value):
        raise OptionError(f"--kafka-option {key} takes a whole number.")
    if name in _CHOICES:
        value = _choose(key, value or "none", _CHOICES[name])
    return {name: value.upper() if name == "sasl.mechanism" else value}


def _choose(key: str, value: str, choices: tuple[str, ...]) -> str:
    # Java names an assignment strategy by its class, such as ….CooperativeStickyAssignor.
    wanted = value.rpartition(".")[2].lower().removesuffix("assignor").replace("-", "")
    for choice in choices:
        if choice.lower().replace("-", "") == wanted:
            return choice
    raise OptionError(f"--kafka-option {key} takes one of: {', '.join(choices)}.")


def _login(jaas: str) -> dict[str, str]:
    fields = {
        f"sasl.{name}": re.sub(r"\\(.)", r"\1", value)
        for name, _, value in _JAAS_FIELD.findall(jaas)
    }
    if len(fields) != 2:
        raise OptionError(
            "--kafka-option sasl.jaas.config holds no quoted username and password. "
            "Pass sasl.username and sasl.password instead."
        )
    return fields


def boolean(key: str, value: str) -> bool:
    if value.lower() not in ("true", "false"):
        raise OptionError(f"--kafka-option {key} takes true or false.")
    return value.lower() == "true"
