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
from online_sqn.pipeline.commands.unusual_columns import UnusualColumns
from online_sqn.pipeline.rejects.notices import Notices
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.sources.opening import SourceOptions, is_topic, open_source
from online_sqn.store.cursor import Cursor
from online_sqn.store.key_histories import recall_of
from online_sqn.store.reading import is_file, load_snapshot
from online_sqn.store.store import Store

log = logging.getLogger(__name__)

_SYNC_SECONDS = 1.0
"""How often offsets are committed, and the store is checked for a new version."""
_HEAD_ROWS = 1024


class ServedModel:
    """The model that `predict` uses: the version asked for, or else the one `serve` would use."""

    def __init__(self, location: str, version: int | None, wanted: Wanted) -> None:
        self._location = location
        self.wanted = wanted
        can_change = version is None and not is_file(location)
        self._store = Store(location) if can_change else None
        self._state = self._store_state()
        self._load(version)
        threshold = wanted.rule.threshold
        if threshold is not None:
            positive = wanted.rule.positive_index(self.predictor) or 0
            label = label_text(self.predictor.classes[positive])
            log.info('Predicting "%s" from a probability of %g.', clip(label), threshold)

    def follow(self) -> None:
        """Switch to the store's current version. If that fails, warn and keep the one in use."""
        try:
            state = self._store_state()
            if state != self._state:
                self._state = state
                self._load(None)
        except (StoreError, OptionError) as error:
            log.warning("%s Version %d stays in use.", error, self.version)

    def _store_state(self) -> object:
        """A value that changes when the store is replaced or has another version to serve."""
        store = self._store
        if store is None:
            return None
        identity = store.identity()
        version = store.pinned() or max(store.versions(), default=0)
        return identity, version

    def _load(self, version: int | None) -> None:
        snapshot = load_snapshot(self._location, version)
        assert snapshot.predictor is not None
        self.wanted.check(snapshot.predictor)
        self.predictor: Predictor = snapshot.predictor
        self.version: int = snapshot.version
        self.schema: Schema = self.wanted.schema(snapshot.predictor)
        self._recall = recall_of(snapshot)

    def features(self, batch: Batch) -> Batch:
        features = self.schema.conform(batch)
        if self._recall is None:
            return features
        return self._recall.added_to(features, self.schema, batch)


def predict(model: ServedModel, reading: SourceOptions, output: str | None, stop: Event) -> None:
    """Write a result for each row of a source.

    From a topic to a topic it runs as a service: it resumes from its consumer group's offsets, and
    follows new versions of the model.
    """
    is_service = is_topic(reading.address) and is_topic(output)
    if is_service and reading.group is None:
        output_topic = (output or "").rpartition("/")[2]
        reading = replace(reading, group=f"online-sqn-predict-{output_topic}")
    ids_as_text = replace(reading.read, keep_text=model.wanted.ids)
    reading = replace(reading, read=ids_as_text)
    with open_source(reading.for_model(model.schema, model.predictor.spec.target)) as source:
        if not source.endless:
            head = source.head(_HEAD_ROWS, lambda rows: rows > 0 or stop.is_set())
            _check_columns(head, model)
        with open_writer(output, reading) as writer:
            _Scoring(model, source, writer).run(stop, follows=is_service)


def _check_columns(head: Batch, model: ServedModel) -> None:
    """Refuse an input that lacks an `--id` column, or has none of the model's columns."""
    has_readable_row = len(head) > len(head.faults)
    if not has_readable_row:
        return
    for name in model.wanted.ids:
        require_column("--id", name, head.columns)
    plan = model.predictor.spec.history
    for name in plan.asked_columns if plan else ():
        if name not in model.schema.match(head).sources:
            require_column("The model's history", name, head.columns)
    schema = model.schema
    is_unrelated = schema.match(head).sources.keys().isdisjoint(schema.used)
    if is_unrelated and not schema.reads_unlisted:
        raise DataError(
            f"The input has none of the model's columns ({listing(schema.used)}). "
            f"It has {listing(head.columns)}."
        )


class _Scoring(Ledger):
    """The loop of `predict`. It is also its source's `Ledger`.

    Each row is answered at least once: offsets are committed only after the results are written.
    """

    def __init__(self, model: ServedModel, source: Source, writer: ResultWriter) -> None:
        self._model = model
        self._source = source
        self._writer = writer
        self._notices = Notices(source)
        self._unseen = Unseen()
        self._unusual = UnusualColumns()
        self._cursors: dict[str, Cursor] = {}
        """Those that have moved since the last commit."""
        self._rows = 0
        self._failed = 0

    def run(self, stop: Event, *, follows: bool) -> None:
        """Score until the source ends or `stop` is set. With `follows`, use new model versions."""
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
        self._finish()

    def _finish(self) -> None:
        if not self._rows:
            # A file of no rows still gets its header.
            self._score(Chunk("", concatenate([]), Cursor(0)))
        self._commit()
        self._unseen.report(self._model.predictor)
        if not self._failed:
            return
        if self._failed == self._rows and not self._source.endless:
            raise DataError(f"No row could be predicted. {self._notices.first_bad}")
        log.warning("%s of %s rows have no prediction.", f"{self._failed:,}", f"{self._rows:,}")

    def _score(self, chunk: Chunk) -> None:
        model = self._model
        features = model.features(chunk.batch)
        table, faults = answer(model.predictor, features, chunk.batch, model.wanted, self._unseen)
        self._unusual.look_at(model.predictor, features)
        self._notices.columns(chunk.batch, model.schema)
        self._notices.bad_rows(chunk, faults)
        if not self._rows and len(chunk.batch) > len(faults):
            self._report_lacking_ids(chunk.batch.columns)
        self._writer.write(table, chunk, faults, model.version)
        self._rows += len(table)
        self._failed += len(faults)

    def _report_lacking_ids(self, columns: Collection[str]) -> None:
        lacking = [name for name in self._model.wanted.ids if not find_column(name, columns)]
        if lacking:
            log.warning("--id: the first rows have no column %s.", listing(lacking))

    def _commit(self) -> None:
        if self._cursors:
            self._writer.flush()
            self._source.acknowledge(self._cursors)
            self._cursors = {}

    def published(self) -> Mapping[str, Cursor]:
        return self._source.committed()

    def claim(self, partitions: Collection[str]) -> Mapping[str, Cursor]:
        committed = self._source.committed()
        return {name: cursor for name, cursor in committed.items() if name in partitions}

    def release(self, partitions: Collection[str]) -> None:
        self._commit()
