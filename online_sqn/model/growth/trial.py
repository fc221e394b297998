"""Comparing layers by their loss on rows that they were not trained on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.fitting import Fit
from online_sqn.model.model import Model
from online_sqn.solvers.blas import Array


class Trial:
    """Fits the dense block to `rows` under each layer, and scores the `judged` ones left out."""

    def __init__(self, model: Model, rows: EncodedRows, judged: NDArray[np.intp]) -> None:
        """`rows` have no copies, and are encoded as the model's own are. `judged` indexes them."""
        self._model = model
        self._rows = replace(rows, sparse=None)
        self._judged = judged
        self._shares = rows.weights[judged] / rows.weights[judged].sum()
        self._measured: list[tuple[Spec, Array]] = []

    def mean_loss(self, spec: Spec) -> float:
        if not self._judged.size:
            return np.inf
        return float(np.nan_to_num(self._shares @ self._losses(spec), nan=np.inf))

    def winner(self, candidates: list[Spec]) -> Spec:
        """The best. A sampled layer extrapolates better, so it wins if the result is in doubt."""
        if len(candidates) == 1 or not self._judged.size:
            return candidates[0]
        best = min(candidates, key=self.mean_loss)
        for spec in candidates:
            if not isinstance(spec.layer, LearnedLayer) and self._is_level(spec, best):
                return spec
        return best

    def _is_level(self, spec: Spec, best: Spec) -> bool:
        """Whether the spec trails the best by at most one standard error."""
        gaps = self._losses(spec) - self._losses(best)
        mean_gap = self._shares @ gaps
        standard_error = np.sqrt(np.square(self._shares * (gaps - mean_gap)).sum())
        return bool(mean_gap <= standard_error)

    def _losses(self, spec: Spec) -> Array:
        for known, losses in self._measured:
            if known is spec:
                return losses
        losses = self._measure(spec)
        self._measured.append((spec, losses))
        return losses

    def _measure(self, spec: Spec) -> Array:
        """Each judged row's loss. Only the layer is on trial, so other settings are the default."""
        encoding = self._model.sums
        settings = replace(spec.settings, l2="auto", precision="gram", half_life=None, adapt=False)
        # Copies are gone already. Rows that differed only in sparse terms must not pass for some.
        plain = replace(spec, settings=settings, finds_copies=False)
        fitted = Model.empty(plain.with_final_layer())
        fitted.add_from(encoding, self._rows)
        judged = encoding.recoded(spec, self._rows.take(self._judged), fitted.sums)
        predictions = Fit.of(fitted.spec, fitted.sums).held_out(fitted.spec, judged)
        return spec.loss.row_losses(predictions.scores, judged.targets)
