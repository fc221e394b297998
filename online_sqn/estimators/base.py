"""What the four estimators share."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from river import base

from online_sqn import limits
from online_sqn.batch import Batch, Fault, Reason
from online_sqn.errors import DataError, MergeError, OptionError
from online_sqn.estimators.frames import (
    Table,
    cells_of,
    check_columns,
    column_name,
    read_row,
    read_table,
    read_vector,
)
from online_sqn.features.columns.schema import Schema
from online_sqn.features.examples import Examples, read_weights
from online_sqn.features.settings import WARM_UP_ROWS, Settings, Task
from online_sqn.features.spec import Spec
from online_sqn.model.growth import standalone
from online_sqn.model.growth.warm_start import spec_from_sample
from online_sqn.model.model import Model
from online_sqn.model.predictor import Predictions
from online_sqn.model.row_by_row.rank_one_fit import Answer
from online_sqn.model.row_by_row.row_path import RowPath
from online_sqn.store.saved import save_model

Row = Mapping[Any, Any]


class Estimator(base.Estimator):
    _task: ClassVar[Task]

    def _start(self) -> None:
        """Begin with no rows, from the arguments that the constructor has stored."""
        names = {field.name for field in fields(Settings)} & vars(self).keys()
        settings = Settings(self._task, **{name: getattr(self, name) for name in names})
        self._adopt(Model.empty(Spec(settings)))

    def _adopt(self, model: Model) -> None:
        self._path = RowPath(model)
        self._schema, self._adapts = model.spec.schema, model.spec.settings.adapt

    @property
    def n_rows(self) -> int:
        """How many rows the model has learned."""
        return self._path.settled().sums.rows

    def learn_one(self, x: Row, y: Any, w: float = 1.0) -> None:
        """Learn one row with weight `w`. After an error the model is as it was."""
        if self._adapts:
            self._path.prepare()
        row = self._path.encoder.encode(x)
        targets = self._plain_targets(y)
        plain_weight = isinstance(w, int | float) and 0 < w <= limits.MAGNITUDE
        if row is not None and targets is not None and plain_weight:
            self._path.learn(row, targets, float(w))
            return
        table = read_row(x, literal=self._schema.open)
        examples = self._examples(table, [y], [w], numbered=False)
        if len(examples):
            self._meet(table.times)
            self._path.learn_example(examples)
            self._remember_keys(x)

    def learn_many(self, X: Any, y: Any, w: Any = 1.0) -> None:
        """Learn a pandas, Polars or Arrow frame, or an array. `w` is one weight, or one a row."""
        table = read_table(X, literal=self._schema.open)
        examples = self._examples(table, y, w, numbered=True)
        self._meet(table.times)
        model = self._path.settled()
        if model.spec.settings.adapt:
            # Tried first, so that passing a limit leaves the model as it was.
            replace(model).make_room(examples)
            self._path.learn_each(examples)
        else:
            standalone.learn(model, examples)
            self._adopt(model)

    def merge(self, other: Estimator) -> None:
        """Add the rows that `other` has learned, which is left as it is."""
        if not isinstance(other, Estimator):
            raise MergeError(f"Cannot merge a {type(other).__name__} into a {type(self).__name__}.")
        model = self._path.settled()
        model.merge(other._path.settled())
        standalone.finish_if_full(model)
        self._adopt(model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `online_sqn.load` and `online-sqn serve` open."""
        save_model(self._path.current(), path)

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"l2"}

    def mutate(self, new_attrs: dict[str, Any]) -> None:
        """Change `l2`. The model becomes what it would have been with that penalty all along."""
        model = self._path.settled()
        settings = replace(model.spec.settings, l2=new_attrs.get("l2", model.spec.settings.l2))
        super().mutate(new_attrs)
        if settings != model.spec.settings:
            model.spec = replace(model.spec, settings=settings)
            model.learner.retune()
            self._adopt(model)

    def _warm_up(self, X: Any, y: Any, *, train: bool = False) -> None:
        model = self._path.settled()
        if model.sums.rows:
            raise OptionError("warm_up must come before any learning. Call it on a clone.")
        table = read_table(X, literal=self._schema.open)
        examples = self._examples(table, y, 1.0, numbered=True)
        if not len(examples):
            raise DataError("warm_up needs some rows.")
        spec = replace(model.spec, schema=self._schema.including(table.times))
        if spec.settings.layer == "auto" and not train:
            # Training rounds differently on another machine, where the layers must still agree.
            spec = replace(spec, settings=replace(spec.settings, layer="sampled"))
        if not spec.settings.learns_layer:
            examples = examples.take(slice(WARM_UP_ROWS))
        self._adopt(Model.empty(replace(spec_from_sample(spec, examples), provisional=False)))

    @abstractmethod
    def _plain_targets(self, y: Any) -> list[float] | None:
        """The encoded target, if it needs no checks and no new class."""

    @abstractmethod
    def _read_targets(
        self, y: NDArray[Any], faults: dict[int, Fault]
    ) -> tuple[NDArray[Any], tuple[Hashable, ...]]: ...

    def _predict_row(self, x: Row) -> Answer:
        return self._path.predict(self._encode_row(x))

    def _encode_row(self, x: Row) -> Sequence[float]:
        self._path.prepare()
        row = self._path.encoder.encode(x)
        if row is None:
            row = self._path.encode(self._features(read_row(x, literal=self._schema.open)))
            self._remember_keys(x)
        return row

    def _predict_table(self, X: Any) -> tuple[Table, Predictions]:
        table = read_table(X, literal=self._schema.open)
        features, model = self._features(table, numbered=True), self._path.current()
        if self._schema.open:
            check_columns(table, features, model.sums.inputs)
        return table, model.predictor().predict(features)

    def _features(self, table: Table, *, numbered: bool = False) -> Batch:
        features = self._schema.including(table.times).conform(table.batch)
        # In River a row may lack every feature; a frame that does is surely the wrong one.
        ignored = None if numbered else Reason.NO_COLUMNS
        _raise_first({k: v for k, v in features.faults.items() if v.reason != ignored}, numbered)
        return replace(features, faults={})

    def _examples(self, table: Table, y: Any, w: Any, *, numbered: bool) -> Examples:
        features, rows = self._features(table, numbered=numbered), len(table.batch)
        faults: dict[int, Fault] = {}
        targets, labels = self._read_targets(read_vector(y, "y", rows), faults)
        given = np.full(rows, w) if np.ndim(w) == 0 else read_vector(w, "w", rows)
        weights = read_weights("w", cells_of(given), faults)
        _raise_first(faults, numbered)
        examples = Examples(features, targets, labels, weights)
        return examples if weights.all() else examples.take(np.flatnonzero(weights))

    def _meet(self, times: Schema) -> None:
        if self._schema.open and (schema := self._schema.including(times)) is not self._schema:
            model = self._path.settled()
            model.spec = replace(model.spec, schema=schema)
            self._adopt(model)

    def _remember_keys(self, x: Row) -> None:
        for key in x:
            if type(key) is not str:
                self._path.encoder.know_as(key, column_name(key))


def _raise_first(faults: Mapping[int, Fault], numbered: bool) -> None:
    if faults:
        row = min(faults)
        message = faults[row].cause
        raise DataError(f"Row {row}: {message}" if numbered else message[0].upper() + message[1:])
