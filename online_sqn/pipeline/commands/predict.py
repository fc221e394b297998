"""`predict`: score a source into a file or a topic."""

from __future__ import annotations

import logging
import time
from collections.abc import Collection, Mapping
from dataclasses import replace
from threading import Event

from online_sqn.batch import Batch, concatenate
from online_sqn.errors import DataError, OptionError, StoreError
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.inference import require_column
from online_sqn.features.columns.labels import label_text
from online_sqn.features.columns.schema import Schema, find_column
from online_sqn.model.predictor import Predictor
from online_sqn.pipeline.commands.result_table import Wanted, answer
from online_sqn.pipeline.commands.result_writers import ResultWriter, open_writer
from online_sqn.pipeline.commands.unseen import Unseen
from online_sqn.pipeline.rejects.notices import Notices
from online_sqn.sources.base import Chunk, Source
from online_sqn.sources.opening import SourceOptions, is_topic, open_source
from online_sqn.store.cursor import Cursor
from online_sqn.store.reading import is_file, load_snapshot
from online_sqn.store.store import Store

log = logging.getLogger(__name__)

_SYNC_SECONDS = 1.0


class ServedModel:
    """The version that `serve` would use, or the one that was asked for."""

    def __init__(self, location: str, version: int | None, wanted: Wanted) -> None:
        self._location, self.wanted = location, wanted
        self._store = Store(location) if version is None and not is_file(location) else None
        self._state = self._look()
        self._load(version)
        if (threshold := wanted.rule.threshold) is not None:
            label = self.predictor.classes[wanted.rule.positive_index(self.predictor) or 0]
            log.info(
                'Predicting "%s" from a probability of %g.', clip(label_text(label)), threshold
            )

    def follow(self) -> None:
        try:
            if (state := self._look()) != self._state:
                self._state = state
                self._load(None)
        except (StoreError, OptionError) as error:
            log.warning("%s Version %d stays in use.", error, self.version)

    def _look(self) -> object:
        if (store := self._store) is None:
            return None
        return store.identity(), store.pinned() or max(store.versions(), default=0)

    def _load(self, version: int | None) -> None:
        snapshot = load_snapshot(self._location, version)
        assert snapshot.predictor is not None
        self.wanted.check(snapshot.predictor)
        self.predictor: Predictor = snapshot.predictor
        self.version: int = snapshot.version
        self.schema: Schema = self.wanted.schema(snapshot.predictor)


def predict(model: ServedModel, reading: SourceOptions, output: str | None, stop: Event) -> None:
    streams = is_topic(reading.address) and is_topic(output)
    if streams and reading.group is None:
        reading = replace(reading, group=f"online-sqn-predict-{(output or '').rpartition('/')[2]}")
    reading = replace(reading, read=replace(reading.read, keep_text=model.wanted.ids))
    with open_source(reading.keeping(model.schema.not_missing)) as source:
        if not source.endless:
            _check_columns(source.head(1024, lambda rows: rows > 0 or stop.is_set()), model)
        with open_writer(output, reading) as writer:
            _Scoring(model, source, writer).run(stop, follows=streams)


def _check_columns(head: Batch, model: ServedModel) -> None:
    if len(head) > len(head.faults):
        for name in model.wanted.ids:
            require_column("--id", name, head.columns)
        is_unrelated = model.schema.match(head).sources.keys().isdisjoint(model.schema.used)
        if is_unrelated and not model.schema.reads_unlisted:
            raise DataError(
                f"The input has none of the model's columns ({listing(model.schema.used)}). "
                f"It has {listing(head.columns)}."
            )


class _Scoring:
    """At least once: offsets are committed only when the results are out. A source's `Ledger`."""

    def __init__(self, model: ServedModel, source: Source, writer: ResultWriter) -> None:
        self._model, self._source, self._writer = model, source, writer
        self._notices, self._unseen = Notices(source), Unseen()
        self._cursors: dict[str, Cursor] = {}
        self._rows = self._failed = 0

    def run(self, stop: Event, *, follows: bool) -> None:
        synced = time.monotonic()
        while not (stop.is_set() or self._source.finished(self)):
            for chunk in self._source.poll(self):
                if len(chunk.batch):
                    self._score(chunk)
                self._cursors[chunk.partition] = chunk.cursor
            if time.monotonic() - synced >= _SYNC_SECONDS:
                self._commit()
                self._unseen.report_if_due(self._model.predictor)
                if follows:
                    self._model.follow()
                synced = time.monotonic()
        if not self._rows:
            # A file of no rows still gets its header.
            self._score(Chunk("", concatenate([]), Cursor(0)))
        self._commit()
        self._unseen.report(self._model.predictor)
        if self._failed == self._rows > 0 and not self._source.endless:
            raise DataError(f"No row could be predicted. {self._notices.first_bad}")
        if self._failed:
            log.warning("%s of %s rows have no prediction.", f"{self._failed:,}", f"{self._rows:,}")

    def _score(self, chunk: Chunk) -> None:
        model = self._model
        table, faults = answer(
            model.predictor, model.schema, chunk.batch, model.wanted, self._unseen
        )
        self._notices.columns(chunk.batch, model.schema)
        self._notices.bad_rows(chunk, faults)
        if not self._rows and len(chunk.batch) > len(faults):
            columns = chunk.batch.columns
            if lacking := [name for name in model.wanted.ids if not find_column(name, columns)]:
                log.warning("--id: the first rows have no column %s.", listing(lacking))
        self._writer.write(table, chunk, faults, model.version)
        self._rows, self._failed = self._rows + len(table), self._failed + len(faults)

    def _commit(self) -> None:
        if self._cursors:
            self._writer.flush()
            self._source.acknowledge(self._cursors)
            self._cursors = {}

    def published(self) -> Mapping[str, Cursor]:
        return self._source.committed()

    def claim(self, partitions: Collection[str]) -> Mapping[str, Cursor]:
        return {k: v for k, v in self._source.committed().items() if k in partitions}

    def release(self, partitions: Collection[str]) -> None:
        self._commit()
