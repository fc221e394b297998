"""All that is fixed while rows are summed. States of one spec add up."""

from __future__ import annotations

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
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.layers.base import Layer
from online_sqn.features.losses.base import Loss
from online_sqn.features.losses.choice import loss_for
from online_sqn.features.settings import Settings
from online_sqn.solvers.blas import NARROW, Array


@dataclass(frozen=True)
class Spec(WithCaches):
    settings: Settings
    schema: Schema = field(default_factory=lambda: Schema(open=True))
    target: str | None = None
    """The target's column. Only a model that the pipeline made has one."""
    weight: str | None = None
    inputs: Inputs = field(default_factory=Inputs)
    """The inputs of the warm-up. A model's own begin with these."""
    layer: Layer | None = None
    scales: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Each number's mean and deviation in the warm-up, for the paper's recurrences."""
    column_order: tuple[str, ...] = ()
    """As the data had them, before drawing a layer moved the inputs about."""
    generation: int = 0
    """How many layers the model has had, this one included."""
    layer_rows: int = 0
    """The rows that this layer was made from. Format 1 did not record them."""
    provisional: bool = False
    """Whether the layer may yet be replaced, so that the model retains its rows."""
    revised_at: int = 0
    """The rows that there were when a new layer was last tried, whether or not it was kept."""
    revision: str = ""
    """Tells a store's specs apart. A shard is summed again when this changes."""
    previewed_rows: int = 0
    """The layer was trained on a sample of about this many rows before they were learned."""
    adds_columns: bool = False
    """Whether learning takes in a column that the schema lacks."""
    undecided: tuple[str, ...] = ()
    """Columns whose values have not repeated so far. They count only once they do."""
    old_defaults: tuple[str, ...] = ()
    """Options that hold an earlier release's default. A refit gives them today's."""

    @classmethod
    def new(cls, settings: Settings, schema: Schema, *, folds_case: bool = False) -> Spec:
        """The spec of a model that has seen no rows."""
        texts = (name for name, column in schema.columns.items() if column.kind == "text")
        inputs = Inputs(
            has_sparse_block=settings.has_sparse_block,
            folds_case=folds_case,
            sparse_columns=dict.fromkeys(texts, "words"),
        )
        return cls(settings, schema, inputs=inputs)

    @cached_property
    def loss(self) -> Loss:
        return loss_for(self.settings)

    @cached_property
    def learning_schema(self) -> Schema:
        return replace(self.schema, reads_unlisted=True) if self.adds_columns else self.schema

    @property
    def hidden(self) -> int:
        return 0 if self.layer is None else self.layer.units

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
        hidden, width = self.hidden, self.layout(imputed).width
        design = _empty(len(encoded), width + spare)
        if self.layer is not None:
            design[:, :hidden] = self.layer.activate(encoded) if units is None else units
        self.direct_links(encoded, imputed, design[:, hidden:width])
        return design

    def direct_links(
        self, encoded: NDArray[Any], imputed: Array, out: Array | None = None
    ) -> Array:
        """A copy of the inputs that bypass the layer, with missing ones imputed."""
        indices = self.layout(imputed).direct
        direct = encoded[:, indices]
        out = _empty(*direct.shape) if out is None else out
        out[:] = direct
        if direct.dtype.kind == "f" and np.isnan(direct.max(initial=0)):
            np.copyto(out, np.nan_to_num(imputed[indices]), where=np.isnan(direct))
        return out

    def examples(self, batch: Batch, times: Array | None = None) -> Examples:
        """Split a decoded batch that holds the target. Rows that cannot be learned get faults."""
        assert self.target is not None
        sources, batch = self.schema.match(batch).sources, blank(batch, self.schema.missing)
        faults: dict[int, Fault] = {}
        cells = Cells.of(batch, sources.get(self.target))
        targets, labels = self.loss.read(self.target, cells, faults)
        if self.weight is None:
            weights = np.ones(len(batch))
        else:
            weights = read_weights(self.weight, Cells.of(batch, sources.get(self.weight)), faults)
        examples = Examples(self.learning_schema.conform(batch), targets, labels, weights, times)
        return examples.with_faults(faults) if faults else examples

    def aimed_at(self, target: str, weight: str | None = None) -> Spec:
        """This spec, for batches that have their target and weights in these columns."""
        extra = {name: Column("ignored") for name in (target, weight) if name is not None}
        schema = replace(self.schema, columns={**self.schema.columns, **extra})
        return replace(self, schema=schema, target=target, weight=weight)


def _empty(rows: int, columns: int) -> Array:
    # NumPy's inner loop runs along the memory, and is slow where that is short.
    return np.empty((rows, columns), order="F" if columns < NARROW else "C")
