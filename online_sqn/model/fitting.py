"""Solving the sums: the penalty, the weights, the calibration and the error bars."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.spec import Spec
from online_sqn.model.calibration import Calibration
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.held_out import HELD_OUT_SHARE, calibrate
from online_sqn.model.predictions import Predictions
from online_sqn.model.predictor import Predictor
from online_sqn.model.solution import Solved
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array
from online_sqn.solvers.ridge.solution import Penalty, Ridge

_TUNE_AT_GROWTH = 1 / 2
# Until then a column's variance is too unsure to hold on to, and the penalty follows it.
_SETTLED_ROWS = 2048


@dataclass(frozen=True)
class Tuning:
    """What takes O(n³) to choose. Row-by-row learning keeps it for a stretch of rows."""

    l2: float
    calibration: Calibration
    noise: float
    due: int
    """The row count at which to choose again."""
    variances: dict[str, float]
    """Of the columns that the penalty standardised."""
    class_weights: tuple[float, ...] = ()
    """The weight that each class had. A rare one can double long before the rows do."""
    sparse_l2: float | None = None

    def frozen_variances(self, spec: Spec, sums: Sums) -> Array:
        """Those variances for each column of the design, and NaN for the other columns."""
        by_input = np.full(len(sums.inputs), np.nan)
        for name, at in sums.inputs.numbers.items():
            by_input[at] = self.variances.get(name, np.nan)
        return spec.layout(sums.inputs).by_column(by_input, np.nan)


@dataclass(frozen=True)
class Fit:
    sums: Sums
    solved: Solved
    tuning: Tuning

    @classmethod
    def of(cls, spec: Spec, sums: Sums, tuning: Tuning | None = None) -> Fit:
        """Solve the sums. Without a tuning to keep, the result is a function of them alone."""
        l2, layout = spec.settings.l2, spec.layout(sums.inputs)
        if tuning is not None and len(tuning.class_weights) not in (0, len(sums.classes)):
            tuning = None
        standardised = layout.by_column(sums.inputs.is_number)
        if l2 != "auto":
            penalty = Penalty(l2, np.zeros_like(standardised))
        elif tuning is None:
            penalty = Penalty(None, standardised)
        else:
            penalty = Penalty(tuning.l2, standardised, tuning.frozen_variances(spec, sums))
        sparse_l2 = l2 if l2 != "auto" else tuning.sparse_l2 if tuning else None
        if tuning is not None:
            return cls(sums, Solved(spec, sums, penalty, sparse_l2, damped=l2 == "auto"), tuning)
        sums = sums.recentred(spec)
        solved = Solved(spec, sums, penalty, sparse_l2, damped=False)
        ridge, sparse_l2 = solved.ridge, solved.joint.strength if solved.joint else None
        calibration, noise = Calibration(), 1.0
        if spec.loss.calibrates:
            calibration = calibrate(spec, sums, solved)
        elif sums.moments.count > 1.5:
            noise = solved.noise() + _optimism(spec, sums)
        shares = sums.moments.weight * sums.target_means()[: len(sums.classes)]
        due = sums.rows + _stretch(sums, ridge.width)
        found = layout.by_input(ridge.variances, np.nan).tolist()
        settled = sums.inputs.numbers.items() if sums.rows >= _SETTLED_ROWS else ()
        variances = {name: found[at] for name, at in settled if not np.isnan(found[at])}
        return cls(
            sums,
            solved,
            Tuning(
                ridge.strength,
                calibration,
                noise,
                due,
                variances,
                tuple(shares.tolist()),
                sparse_l2,
            ),
        )

    @property
    def ridge(self) -> Ridge:
        return self.solved.ridge

    def predictor(self, spec: Spec) -> Predictor:
        n, moments = self.ridge.width, self.sums.moments
        # The mean's own error, noise/count, is the same at every row and goes in with the noise.
        inflation = 1 + 1 / max(moments.count, 1)
        if spec.loss.calibrates:
            error_root = np.empty((n, 0))
        else:
            error_root = self.ridge.root * np.sqrt(self.row_weight / inflation)
        return Predictor(
            spec=spec,
            inputs=self.sums.inputs,
            classes=self.sums.classes,
            imputed=self.sums.inputs.imputed_values(self.sums.imputed, self.sums.input_means(spec)),
            origin=moments.origin[:n],
            weights=self.solved.x,
            at_origin=self.solved.at_origin,
            calibration=self.tuning.calibration,
            noise=self.tuning.noise * inflation,
            error_root=error_root,
            sparse=self.solved.sparse,
        )

    def held_out(self, spec: Spec, rows: EncodedRows) -> Predictions:
        """What the model would predict for each of these rows, had it not learned that row."""
        scores, units, _, _ = self.solved.left_out(rows)
        if self.sums.classes:
            # Leaving a row out lowers its own class's share, which alone ranks every row wrongly.
            # So the shares stay those of all rows.
            weights, total = rows.weights[:, None], self.sums.moments.weight
            part = weights / np.maximum(total - weights, weights + 1e-300)
            # Scores that are equal but for rounding must tie.
            scores = np.round(scores + part * (rows.targets - self.sums.target_means()), 12)
        return Predictions(
            spec.loss, self.tuning.calibration.logits(scores, units), self.sums.classes
        )

    @property
    def row_weight(self) -> float:
        moments = self.ridge.moments
        return moments.weight / moments.count if moments.weight else 1.0


def _stretch(sums: Sums, width: int) -> int:
    """How many rows a tuning lasts. A quarter of the width spreads its O(n³) to O(n²) a row."""
    remembered = min(sums.rows, sums.moments.count)
    return int(max(_TUNE_AT_GROWTH * remembered, min(max(width / 4, 8), sums.rows / 2), 1))


def _optimism(spec: Spec, sums: Sums) -> float:
    """What the residuals lack because a learned layer has fitted some of the rows."""
    if not isinstance(spec.layer, LearnedLayer):
        return 0.0
    return spec.layer.optimism * (1 - HELD_OUT_SHARE) * min(spec.layer_rows / sums.rows, 1)
