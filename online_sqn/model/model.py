"""The one model: it learns a batch, merges with another, and gives a predictor."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from online_sqn.errors import MergeError
from online_sqn.features.examples import Examples
from online_sqn.features.inputs import Inputs
from online_sqn.features.layers.sampling import column_statistics, draw_layer
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.features.spec import Spec
from online_sqn.model.compatibility import check_mergeable
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.learners.adaptive import AdaptiveLearner
from online_sqn.model.learners.base import Learner
from online_sqn.model.learners.exact import ExactLearner
from online_sqn.model.learners.recurrence import RecurrenceLearner
from online_sqn.model.predictor import BLOCK_ROWS, Predictor
from online_sqn.model.sums import Sums, check_width
from online_sqn.solvers.blas import Array


@dataclass
class Model:
    spec: Spec
    sums: Sums
    learner: Learner = field(default_factory=ExactLearner)
    retained: EncodedRows | None = None
    """Every row so far, while the hidden layer is provisional. It is redrawn as they double."""

    def __post_init__(self) -> None:
        settings = self.spec.settings
        exact = AdaptiveLearner if settings.adapt else ExactLearner
        # The settings decide. Format 1 did not say which learner a model of a row or none had.
        if type(self.learner) is not (
            kind := RecurrenceLearner if settings.uses_recurrence else exact
        ):
            self.learner = kind()

    @classmethod
    def empty(cls, spec: Spec) -> Model:
        model = cls(spec, Sums.empty(spec))
        if spec.settings.hidden and spec.layer is None:
            model.retained = model.sums.sample.rows
        return model

    @classmethod
    def warmed_up(cls, spec: Spec, sample: Examples) -> Model:
        """An empty model whose inputs and hidden layer are fixed from a sample, for good."""
        scratch = cls.empty(replace(spec, inputs=Inputs(), layer=None))
        scratch.widen(Inputs().covering(sample.features), sample.present_labels())
        inputs, rows = scratch.sums.inputs, scratch.encode(sample)
        if spec.settings.uses_recurrence:
            centre, deviation = column_statistics(rows.encoded.astype(np.float64))
            scales = {k: (centre[at], deviation[at] or 1.0) for k, at in inputs.numbers.items()}
            spec = replace(spec, scales=scales)
        if spec.settings.hidden:
            return cls.empty(_with_layer(spec, inputs, rows))
        return cls.empty(replace(spec, inputs=Inputs(inputs.items, fixed=len(inputs))))

    def learn(self, examples: Examples) -> None:
        """Learn rows that have no faults. An error leaves the model as it was."""
        if not len(examples):
            return
        self.widen(self.sums.inputs.covering(examples.features), examples.present_labels())
        # A recurrence takes the whole batch as one W_k.
        block = len(examples) if self.spec.settings.uses_recurrence else BLOCK_ROWS
        start = 0
        while start < len(examples):
            stop = start + (block if self.retained is None else WARM_UP_ROWS - len(self.retained))
            part = examples.take(slice(start, stop))
            self.add(self.encode(part), part.times)
            start = stop
        self.learner.retune()

    def widen(self, inputs: Inputs, labels: Iterable[Hashable]) -> bool:
        """Make room for new inputs and classes. Returns whether there were any."""
        wider = self.sums.widened(self.spec, inputs, labels)
        if wider is self.sums:
            return False
        if self.retained is not None:
            self.retained = self.retained.mapped(
                *self.sums.mappings(self.spec, inputs, wider.classes)
            )
        self.sums = wider
        return True

    def encode(self, examples: Examples) -> EncodedRows:
        if self.spec.settings.classifies:
            index = {label: at for at, label in enumerate(self.sums.classes)}
            indices = np.array([index.get(label, -1) for label in examples.labels])
            targets = np.zeros((len(examples), len(index)))
            targets[np.arange(len(examples)), indices[examples.targets]] = 1
        else:
            targets = examples.targets[:, None]
        return EncodedRows(self.sums.inputs.encode(examples.features), targets, examples.weights)

    def add(self, rows: EncodedRows, times: Array | None = None) -> None:
        """Add rows that are encoded for the inputs and classes as they now are."""
        if self.retained is not None:
            redraw_at = self.next_redraw
            self.retained = self.retained.joined(rows)
            if redraw_at is not None and len(self.retained) >= redraw_at:
                self._redraw(self.retained)
                return
        self.learner.learn(self.spec, self.sums, rows)
        self.sums.add(self.spec, rows, times)

    @property
    def next_redraw(self) -> int | None:
        """The row count at which the provisional layer is next replaced."""
        return None if self.retained is None else 1 << len(self.retained).bit_length()

    def merge(self, other: Model) -> None:
        """Add another model's rows, as if they had come after these."""
        if other is self:
            raise MergeError("A model cannot merge with itself: every row would count twice.")
        check_mergeable(self.spec, other.spec, self.retained is None and other.retained is None)
        if other.retained is not None:
            self._replay(other)
        elif self.retained is not None:
            adopted = Model.empty(replace(other.spec, settings=self.spec.settings))
            adopted._replay(self)
            self.sums = adopted.sums.merged(adopted.spec, other.sums)
            self.spec = replace(self.spec, inputs=other.spec.inputs, layer=other.spec.layer)
            self.retained = None
        else:
            self.sums = self.sums.merged(self.spec, other.sums)
        self.spec = replace(self.spec, schema=self.spec.schema.including(other.spec.schema))
        self.learner.retune()

    def exact_predictor(self) -> Predictor:
        return self.learner.exact_predictor(self.spec, self.sums)

    def predictor(self) -> Predictor:
        return self.learner.predictor(self.spec, self.sums)

    def _redraw(self, retained: EncodedRows) -> None:
        """Draw the layer from a power of two of rows, so that batching cannot change it."""
        first = retained.take(slice(min(1 << len(retained).bit_length() - 1, WARM_UP_ROWS)))
        old = self.sums
        spec = _with_layer(self.spec, old.inputs, first)
        retained = retained.mapped(*old.mappings(spec, spec.inputs, old.classes))
        self.spec, self.sums = spec, Sums.empty(spec, old.classes)
        self.learner.retune()
        self.sums.add(spec, retained)
        self.retained = retained if len(retained) < WARM_UP_ROWS else None

    def _replay(self, other: Model) -> None:
        assert other.retained is not None
        self.widen(self.sums.inputs.including(other.sums.inputs.items), other.sums.classes)
        if len(other.retained):
            mappings = other.sums.mappings(self.spec, self.sums.inputs, self.sums.classes)
            self.add(other.retained.mapped(*mappings))


def _with_layer(spec: Spec, inputs: Inputs, rows: EncodedRows) -> Spec:
    """The spec with a hidden layer drawn from these rows."""
    order = tuple(dict.fromkeys((*spec.column_order, *(item.column for item in inputs.items))))
    inputs, layer = draw_layer(inputs, rows.encoded, rows.targets, spec.settings)
    spec = replace(spec, inputs=inputs, layer=layer, column_order=order)
    check_width(spec.layout(inputs).width)
    return spec
