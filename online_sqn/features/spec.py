"""The spec: how a model turns a batch into rows of its least-squares problem."""

from __future__ import annotations

import uuid
from collections.abc import Sized
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch, Fault
from online_sqn.features.caching import WithCaches
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.missing import blank
from online_sqn.features.columns.schema import Column, Schema
from online_sqn.features.design import DesignLayout
from online_sqn.features.examples import Examples, read_weights
from online_sqn.features.fence import Fence
from online_sqn.features.history.plan import HistoryPlan
from online_sqn.features.inputs.dense import Inputs, SparseKind
from online_sqn.features.layers.base import Layer
from online_sqn.features.layers.renewal import Renewal
from online_sqn.features.layers.state import LayerState
from online_sqn.features.log_linear import LogLinear
from online_sqn.features.losses.base import Loss
from online_sqn.features.losses.choice import loss_for
from online_sqn.features.settings import Settings
from online_sqn.solvers.blas import NARROW, Array


@dataclass(frozen=True)
class Revision:
    """Tells the specs of one store apart. A shard is summed again when this changes."""

    number: int = 0
    """Grows with each spec. Shards' file names have it, so that retention can order them."""
    id: str = ""
    """Random, since two workers can propose the same number."""

    def next(self) -> Revision:
        return Revision(self.number + 1, uuid.uuid4().hex)


@dataclass(frozen=True)
class Spec(WithCaches):
    """All that rows must share for their sums to add up.

    A spec never changes. When the layer or the columns do, the model takes on another spec, and a
    store publishes that as its next revision.
    """

    settings: Settings
    schema: Schema = field(default_factory=lambda: Schema(open=True))
    target: str | None = None
    """The target's column. Only a model that the pipeline made has one."""
    weight: str | None = None
    inputs: Inputs = field(default_factory=Inputs)
    """The inputs of the warm-up. A model's own begin with these."""
    layer: Layer | None = None
    layer_state: LayerState = field(default_factory=LayerState)
    scales: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Each number's mean and deviation in the warm-up, for the paper's recurrences."""
    column_order: tuple[str, ...] = ()
    """The columns as the data had them, before making a layer reordered the inputs."""
    old_defaults: tuple[str, ...] = ()
    """Options that hold an earlier release's default. A refit gives them today's."""
    finds_copies: bool = True
    """Whether a row and its copies count as one row for the hold-out and the sample size."""
    revision: Revision = field(default_factory=Revision)
    history: HistoryPlan | None = None
    """Set by the first rows, if the settings ask for history by key."""
    chosen_loss: str | None = None
    """What held-out rows have made of the loss "auto". It can change with the layer."""
    offset: LogLinear | None = None
    """Under a log link, where the Newton step starts. It reads only fixed inputs.

    Until a young model has one, it is fitted by plain least squares."""
    fence: Fence | None = None
    """Only a regression whose layer is renewed has one. The others stay exact."""
    fits_spread: bool = True
    """If not, a regression's errors are taken to be normal, with one variance for all rows."""
    samples_for_profile: bool = True
    """If not, a model that calibrates nothing holds no rows, and so has no profile."""
    refit_id: str = ""
    """Names the refit that the model comes from, if it does."""
    exclusions: tuple[str, ...] = ()
    """The ids of the exclusions that have held since its first row."""

    @classmethod
    def new(cls, settings: Settings, schema: Schema, *, folds_case: bool = False) -> Spec:
        """The spec of a model that has seen no rows."""
        is_young = settings.hidden > 0 or settings.trains
        inputs = Inputs(
            has_sparse_block=settings.has_sparse_block,
            folds_case=folds_case,
            sparse_columns=_word_columns(schema),
            joins_sparse_block=not (is_young or settings.adapt),
        )
        return cls(settings, schema, inputs=inputs, layer_state=LayerState(is_final=not is_young))

    @cached_property
    def loss(self) -> Loss:
        return loss_for(self.settings, self.chosen_loss)

    @cached_property
    def learning_schema(self) -> Schema:
        """The schema for rows that are learned, which may bring new columns."""
        if self.schema.adds_columns:
            return replace(self.schema, reads_unlisted=True)
        return self.schema

    @property
    def hidden(self) -> int:
        """How many hidden units the design has."""
        return 0 if self.layer is None else self.layer.units

    @property
    def has_spread(self) -> bool:
        """Whether quantiles come from held-out errors. Plain least squares keeps its textbook's."""
        settings = self.settings
        if not self.fits_spread or self.loss.calibrates or settings.recurrence:
            return False
        return self.loss.needs_offset or (settings.hidden > 0 and settings.layer != "paper")

    @property
    def fits_to_a_sample(self) -> bool:
        """Whether probabilities or quantiles are calibrated on the rows that the sums hold."""
        return self.loss.calibrates or self.has_spread

    @property
    def renewal(self) -> Renewal:
        """For a spec whose layer is being renewed."""
        assert self.layer_state.renewal is not None
        return self.layer_state.renewal

    def with_final_layer(self) -> Spec:
        """This spec, for a model that keeps its layer and so retains no rows."""
        state = replace(self.layer_state, is_final=True, renewal=None)
        # No later fence would correct this one, and the sums are to be exact from here on.
        return replace(self, layer_state=state, fence=None)

    def with_schema(self, schema: Schema) -> Spec:
        """This spec, with a schema that lists more columns."""
        words = Inputs(sparse_columns=_word_columns(schema))
        return replace(self, schema=schema, inputs=self.inputs.including(words))

    def aimed_at(self, target: str, weight: str | None = None) -> Spec:
        """This spec, for batches that have their target and weights in these columns."""
        extra = {name: Column("ignored") for name in (target, weight) if name is not None}
        schema = replace(self.schema, columns={**self.schema.columns, **extra})
        return replace(self, schema=schema, target=target, weight=weight)

    def examples(self, batch: Batch, times: Array | None = None) -> Examples:
        """Split a decoded batch that holds the target. Rows that cannot be learned get faults."""
        assert self.target is not None
        sources = self.schema.match(batch).sources
        batch = blank(batch, self.schema.missing)
        faults: dict[int, Fault] = {}
        target_cells = Cells.of(batch, sources.get(self.target))
        targets, labels = self.loss.read(self.target, target_cells, faults)
        if self.weight is None:
            weights = np.ones(len(batch))
        else:
            weights = read_weights(self.weight, Cells.of(batch, sources.get(self.weight)), faults)
        examples = Examples(self.learning_schema.conform(batch), targets, labels, weights, times)
        return examples.with_faults(faults) if faults else examples

    def layout(self, inputs: Sized) -> DesignLayout:
        first_direct = 0 if self.layer is None else self.layer.first_direct
        return DesignLayout(self.hidden, first_direct, len(inputs))

    def design(
        self,
        encoded: NDArray[Any],
        imputed: Array,
        spare: int = 0,
        units: NDArray[Any] | None = None,
    ) -> Array:
        """Rows of the least-squares problem: hidden units, direct links, `spare` unset columns.

        `units` are the layer's outputs for these rows, if the caller has them already.
        """
        width = self.layout(imputed).width
        design = _empty(len(encoded), width + spare)
        if self.layer is not None:
            design[:, : self.hidden] = self.layer.activate(encoded) if units is None else units
        self.direct_links(encoded, imputed, design[:, self.hidden : width])
        return design

    def offsets(self, encoded: NDArray[Any], units: NDArray[Any] | None) -> Array | None:
        """Each row's offset, if there is one. `units` begins with the hidden units."""
        return None if self.offset is None else self.offset.of(encoded, units)

    def direct_links(
        self, encoded: NDArray[Any], imputed: Array, out: Array | None = None
    ) -> Array:
        """A copy of the inputs that bypass the layer, with missing ones imputed."""
        indices = self.layout(imputed).direct
        direct = encoded[:, indices]
        if out is None:
            out = _empty(*direct.shape)
        out[:] = direct
        if direct.dtype.kind == "f" and np.isnan(direct.max(initial=0)):
            np.copyto(out, np.nan_to_num(imputed[indices]), where=np.isnan(direct))
        return out


def _word_columns(schema: Schema) -> dict[str, SparseKind]:
    return {name: "words" for name, column in schema.columns.items() if column.kind == "text"}


def _empty(rows: int, columns: int) -> Array:
    # NumPy's inner loop runs along the memory, and is slow where that is short.
    return np.empty((rows, columns), order="F" if columns < NARROW else "C")
