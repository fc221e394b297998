"""What each input does to the prediction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from online_sqn.features.columns.labels import label_text
from online_sqn.features.layers.sampling import WIDE_GROUP
from online_sqn.model.predictor import Predictor
from online_sqn.solvers.blas import Array, matmul


class Effect(NamedTuple):
    name: str
    slope: float
    """The change in the prediction, or in a class's log odds, for one unit of the input."""
    share: float
    """From -1 to 1, against the largest effect."""
    favours: str | None
    """The class that the slope is for."""


def effects(predictor: Predictor) -> list[Effect]:
    """A linear model's coefficients, or a hidden layer's slopes about the mean row; largest first.

    A layer over very many inputs, such as pixels, gets none: no one of them means much.
    """
    layer = predictor.spec.layer
    if layer is None:
        spans = np.ones(len(predictor.inputs))
        slopes = _coefficients(predictor)
    elif len(layer.centre) > WIDE_GROUP and layer.first_direct:
        return []
    else:
        spans = layer.spans
        slopes = _slopes(predictor, spans)
    favours: list[str | None] = [None] * len(slopes)
    if classes := [label_text(label) for label in predictor.classes]:
        # Each class against the mean of the others.
        others = (slopes.sum(axis=1, keepdims=True) - slopes) / max(len(classes) - 1, 1)
        odds = slopes - others
        chosen = np.ones(len(odds), int) if len(classes) == 2 else odds.argmax(axis=1)
        slopes, favours = odds[np.arange(len(odds)), chosen, None], [classes[at] for at in chosen]
    sizes = np.nan_to_num(slopes[:, 0] * spans)
    shares = sizes / (np.abs(sizes).max(initial=0) or 1)
    return [
        Effect(str(predictor.inputs.items[at]), slopes[at, 0], shares[at], favours[at])
        for at in np.argsort(-np.abs(shares), kind="stable")
    ]


def _coefficients(predictor: Predictor) -> Array:
    if predictor.classes:
        # Calibration bends the scores, so these are its slopes at the mean row.
        logits, mean, step = predictor.calibration.logits, predictor.at_origin, 1e-5
        above, below = (logits(mean + sign * step * np.eye(len(mean))) for sign in (1, -1))
        return matmul(predictor.weights, (above - below) / (2 * step))
    return np.array([*predictor.coefficients()[0].values()][: len(predictor.inputs)]).reshape(-1, 1)


def _slopes(predictor: Predictor, spans: Array) -> Array:
    """For each of the layer's inputs, from one span below the mean row to one above."""
    steps = np.eye(len(spans), len(predictor.inputs)) * spans[:, None]
    mean = np.nan_to_num(predictor.imputed)
    above, below = (predictor.predict_encoded(mean + sign * steps).scores for sign in (1, -1))
    return (above - below) / (2 * spans[:, None])
