"""A solved model: all that prediction needs, and nothing that learning does."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch
from online_sqn.features.columns.labels import as_read
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.sparse_rows import SparseRows
from online_sqn.features.spec import Spec
from online_sqn.model.calibration import Calibration
from online_sqn.model.columns.profile import Profile
from online_sqn.model.design_rows import scores_of
from online_sqn.model.learners.adjustment import Adjustment
from online_sqn.model.predictions import Predictions
from online_sqn.model.prepared_rows import PreparedRows
from online_sqn.model.sparse_block import SparseCoefficients
from online_sqn.model.spread.quantiles import Spread
from online_sqn.model.trends import Trend, limits_an_age, with_trends_limited
from online_sqn.solvers.blas import Array, matmul, subtract_from_rows

_NARROW_BLOCK_CELLS = 2**19
_BLOCK_CELLS = 2**22
_MOST_CANCELLATION = 64


def block_rows(width: int) -> int:
    """Rows at a time: enough to run at full speed, and few enough to stay near the cache."""
    fast = max(_NARROW_BLOCK_CELLS // (width + 1), 2048)
    affordable = _BLOCK_CELLS // (width + 1) + 1
    return min(fast, affordable, 2**15)


@dataclass(frozen=True)
class Predictor:
    """Coefficients, and the rules that take a row to them. A snapshot holds one."""

    spec: Spec
    inputs: Inputs
    classes: tuple[Any, ...]
    imputed: Array
    origin: Array
    """A typical design row. The weights apply to a row's difference from it."""
    weights: Array
    at_origin: Array
    """The scores of a design row that equals `origin`."""
    calibration: Calibration
    noise: float
    """The variance of an encoded target about the true function.

    Under an offset it is the dispersion, by which a row's mean is multiplied to give that."""
    error_root: Array
    """F such that ‖(z - origin)F‖² × noise is the variance of the fit at z."""
    sparse: SparseCoefficients | None = None
    adjustment: Adjustment | None = None
    trends: tuple[Trend, ...] = ()
    non_negative: bool = False
    """Whether predictions and their bounds are held to 0 or more."""
    spread: Spread | None = None
    profile: Profile | None = None
    """Only a predictor that is to be served has one."""

    @property
    def required_columns(self) -> tuple[str, ...]:
        """The columns that every learned row had, so that a row without one is suspect."""
        complete = set(self.inputs.complete or ())
        return tuple(name for name in self.spec.schema.used if name in complete)

    def with_spread(self, spread: Spread | None) -> Predictor:
        """A spread is of the exact model's errors, so it does not apply once those are adapted."""
        return self if spread is None or self.adjustment else replace(self, spread=spread)

    def predict(
        self, features: Batch, *, deviations: bool = False, prepared: PreparedRows | None = None
    ) -> Predictions:
        """Predict a batch that `spec.schema.conform` made, and that has no faults.

        `prepared` are the same rows, from a model that has the same layer.
        """
        units = None if prepared is None else prepared.units
        if prepared is not None and prepared.inputs == self.inputs:
            known = prepared.rows
            _, scores, variances = self.evaluate(known.encoded, known.sparse, deviations, units)
            return self.predictions(scores, variances if deviations else None)
        # In blocks, since a short row can have thousands of inputs once it is encoded.
        step = block_rows(self.spec.hidden + len(self.inputs))
        score_blocks = []
        variance_blocks = []
        for start in range(0, max(len(features), 1), step):
            rows = slice(start, start + step)
            block = features.take(rows)
            terms = self.inputs.encode_sparse(block) if self.sparse else None
            own_units = None if units is None else units[rows]
            encoded = self.inputs.encode(block)
            _, scores, variances = self.evaluate(encoded, terms, deviations, own_units)
            score_blocks.append(scores)
            variance_blocks.append(variances)
        return self.predictions(
            _stacked(score_blocks), _stacked(variance_blocks) if deviations else None
        )

    def predict_encoded(self, encoded: NDArray[Any]) -> Predictions:
        _, scores, _ = self.evaluate(encoded)
        return self.predictions(scores, None)

    def predictions(self, scores: Array, variances: Array | None) -> Predictions:
        deviations = None if variances is None else np.sqrt(variances)
        loss = self.spec.loss
        return Predictions(loss, scores, self.classes, deviations, self.spread, self.non_negative)

    def evaluate(
        self,
        encoded: NDArray[Any],
        terms: SparseRows | None = None,
        deviations: bool = False,
        units: NDArray[Any] | None = None,
    ) -> tuple[Array, Array, Array]:
        """The rows' scores before and after calibration, and the squares of their deviations.

        Those are the rows' own only with `deviations`.
        """
        encoded, units = self._limited(encoded, units)
        from_terms = None if self.sparse is None or terms is None else self.sparse.scores(terms)
        scores, offsets = self._exact_scores(encoded, units, from_terms)
        variances = np.full(len(encoded), self.noise)
        if deviations:
            leverage = self.leverage(encoded, terms, units)
            if self.spread is not None:
                leverage = self.spread.errors.limited(leverage)
                variances = np.square(self.spread.scales(scores[:, 0], encoded, units))
            elif offsets is not None and self.adjustment is None:
                variances *= np.exp(offsets)
            variances *= 1 + leverage
        scores, calibrated = self._adjusted(scores, encoded, units)
        return scores, calibrated, variances

    def scores_with(self, encoded: NDArray[Any], from_terms: Array) -> Array:
        """The calibrated scores of rows whose sparse terms add that much."""
        encoded, units = self._limited(encoded, None)
        scores, _ = self._exact_scores(encoded, units, from_terms)
        return self._adjusted(scores, encoded, units)[1]

    def _limited(
        self, encoded: NDArray[Any], units: NDArray[Any] | None
    ) -> tuple[NDArray[Any], NDArray[Any] | None]:
        """The rows with their trends limited, and their hidden units."""
        limited = with_trends_limited(encoded, self.trends)
        layer = self.spec.layer
        if layer is not None and limits_an_age(encoded, self.trends):
            units = layer.activate(limited)
        elif layer is not None and units is None:
            units = layer.activate(encoded)
        return limited, units

    def _exact_scores(
        self, encoded: NDArray[Any], units: NDArray[Any] | None, from_terms: Array | None
    ) -> tuple[Array, Array | None]:
        """The scores before adaptation and calibration, and the rows' offsets."""
        scores = self._dense_scores(encoded, units)
        if from_terms is not None:
            scores += from_terms
        offsets = self.spec.offsets(encoded, units)
        return scores_of(scores, offsets, non_negative=self.non_negative), offsets

    def _adjusted(
        self, scores: Array, encoded: NDArray[Any], units: NDArray[Any] | None
    ) -> tuple[Array, Array]:
        """The scores with any adaptation, before and after calibration."""
        if self.adjustment is None:
            return scores, self.calibration.logits(scores, units)
        scores, calibrated = self.adjustment.applied(scores, encoded, units, self.calibration)
        if self.non_negative:
            scores = calibrated = scores.clip(0)
        return scores, calibrated

    def leverage(
        self, encoded: NDArray[Any], terms: SparseRows | None, units: NDArray[Any] | None
    ) -> Array:
        """The variance of the fit at each row, over the noise."""
        centred = self._centred_links(encoded)
        if units is not None:
            centred = np.hstack([units - self.origin[: self.spec.hidden], centred])
        leverage: Array = np.square(matmul(centred, self.error_root)).sum(axis=1)
        if self.sparse is not None and terms is not None:
            leverage += self.sparse.leverage(terms)
        return leverage

    def _dense_scores(self, encoded: NDArray[Any], units: NDArray[Any] | None) -> Array:
        scores = self._direct_scores(encoded)
        if units is not None:
            hidden = self.spec.hidden
            scores += matmul(units, self.weights[:hidden])
            scores -= self.origin[:hidden] @ self.weights[:hidden]
        return scores

    def _direct_scores(self, encoded: NDArray[Any]) -> Array:
        """The intercept and the direct links' part of the scores."""
        weights = self.weights[self.spec.hidden :]
        # Centring takes a copy, and is needed only for a gap or a large intercept.
        if self._intercept is not None and encoded.dtype == np.float64:
            scores = matmul(encoded[:, self.spec.layout(self.inputs).direct], weights)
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
        """The scores where all direct links are 0.

        None if that would cancel against terms far larger than the scores, such as a timestamp's.
        """
        terms = self.origin[self.spec.hidden :, None] * self.weights[self.spec.hidden :]
        scale = np.maximum(np.abs(self.at_origin), np.sqrt(self.noise))
        is_safe = (np.abs(terms).sum(axis=0) <= _MOST_CANCELLATION * scale).all()
        return self.at_origin - terms.sum(axis=0) if is_safe else None

    def class_indices(self, labels: Iterable[Hashable]) -> NDArray[np.intp]:
        """Where each decoded label is among the classes, or -1."""
        folded = self.inputs.folded
        index = {folded(as_read(label)): at for at, label in enumerate(self.classes)}
        return np.array([index.get(folded(label), -1) for label in labels], np.intp)

    def coefficients(self, output: int = 0) -> tuple[dict[str, float], float]:
        """A linear model's coefficients by name, in the data's units, and its intercept.

        A missing number counts as 0 here, and its "is missing" coefficient applies.
        """
        weights = self.weights[:, output].copy()
        for at, indicator in self.inputs.indicators.items():
            weights[indicator] += self.imputed[at] * weights[at]
        intercept = float(self.at_origin[output] - self.origin @ self.weights[:, output])
        named = dict(zip(map(str, self.inputs.items), weights.tolist(), strict=True))
        if self.sparse is not None:
            names = map(str, self.sparse.terms)
            named |= zip(names, self.sparse.weights[:, output].tolist(), strict=True)
        return named, intercept


def _stacked(blocks: list[Array]) -> Array:
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
