import pytest

from online_sqn.errors import OptionError, SourceError
from online_sqn.sources.kafka import KafkaAddress, KafkaOptions, KafkaSink


def sink(broker, topic, client, partitions=None, **settings):
    address = KafkaAddress.parse(broker.url(topic))
    return KafkaSink(address, KafkaOptions(client, settings), partitions=partitions)


def test_keyless_messages_go_to_the_partitions_of_a_new_topic_in_turn(broker, client):
    topic = broker.name()
    with sink(broker, topic, client, 3, compression_type="zstd") as output:
        for number in range(7):
            output.send(b"%d" % number, headers=[("version", b"4")])
    messages = broker.read(topic)
    assert [int(message.value()) for message in messages] == [0, 3, 6, 1, 4, 2, 5]
    assert [message.partition() for message in messages] == [0, 0, 0, 1, 1, 2, 2]
    assert all(message.headers() == [("version", b"4")] for message in messages)


def test_a_topic_grows_but_never_shrinks(broker, client):
    topic = broker.create(2)
    for asked, partitions in [(None, 2), (4, 4), (3, 4)]:
        sink(broker, topic, client, asked).close()
        assert len(broker.topics()[topic].partitions) == partitions


def test_keys_land_where_the_java_client_puts_them(broker, client):
    topic, keys = broker.create(5), [b"key%d" % number for number in range(20)]
    java = broker.producer(partitioner="murmur2")
    with sink(broker, topic, client) as output:
        for key in keys:
            output.send(b"ours", key)
            broker.send(topic, [b"theirs"], producer=java, key=key, partition=-1)
    places = {(message.key(), message.partition()) for message in broker.read(topic)}
    assert len(places) == len(keys)


def test_a_message_that_is_too_large_names_the_remedy(broker, client):
    with (
        pytest.raises(SourceError, match="--rows-per-message"),
        sink(broker, broker.name(), client) as output,
    ):
        output.send(b"x" * 2**21)


def test_a_topic_that_takes_large_messages_gets_them(broker, client):
    topic = broker.create(config={"max.message.bytes": str(2**22)})
    with sink(broker, topic, client) as output:
        output.send(b"x" * 2**21)
    assert [len(message.value()) for message in broker.read(topic)] == [2**21]


def test_several_topics_are_refused():
    with pytest.raises(OptionError, match="several topics"):
        KafkaSink(KafkaAddress.parse("kafka://127.0.0.1:1/a,b"), KafkaOptions())
