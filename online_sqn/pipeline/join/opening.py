"""Setting a join up: its settings, its sources and its warm-up."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np

from online_sqn.batch import Batch
from online_sqn.errors import DataError, OptionError
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.schema import find_column
from online_sqn.features.settings import Task
from online_sqn.features.spec import Spec
from online_sqn.formats.files.folders import parts_of
from online_sqn.formats.options import ReadOptions
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.monitoring.measures import measures_for
from online_sqn.pipeline.join.partitioning import require_equal_counts
from online_sqn.pipeline.join.plan import FOR_EVER, Plan, quiet_seconds
from online_sqn.pipeline.join.preview import Preview, guess_features
from online_sqn.pipeline.join.settings import JoinSettings, record, settings_for
from online_sqn.pipeline.join.shard.records import RecordReader
from online_sqn.pipeline.join.source import JoinedSource
from online_sqn.pipeline.join.two_files import TwoFiles
from online_sqn.pipeline.options import ModelOptions
from online_sqn.pipeline.steps.base import Opener, Step, StepContext
from online_sqn.sources.base import Source
from online_sqn.sources.files.survey import survey
from online_sqn.sources.opening import SourceOptions, is_topic, open_source

log = logging.getLogger(__name__)

_BOOLEANS = frozenset({"true", "false"})


class Join(Step):
    """The step that joins rows to their late labels, for one run."""

    supplies_target = True

    def __init__(self, context: StepContext, settings: JoinSettings) -> None:
        job = context.job
        target = context.target
        weight = job.model.weight
        if target is None:
            raise OptionError("--join-on needs --target: the column that a label holds.")
        for flag, name in (("--target", target), ("--weight", weight)):
            if name and find_column(name, [settings.id_column]):
                raise OptionError(f"--join-on and {flag} name the same column.")
        self.stats = JoinStats(settings.wait, job.join.join_memory * 2**20)
        context.progress.join = self.stats
        self.id_column = settings.id_column
        self._store = context.store
        self._settings = settings
        self._options = job.join
        self._run = job.run
        self._given = job.opened
        """A server's log, which has no address to open it by."""
        self._needs_id = context.former is None or job.join.join_on is not None
        """A refit may read past rows that have their labels, and no ids."""
        label_time = job.model.settings.get("label_time")
        self._reader = RecordReader(
            settings.id_column,
            target,
            weight,
            job.model.na_values,
            settings.features or (),
            label_time,
        )
        self._task: Task | None = None
        self._started = time.time()
        self._reading = job.source

    @classmethod
    def of(cls, context: StepContext) -> Self | None:
        settings = settings_for(context.store, context.job.join, context.refit_id, context.former)
        return None if settings is None else cls(context, settings)

    def model_options(self, options: ModelOptions) -> ModelOptions:
        return replace(options, drop=(*options.drop, self._settings.id_column))

    @contextmanager
    def open(self, open_inner: Opener, reading: SourceOptions) -> Iterator[Source]:
        """A source that the job has opened already must keep the id column as text itself."""
        kept = (*reading.read.keep_text, self._settings.id_column)
        self._reading = replace(reading, read=replace(reading.read, keep_text=kept))
        if self._clock == "none" and self._options.label_wait is not None:
            log.warning("A file has no record time, so its rows wait to its end, not --label-wait.")
        opening = open_inner(reading) if self._given else self._open(self._reading, open_inner)
        with opening as source:
            if len(self._topics) > 1:
                require_equal_counts(source)
            yield JoinedSource(source, self, self.stats)

    def settle(self, spec: Spec) -> None:
        """Check the join against the model, and record it in the store unless it is there."""
        settings = self._settings
        if find_column(settings.id_column, spec.schema.used):
            raise OptionError(
                f'--join-on: the model has learned "{clip(settings.id_column)}" as a feature, '
                "which an id cannot be. Join on another column, or use a new store."
            )
        if isinstance(settings.default_label, str) and spec.settings.task == "regression":
            raise OptionError(
                f'--default-label "{clip(settings.default_label)}" is not a number, and the task '
                "is a regression. Give a number, or pass --task classification."
            )
        record(self._store, settings, spec.schema.used, spec.refit_id)
        self._settings = settings_for(self._store, self._options, spec.refit_id) or settings
        spec = replace(spec, target=spec.target or self._reader.target)
        self._reader = RecordReader.of(settings.id_column, self._settings.features or (), spec)
        self._task = spec.settings.task
        self.stats.label_wait = self._settings.wait

    def summary(self) -> dict[str, Any]:
        """What `--json` prints of the join. It is also logged."""
        stats = self.stats
        counts = {
            "rows_joined": stats.rows_joined,
            "rows_defaulted": stats.rows_defaulted,
            "rows_never_labelled": stats.rows_never_labelled,
            "rows_waiting": stats.rows_waiting,
            "labels_unmatched": stats.labels_unmatched,
            "repeats": stats.repeats,
        }
        words = (f"{name.replace('_', ' ')} {count:,}" for name, count in counts.items() if count)
        log.info("Join: %s.", ", ".join(words) or "nothing new")
        served = measures_for(self._task).of(stats.served) if self._task else {}
        return {"join": counts | {"served": served}}

    def plan(self) -> Plan:
        end = None
        if self._clock == "records" and self._reading.until_end:
            end = round(1000 * (self._started - quiet_seconds(self._settings)))
        elif self._clock != "records":
            end = FOR_EVER
        return Plan(
            settings=self._settings,
            reader=self._reader,
            clock=self._clock,
            end=end,
            topics=self._topics,
            step_rows=self._reading.batch_size,
            memory_limit=self.stats.memory_limit,
            task=self._task,
            is_strict=self._run.max_rejected < 1,
            # Otherwise a file's clicks would all be learned before the first row without one.
            keeps_order=self._clock == "none" and self._settings.default_label is not None,
            is_a_servers=self._given is not None,
        )

    def head(self, source: Source, rows: int, give_up: Callable[[int], bool]) -> Batch:
        """The first joined rows, from a trial join."""
        if source.endless:
            log.info('The warm-up waits for rows and their labels ("%s").', self._reader.target)
        if not self._reader.features:
            ends = self.plan().end is not None
            features = guess_features(
                source, self._reader, give_up, self.stats, ends=ends, needs_id=self._needs_id
            )
            self._reader = replace(self._reader, features=features, is_guessing=source.endless)
        preview = Preview(self.plan(), self.stats)
        if self._given is not None:
            head = preview.head(self._reading.omitting(self._given.again()), rows, give_up)
        elif self._clock == "arrival":
            head = preview.head_in_place(source, rows, give_up)
        else:
            with self._open(replace(self._reading, group=None), open_source) as again:
                head = preview.head(again, rows, give_up)
        has_ended = self.plan().end is not None and not give_up(0)
        if self._reader.features and has_ended and not preview.saw_label:
            raise DataError(
                f'No label has come: no record holds the target "{clip(self._reader.target)}". '
                "Check --target, and that the source or --labels names the labels."
            )
        self._check_spelling_of_default(head)
        return head

    def _check_spelling_of_default(self, head: Batch) -> None:
        """Refuse a default of 0 beside labels of false, which would be a class of its own."""
        default = self._settings.default_label
        cells = Cells.of(head, self._reader.target)
        in_words = not _BOOLEANS.isdisjoint([default, *cells.distinct_texts()[0]])
        in_numbers = isinstance(default, float) or not np.isnan(cells.numbers).all()
        if default is not None and in_words and in_numbers:
            raise OptionError(
                "--default-label must be spelled as the labels are: true or false where they are "
                "booleans, and a number where they are numbers."
            )

    def survey(self, rows: int) -> Batch | None:
        if self._clock != "none":
            return None
        with self._open(self._reading, open_source) as again:
            return survey(Preview(self.plan(), self.stats).batches(again), rows)

    @contextmanager
    def _open(self, reading: SourceOptions, open_one: Opener) -> Iterator[Source]:
        """The source of rows and labels: one address, or a file together with `--labels`."""
        labels = reading.read.labels
        read = replace(reading.read, labels=None)
        for path in filter(None, (reading.address, labels)):
            # New parts can sort anywhere, so a replay would not read what the first run did.
            if "://" not in path and parts_of(path):
                raise OptionError(
                    f"This store joins rows to labels, which needs one file, and {path} is "
                    "several. Put the parts into one file, or send them to standard input."
                )
        if labels is not None and (self._clock != "none" or _is_pipe(labels)):
            raise OptionError(
                "--labels joins a file to a file. For topics, name both: kafka://HOST/ROWS,LABELS. "
                "In a pipe, send the rows and the labels together."
            )
        with open_one(replace(reading, read=read)) as source:
            if labels is None:
                yield source
                return
            if os.path.splitext(labels)[1] != os.path.splitext(reading.address)[1]:
                read = ReadOptions(keep_text=read.keep_text, as_format_2=read.as_format_2)
            with open_one(replace(reading, address=labels, read=read)) as other:
                yield TwoFiles(source, other)

    @property
    def _topics(self) -> tuple[str, ...]:
        if self._given or not is_topic(self._reading.address):
            return ()
        from online_sqn.sources.kafka import KafkaAddress

        return KafkaAddress.parse(self._reading.address).topics

    @property
    def _clock(self) -> Literal["records", "arrival", "none"]:
        if self._given or is_topic(self._reading.address):
            return "records"
        return "arrival" if _is_pipe(self._reading.address) else "none"


def _is_pipe(path: str) -> bool:
    return path == "-" or (
        os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    )
