"""Solving the sums: the penalty, the weights, the calibration and the error bars."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.spec import Spec
from online_sqn.model.calibration import Calibration
from online_sqn.model.copies import as_evidence, with_all_copies
from online_sqn.model.encoded_rows import HELD_OUT_SHARE, EncodedRows
from online_sqn.model.held_out import calibrate
from online_sqn.model.predictions import Predictions
from online_sqn.model.predictor import Predictor
from online_sqn.model.solution import Solved
from online_sqn.model.standardising import automatic_penalty
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array
from online_sqn.solvers.conditioning import warn_if_weights_underflow
from online_sqn.solvers.ridge.solution import Penalty, Ridge
from online_sqn.solvers.ridge.sparse_solution import EXACT

_TUNE_AT_GROWTH = 1 / 2
# Until then a column's variance is too unsure to hold on to, and the penalty follows it.
_SETTLED_ROWS = 2048


@dataclass(frozen=True)
class Tuning:
    """The choices that take O(n³) to make. Row-by-row learning keeps them for a stretch of rows."""

    l2: float
    calibration: Calibration
    noise: float
    due: int
    """The row count at which to choose again."""
    variances: dict[str, float]
    """Those of the columns that the penalty standardised, by name."""
    class_weights: tuple[float, ...] = ()
    """The weight that each class had. A rare one can double long before the rows do."""
    sparse_l2: float | None = None

    @classmethod
    def of(cls, spec: Spec, sums: Sums, solved: Solved) -> Tuning:
        """The tuning of a solution that has chosen its own penalties."""
        calibration = Calibration()
        noise = 1.0
        evidence = as_evidence(sums)
        if spec.loss.calibrates:
            calibration = calibrate(spec, evidence, solved)
        elif evidence.moments.count > 1.5:
            noise = solved.noise() + _optimism(spec, sums)
            if spec.offset is not None:
                noise *= sums.moments.weight / sums.totals.weight
        class_weights = sums.moments.weight * sums.target_means()[: len(sums.classes)]
        return cls(
            l2=solved.ridge.strength,
            calibration=calibration,
            noise=noise,
            due=sums.rows + _stretch(sums, solved.ridge.width),
            variances=_settled_variances(spec, sums, solved.ridge),
            class_weights=tuple(class_weights.tolist()),
            sparse_l2=solved.joint.strength if solved.joint else None,
        )

    def suits(self, sums: Sums) -> bool:
        """False once a new class has come, which the calibration lacks."""
        return len(self.class_weights) in (0, len(sums.classes))

    def frozen_variances(self, spec: Spec, sums: Sums) -> Array:
        """`variances` for each column of the design, and NaN for the other columns."""
        by_input = np.full(len(sums.inputs), np.nan)
        for name, at in sums.inputs.numbers.items():
            by_input[at] = self.variances.get(name, np.nan)
        return spec.layout(sums.inputs).by_column(by_input, np.nan)


@dataclass(frozen=True)
class Fit:
    """Sums with their solution."""

    sums: Sums
    solved: Solved
    tuning: Tuning

    @classmethod
    def of(
        cls, spec: Spec, sums: Sums, tuning: Tuning | None = None, tolerance: float = EXACT
    ) -> Fit:
        """Solve the sums. Without a tuning to keep, the result is a function of them alone.

        `tolerance` is that of the sparse block.
        """
        warn_if_weights_underflow(sums.moments.weight, sums.moments.squared_weight)
        if tuning is not None and tuning.suits(sums):
            return cls(sums, _solve(spec, sums, tuning, tolerance), tuning)
        sums = sums.recentred(spec)
        solved = _solve(spec, sums, None, tolerance)
        return cls(sums, solved, Tuning.of(spec, sums, solved))

    @property
    def ridge(self) -> Ridge:
        return self.solved.ridge

    @property
    def row_weight(self) -> float:
        """The weight of a typical row."""
        moments = self.ridge.moments
        return moments.weight / moments.count if moments.weight else 1.0

    def predictor(self, spec: Spec) -> Predictor:
        sums = self.sums
        width = self.ridge.width
        # The mean's own error, noise/count, is the same at every row and goes in with the noise.
        inflation = 1 + 1 / max(self.ridge.moments.count, 1)
        if spec.loss.calibrates:
            error_root = np.empty((width, 0))
        else:
            error_root = self.ridge.root * np.sqrt(self.row_weight / inflation)
        return Predictor(
            spec=spec,
            inputs=sums.inputs,
            classes=sums.classes,
            imputed=sums.inputs.imputed_values(sums.imputed, sums.input_means(spec)),
            origin=sums.moments.origin[:width],
            weights=self.solved.x,
            at_origin=self.solved.at_origin,
            calibration=self.tuning.calibration,
            noise=self.tuning.noise * inflation,
            error_root=error_root,
            sparse=self.solved.sparse,
            trends=sums.trends(spec),
            non_negative=sums.are_non_negative(spec),
        )

    def held_out(self, spec: Spec, rows: EncodedRows) -> Predictions:
        """What the model would predict for each of these rows, had it not learned that row.

        The row's copies are left out with it. `with_known_copies` says for which rows that works.
        """
        rows, places = with_all_copies(spec, self.sums, rows)
        scores, units, _, _ = self.solved.left_out(rows)
        if self.sums.classes:
            scores = self._with_all_rows_shares(scores, rows)
        logits = self.tuning.calibration.logits(scores, units)
        return Predictions(spec.loss, logits[places], self.sums.classes)

    def _with_all_rows_shares(self, scores: Array, rows: EncodedRows) -> Array:
        """Put each row back into the classes' shares.

        Leaving a row out lowers its own class's share, which alone would rank every row wrongly.
        """
        weights = rows.weights[:, None]
        part = weights / np.maximum(self.sums.moments.weight - weights, weights + 1e-300)
        # Scores that are equal but for rounding must tie.
        return np.round(scores + part * (rows.targets - self.sums.target_means()), 12)


def _solve(spec: Spec, sums: Sums, tuning: Tuning | None, tolerance: float) -> Solved:
    """Solve with the penalty that the user gave, or the tuning's, or else the best."""
    l2 = spec.settings.l2
    sums = as_evidence(sums)
    if l2 != "auto":
        penalty = Penalty(l2, np.zeros(spec.layout(sums.inputs).width, bool))
        return Solved(spec, sums, penalty, l2, tolerance, damped=False)
    penalty = automatic_penalty(spec, sums)
    if tuning is None:
        return Solved(spec, sums, penalty, None, tolerance, damped=False)
    penalty = replace(penalty, strength=tuning.l2, variances=tuning.frozen_variances(spec, sums))
    return Solved(spec, sums, penalty, tuning.sparse_l2, tolerance, damped=True)


def _settled_variances(spec: Spec, sums: Sums, ridge: Ridge) -> dict[str, float]:
    if sums.rows < _SETTLED_ROWS:
        return {}
    found = spec.layout(sums.inputs).by_input(ridge.variances, np.nan).tolist()
    return {name: found[at] for name, at in sums.inputs.numbers.items() if not np.isnan(found[at])}


def _stretch(sums: Sums, width: int) -> int:
    """How many rows a tuning lasts. A quarter of the width spreads its O(n³) to O(n²) a row."""
    remembered = min(sums.rows, sums.moments.count)
    affordable = min(max(width / 4, 8), sums.rows / 2)
    return int(max(_TUNE_AT_GROWTH * remembered, affordable, 1))


def _optimism(spec: Spec, sums: Sums) -> float:
    """How much too small the residual variance is, since a learned layer has fitted some rows."""
    if not isinstance(spec.layer, LearnedLayer):
        return 0.0
    trained_share = min(spec.layer_state.rows / sums.rows, 1)
    return spec.layer.optimism * (1 - HELD_OUT_SHARE) * trained_share
