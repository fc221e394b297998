"""The guard's rows, and a version's loss on each of them."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from threading import Event

import numpy as np

from online_sqn import limits
from online_sqn.batch import Batch, concatenate
from online_sqn.errors import DataError, LimitError, OptionError
from online_sqn.features.columns.inference import require_column
from online_sqn.features.columns.schema import find_column
from online_sqn.features.examples import Examples
from online_sqn.model.predictor import Predictor
from online_sqn.pipeline.commands.single_pass import chunks_of
from online_sqn.pipeline.scoring.row_errors import class_errors, log_loss, regression_errors
from online_sqn.serving.served import Served
from online_sqn.solvers.blas import Array
from online_sqn.sources.opening import SourceOptions, open_source

FEWEST_ROWS = 30


@dataclass(frozen=True)
class GuardOptions:
    reading: SourceOptions
    target: str | None = None
    """By default the model's."""


@dataclass(frozen=True)
class Losses:
    version: int
    task: tuple[str, bool]
    """The target, and whether it is a class. Only losses of one task compare."""
    of_rows: Array
    """Log losses or squared errors. NaN for a row that the version cannot score."""
    weights: Array
    baseline: float
    """The mean loss of predicting these rows' own mean, or their classes' shares."""
    has_history: bool


class GuardRows:
    """They are read once, so that every version is judged on the same rows."""

    def __init__(self, options: GuardOptions, predictor: Predictor | None) -> None:
        self._options = options
        reading = options.reading
        if predictor is not None:
            reading = reading.for_model(predictor.spec.schema, self._target_of(predictor))
        self._batch = _whole(reading)
        if len(self._batch) < FEWEST_ROWS:
            raise DataError(
                f"--guard has {len(self._batch):,} rows, and needs at least {FEWEST_ROWS}."
            )
        if options.target is not None:
            require_column("--guard: the target", options.target, self._batch.columns)

    @property
    def digest(self) -> str:
        """Tells these rows from those of another guard."""
        batch = self._batch
        digest = hashlib.sha256(np.ascontiguousarray(batch.numbers, np.float64).tobytes())
        for texts in batch.texts.values():
            digest.update(repr(texts.to_pylist()).encode())
        return digest.hexdigest()[:16]

    def losses(self, served: Served) -> Losses:
        """Raises `DataError` if the version can score too few of the rows."""
        predictor = served.predictor
        target = self._target_of(predictor)
        require_column("--guard: the target", target, self._batch.columns)
        examples = self._examples(served, target)
        rows = examples.features.valid_rows()
        rows = rows[examples.weights[rows] > 0]
        if len(rows) < FEWEST_ROWS or 2 * len(examples.features.faults) > len(examples):
            faults = examples.features.faults
            cause = faults[min(faults)].cause if faults else "the others have the weight 0."
            raise DataError(
                f"Version {served.version} can score only {len(rows):,} of the guard's "
                f"{len(examples):,} rows: {cause}"
            )
        valid = examples.take(rows)
        losses = np.full(len(examples), np.nan)
        losses[rows] = _losses(predictor, valid)
        task = (target, bool(predictor.classes))
        has_history = served.recall is not None
        return Losses(served.version, task, losses, examples.weights, _baseline(valid), has_history)

    def _target_of(self, predictor: Predictor) -> str:
        target = self._options.target or predictor.spec.target
        if target is None:
            raise OptionError("--guard needs --target: a saved estimator does not know its column.")
        return target

    def _examples(self, served: Served, target: str) -> Examples:
        batch = self._batch
        weight = served.predictor.spec.weight
        has_weights = weight is not None and find_column(weight, batch.columns) is not None
        spec = served.predictor.spec.aimed_at(target, weight if has_weights else None)
        examples = spec.examples(batch)
        if served.recall is None:
            return examples
        # The stream soon passes these rows, and a snapshot has no history as of their time.
        values, faults = served.recall.values(spec.schema, batch, as_of_now=True)
        features = values.added_to(examples.features, served.recall.plan)
        return replace(examples, features=features).with_faults(faults)


def _whole(reading: SourceOptions) -> Batch:
    batches = []
    rows = 0
    with open_source(reading) as source:
        if source.endless:
            raise OptionError("--guard takes a file of labelled rows, and not a stream.")
        for chunk in chunks_of(source, Event()):
            batches.append(chunk.batch)
            rows += len(chunk.batch)
            if rows > limits.GUARD_ROWS:
                raise LimitError(
                    f"--guard has more than {limits.GUARD_ROWS:,} rows, which is the limit. "
                    "Every version is scored on them, and a few thousand are enough."
                )
    return concatenate(batches)


def _losses(predictor: Predictor, examples: Examples) -> Array:
    predictions = predictor.predict(examples.features)
    if not predictor.classes:
        return regression_errors(predictions.numbers, examples.targets).loss
    truth = predictor.class_indices(examples.labels).take(examples.targets)
    if (truth < 0).all():
        raise DataError("The guard's rows have none of the model's classes.")
    return class_errors(predictions.scores, predictions.choices, truth).loss


def _baseline(examples: Examples) -> float:
    targets = examples.targets
    weights = examples.weights
    if examples.labels:
        losses = log_loss(np.bincount(targets, weights)[targets] / weights.sum())
    else:
        losses = np.square(targets - np.average(targets, weights=weights))
    return float(np.average(losses, weights=weights))
