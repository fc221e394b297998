"""Making kafka-python objects: their settings, their log and their errors."""

from __future__ import annotations

import logging
import threading
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

from kafka import KafkaConsumer, KafkaProducer, errors
from kafka.net.compat import KafkaNetClient
from kafka.net.sasl.oauth import AbstractTokenProvider

from online_sqn.errors import OnlineSQNError, OptionError, SourceError
from online_sqn.sources.kafka.address import KafkaAddress
from online_sqn.sources.kafka.clients import base
from online_sqn.sources.kafka.options import PYTHON_NAMES, KafkaOptions, boolean

log = logging.getLogger(__name__)

_TEXTS = {
    "client_id",
    "client_rack",
    "client_dns_lookup",
    "compression_type",
    "group_instance_id",
    "proxy_url",
    "security_protocol",
    "sasl_mechanism",
    "sasl_kerberos_name",
    "sasl_kerberos_service_name",
    "sasl_kerberos_domain_name",
    *(name for name in PYTHON_NAMES.values() if name.startswith(("ssl_", "sasl_"))),
}
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "GSSAPI", "AWS_MSK_IAM")
_LOGIN_ERRORS = (
    errors.SaslAuthenticationFailedError,
    errors.UnsupportedSaslMechanismError,
    errors.IllegalSaslStateError,
)
_FINAL_ERRORS = (
    errors.AuthorizationError,
    errors.FencedInstanceIdError,
    errors.GroupMaxSizeReachedError,
    errors.IncompatibleBrokerVersion,
    errors.InconsistentGroupProtocolError,
    errors.InvalidGroupIdError,
    errors.InvalidPartitionsError,
    errors.InvalidReplicationFactorError,
    errors.InvalidSessionTimeoutError,
    errors.InvalidTopicError,
    errors.PolicyViolationError,
    errors.UnsupportedCodecError,
)


class _ClientLog(logging.Handler):
    """Takes kafka-python's log, which is the only place where it says why it cannot connect."""

    failure: BaseException | None = None

    def emit(self, record: logging.LogRecord) -> None:
        # The last try before the deadline often just times out, which says less.
        if str(record.msg).startswith("Bootstrap connection") and self.failure is None:
            causes = (arg for arg in record.args or () if isinstance(arg, BaseException))
            self.failure = next(causes, None)


_CLIENT_LOG = _ClientLog()


@cache
def _patches() -> ModuleType | None:
    try:
        return import_module("online_sqn.sources.kafka.clients.python_patches")
    except ImportError as error:
        log.warning(
            "This release of kafka-python is read without the speed-ups (%s). "
            "For full speed, install kafka-python 3.0.13 or pass --kafka-client confluent.",
            error,
        )
        return None


class PythonConnector:
    def __init__(self, address: KafkaAddress, options: KafkaOptions) -> None:
        self._address = address
        self._options = options
        self._settings = dict(
            _setting(name, value)
            for name, value in options.settings.items()
            if name != "partition.assignment.strategy"
        )
        _check_login(self._settings)
        if options.uses_iam:
            self._settings |= _iam_settings(address)
        # Below this level its log holds whole requests, passwords included.
        client_log = logging.getLogger("kafka")
        client_log.setLevel(logging.WARNING)
        client_log.addHandler(_CLIENT_LOG)
        client_log.propagate = False

    def open(self, kind: Any, timeout: float, defaults: Mapping[str, Any], **fixed: Any) -> Any:
        """Make a consumer, producer or admin client. The user's settings beat `defaults` only."""
        networks: list[Any] = []
        patches = _patches() if kind is KafkaConsumer else None

        def network(**config: Any) -> Any:
            networks.append(KafkaNetClient(**config))
            if patches:
                patches.patch_network(networks[0])
            # kafka-python 3.0 accepts this setting and then does not pass it on.
            networks[0].cluster.config["allow_auto_create_topics"] = False
            return networks[0]

        def abandon() -> None:
            with suppress(Exception):
                networks[0].close()

        config = {
            "bootstrap_servers": list(self._address.servers),
            "client_id": "online-sqn",
            "metrics_enabled": False,
            "reconnect_backoff_max_ms": base.RECONNECT_MAX_MS,
            **defaults,
            **self._settings,
            **fixed,
            "bootstrap_timeout_ms": int(1000 * timeout),
            "kafka_client": network,
        }
        # A TLS handshake has no time limit of its own.
        watchdog = threading.Timer(timeout + 1, abandon)
        watchdog.daemon = True
        watchdog.start()
        _CLIENT_LOG.failure = None
        try:
            opened = kind(**{k: v for k, v in config.items() if k in kind.DEFAULT_CONFIG})
        except Exception as error:
            abandon()  # A constructor that fails leaves its I/O thread running.
            raise self.translate(_CLIENT_LOG.failure or error) from None
        finally:
            watchdog.cancel()
        if patches:
            patches.patch_consumer(opened)
        return opened

    @contextmanager
    def translating(self) -> Iterator[None]:
        try:
            yield
        except OnlineSQNError:
            raise
        except Exception as error:
            raise self.translate(error) from None

    def translate(self, error: BaseException) -> OnlineSQNError:
        reason = self._options.redact(str(error) or type(error).__name__)
        if isinstance(error, errors.OffsetOutOfRangeError | errors.LogTruncationError):
            return base.OutOfRangeError(reason)
        if isinstance(error, errors.MessageSizeTooLargeError | errors.RecordListTooLargeError):
            return base.TooLargeError(reason)
        if isinstance(error, _LOGIN_ERRORS) or "CERTIFICATE" in reason or _hung_up_on_login(error):
            return base.LoginError.of(self._address.brokers, reason)
        if isinstance(error, errors.KafkaConfigurationError):
            return OptionError(f"kafka-python refuses a --kafka-option: {reason}")
        if isinstance(error, _FINAL_ERRORS):
            return SourceError(f"{self._address}: {reason}")
        if isinstance(error, errors.NodeNotReadyError):
            return base.UnavailableError("no broker answers")
        return base.UnavailableError(reason)


def _iam_settings(address: KafkaAddress) -> dict[str, Any]:
    if find_spec("botocore") and not find_spec("aws_msk_iam_sasl_signer"):
        return {}  # kafka-python has a mechanism of its own, which needs only botocore.
    from online_sqn.sources.kafka.clients.msk import MskSigner

    signer = MskSigner(address)

    class Tokens(AbstractTokenProvider):  # type: ignore[misc]
        def token(self) -> str:
            return signer.token()[0]

    return {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": Tokens()}


def _hung_up_on_login(error: BaseException) -> bool:
    """A broker refuses a login and disconnects, and kafka-python often sees only the latter."""
    steps = {frame.f_code.co_name for frame, _ in traceback.walk_tb(error.__traceback__)}
    return "_sasl_authenticate" in steps and "disconnected" in str(error)


def _setting(name: str, value: str) -> tuple[str, Any]:
    if name == "ssl.endpoint.identification.algorithm":
        return "ssl_check_hostname", value == "https"
    if name.endswith(".location") and name in PYTHON_NAMES and not Path(value).is_file():
        raise OptionError(f"--kafka-option {name} does not name a file.")
    key = PYTHON_NAMES.get(name, name.replace(".", "_"))
    default = (KafkaConsumer.DEFAULT_CONFIG | KafkaProducer.DEFAULT_CONFIG).get(key)
    if key in _TEXTS:
        return key, None if (key, value) == ("compression_type", "none") else value
    if isinstance(default, bool):
        return key, boolean(name, value)
    if isinstance(default, int) or key == "retries":
        if not value.isdecimal():
            raise OptionError(f"--kafka-option {name} takes a whole number.")
        return key, int(value)
    raise OptionError(
        f"--kafka-option {name} is not a setting of kafka-python. "
        "Check its spelling, or pass --kafka-client confluent if it is one of librdkafka's."
    )


def _check_login(settings: Mapping[str, Any]) -> None:
    if not settings.get("security_protocol", "").startswith("SASL"):
        return
    mechanism = settings.get("sasl_mechanism")
    if mechanism not in _MECHANISMS:
        raise OptionError(
            f"SASL needs --kafka-option sasl.mechanism, one of: {', '.join(_MECHANISMS)}. "
            "OAUTHBEARER needs --kafka-client confluent."
        )
    if mechanism.startswith(("PLAIN", "SCRAM")) and not (
        {"sasl_plain_username", "sasl_plain_password"} <= settings.keys()
    ):
        raise OptionError(f"{mechanism} needs --kafka-option sasl.username and sasl.password.")
