"""One model's view of a source: its own schema, its own history and its own warnings."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from online_sqn.features.columns.labels import as_read
from online_sqn.features.columns.schema import find_column
from online_sqn.features.examples import Examples
from online_sqn.pipeline.commands.unseen import Unseen
from online_sqn.pipeline.evaluating.candidate import Candidate
from online_sqn.pipeline.evaluating.scored import Scored
from online_sqn.pipeline.history.rolling import RollingHistory
from online_sqn.pipeline.rejects.notices import Notices
from online_sqn.sources.base import Chunk, Source


class Reader:
    """Reads and predicts chunks for one model. `expected` is as in `Notices`."""

    def __init__(
        self, candidate: Candidate, source: Source, target: str, expected: Collection[str]
    ) -> None:
        self.candidate = candidate
        self.spec = candidate.spec.aimed_at(target)
        self.notices = Notices(source, expected=expected)
        self.unseen = Unseen()
        self._target = target
        self._has_read_a_row = False
        recall = candidate.recall
        with _prefixed(candidate.prefix):
            self._history = None if recall is None else RollingHistory(recall)

    def read(self, chunk: Chunk, reported: Collection[int]) -> Examples:
        """All rows of a chunk. Bad ones are logged, unless they have been `reported`."""
        batch = chunk.batch
        # Rows that were not downsampled need no weights, so the column may be absent.
        weight = self.candidate.spec.weight
        is_settled = self._has_read_a_row or self.spec.weight
        if not is_settled and weight and find_column(weight, batch.columns):
            self.spec = self.spec.aimed_at(self._target, weight)
        with _prefixed(self.candidate.prefix):
            examples = self.spec.examples(batch)
            if self._history is not None:
                examples = self._history.added_to(examples, self.spec.schema, chunk)
            faults = examples.features.faults
            self.notices.columns(batch, self.spec.schema)
            self.notices.bad_rows(chunk, {at: faults[at] for at in faults if at not in reported})
        self._has_read_a_row |= len(examples) > len(faults)
        return examples

    def score(self, examples: Examples) -> Scored:
        """Predict valid examples, and note the values and labels that are new."""
        predictor = self.candidate.predictor
        examples = examples.spelled_as(map(as_read, predictor.classes), predictor.inputs.folded)
        truth = examples.targets
        if predictor.classes:
            truth = predictor.class_indices(examples.labels).take(examples.targets)
            self.unseen.add_labels(examples, truth)
        self.unseen.add_values(predictor, examples.features)
        predictions = predictor.predict(examples.features, deviations=not predictor.classes)
        return Scored(predictions, truth, examples.weights)

    def report_unseen(self) -> None:
        with _prefixed(self.candidate.prefix):
            self.unseen.report(self.candidate.predictor)


@contextmanager
def _prefixed(prefix: str) -> Iterator[None]:
    """Start messages about "the model" with a prefix, which says which of two is meant."""

    def add_prefix(record: logging.LogRecord) -> bool:
        record.msg = f"{prefix}{record.msg}"
        return True

    loggers = [logging.getLogger(kind.__module__) for kind in (Notices, RollingHistory, Unseen)]
    for logger in loggers:
        logger.addFilter(add_prefix)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(add_prefix)
