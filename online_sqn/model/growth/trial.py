"""Comparing layers by their loss on rows that they were not trained on."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.losses.base import Loss
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.fitting import Fit
from online_sqn.model.model import Model
from online_sqn.solvers.blas import Array


class _Measured(NamedTuple):
    spec: Spec
    scores: Array
    targets: Array
    """Encoded as the scores are."""


class Trial:
    """Fits the dense block to `rows` under each layer, and scores the `judged` ones left out."""

    def __init__(self, model: Model, rows: EncodedRows, judged: NDArray[np.intp]) -> None:
        """`rows` have no copies, and are encoded as the model's own are. `judged` indexes them."""
        self._model = model
        self._rows = replace(rows, sparse=None)
        self._judged = judged
        self._shares = rows.weights[judged] / rows.weights[judged].sum()
        self._measured: list[_Measured] = []
        self.targets = rows.targets[judged]

    def mean_loss(self, spec: Spec, loss: Loss | None = None) -> float:
        """By the spec's own loss, unless another is given."""
        if not self._judged.size:
            return np.inf
        return float(np.nan_to_num(self._shares @ self._losses(spec, loss), nan=np.inf))

    def winner(self, candidates: list[Spec]) -> Spec:
        """The best. A sampled layer extrapolates better, so it wins if the result is in doubt."""
        if len(candidates) == 1 or not self._judged.size:
            return candidates[0]
        best = min(candidates, key=self.mean_loss)
        for spec in candidates:
            gap, standard_error = self.gap(spec, best)
            if not isinstance(spec.layer, LearnedLayer) and gap <= standard_error:
                return spec
        return best

    def gap(self, spec: Spec, other: Spec, loss: Loss | None = None) -> tuple[float, float]:
        """How much more the spec's mean loss is than the other's, and that figure's error."""
        gaps = self._losses(spec, loss) - self._losses(other, loss)
        mean_gap = self._shares @ gaps
        return float(mean_gap), float(np.sqrt(np.square(self._shares * (gaps - mean_gap)).sum()))

    def scores(self, spec: Spec) -> Array:
        """Of the judged rows."""
        return self._measurement(spec).scores

    def _losses(self, spec: Spec, loss: Loss | None) -> Array:
        _, scores, targets = self._measurement(spec)
        return (loss or spec.loss).row_losses(scores, targets)

    def _measurement(self, spec: Spec) -> _Measured:
        for known in self._measured:
            if known.spec is spec:
                return known
        self._measured.append(self._measure(spec))
        return self._measured[-1]

    def _measure(self, spec: Spec) -> _Measured:
        """Only the layer is on trial, so other settings are the default."""
        encoding = self._model.sums
        settings = replace(spec.settings, l2="auto", precision="gram", half_life=None, adapt=False)
        # Copies are gone already. Rows that differed only in sparse terms must not pass for some.
        plain = replace(spec, settings=settings, finds_copies=False, fits_spread=False)
        fitted = Model.empty(plain.with_final_layer())
        fitted.add_from(encoding, self._rows)
        judged = encoding.recoded(spec, self._rows.take(self._judged), fitted.sums)
        predictions = Fit.of(fitted.spec, fitted.sums).held_out(fitted.spec, judged)
        return _Measured(spec, predictions.scores, judged.targets)
