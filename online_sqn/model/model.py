"""The one model: it learns a batch, merges with another, and gives a predictor."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from online_sqn.errors import MergeError
from online_sqn.features.examples import Examples
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.spec import Spec
from online_sqn.model.compatibility import check_mergeable, check_same_reading
from online_sqn.model.encoded_rows import EncodedRows, RetainedRows
from online_sqn.model.learners.base import Learner
from online_sqn.model.learners.choice import new_learner
from online_sqn.model.predictor import Predictor, block_rows
from online_sqn.model.sums import Sums, check_classes


@dataclass
class Model:
    spec: Spec
    sums: Sums
    learner: Learner
    retained: RetainedRows | None = None
    """Every row so far, while the spec is provisional."""

    @classmethod
    def empty(cls, spec: Spec) -> Model:
        if spec.settings.hidden and spec.layer is None:
            spec = replace(spec, provisional=True)
        sums = Sums.empty(spec)
        retained = RetainedRows((sums.sample.rows,)) if spec.provisional else None
        return cls(spec, sums, new_learner(spec.settings), retained)

    def learn(self, examples: Examples) -> None:
        """Learn rows that have no faults. An error leaves the model as it was."""
        self.make_room(examples)
        self.learn_known(examples)

    def learn_known(self, examples: Examples, units: NDArray[Any] | None = None) -> None:
        """`learn`, for rows that `make_room` has seen.

        `units` are the hidden layer's outputs for them, if the caller has them already.
        """
        if not len(examples):
            return
        # A recurrence takes the whole batch as one W_k.
        block = len(examples) if self.spec.settings.uses_recurrence else self.block_rows
        for start in range(0, len(examples), block):
            rows = slice(start, start + block)
            self.add(self.encode(examples.take(rows)), None if units is None else units[rows])
        self.learner.retune()

    @property
    def block_rows(self) -> int:
        # Summing a wide block is bound by BLAS, which wants many rows however wide they are.
        width = self.spec.hidden + len(self.sums.inputs)
        return max(block_rows(width), 4096 if width <= 2048 else 2048)

    def make_room(self, examples: Examples) -> None:
        """Widen the model for these rows, or raise if they would take it past a limit."""
        labels = examples.present_labels()
        if (classes := len({*self.sums.classes, *labels})) > len(self.sums.classes):
            check_classes(classes)
        self.widen(self.sums.inputs.covering(examples.features), labels)

    def widen(self, inputs: Inputs, labels: Iterable[Hashable]) -> None:
        """Make room for new inputs and classes."""
        wider = self.sums.widened(self.spec, inputs, labels)
        if wider is not self.sums and self.retained is not None:
            self.retained = RetainedRows((self.retained_as(wider),))
        self.sums = wider

    def retained_as(self, sums: Sums) -> EncodedRows:
        """The retained rows, encoded for other sums that have all of their inputs and classes."""
        assert self.retained is not None
        return self.retained.whole().mapped(
            *self.sums.mappings(self.spec, sums.inputs, sums.classes)
        )

    def encode(self, examples: Examples) -> EncodedRows:
        targets = self.spec.loss.encode(examples, self.sums.classes, self.sums.inputs.folded)
        inputs, features = self.sums.inputs, examples.features
        encoded, terms = inputs.encode(features), inputs.encode_sparse(features)
        return EncodedRows(encoded, targets, examples.weights, examples.times, terms)

    def add(self, rows: EncodedRows, units: NDArray[Any] | None = None) -> None:
        """Add rows that are encoded for the inputs and classes as they now are."""
        self.learner.learn(self.spec, self.sums, rows)
        self.sums.add(self.spec, rows, units)
        if self.retained is not None:
            self.retained = self.retained.plus(rows)

    def replay(self, other: Model) -> None:
        """Learn the rows that another model has retained, whatever its layer."""
        self.widen(self.sums.inputs.including(other.sums.inputs), other.sums.classes)
        rows = other.retained_as(self.sums)
        for start in range(0, len(rows), self.block_rows):
            self.add(rows.take(slice(start, start + self.block_rows)))

    def become(self, spec: Spec) -> None:
        """Take on a spec with another layer, by summing the retained rows again."""
        model = Model.empty(spec)
        model.replay(self)
        self.spec, self.sums, self.retained = model.spec, model.sums, model.retained
        self.learner.retune()

    def follow(self, spec: Spec) -> None:
        """Take on a store's later spec. It can have another layer only while rows are retained."""
        if self.retained is not None:
            self.become(spec)
        else:
            self.spec = spec
            self.widen(self.sums.inputs.including(spec.inputs), ())

    def merge(self, other: Model) -> None:
        """Add another model's rows, as if they had come after these."""
        if other is self:
            raise MergeError("A model cannot merge with itself: every row would count twice.")
        check_mergeable(self.spec, other.spec, self.retained is None and other.retained is None)
        check_same_reading(self.sums.inputs, other.sums.inputs, self.spec.schema, other.spec.schema)
        check_classes(len({*self.sums.classes, *other.sums.classes}))
        if other.retained is not None:
            self.replay(other)
        elif self.retained is not None:
            settings = replace(self.spec.settings, layer=other.spec.settings.layer)
            spec = replace(
                other.spec,
                settings=settings,
                schema=self.spec.schema,
                target=self.spec.target,
                weight=self.spec.weight,
            )
            own = Model.empty(spec)
            own.replay(self)
            self.spec, self.sums, self.retained = spec, own.sums.merged(spec, other.sums), None
        else:
            self.sums = self.sums.merged(self.spec, other.sums)
        self.spec = replace(self.spec, schema=self.spec.schema.including(other.spec.schema))
        self.learner.retune()

    def exact_predictor(self) -> Predictor:
        return self.learner.exact_predictor(self.spec, self.sums)

    def predictor(self) -> Predictor:
        return self.learner.predictor(self.spec, self.sums)


def combined(spec: Spec, models: Iterable[Model], start: Sums | None = None) -> Model:
    """One model of the rows of a store's shards, and of `start`. It shares no sums with them."""
    if spec.settings.order_dependence:
        for only in models:
            return Model(spec, only.sums.copy(), replace(only.learner), only.retained)
    total, retaining = Sums.empty(spec) if start is None else start.copy(), []
    for model in models:
        total = total.merged(spec, model.sums)
        retaining += [model] if start is None and model.retained is not None else []
    parts = tuple(model.retained_as(total) for model in retaining)
    return Model(spec, total, new_learner(spec.settings), RetainedRows(parts) if parts else None)
