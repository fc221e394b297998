"""Backfill on Spark: fit each partition apart, and add the states up."""

from __future__ import annotations

import copy
import pickle
from collections.abc import Iterable, Iterator
from functools import partial, reduce
from typing import Any, TypeVar

import pyarrow as pa

from online_sqn.errors import DataError, MergeError, MissingExtraError, OnlineSQNError
from online_sqn.estimators.base import Estimator
from online_sqn.features.columns.inference import require_column
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.model.growth.budget import MOST_RETAINED_CELLS, MOST_TRAINING_ROWS
from online_sqn.model.learners.choice import order_dependence
from online_sqn.model.model import Model

try:
    from pyspark.sql import DataFrame, functions
except ImportError as error:
    raise MissingExtraError.of("online_sqn.spark", "spark") from error

__all__ = ["fit"]

_Estimator = TypeVar("_Estimator", bound=Estimator)
_STATES = "branch long, state binary"
_FAN_IN = 16
_LEVELS = 2


def fit(
    estimator: _Estimator, frame: DataFrame, target: str, *, weight: str | None = None
) -> _Estimator:
    """A copy of `estimator` that has also learned every row of `frame`.

    An ELM whose hidden layer is not final gets one first, on the driver. A learned layer is
    trained on a sample from across the frame; the others are drawn from its first 1,024 rows.

    Parameters
    ----------
    estimator
        Any of the four estimators, new or partly fitted. It is left as it is.
    frame
        A Spark DataFrame. The columns other than `target` and `weight` are the features.
    target
        The column to predict.
    weight
        The column of row weights, if there is one.

    Examples
    --------
    >>> from pyspark.sql import SparkSession
    >>> from online_sqn import SQNRegressor
    >>> spark = SparkSession.builder.master("local[1]").getOrCreate()  # doctest: +SKIP
    >>> frame = spark.range(1000).selectExpr("id AS x", "2 * id AS y")  # doctest: +SKIP
    >>> fit(SQNRegressor(), frame, "y").n_rows  # doctest: +SKIP
    1000
    """
    target = require_column("target", target, frame.columns)
    weight = weight and require_column("weight", weight, frame.columns)
    result = copy.deepcopy(estimator)
    model = result._path.current()
    settings = model.spec.settings
    reason = "history by key" if settings.history_by else order_dependence(settings)
    if reason:
        raise MergeError(f"Cannot fit on Spark with {reason}, which depends on the rows' order.")
    blank = result.clone()
    if not model.spec.layer_state.is_young:
        result._meet_columns_of(_split(_sample(frame, trains=False), target, weight)[0])
        blank._adopt(Model.empty(model.spec.with_final_layer()))
    else:
        sample = _sample(frame, model.spec.settings.trains)
        if len(sample) < WARM_UP_ROWS:
            result.learn_many(*_split(sample, target, weight))
            return result
        blank._warm_up(*_split(sample, target, weight)[:2], train=True)
    states = frame.mapInArrow(partial(_learn, blank, target, weight), _STATES)
    states = states.withColumn("branch", functions.spark_partition_id())
    for _ in range(_LEVELS):
        branches = states.withColumn("branch", functions.floor(states.branch / _FAN_IN))
        states = branches.groupBy("branch").applyInArrow(_merge_branch, _STATES)
    total = _merged([result, *(pickle.loads(row.state) for row in states.collect())])
    if isinstance(total, OnlineSQNError):
        raise total
    return result


def _sample(frame: DataFrame, trains: bool) -> Any:
    if not trains:
        return frame.limit(WARM_UP_ROWS).toArrow()
    rows = min(MOST_TRAINING_ROWS, max(MOST_RETAINED_CELLS // len(frame.columns), WARM_UP_ROWS))
    # A little over, so that chance seldom leaves the sample short.
    share = 1.02 * rows / max(frame.count(), 1)
    return (frame if share >= 1 else frame.sample(fraction=share, seed=0)).toArrow()


def _split(table: Any, target: str, weight: str | None) -> tuple[Any, Any, Any]:
    features = table.drop_columns([target, weight] if weight else [target])
    return features, table[target], table[weight] if weight else 1.0


def _learn(
    blank: Estimator, target: str, weight: str | None, batches: Iterable[Any]
) -> Iterator[Any]:
    """An error travels as the state, since Spark would bury it in a Java stack trace."""
    estimator = copy.deepcopy(blank)
    outcome: Estimator | OnlineSQNError = estimator
    try:
        for batch in batches:
            estimator.learn_many(*_split(batch, target, weight))
    except DataError as error:
        outcome = error
    yield pa.record_batch({"branch": [0], "state": [pickle.dumps(outcome)]})


def _merge_branch(states: pa.Table) -> pa.Table:
    total = _merged(pickle.loads(state.as_py()) for state in states["state"])
    return pa.table({"branch": [states["branch"][0].as_py()], "state": [pickle.dumps(total)]})


def _merged(outcomes: Iterable[Estimator | OnlineSQNError]) -> Estimator | OnlineSQNError:
    """The first, with the others added to it."""

    def add(total: Any, other: Any) -> Any:
        if isinstance(total, OnlineSQNError) or isinstance(other, OnlineSQNError):
            return total if isinstance(total, OnlineSQNError) else other
        try:
            total.merge(other)
        except OnlineSQNError as error:
            return error
        return total

    return reduce(add, outcomes)
