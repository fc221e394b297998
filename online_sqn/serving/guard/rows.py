"""The guard's rows, and a version's loss on each of them."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from threading import Event
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Batch, concatenate
from online_sqn.errors import DataError, LimitError, OptionError
from online_sqn.features.columns.inference import require_column
from online_sqn.features.columns.schema import find_column
from online_sqn.features.examples import Examples
from online_sqn.features.history.values import Values
from online_sqn.model.predictor import Predictor
from online_sqn.pipeline.commands.single_pass import chunks_of
from online_sqn.pipeline.scoring.row_errors import class_errors, regression_errors
from online_sqn.serving.served import Served
from online_sqn.solvers.blas import Array
from online_sqn.sources.opening import SourceOptions, open_source

FEWEST_ROWS = 30


@dataclass(frozen=True)
class GuardOptions:
    reading: SourceOptions
    target: str | None = None
    """By default the model's."""


class Task(NamedTuple):
    """Only versions of one task compare."""

    target: str
    classifies: bool
    exclusions: frozenset[str]
    """A refit that forgets a customer must be served, even if it is worse for that."""


@dataclass(frozen=True)
class Losses:
    version: int
    task: Task
    of_rows: Array
    """Log losses or squared errors. NaN for a row that the version cannot score."""
    targets: NDArray[Any]
    weights: Array
    correlation: float | None
    """Only with history by key: that of the labels with what the version would now predict."""


class GuardRows:
    """They are read once, so that every version is judged on the same rows."""

    def __init__(self, options: GuardOptions, predictor: Predictor | None) -> None:
        self._options = options
        reading = options.reading
        if predictor is not None:
            reading = reading.for_model(predictor.spec.schema, self._target_of(predictor))
        self._batch = _whole(reading)
        self._first_histories: dict[str, Values] = {}
        """By the digest of the history's plan."""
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
        examples, as_served = self._examples(served, target)
        rows = examples.features.valid_rows()
        rows = rows[examples.weights[rows] > 0]
        if len(rows) < FEWEST_ROWS or 2 * len(examples.features.faults) > len(examples):
            faults = examples.features.faults
            cause = faults[min(faults)].cause if faults else "the others have the weight 0."
            raise DataError(
                f"Version {served.version} can score only {len(rows):,} of the guard's "
                f"{len(examples):,} rows: {cause}"
            )
        losses = np.full(len(examples), np.nan)
        losses[rows] = _losses(predictor, examples.take(rows))
        task = Task(target, bool(predictor.classes), frozenset(predictor.spec.exclusions))
        correlation = None if as_served is None else _correlation(predictor, as_served.take(rows))
        return Losses(served.version, task, losses, examples.targets, examples.weights, correlation)

    def _target_of(self, predictor: Predictor) -> str:
        target = self._options.target or predictor.spec.target
        if target is None:
            raise OptionError("--guard needs --target: a saved estimator does not know its column.")
        return target

    def _examples(self, served: Served, target: str) -> tuple[Examples, Examples | None]:
        """The rows to score, and with history by key also those rows with this version's own.

        A snapshot has only the latest history, which follows the stream away from these rows. That
        is no fault of a version, so each is scored with the history that the first one gave.
        """
        batch = self._batch
        weight = served.predictor.spec.weight
        has_weights = weight is not None and find_column(weight, batch.columns) is not None
        spec = served.predictor.spec.aimed_at(target, weight if has_weights else None)
        examples = spec.examples(batch)
        if served.recall is None:
            return examples, None
        plan = served.recall.plan
        own, faults = served.recall.values(spec.schema, batch, as_of_now=True)
        first = self._first_histories.setdefault(plan.digest, own)
        examples = examples.with_faults(faults)
        return (
            replace(examples, features=first.added_to(examples.features, plan)),
            replace(examples, features=own.added_to(examples.features, plan)),
        )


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


def _correlation(predictor: Predictor, examples: Examples) -> float:
    """A storm shifts all predictions and leaves this alone. Wrong labels in the history do not."""
    predictions = predictor.predict(examples.features)
    if predictor.classes:
        truth = predictor.class_indices(examples.labels).take(examples.targets)
        pair = (predictions.probabilities, truth[:, None] == np.arange(len(predictor.classes)))
    else:
        from scipy.stats import rankdata

        # By rank, for the sake of wild labels.
        pair = (rankdata(predictions.numbers), rankdata(examples.targets))
    predicted, actual = (values - values.mean(axis=0) for values in pair)
    scale = np.linalg.norm(predicted) * np.linalg.norm(actual)
    return float((predicted * actual).sum() / scale) if scale else 0.0
