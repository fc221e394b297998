"""A solved model: all that prediction needs, and nothing that learning does."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch
from online_sqn.features.columns.labels import as_read
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.features.inputs.sparse_rows import SparseRows
from online_sqn.features.spec import Spec
from online_sqn.model.calibration import Calibration
from online_sqn.model.learners.blend import Blend
from online_sqn.model.learners.drift_correction import Correction
from online_sqn.model.predictions import Predictions
from online_sqn.model.sparse_block import SparseCoefficients
from online_sqn.solvers.blas import Array, matmul, subtract_from_rows

_NARROW_BLOCK_CELLS = 2**19
_BLOCK_CELLS = 2**22
_MOST_CANCELLATION = 64


def block_rows(width: int) -> int:
    """Rows at a time: enough to run at full speed, and few enough to stay near the cache."""
    return min(
        max(_NARROW_BLOCK_CELLS // (width + 1), 2048), _BLOCK_CELLS // (width + 1) + 1, 2**15
    )


@dataclass(frozen=True)
class Predictor:
    spec: Spec
    inputs: Inputs
    classes: tuple[Any, ...]
    imputed: Array
    origin: Array
    weights: Array
    at_origin: Array
    """The scores of a design row that equals `origin`."""
    calibration: Calibration
    noise: float
    """The variance of a target about the true function."""
    error_root: Array
    """F such that ‖(z - origin)F‖² × noise is the variance of the fit at z."""
    correction: Correction | None = None
    sparse: SparseCoefficients | None = None
    blend: Blend | None = None

    @property
    def required_columns(self) -> tuple[str, ...]:
        """Those that every learned row had, so that a row without one is suspect."""
        complete = set(self.inputs.complete or ())
        return tuple(name for name in self.spec.schema.used if name in complete)

    def predict(
        self, features: Batch, *, deviations: bool = False, units: NDArray[Any] | None = None
    ) -> Predictions:
        """Predict a batch that `spec.schema.conform` made, and that has no faults.

        `units` are the hidden layer's outputs for it, if the caller has them already.
        """
        # In blocks, since a short row can have thousands of inputs once it is encoded.
        step, parts = block_rows(self.spec.hidden + len(self.inputs)), []
        for start in range(0, max(len(features), 1), step):
            rows = slice(start, start + step)
            block, known = features.take(rows), None if units is None else units[rows]
            terms = self.inputs.encode_sparse(block) if self.sparse else None
            parts.append(self.evaluate(self.inputs.encode(block), terms, deviations, known)[1:])
        scores, variances = (
            parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        )
        return Predictions(
            self.spec.loss, scores, self.classes, np.sqrt(variances) if deviations else None
        )

    def predict_encoded(self, encoded: NDArray[Any]) -> Predictions:
        return Predictions(self.spec.loss, self.evaluate(encoded)[1], self.classes)

    def evaluate(
        self,
        encoded: NDArray[Any],
        terms: SparseRows | None = None,
        deviations: bool = False,
        units: NDArray[Any] | None = None,
    ) -> tuple[Array, Array, Array]:
        """The rows' scores before and after calibration, and the variances of their targets."""
        spec, hidden = self.spec, self.spec.hidden
        if spec.layer is not None and units is None:
            units = spec.layer.activate(encoded)
        scores = self._direct_scores(encoded)
        if units is not None:
            scores += matmul(units, self.weights[:hidden])
            scores -= self.origin[:hidden] @ self.weights[:hidden]
        variances = np.full(len(encoded), self.noise)
        added, reach = self.sparse.of(terms) if self.sparse and terms else (0.0, 0.0)
        scores += added
        if deviations:
            direct = self._centred_links(encoded)
            centred = direct if units is None else np.hstack([units - self.origin[:hidden], direct])
            variances *= 1 + reach + np.square(matmul(centred, self.error_root)).sum(axis=1)
        corrected = scores + self.correction.of(scores, encoded) if self.correction else scores
        if (blend := self.blend) is None:
            return corrected, self.calibration.logits(corrected, units), variances
        rows = zip(
            self.calibration.logits(scores, units), corrected, encoded.astype(float), strict=True
        )
        logits = np.array([blend.logits(blend.experts(*row)) for row in rows]).reshape(scores.shape)
        return corrected, logits, variances

    def _direct_scores(self, encoded: NDArray[Any]) -> Array:
        """The intercept and the direct links' part. Centring takes a copy, and is seldom needed."""
        weights, direct = self.weights[self.spec.hidden :], self.spec.layout(self.inputs).direct
        if self._intercept is not None and encoded.dtype == np.float64:
            scores = matmul(encoded[:, direct], weights)
            scores += self._intercept
            if not np.isnan(scores.max(initial=0)):
                return scores
        scores = matmul(self._centred_links(encoded), weights)
        scores += self.at_origin
        return scores

    def _centred_links(self, encoded: NDArray[Any]) -> Array:
        direct = self.spec.direct_links(encoded, self.imputed)
        subtract_from_rows(direct, self.origin[self.spec.hidden :])
        return direct

    @cached_property
    def _intercept(self) -> Array | None:
        """None where it would cancel against terms far larger than the scores, as a timestamp's."""
        terms = self.origin[self.spec.hidden :, None] * self.weights[self.spec.hidden :]
        scale = np.maximum(np.abs(self.at_origin), np.sqrt(self.noise))
        is_safe = (np.abs(terms).sum(axis=0) <= _MOST_CANCELLATION * scale).all()
        return self.at_origin - terms.sum(axis=0) if is_safe else None

    def class_indices(self, labels: Iterable[Hashable]) -> NDArray[np.intp]:
        """Where each decoded label is among the classes, or -1."""
        folded = self.inputs.folded
        index = {folded(as_read(label)): at for at, label in enumerate(self.classes)}
        return np.array([index.get(folded(label), -1) for label in labels], np.intp)

    def unseen_values(self, features: Batch) -> dict[str, list[str]]:
        """By column, a conformed batch's category values that have no coefficient.

        Sparse columns are left out, since new ids and words are what they are for.
        """
        unseen = {
            column: [
                value
                for value in texts.unique().drop_null().to_pylist()
                if value and self.inputs.find(Input(column, "category", value)) is None
            ]
            for column, texts in features.texts.items()
            if column in self.spec.schema.columns and column not in self.inputs.sparse_columns
        }
        return {column: values for column, values in unseen.items() if values}

    def known_values(self, column: str) -> list[str]:
        items = self.inputs.items
        return [item.value for item in items if item.column == column and item.role == "category"]

    def coefficients(self) -> tuple[dict[str, float], float]:
        """A linear regression's coefficients by name, in the data's units, and its intercept.

        A missing number counts as 0 here, and its "is missing" coefficient applies.
        """
        weights = self.weights[:, 0].copy()
        for at, indicator in self.inputs.indicators.items():
            weights[indicator] += self.imputed[at] * weights[at]
        intercept = float(self.at_origin[0] - self.origin @ self.weights[:, 0])
        named = dict(zip(map(str, self.inputs.items), weights.tolist(), strict=True))
        if self.sparse is not None:
            named |= zip(
                map(str, self.sparse.terms), self.sparse.weights[:, 0].tolist(), strict=True
            )
        return named, intercept
