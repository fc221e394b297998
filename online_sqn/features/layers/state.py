"""Where a hidden layer is in its life."""

from __future__ import annotations

from dataclasses import dataclass, replace

from online_sqn.features.layers.renewal import Renewal


@dataclass(frozen=True)
class LayerState:
    """A young model retains all its rows, and makes its layer again as they grow.

        young: no layer ─▶ generation 1 ─▶ 2 ─▶ … ─┬─▶ final: no rows are retained
                                                   └─▶ renewed: a sample is, for good

    `model.growth.policy` says when the next is due. The defaults are those of a linear model.
    """

    is_final: bool = True
    generation: int = 0
    """How many layers the model has had, this one included."""
    rows: int = 0
    """How many rows this layer was made from, or a sample of. 0 if that is not known."""
    tried_rows: int = 0
    """How many rows there were when a new layer was last tried, whether or not it was kept."""
    previewed_rows: int = 0
    """Until the model has this many rows, the layer may have been trained on those still to come.

    That happens when a file is sampled before it is learned."""
    renewal: Renewal | None = None

    @property
    def is_young(self) -> bool:
        return not self.is_final and self.renewal is None

    def next_generation(self, rows: int) -> LayerState:
        """The state of a new layer that was made from that many rows."""
        return replace(self, generation=self.generation + 1, rows=rows)

    def tried_at(self, rows: int) -> LayerState:
        """The state in which no layer is due until there are more rows than these."""
        return replace(self, tried_rows=rows)
