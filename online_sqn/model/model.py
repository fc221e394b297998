"""The one model: it learns a batch, merges with another, and gives a predictor."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from online_sqn.errors import MergeError
from online_sqn.features.examples import Examples
from online_sqn.features.inputs import Inputs
from online_sqn.features.layers.sampling import column_statistics, draw_layer
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.features.spec import Spec
from online_sqn.model.adaptation import MOST_INPUTS, Adapter
from online_sqn.model.compatibility import check_mergeable
from online_sqn.model.fitting import Fit, Tuning
from online_sqn.model.iterate import Iterate
from online_sqn.model.predictor import BLOCK_ROWS, Predictor
from online_sqn.model.rows import Rows
from online_sqn.model.sums import Sums, check_width
from online_sqn.solvers.blas import Array


@dataclass
class Model:
    spec: Spec
    sums: Sums
    held: Rows | None = None
    """Every row so far, while the hidden layer is provisional. It is redrawn as they double."""
    tuning: Tuning | None = None
    """Set only by row-by-row learning. Otherwise the fit follows from the sums alone."""
    adapter: Adapter | None = None
    iterate: Iterate | None = None

    def __post_init__(self) -> None:
        self._fit: Fit | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_fit": None}

    @classmethod
    def empty(cls, spec: Spec) -> Model:
        sums = Sums.empty(spec)
        warming = spec.settings.hidden and spec.layer is None
        return cls(spec, sums, held=sums.sample.rows if warming else None)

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
            stop = start + (block if self.held is None else WARM_UP_ROWS - len(self.held))
            part = examples.take(slice(start, stop))
            self.add(self.encode(part), part.times)
            start = stop
        self.retune()

    def widen(self, inputs: Inputs, labels: Iterable[Hashable]) -> bool:
        """Make room for new inputs and classes. Returns whether there were any."""
        wider = self.sums.widened(self.spec, inputs, labels)
        if wider is self.sums:
            return False
        if self.held is not None:
            self.held = self.held.mapped(*self.sums.mappings(self.spec, inputs, wider.classes))
        self.sums, self._fit = wider, None
        return True

    def encode(self, examples: Examples) -> Rows:
        if self.spec.settings.classifies:
            place = {label: at for at, label in enumerate(self.sums.classes)}
            places = np.array([place.get(label, -1) for label in examples.labels])
            targets = np.zeros((len(examples), len(place)))
            targets[np.arange(len(examples)), places[examples.targets]] = 1
        else:
            targets = examples.targets[:, None]
        return Rows(self.sums.inputs.encode(examples.features), targets, examples.weights)

    def add(self, rows: Rows, times: Array | None = None) -> None:
        """Add rows that are encoded for the inputs and classes as they now are."""
        self._fit = None
        if self.held is not None:
            redraw_at = self.next_redraw
            self.held = self.held.joined(rows)
            if redraw_at is not None and len(self.held) >= redraw_at:
                self._redraw(self.held)
                return
        if self.spec.settings.uses_recurrence:
            iterate = self.iterate or Iterate()
            iterate.update(self.spec, self.sums, rows)
            self.iterate = iterate
        self.sums.add(self.spec, rows, times)

    @property
    def next_redraw(self) -> int | None:
        """The row count at which the provisional layer is next replaced."""
        return None if self.held is None else 1 << len(self.held).bit_length()

    def merge(self, other: Model) -> None:
        """Add another model's rows, as if they had come after these."""
        if other is self:
            raise MergeError("A model cannot merge with itself: every row would count twice.")
        check_mergeable(self.spec, other.spec, self.held is None and other.held is None)
        if other.held is not None:
            self._replay(other)
        elif self.held is not None:
            adopted = Model.empty(replace(other.spec, settings=self.spec.settings))
            adopted._replay(self)
            self.sums = adopted.sums.merged(adopted.spec, other.sums)
            self.spec = replace(self.spec, inputs=other.spec.inputs, layer=other.spec.layer)
            self.held = None
        else:
            self.sums = self.sums.merged(self.spec, other.sums)
        self.spec = replace(self.spec, schema=self.spec.schema.including(other.spec.schema))
        self.retune()

    def fit(self) -> Fit:
        if self._fit is None:
            self._fit = Fit.of(self.spec, self.sums, self.tuning)
        return self._fit

    def keep_tuning(self) -> Tuning:
        """Hold on to the present tuning while more rows come in."""
        if self.tuning is None:
            fit = self.fit()
            self.sums, self.tuning = fit.sums, fit.tuning
        return self.tuning

    def retune(self) -> None:
        self.tuning = self._fit = None

    def exact_predictor(self) -> Predictor:
        """The predictor without any drift correction."""
        if self.iterate is not None:
            return self.iterate.predictor(self.spec, self.sums)
        return self.fit().predictor(self.spec)

    def predictor(self) -> Predictor:
        exact = self.exact_predictor()
        adapter = self.current_adapter()
        if adapter is None or (correction := adapter.correction(self.adapted_places())) is None:
            return exact
        return replace(
            exact,
            correction=correction,
            sharpness=adapter.sharpness,
            noise=adapter.noise,
            error_root=exact.error_root[:, :0],
        )

    def adapted_columns(self) -> tuple[str, ...]:
        numbers = self.sums.inputs.numbers
        return tuple(sorted(numbers)) if len(numbers) <= MOST_INPUTS else ()

    def adapted_places(self) -> NDArray[np.intp]:
        numbers = self.sums.inputs.numbers
        return np.array([numbers[name] for name in self.adapted_columns()], dtype=np.intp)

    def current_adapter(self) -> Adapter | None:
        """The adapter, unless a new column or class has outdated it."""
        adapter, outputs = self.adapter, len(self.sums.classes) or 1
        fits = adapter and (adapter.columns, adapter.outputs) == (self.adapted_columns(), outputs)
        return adapter if fits else None

    def _redraw(self, held: Rows) -> None:
        """Draw the layer from a power of two of rows, so that batching cannot change it."""
        first = held.take(slice(min(1 << len(held).bit_length() - 1, WARM_UP_ROWS)))
        old = self.sums
        spec = _with_layer(self.spec, old.inputs, first)
        held = held.mapped(*old.mappings(spec, spec.inputs, old.classes))
        self.spec, self.sums, self.tuning = spec, Sums.empty(spec, old.classes), None
        self.sums.add(spec, held)
        self.held = held if len(held) < WARM_UP_ROWS else None

    def _replay(self, other: Model) -> None:
        assert other.held is not None
        self.widen(self.sums.inputs.including(other.sums.inputs.items), other.sums.classes)
        if len(other.held):
            mappings = other.sums.mappings(self.spec, self.sums.inputs, self.sums.classes)
            self.add(other.held.mapped(*mappings))


def _with_layer(spec: Spec, inputs: Inputs, rows: Rows) -> Spec:
    """The spec with a hidden layer drawn from these rows."""
    order = tuple(dict.fromkeys((*spec.column_order, *(item.column for item in inputs.items))))
    inputs, layer = draw_layer(inputs, rows.encoded, rows.targets, spec.settings)
    check_width(spec.settings.hidden + len(inputs) - layer.first_direct)
    return replace(spec, inputs=inputs, layer=layer, column_order=order)
