"""The names of brokers, topics and partitions."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from online_sqn.errors import OptionError

_SERVER = re.compile(r"(?P<host>[\w.-]+|\[[0-9A-Fa-f:.]+\])(?::(?P<port>[0-9]{1,5}))?")
_TOPIC = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}")
_DEFAULT_PORT = 9092


class Partition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}/{self.number}"


def in_words(partitions: Sequence[Partition]) -> str:
    return f"{len(partitions)} partitions" if partitions[8:] else ", ".join(map(str, partitions))


@dataclass(frozen=True, slots=True)
class KafkaAddress:
    servers: tuple[str, ...]
    topics: tuple[str, ...]

    @classmethod
    def parse(cls, url: str) -> KafkaAddress:
        """
        >>> KafkaAddress.parse("kafka://one:9093,two/orders")
        KafkaAddress(servers=('one:9093', 'two:9092'), topics=('orders',))
        """
        if "@" in url or "?" in url:
            # Not quoted back, since it may hold a password.
            raise OptionError(
                "A Kafka address takes no login or settings. Pass them with --kafka-option."
            )
        servers, _, topics = url.removeprefix("kafka://").partition("/")
        if not (url.startswith("kafka://") and servers and topics):
            raise OptionError(f'"{url}" is not of the form kafka://HOST:PORT/TOPIC.')
        return cls(
            tuple(map(_server, servers.split(","))),
            tuple(dict.fromkeys(map(_topic, topics.removesuffix("/").split(",")))),
        )

    @property
    def brokers(self) -> str:
        return ",".join(self.servers)

    def __str__(self) -> str:
        return f"kafka://{self.brokers}/{','.join(self.topics)}"


def _server(text: str) -> str:
    match = _SERVER.fullmatch(text)
    if not match or not 0 < (port := int(match["port"] or _DEFAULT_PORT)) < 2**16:
        raise OptionError(f'"{text}" is not a broker\'s HOST:PORT, such as localhost:9092.')
    return f"{match['host']}:{port}"


def _topic(text: str) -> str:
    if not _TOPIC.fullmatch(text):
        raise OptionError(
            f'"{text}" is not a topic name, which has 1 to 249 letters, digits, ".", "_" or "-".'
        )
    return text
