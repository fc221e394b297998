"""Comparing layers by their loss on rows that they were not trained on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows, RetainedRows
from online_sqn.model.fitting import Fit
from online_sqn.model.model import Model
from online_sqn.solvers.blas import Array


class Trial:
    def __init__(self, model: Model, rows: EncodedRows, judged: NDArray[np.intp]) -> None:
        """`rows` are encoded as the model's own are, and `judged` indexes them."""
        self._model, self._rows, self._judged = model, replace(rows, sparse=None), judged
        self._shares = rows.weights[judged] / rows.weights[judged].sum()
        self._known: list[tuple[Spec, Array]] = []

    def mean_loss(self, spec: Spec) -> float:
        if not self._judged.size:
            return np.inf
        return float(np.nan_to_num(self._shares @ self._losses(spec), nan=np.inf))

    def winner(self, candidates: list[Spec]) -> Spec:
        """A sampled layer extrapolates better, so it wins where the result is in doubt."""
        if len(candidates) == 1 or not self._judged.size:
            return candidates[0]
        best = min(candidates, key=self.mean_loss)
        for spec in candidates:
            gap = self._shares @ (gaps := self._losses(spec) - self._losses(best))
            standard_error = np.sqrt(np.square(self._shares * (gaps - gap)).sum())
            if not isinstance(spec.layer, LearnedLayer) and gap <= standard_error:
                return spec
        return best

    def _losses(self, spec: Spec) -> Array:
        for known, losses in self._known:
            if known is spec:
                return losses
        self._known.append((spec, losses := self._measure(spec)))
        return losses

    def _measure(self, spec: Spec) -> Array:
        """Log losses or squared errors. The layer is on trial, so the penalty is automatic."""
        model = self._model
        settings = replace(spec.settings, l2="auto", precision="gram", half_life=None, adapt=False)
        fitted = Model.empty(replace(spec, settings=settings, provisional=False))
        fitted.replay(replace(model, retained=RetainedRows((self._rows,))))
        mappings = model.sums.mappings(spec, fitted.sums.inputs, fitted.sums.classes)
        own = self._rows.take(self._judged).mapped(*mappings)
        predictions = Fit.of(fitted.spec, fitted.sums).held_out(fitted.spec, own)
        return spec.loss.row_losses(predictions.scores, own.targets)
