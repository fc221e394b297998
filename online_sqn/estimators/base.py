"""What the four estimators share."""

from __future__ import annotations

import copy
import os
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from river import base

from online_sqn.batch import Batch, Fault
from online_sqn.errors import DataError, MergeError, OptionError
from online_sqn.estimators import parameters
from online_sqn.estimators.explanation import Explanation
from online_sqn.estimators.feature_reader import FeatureReader, raise_first
from online_sqn.estimators.frames import (
    Table,
    cells_of,
    check_columns,
    column_name,
    read_row,
    read_table,
    read_vector,
)
from online_sqn.estimators.history import OwnHistory, with_plan
from online_sqn.estimators.kinds import Kinds, new_kinds, told_schema
from online_sqn.features.columns.schema import Schema
from online_sqn.features.examples import Examples, read_weights
from online_sqn.features.history.merging import merged
from online_sqn.features.history.plan import named_keys_in
from online_sqn.features.settings import WARM_UP_ROWS, Settings, Task
from online_sqn.features.spec import Spec
from online_sqn.model.closed_spec import ever_nonzero
from online_sqn.model.growth import standalone
from online_sqn.model.growth.budget import MOST_TRAINING_ROWS
from online_sqn.model.growth.situation import Occasion
from online_sqn.model.growth.warm_start import leading_rows, spec_from_sample
from online_sqn.model.model import Model
from online_sqn.model.predictions import Predictions
from online_sqn.model.row_by_row.adaptive_path import path_for
from online_sqn.model.row_by_row.rows import plain_number
from online_sqn.store.saved import save_model

Row = Mapping[Any, Any]

_UNIT_WEIGHT = 1.0


class Estimator(base.Estimator):
    _task: ClassVar[Task]
    kinds: Kinds | None
    _predicts_as_saved = False
    """Whether a frame gets what a saved file would predict, whatever was asked before."""

    def _start(self) -> None:
        """Begin with no rows, from the arguments that the constructor has stored."""
        settings = Settings(self._task, **parameters.as_settings(vars(self)))
        self._lock = parameters.Lock()
        self._reader = FeatureReader()
        self._own_history = OwnHistory()
        self._adopt(Model.empty(Spec.new(settings, told_schema(self.kinds, settings))))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in parameters.NAMES and name in vars(self) and "_path" in vars(self):
            self._apply({name: value})
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            copies = {"_path": copy.deepcopy(self._path), "_own_history": self._own_history.copy()}
            return {**vars(self), "_reader": FeatureReader(), **copies}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # joblib can give arrays that map a read-only file, and BLAS would crash on writing to one.
        vars(self).update(copy.deepcopy(state))

    def _apply(self, changes: dict[str, Any]) -> None:
        with self._lock:
            model = self._path.settled()
            is_fixed = bool(model.sums.rows or model.spec.layer)
            settings = parameters.changed(model.spec.settings, changes, has_learned=is_fixed)
            kinds = changes.get("kinds", self.kinds)
            if not is_fixed:
                self._adopt(Model.empty(Spec.new(settings, told_schema(kinds, settings))))
            elif kinds != self.kinds:
                raise parameters.frozen("kinds")
            elif settings != model.spec.settings:
                model.spec = replace(model.spec, settings=settings)
                model.learner.retune()
                self._adopt(model)

    def _adopt(self, model: Model) -> None:
        self._path = path_for(model)
        self._loss = model.spec.loss
        self._schema = model.spec.schema
        self._has_history = bool(model.spec.settings.history_by)

    @property
    def n_rows(self) -> int:
        """How many rows the model has learned."""
        with self._lock:
            return self._path.settled().sums.rows

    def learn_one(self, x: Row, y: Any, w: float = _UNIT_WEIGHT) -> None:
        """Learn one row. After an error the model is as it was.

        Parameters
        ----------
        x
            The features, by name. A key that is absent counts as 0, and None or NaN as missing.
        y
            The target: a number, or a class label.
        w
            The row's weight.
        """
        with self._lock:
            if self._has_history:
                table = self._to_learn(read_row(x, literal=self._schema.open))
                self._learn_with_history(table, [y], [w], is_single=True)
                return
            row = self._path.encode_to_learn(x)
            targets = self._plain_targets(y)
            weight = w if w is _UNIT_WEIGHT else plain_number(w) or 0
            if row is not None and targets is not None and weight > 0:
                self._path.learn(row, targets, weight)
                return
            table = self._to_learn(read_row(x, literal=self._schema.open))
            examples = self._examples(table, [y], [w], numbered=False)
            if len(examples):
                self._meet(table.kinds)
                self._path.learn_example(examples)
                self._remember_keys(x)

    def learn_many(self, X: Any, y: Any, w: Any = 1.0) -> None:
        """Learn many rows. After an error the model is as it was.

        Parameters
        ----------
        X
            A pandas, Polars or Arrow frame, a NumPy array or a SciPy sparse matrix.
        y
            The target of each row.
        w
            One weight for all rows, or one for each.
        """
        with self._lock:
            table = self._to_learn(read_table(X, literal=self._schema.open))
            if self._has_history:
                self._learn_with_history(table, y, w, is_single=False)
                return
            examples = self._examples(table, y, w, numbered=True)
            self._meet(table.kinds)
            self._path.learn_many(examples)

    def explain_one(self, x: Row) -> Explanation:
        """A dict of each column's contribution to the prediction, against the mean row.

        Its attribute `base` is the mean row's score. The two add up to a regression's prediction,
        or to the log odds of the class in its attribute `label`: the positive one of two, and else
        the likeliest. A key's history counts under that key.

        Parameters
        ----------
        x
            The features, by name.
        """
        table = read_row(x, literal=self._schema.open)
        with self._lock:
            self._path.prepare()
            features = self._features_to_predict(table, is_single=True)
            _, scores, _ = self._path.predict(self._path.encode(features))
            predictor = self._path.current().predictor()
        return Explanation.of(predictor, features, scores, keys=x)

    def merge(self, other: Estimator) -> None:
        """Add the rows that another estimator has learned.

        Parameters
        ----------
        other
            It is left as it is. Two ELMs need the same layer, unless one still retains its rows.
        """
        if not isinstance(other, Estimator):
            raise MergeError(f"Cannot merge a {type(other).__name__} into a {type(self).__name__}.")
        # In one order, so that two models which merge each other do not deadlock.
        first, second = sorted((self._lock, other._lock), key=id)
        with first, second:
            model = self._path.settled()
            model.merge(other._path.settled())
            plan = model.spec.history or other._path.settled().spec.history
            model.spec = replace(model.spec, history=plan)
            own = self._own_history
            own.history = merged([own.history, other._own_history.history])
            standalone.grow(model, Occasion.LEARNING)
            self._adopt(model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `online_sqn.load` and `online-sqn serve` open.

        Parameters
        ----------
        path
            A file name, or `s3://BUCKET/KEY`.
        """
        with self._lock:
            history = self._own_history.history if self._has_history else None
            save_model(self._path.current(), path, history)

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"l2"}

    def mutate(self, new_attrs: dict[str, Any]) -> None:
        """Change `l2`. The model becomes what it would have been with that penalty all along.

        Parameters
        ----------
        new_attrs
            Such as `{"l2": 10}`. If it is refused, nothing has changed.
        """
        # The others first, since River refuses them one at a time.
        super().mutate(dict(sorted(new_attrs.items(), key=lambda item: item[0] == "l2")))

    def clone(
        self, new_params: dict[str, Any] | None = None, include_attributes: bool = False
    ) -> Self:
        """A new estimator with the same parameters.

        Parameters
        ----------
        new_params
            Those that are to differ.
        include_attributes
            Whether the copy has learned what this one has. Then only `l2` may differ.
        """
        with self._lock:
            other: Self = super().clone(new_params, include_attributes)
        if include_attributes and new_params:
            other._apply({name: getattr(other, name) for name in new_params})
        return other

    def _warm_up(self, X: Any, y: Any, *, train: bool = False) -> None:
        with self._lock:
            model = self._path.settled()
            if model.sums.rows:
                raise OptionError("warm_up must come before any learning. Call it on a clone.")
            if self._has_history:
                raise OptionError("warm_up would fix the layer before there is any history.")
            table = self._to_learn(read_table(X, literal=self._schema.open))
            examples = self._examples(table, y, 1.0, numbered=True)
            if not len(examples):
                raise DataError("warm_up needs some rows.")
            spec = model.spec.with_schema(self._schema.including(table.kinds))
            if spec.settings.layer == "auto" and not train:
                # Training rounds differently on another machine, where the layers must still agree.
                spec = replace(spec, settings=replace(spec.settings, layer="sampled"))
            elif spec.settings.renews_layer:
                spec = replace(spec, settings=replace(spec.settings, layer="learned"))
            if not spec.settings.trains:
                examples = examples.take(slice(WARM_UP_ROWS))
            elif train and len(examples) < MOST_TRAINING_ROWS:
                examples = leading_rows(examples)
            self._adopt(Model.empty(spec_from_sample(spec, examples).with_final_layer()))

    @abstractmethod
    def _plain_targets(self, y: Any) -> list[float] | None:
        """The encoded target, if it needs no checks and no new class."""

    @abstractmethod
    def _read_targets(
        self, y: NDArray[Any], faults: dict[int, Fault]
    ) -> tuple[NDArray[Any], tuple[Hashable, ...]]: ...

    def _encode_row(self, x: Row) -> Sequence[float]:
        row = None if self._has_history else self._path.encode_to_predict(x)
        if row is None:
            self._path.prepare()
            table = read_row(x, literal=self._schema.open)
            row = self._path.encode(self._features_to_predict(table, is_single=True))
            self._remember_keys(x)
        return row

    def _predict_table(self, X: Any, *, deviations: bool = False) -> tuple[Table, Predictions]:
        table = read_table(X, literal=self._schema.open)
        with self._lock:
            features = self._features_to_predict(table, is_single=False)
            if self._predicts_as_saved:
                predictor = self._path.current().predictor()
            else:
                predictor = self._path.predictor_for(features)
            if deviations:
                predictor = self._path.settled().with_spread(predictor)
        if self._schema.open:
            check_columns(table, features, predictor.inputs)
        return table, predictor.predict(features, deviations=deviations)

    def _features_to_predict(self, table: Table, *, is_single: bool) -> Batch:
        spec = self._path.spec
        table = replace(table, kinds=table.kinds.other_than(self._schema))
        features = self._reader.features(self._path, self._schema, table, not is_single)
        if spec.history is None:
            return features
        features = self._own_history.recalled(spec, table.batch, features, is_single=is_single)
        raise_first(features.faults, not is_single)
        return features

    def _learn_with_history(self, table: Table, y: Any, w: Any, *, is_single: bool) -> None:
        numbered = not is_single
        spec = self._path.spec
        if spec.history is None:
            first = self._all_examples(table, y, w, numbered=numbered).with_weight()
            if not len(first):
                return
            spec = with_plan(spec, table, first)
        table = replace(table, kinds=table.kinds.other_than(spec.schema))
        examples = self._all_examples(table, y, w, numbered=numbered, schema=spec.schema)
        examples, history = self._own_history.taught(
            spec, table.batch, examples, is_single=is_single
        )
        raise_first(examples.features.faults, numbered)
        examples = examples.with_weight()
        if not len(examples):
            return
        if spec is not self._path.spec:
            # These are the first rows, so the empty model can simply be replaced.
            model = Model.empty(spec)
            model.check_room(examples)
            self._adopt(model)
        self._meet(table.kinds)
        if is_single:
            self._path.prepare_to_learn()
            self._path.learn_example(examples)
        else:
            self._path.learn_many(examples)
        self._own_history.keep(spec, history, table.batch, examples)

    def _examples(self, table: Table, y: Any, w: Any, *, numbered: bool) -> Examples:
        return self._all_examples(table, y, w, numbered=numbered).with_weight()

    def _all_examples(
        self, table: Table, y: Any, w: Any, *, numbered: bool, schema: Schema | None = None
    ) -> Examples:
        """Rows of weight 0 too."""
        features = self._reader.features(self._path, schema or self._schema, table, numbered)
        rows = len(table.batch)
        faults: dict[int, Fault] = {}
        targets, labels = self._read_targets(read_vector(y, "y", rows), faults)
        given = np.full(rows, w) if np.ndim(w) == 0 else read_vector(w, "w", rows)
        weights = read_weights("w", cells_of(given), faults)
        raise_first(faults, numbered)
        return Examples(features, targets, labels, weights)

    def _to_learn(self, table: Table) -> Table:
        """The table, with a kind for each column that it is the first to show."""
        if not self._schema.open:
            return replace(table, kinds=table.kinds.other_than(self._schema))
        inputs = self._path.encoder.inputs
        keys = named_keys_in(self._path.spec.settings.history_by)

        def is_new(name: str) -> bool:
            if name in keys:
                return False
            if name not in inputs.numbers:
                return not inputs.has_values(name)
            if name not in table.batch.texts or inputs.has_values(name):
                return False
            model = self._path.settled()
            return name not in ever_nonzero(model.spec, model.sums)

        kinds = new_kinds(table, self._schema, is_new, reads_text=inputs.has_sparse_block)
        return replace(table, kinds=kinds)

    def _meet(self, kinds: Schema) -> None:
        if self._schema.open and (schema := self._schema.including(kinds)) is not self._schema:
            model = self._path.settled()
            model.take_schema(schema)
            self._adopt(model)

    def _meet_columns_of(self, X: Any) -> None:
        """Decide the columns by a sample, so that copies which learn other rows read alike."""
        with self._lock:
            self._meet(self._to_learn(read_table(X, literal=self._schema.open)).kinds)

    def _remember_keys(self, x: Row) -> None:
        for key in x:
            if type(key) is not str:
                self._path.encoder.know_as(key, column_name(key))
