"""kafka-python and confluent-kafka behind one interface. Each is imported only when chosen."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import closing
from importlib.util import find_spec
from typing import TypeVar

from online_sqn.errors import MissingExtraError, SourceError
from online_sqn.sources.kafka.address import KafkaAddress
from online_sqn.sources.kafka.clients.base import Admin, Client, NoLeaderError, UnavailableError
from online_sqn.sources.kafka.options import KafkaOptions

T = TypeVar("T")

START_SECONDS = 10.0
"""How long to keep trying at the start. The last try may run a few seconds over."""


def choose_client(address: KafkaAddress, options: KafkaOptions) -> Client:
    if options.client == "python":
        from online_sqn.sources.kafka.clients.python import PythonClient

        return PythonClient(address, options)
    if find_spec("confluent_kafka") is None:
        raise MissingExtraError.of("--kafka-client confluent", "confluent")
    from online_sqn.sources.kafka.clients.confluent import ConfluentClient

    return ConfluentClient(address, options)


def ask_patiently(client: Client, address: KafkaAddress, question: Callable[[Admin], T]) -> T:
    """Ask the brokers something without which a command cannot start."""
    deadline, timeout = time.monotonic() + START_SECONDS, 1.0
    while True:
        try:
            with closing(client.admin(timeout)) as admin:
                return question(admin)
        except UnavailableError as error:
            if (left := deadline - time.monotonic()) <= 0:
                if isinstance(error, NoLeaderError):
                    raise SourceError(
                        f"Kafka at {address.brokers} answers, but {error}. "
                        "Start a broker that has a replica of it."
                    ) from None
                raise SourceError(
                    f"Cannot reach Kafka at {address.brokers} ({error}). Check the address, and "
                    "that --kafka-option security.protocol=… is what that port expects."
                ) from None
        # Short tries come first, since a client tells of a refused login only as it gives up.
        timeout = max(1.0, min(2 * timeout, left))
        time.sleep(0.2)
