"""`evaluate`: score a model on labelled rows, without learning them."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from threading import Event
from typing import Any

from online_sqn.errors import DataError, OptionError
from online_sqn.features.columns.inference import require_column
from online_sqn.features.columns.labels import as_read
from online_sqn.features.columns.schema import find_column
from online_sqn.features.examples import Examples
from online_sqn.model.predictor import Predictor
from online_sqn.pipeline.commands.decision_rule import DecisionRule
from online_sqn.pipeline.commands.single_pass import chunks_of
from online_sqn.pipeline.commands.unseen import Unseen
from online_sqn.pipeline.history.rolling import RollingHistory
from online_sqn.pipeline.rejects.notices import Notices
from online_sqn.pipeline.scoring.evaluation import Evaluation
from online_sqn.sources.opening import SourceOptions, open_source
from online_sqn.store.key_histories import recall_of
from online_sqn.store.records import Snapshot


def evaluate(
    snapshot: Snapshot, reading: SourceOptions, target: str | None, rule: DecisionRule, stop: Event
) -> dict[str, Any]:
    """Score a snapshot's model on the rows that a source has now. Returns what `--json` prints."""
    predictor = snapshot.predictor
    assert predictor is not None
    evaluation = Evaluation(predictor.classes, rule.threshold, rule.positive_index(predictor))
    unseen = Unseen()
    recall = recall_of(snapshot)
    history = None if recall is None else RollingHistory(recall)
    rows = 0
    rejected = 0
    reading = reading.for_model(predictor.spec.schema, target or predictor.spec.target)
    with closing(evaluation), open_source(replace(reading, until_end=True)) as source:
        target = target or predictor.spec.target or source.default_target()
        if target is None:
            raise OptionError("--target is needed: a saved estimator does not know its column.")
        spec = predictor.spec.aimed_at(target)
        notices = Notices(source)
        for chunk in chunks_of(source, stop):
            batch = chunk.batch
            is_first = rows == 0 and rejected == 0
            has_readable_row = len(batch) > len(batch.faults)
            if is_first and has_readable_row and not source.endless:
                require_column("The target", target, batch.columns)
            # Rows that were not downsampled need no weights, so the column may be absent.
            weight = predictor.spec.weight
            if not (rows or spec.weight) and weight and find_column(weight, batch.columns):
                spec = spec.aimed_at(target, weight)
            examples = spec.examples(batch)
            if history is not None:
                examples = history.added_to(examples, spec.schema, chunk)
            notices.columns(batch, spec.schema)
            notices.bad_rows(chunk, examples.features.faults)
            rejected += len(examples.features.faults)
            valid = examples.valid()
            rows += len(valid)
            _score(predictor, valid.with_weight(), evaluation, unseen)
        unseen.report(predictor)
        if not evaluation.rows:
            cause = "Every row's weight is 0." if rows else notices.first_bad
            raise DataError(f"The source has no row that can be scored. {cause}".strip())
        counts = {"rows": rows, "rejected": rejected, "version": snapshot.version}
        return counts | evaluation.report() | unseen.as_json()


def _score(
    predictor: Predictor, examples: Examples, evaluation: Evaluation, unseen: Unseen
) -> None:
    """Add valid examples to the evaluation, and note the values and labels that are new."""
    if not len(examples):
        return
    examples = examples.spelled_as(map(as_read, predictor.classes), predictor.inputs.folded)
    truth = examples.targets
    if predictor.classes:
        truth = predictor.class_indices(examples.labels).take(examples.targets)
        unseen.add_labels(examples, truth)
    unseen.add_values(predictor, examples.features)
    predictions = predictor.predict(examples.features, deviations=not predictor.classes)
    evaluation.add(predictions, truth, examples.weights)
