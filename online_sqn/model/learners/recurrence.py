"""The paper's literal recurrences, run on a model's features."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.inputs.item import Input
from online_sqn.features.settings import Settings
from online_sqn.features.spec import Spec
from online_sqn.model.calibration import Calibration, best_inverse_temperature
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.learners.base import Learner
from online_sqn.model.predictor import Predictor
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.paper.recurrence import Recurrence, make_recurrence

_PAPER_LAMBDA1 = 1e-5


@dataclass
class RecurrenceLearner(Learner):
    """Keeps x_k for the rows [1, hidden units, direct links], standardised as in the warm-up.

    Each batch is one W_k. A recurrence can only append columns, so this keeps its own order of
    inputs and classes.
    """

    inputs: tuple[Input, ...] = ()
    classes: tuple[Any, ...] = ()
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    curvature: float = 0.0
    """The largest eigenvalue of the first batch's AᵀA per row: the gradient's unit of step."""

    merges = False
    needs_whole_batches = True

    @classmethod
    def order_dependence(cls, settings: Settings) -> str | None:
        return settings.recurrence

    def add(self, spec: Spec, sums: Sums, rows: EncodedRows) -> None:
        recurrence = self._widened(spec, sums)
        centre, scale = _standardisation(spec, sums)
        columns, outputs = self._indices(spec, sums)
        a_k = np.zeros((len(rows), len(recurrence.x)))
        a_k[:, 0] = 1
        a_k[:, columns] = (spec.design(rows.encoded, _imputed(spec, sums)) - centre) / scale
        b_k = np.zeros((len(rows), recurrence.x.shape[1]))
        b_k[:, outputs] = rows.targets
        root = np.sqrt(rows.weights)[:, None]
        if spec.settings.method == "gradient":
            if not self.curvature:
                self.curvature = float(np.linalg.norm(a_k * root, 2) ** 2 / len(rows))
            root = root / np.sqrt(len(rows) * (self.curvature or 1))
        recurrence.update(a_k * root, b_k * root)
        self.arrays = recurrence.to_arrays()

    def predictor(self, spec: Spec, sums: Sums) -> Predictor:
        centre, scale = _standardisation(spec, sums)
        columns, outputs = self._indices(spec, sums)
        imputed = _imputed(spec, sums)
        x = self.arrays["x"][:, outputs]
        weights = x[columns] / scale[:, None]
        at_origin = x[0]
        # A regression's sample is for its profile alone.
        sample = sums.sample.rows if sums.classes else sums.sample.rows.take(slice(0))
        scores = matmul(spec.design(sample.encoded, imputed) - centre, weights) + at_origin
        sharpness = best_inverse_temperature(scores, sample.targets, sample.weights, len(sample))
        return Predictor(
            spec=spec,
            inputs=sums.inputs,
            classes=sums.classes,
            imputed=imputed,
            origin=centre,
            weights=weights,
            at_origin=at_origin,
            calibration=Calibration(sharpness),
            noise=_mean_squared_error(sums, centre, weights, at_origin),
            error_root=np.empty((len(centre), 0)),
            trends=sums.trends(spec),
        )

    def _widened(self, spec: Spec, sums: Sums) -> Recurrence:
        """The recurrence, with a column for each new input and class."""
        layout = spec.layout(sums.inputs)
        inputs = tuple(dict.fromkeys([*self.inputs, *sums.inputs.items[layout.direct]]))
        classes = tuple(dict.fromkeys([*self.classes, *sums.classes]))
        recurrence = self._restored(spec.settings)
        recurrence.grow(1 + layout.hidden + len(inputs), len(classes) or 1)
        self.inputs = inputs
        self.classes = classes
        self.arrays = recurrence.to_arrays()
        return recurrence

    def _restored(self, settings: Settings) -> Recurrence:
        recurrence = make_recurrence(
            settings.method,
            len(self.arrays.get("x", ())),
            lambda1=_PAPER_LAMBDA1 if settings.l2 == "auto" else settings.l2,
            lambda2=settings.lambda2,
            cap=settings.cap,
            step=settings.step,
        )
        if self.arrays:
            recurrence.restore(self.arrays)
        return recurrence

    def _indices(self, spec: Spec, sums: Sums) -> tuple[list[int], list[int]]:
        """Where the model's design columns and its targets are in x."""
        layout = spec.layout(sums.inputs)
        index = {item: 1 + layout.hidden + at for at, item in enumerate(self.inputs)}
        direct = [index[item] for item in sums.inputs.items[layout.direct]]
        outputs = [self.classes.index(label) for label in sums.classes] or [0]
        return [*range(1, 1 + layout.hidden), *direct], outputs


def _mean_squared_error(sums: Sums, centre: Array, weights: Array, at_origin: Array) -> float:
    """That of these coefficients over all the rows, from their moments."""
    moments = sums.moments
    to_residual = np.vstack([weights, -np.eye(len(at_origin))])
    bias = (moments.mean - np.pad(centre, (0, len(at_origin)))) @ to_residual + at_origin
    scatter = (to_residual * matmul(moments.spread.gram(), to_residual)).sum()
    return float(max(scatter, 0) / (moments.weight or 1) + bias @ bias)


def _imputed(spec: Spec, sums: Sums) -> Array:
    return np.array([_scale_of(spec, item)[0] for item in sums.inputs.items])


def _standardisation(spec: Spec, sums: Sums) -> tuple[Array, Array]:
    """The centre and the scale of each column of the design."""
    scales = np.array([_scale_of(spec, item) for item in sums.inputs.items]).reshape(-1, 2)
    layout = spec.layout(sums.inputs)
    return layout.by_column(scales[:, 0]), layout.by_column(scales[:, 1], 1)


def _scale_of(spec: Spec, item: Input) -> tuple[float, float]:
    unscaled = (0.0, 1.0)
    return spec.scales.get(item.column, unscaled) if item.role == "number" else unscaled
