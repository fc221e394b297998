"""What the moments do not show of a regression's targets."""

from __future__ import annotations

from dataclasses import dataclass, replace

from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows


@dataclass(frozen=True)
class TargetTotals:
    has_negative: bool = False
    """Whether any target has been below 0."""
    weight: float = 0.0
    total: float = 0.0
    """Σwy. These two are kept only under an offset, where the moments have the working targets."""

    def plus(self, spec: Spec, rows: EncodedRows) -> TargetTotals:
        if spec.loss.calibrates or (self.has_negative and spec.offset is None):
            return self
        targets = rows.targets[:, 0]
        added = TargetTotals(bool((targets < 0).any()))
        if spec.offset is not None:
            weight = float(rows.weights.sum())
            added = replace(added, weight=weight, total=float(rows.weights @ targets))
        return self.joined(added)

    def joined(self, other: TargetTotals) -> TargetTotals:
        return TargetTotals(
            self.has_negative or other.has_negative,
            self.weight + other.weight,
            self.total + other.total,
        )

    def decayed(self, factor: float) -> TargetTotals:
        return replace(self, weight=factor * self.weight, total=factor * self.total)
