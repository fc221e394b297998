"""Making confluent-kafka objects: their settings and their errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException

from online_sqn.errors import OnlineSQNError, OptionError, SourceError
from online_sqn.sources.kafka.address import KafkaAddress
from online_sqn.sources.kafka.clients import base
from online_sqn.sources.kafka.options import KafkaOptions

T = TypeVar("T")

_FINAL_CODES = {
    KafkaError._FATAL,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.FENCED_INSTANCE_ID,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.GROUP_MAX_SIZE_REACHED,
    KafkaError.INCONSISTENT_GROUP_PROTOCOL,
    KafkaError.INVALID_GROUP_ID,
    KafkaError.INVALID_REPLICATION_FACTOR,
    KafkaError.INVALID_SESSION_TIMEOUT,
    KafkaError.POLICY_VIOLATION,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.TOPIC_EXCEPTION,
}

CONSUMER = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
}


class ConfluentConnector:
    def __init__(self, address: KafkaAddress, options: KafkaOptions) -> None:
        self._address = address
        self._options = options
        self._login: dict[str, Any] = {}
        if options.uses_iam:
            from online_sqn.sources.kafka.clients.msk import MskSigner

            signer = MskSigner(address)
            self._login = {"sasl.mechanism": "OAUTHBEARER", "oauth_cb": lambda _: signer.token()}

    def open(
        self,
        kind: Callable[[dict[str, Any]], T],
        defaults: Mapping[str, Any],
        fixed: Mapping[str, Any],
    ) -> T:
        """Make a consumer, producer or admin client. The user's settings beat `defaults` only."""
        config = {
            "bootstrap.servers": self._address.brokers,
            "client.id": "online-sqn",
            "log_level": None if "debug" in self._options.settings else 0,
            "reconnect.backoff.max.ms": base.RECONNECT_MAX_MS,
            **defaults,
            **self._options.settings,
            **self._login,
            **fixed,
            "allow.auto.create.topics": False,
        }
        try:
            return kind({name: value for name, value in config.items() if value is not None})
        except (KafkaException, TypeError, ValueError) as error:
            cause = error.args[0].str() if isinstance(error, KafkaException) else str(error)
            raise OptionError(
                f"confluent-kafka refuses a --kafka-option: {self._options.redact(cause)}"
            ) from None

    @contextmanager
    def translating(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            raise self.translate(error.args[0]) from None

    def translate(self, error: KafkaError) -> OnlineSQNError:
        code, reason = error.code(), self._options.redact(error.str())
        if code in (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION):
            return base.OutOfRangeError(reason)
        if code in (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE):
            return base.TooLargeError(reason)
        if code == KafkaError._AUTHENTICATION or "certificate" in reason:
            return base.LoginError.of(self._address.brokers, reason)
        if code in _FINAL_CODES or error.fatal():
            return SourceError(f"{self._address}: {reason}")
        return base.UnavailableError(reason)
