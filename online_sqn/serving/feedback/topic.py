"""`serve --log`: rows and labels go to a topic, for `learn` workers elsewhere."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from online_sqn.errors import OptionError
from online_sqn.formats.messages.decoder import MessageDecoder
from online_sqn.monitoring.server import ServerMetrics
from online_sqn.pipeline.join.shard.records import RecordReader
from online_sqn.serving.feedback.options import Feedback, RowRules
from online_sqn.sources.base import Chunk
from online_sqn.sources.local_log.log import Entry, Outcome, Receipt
from online_sqn.sources.opening import SourceOptions, is_topic
from online_sqn.store.cursor import Cursor

if TYPE_CHECKING:
    from online_sqn.pipeline.options import Job

log = logging.getLogger(__name__)

# With its key, this fits the 1 MiB that a topic takes by default.
_ROW_BYTES = 1_000_000


@contextmanager
def logging_to_topic(address: str, job: Job, metrics: ServerMetrics) -> Iterator[Feedback]:
    """`job` says how to reach Kafka, and what the learners take for the target and the id."""
    if not is_topic(address):
        raise OptionError("--log takes kafka://HOST:PORT/TOPIC. For a local log, use --learn.")
    rules = RowRules.of(job)
    open_log = partial(TopicLog, job.source, address, rules)
    open_log().close()  # A wrong address or login is refused now, and not at the first request.
    log.info("Rows go to %s.", address)
    yield Feedback(rules, open_log, remembers_keys=False, row_bytes=_ROW_BYTES)


class TopicLog:
    def __init__(self, kafka: SourceOptions, address: str, rules: RowRules) -> None:
        self._rules, self._decoder = rules, MessageDecoder(rules.read)
        self._sink = kafka.sink("--log", address)

    def append(self, entries: Sequence[Entry]) -> list[Receipt]:
        rows = [row for entry in entries for row in entry.rows]
        for row, key in zip(rows, self._keys(rows), strict=True):
            self._sink.send(row, key)
        self._sink.flush()
        return [Receipt(Outcome.WRITTEN, len(entry.rows)) for entry in entries]

    def is_full(self) -> bool:
        return False

    def close(self) -> None:
        self._sink.close()

    def _keys(self, rows: list[bytes]) -> list[bytes | None]:
        """Ids as the join spells them, so that 17 and "17" reach the same partition."""
        rules = self._rules
        if rules.id_column is None or not rows:
            return [None] * len(rows)
        batch = self._decoder.decode(rows, [None] * len(rows))
        reader = RecordReader(rules.id_column, rules.target, None, (), batch.columns)
        return list(reader.read(Chunk("", batch, Cursor(0))).ids.to_pylist())
