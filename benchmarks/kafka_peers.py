"""The best loops that a user could write from Kafka to a saved River model. Each is a process.

    python -m benchmarks.kafka_peers LOOP SERVER TOPIC PARTITIONS ROWS FILE

They score each batch before learning it, as `learn` does. They are spared a consumer group, a
scaler (the features are standard), and the garbage collector.
"""

from __future__ import annotations

import gc
import pickle
import sys
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from confluent_kafka import Consumer, Message, TopicPartition
from river import linear_model, optim

FEATURES = [f"x{number}" for number in range(20)]
ARROW_MESSAGES, JSON_MESSAGES = 8, 8192


def values(server: str, topic: str, partitions: int, count: int) -> Iterator[list[bytes]]:
    """With librdkafka's default back-off, a full queue would idle the fetcher for a second."""
    consumer = Consumer(
        {
            "bootstrap.servers": server,
            "group.id": "peer",
            "enable.auto.commit": False,
            "fetch.queue.backoff.ms": 10,
            "max.partition.fetch.bytes": 4 * 2**20,
        }
    )
    consumer.assign([TopicPartition(topic, number, 0) for number in range(partitions)])
    while True:
        if messages := consumer.consume(count, 0.05):
            yield list(map(Message.value, messages))


def arrow_frames(*where):
    import pyarrow as pa

    for batch in values(*where, ARROW_MESSAGES):
        yield pa.concat_tables(
            [pa.ipc.open_stream(value).read_all() for value in batch]
        ).to_pandas()


def json_frames(*where):
    import msgspec
    import numpy as np
    import pandas as pd

    names = [*FEATURES, "y"]
    row = msgspec.defstruct("Row", [(name, float) for name in names], gc=False)
    decoder = msgspec.json.Decoder(row)
    for batch in values(*where, JSON_MESSAGES):
        cells = chain.from_iterable(
            map(msgspec.structs.astuple, decoder.decode_lines(b"\n".join(batch)))
        )
        table = np.fromiter(cells, float, len(batch) * len(names)).reshape(-1, len(names))
        yield pd.DataFrame(table, columns=names, copy=False)


def learn_frames(frames, rows: int):
    model, learned, error = linear_model.LinearRegression(optim.SGD(0.2)), 0, 0.0
    while learned < rows:
        X = next(frames)
        y = X.pop("y")
        error = (model.predict_many(X) - y).abs().mean()
        model.learn_many(X, y)
        learned += len(y)
    return model, learned, error


def learn_rows(batches, rows: int):
    import json

    from river import metrics

    model, learned, error = linear_model.LinearRegression(), 0, metrics.MAE()
    while learned < rows:
        for value in next(batches)[: rows - learned]:
            x = json.loads(value)
            y = x.pop("y")
            error.update(y, model.predict_one(x))
            model.learn_one(x, y)
            learned += 1
    return model, learned, error.get()


def main(loop: str, server: str, topic: str, partitions: str, rows: str, file: str) -> None:
    gc.disable()
    where = server, topic, int(partitions)
    if loop == "rows":
        model, learned, error = learn_rows(values(*where, JSON_MESSAGES), int(rows))
    else:
        frames = arrow_frames(*where) if loop == "arrow" else json_frames(*where)
        model, learned, error = learn_frames(frames, int(rows))
    Path(file).write_bytes(pickle.dumps(model))
    assert learned == int(rows)
    assert error < 1, error


if __name__ == "__main__":
    main(*sys.argv[1:])
