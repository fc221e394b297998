"""What adaptation adds to a solved model's predictions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.model.calibration import Calibration
from online_sqn.model.learners.blend import Blend
from online_sqn.model.learners.drift_correction import Correction
from online_sqn.solvers.blas import Array


@dataclass(frozen=True)
class Adjustment:
    """An adaptive learner's state at one moment, with only the parts that were helping."""

    correction: Correction | None
    blend: Blend | None

    def corrected(self, scores: Array, encoded: NDArray[Any]) -> Array:
        """The exact model's scores with the correction, for one row or many."""
        if self.correction is None:
            return scores
        return scores + self.correction.of(scores, encoded)

    def applied(
        self,
        scores: Array,
        encoded: NDArray[Any],
        units: NDArray[Any] | None,
        calibration: Calibration,
    ) -> tuple[Array, Array]:
        """From the exact model's scores, the adjusted ones before and after calibration."""
        corrected = self.corrected(scores, encoded)
        if self.blend is None:
            return corrected, calibration.logits(corrected, units)
        exact_logits = calibration.logits(scores, units)
        logits = np.empty(scores.shape)
        for at, row in enumerate(encoded.astype(float)):
            experts = self.blend.experts(exact_logits[at], corrected[at], row)
            logits[at] = self.blend.logits(experts)
        return corrected, logits
