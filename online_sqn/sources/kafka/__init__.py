"""Reading from Kafka and writing to it. docs/kafka.md says what is guaranteed."""

from online_sqn.sources.kafka.address import KafkaAddress
from online_sqn.sources.kafka.options import KafkaOptions
from online_sqn.sources.kafka.sink import KafkaSink
from online_sqn.sources.kafka.source import KafkaSource

__all__ = ["KafkaAddress", "KafkaOptions", "KafkaSink", "KafkaSource"]
