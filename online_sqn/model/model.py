"""The one model: it learns a batch, merges with another, and gives a predictor."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from online_sqn.errors import MergeError
from online_sqn.features.columns.schema import Schema
from online_sqn.features.examples import Examples
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.features.layers.renewal import Memory
from online_sqn.features.spec import Spec
from online_sqn.model.compatibility import check_mergeable, check_same_reading
from online_sqn.model.encoded_rows import EncodedRows, RetainedRows
from online_sqn.model.learners.base import Learner
from online_sqn.model.learners.choice import new_learner, order_dependence
from online_sqn.model.predictor import Predictor, block_rows
from online_sqn.model.prepared_rows import PreparedRows
from online_sqn.model.renewal.take_up import taken_up
from online_sqn.model.size_limits import check_classes
from online_sqn.model.sums import Sums


@dataclass
class Model:
    """The sums of some rows under one spec, and the learner that turns them into coefficients."""

    spec: Spec
    sums: Sums
    learner: Learner
    retained: RetainedRows | None = None
    """The rows for the next layer: all of a young model's, and a sample of a renewed one's."""
    rows_elsewhere: int = 0
    """For a shard, the rows that the store's other shards have. It is set as rows are learned."""

    @classmethod
    def empty(cls, spec: Spec) -> Model:
        sums = Sums.empty(spec)
        retained = None if spec.layer_state.is_final else _no_rows(sums)
        return cls(spec, sums, new_learner(spec.settings), retained)

    @property
    def clock(self) -> int:
        """How many rows the whole model has learned."""
        return self.sums.rows + self.rows_elsewhere

    def learn(self, examples: Examples) -> None:
        """Learn rows that have no faults. An error leaves the model as it was."""
        self.make_room(examples)
        self.learn_known(examples)

    def learn_known(self, examples: Examples) -> None:
        """`learn`, for rows that `make_room` has seen."""
        if not len(examples):
            return
        block = len(examples) if self.learner.needs_whole_batches else self.block_rows
        for start in range(0, len(examples), block):
            self.add(self.encode(examples.take(slice(start, start + block))))
        self.learner.retune()

    def prepare(self, examples: Examples) -> PreparedRows:
        """For a block of rows that `make_room` has seen, and that are to be predicted too."""
        rows = self.encode(examples)
        layer = self.spec.layer
        units = None if layer is None else layer.activate(rows.encoded)
        return PreparedRows(self.sums.inputs, rows, units)

    def learn_prepared(self, prepared: PreparedRows) -> None:
        self.add(prepared.rows, prepared.units)
        self.learner.retune()

    def make_room(self, examples: Examples) -> None:
        """Widen the model for these rows, or raise if they would take it past a limit."""
        labels = examples.present_labels()
        classes = len({*self.sums.classes, *labels})
        if classes > len(self.sums.classes):
            check_classes(classes)
        self._widen(self.sums.inputs.covering(examples.features), labels)

    def make_room_for_values(self, values: tuple[Input, ...], rows: EncodedRows) -> EncodedRows:
        """Widen the model for category values that these rows have as terms, and recode them."""
        before = self.sums
        self._widen(before.inputs.including(Inputs(values)), ())
        return before.recoded(self.spec, rows, self.sums)

    def take_schema(self, schema: Schema) -> None:
        """Take on a schema that also lists columns in which no row has had a value."""
        self.spec = self.spec.with_schema(schema)
        words = Inputs(sparse_columns=self.spec.inputs.sparse_columns)
        self._widen(self.sums.inputs.including(words), ())

    def check_room(self, examples: Examples) -> None:
        """Raise as `make_room` would, and change nothing."""
        replace(self).make_room(examples)

    def encode(self, examples: Examples) -> EncodedRows:
        """Rows that `make_room` has seen, as numbers."""
        inputs = self.sums.inputs
        return EncodedRows(
            encoded=inputs.encode(examples.features),
            targets=self.spec.loss.encode(examples, self.sums.classes, inputs.folded),
            weights=examples.weights,
            times=examples.times,
            sparse=inputs.encode_sparse(examples.features),
        )

    def add(self, rows: EncodedRows, units: NDArray[Any] | None = None) -> None:
        """Add rows that are encoded for the inputs and classes as they now are."""
        self.learner.add(self.spec, self.sums, rows)
        if self.retained is None:
            rows = rows if rows.stamps is None else replace(rows, stamps=None, chances=None)
        elif self.spec.settings.renews_layer and rows.stamps is None:
            rows = rows.stamped(self.clock)
        self.sums.add(self.spec, rows, units)
        if self.retained is not None:
            self.retained = self.retained.plus(rows)

    def add_from(self, encoding: Sums, rows: EncodedRows) -> None:
        """Add rows that are encoded for the inputs and classes of other sums."""
        self._widen(self.sums.inputs.including(encoding.inputs), encoding.classes)
        rows = encoding.recoded(self.spec, rows, self.sums)
        for start in range(0, len(rows), self.block_rows):
            self.add(rows.take(slice(start, start + self.block_rows)))

    def retained_rows(self) -> EncodedRows:
        """The retained rows of a model whose layer is not final."""
        assert self.retained is not None
        return self.retained.whole()

    def become(self, spec: Spec) -> None:
        """Take on a spec with another layer, by summing a young model's rows again."""
        model = Model.empty(spec)
        model.add_from(self.sums, self.retained_rows())
        self.spec = spec
        self.sums = model.sums
        self.retained = model.retained
        self.learner.retune()

    def follow(self, spec: Spec) -> None:
        """Take on a later spec. It can have another layer unless this one is final."""
        renewal = spec.layer_state.renewal
        if self.spec.layer_state.is_young:
            self.become(spec)
            if renewal is not None and renewal.generation.memory != Memory():
                self._take_up(spec)
        elif self.retained is not None and not _have_one_generation(self.spec, spec):
            self._take_up(spec)
        else:
            self.spec = spec
            if renewal is not None and self.retained is None:
                self.retained = _no_rows(self.sums)
            self._widen(self.sums.inputs.including(spec.inputs), ())

    def merge(self, other: Model) -> None:
        """Add another model's rows, as if they had come after these."""
        if other is self:
            raise MergeError("A model cannot merge with itself: every row would count twice.")
        is_young = self.spec.layer_state.is_young
        other_is_young = other.spec.layer_state.is_young
        check_mergeable(self.spec, other.spec, not (is_young or other_is_young))
        check_same_reading(self.sums.inputs, other.sums.inputs, self.spec.schema, other.spec.schema)
        check_classes(len({*self.sums.classes, *other.sums.classes}))
        if other_is_young:
            self.add_from(other.sums, other._rows_to_hand_on())
        elif is_young:
            self._merge_under_layer_of(other)
        else:
            self._merge_sums(other)
        self.spec = replace(self.spec, schema=self.spec.schema.including(other.spec.schema))
        self.learner.retune()

    def predictor(self) -> Predictor:
        """It has no spread, which is slow to fit, and which only quantiles need."""
        return self.learner.predictor(self.spec, self.sums)

    def with_spread(self, predictor: Predictor) -> Predictor:
        """A predictor that has just been made of this model, ready to give quantiles."""
        exact = self.learner.exact
        return (
            predictor
            if exact is None
            else predictor.with_spread(exact.spread(self.spec, self.sums))
        )

    def exact_predictor(self) -> Predictor:
        """The predictor without any adaptation to drift."""
        return self.learner.exact_predictor(self.spec, self.sums)

    @property
    def block_rows(self) -> int:
        """The most rows to encode at once."""
        # Summing a wide block is bound by BLAS, which wants many rows however wide they are.
        width = self.spec.hidden + len(self.sums.inputs)
        return max(block_rows(width), 4096 if width <= 2048 else 2048)

    def _widen(self, inputs: Inputs, labels: Iterable[Hashable]) -> None:
        """Make room for new inputs and classes."""
        wider = self.sums.widened(self.spec, inputs, labels)
        if wider is not self.sums and self.retained is not None:
            rows = self.sums.recoded(self.spec, self.retained_rows(), wider)
            self.retained = replace(self.retained, parts=(rows,))
        self.sums = wider

    def _take_up(self, spec: Spec) -> None:
        assert self.retained is not None
        self.sums, self.retained = taken_up(self.spec, spec, self.sums, self.retained)
        self.spec = spec
        self.learner.retune()

    def _rows_to_hand_on(self) -> EncodedRows:
        """A young model's rows, for another model to number as its own."""
        return replace(self.retained_rows(), stamps=None, chances=None)

    def _merge_under_layer_of(self, other: Model) -> None:
        """Sum the retained rows under the other's layer, and add the other's sums."""
        spec = replace(
            other.spec,
            settings=replace(self.spec.settings, layer=other.spec.settings.layer),
            chosen_loss=other.spec.loss.name if self.spec.settings.chooses_loss else None,
            schema=self.spec.schema,
            target=self.spec.target,
            weight=self.spec.weight,
        )
        own = Model.empty(spec)
        # The other's generation goes by its stamps, so these rows are numbered after those.
        own.rows_elsewhere = other.sums.rows
        own.add_from(self.sums, self._rows_to_hand_on())
        own._merge_sums(other)
        self.spec = own.spec
        self.sums = own.sums
        self.retained = own.retained

    def _merge_sums(self, other: Model) -> None:
        """Add the sums of a model with the same layer. It stays renewed only if both are."""
        total = self.sums.merged(self.spec, other.sums)
        if self.retained is not None and _have_one_generation(self.spec, other.spec):
            self.retained = _pooled_rows(self.spec, [other, self], total)
        elif self.retained is not None:
            # The next generation would lack the rows that have no sample.
            settings = replace(self.spec.settings, layer="learned")
            self.spec = replace(self.spec, settings=settings).with_final_layer()
            self.retained = None
        self.sums = total


def _no_rows(sums: Sums) -> RetainedRows:
    nothing = EncodedRows.none(len(sums.inputs), sums.sample.rows.targets.shape[1])
    return RetainedRows((nothing,), taken_up_at=sums.rows)


def _have_one_generation(one: Spec, other: Spec) -> bool:
    if one.layer_state.renewal is None or other.layer_state.renewal is None:
        return False
    return one.renewal.generation.id == other.renewal.generation.id


def _pooled_rows(spec: Spec, models: Iterable[Model], total: Sums) -> RetainedRows:
    """The retained rows of all the models, encoded for their total."""
    parts = [model.sums.recoded(spec, model.retained_rows(), total) for model in models]
    return RetainedRows(tuple(parts))


def combined(spec: Spec, models: Iterable[Model], start: Sums | None = None) -> Model:
    """One model of the rows of a store's shards. It shares no sums with them.

    `start` holds the sums of further rows. The result then retains none, since it lacks those.
    """
    if order_dependence(spec.settings):
        # Such a store has one shard, whose learner has state of its own.
        for only in models:
            return Model(spec, only.sums.copy(), only.learner.copy(), only.retained)
    total = Sums.empty(spec) if start is None else start.copy()
    retaining = []
    for model in models:
        total = total.merged(spec, model.sums)
        if start is None and model.retained is not None:
            retaining.append(model)
    retained = _pooled_rows(spec, retaining, total) if retaining else None
    return Model(spec, total, new_learner(spec.settings), retained)
