"""The SQN iterate with the paper's settings, which is the ridge solution of the sums."""

from __future__ import annotations

from dataclasses import dataclass

from online_sqn.features.settings import Settings
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.fitting import Fit, Tuning
from online_sqn.model.learners.base import Learner
from online_sqn.model.predictor import Predictor
from online_sqn.model.spread.choosing import spread_of
from online_sqn.model.spread.quantiles import Spread
from online_sqn.model.sums import Sums
from online_sqn.solvers.ridge.sparse_solution import EXACT


@dataclass
class ExactLearner(Learner):
    """Solves the sums for x_k on demand. Adding a batch to them is the paper's update."""

    tuning: Tuning | None = None
    """Set only by row-by-row learning. Otherwise the fit follows from the sums alone."""

    merges = True
    tolerance = EXACT
    """That of the sparse block. It is not stored, since only a passing copy has another."""

    def __post_init__(self) -> None:
        self._solved: tuple[Sums, Fit] | None = None
        self._spread: tuple[Fit, Spread | None] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_solved": None, "_spread": None}

    @classmethod
    def order_dependence(cls, settings: Settings) -> str | None:
        if settings.half_life and settings.half_life_unit == "rows":
            return "a half-life in rows"
        return None

    @property
    def exact(self) -> ExactLearner:
        return self

    def add(self, spec: Spec, sums: Sums, rows: EncodedRows) -> None:
        self._solved = None

    def fit(self, spec: Spec, sums: Sums) -> Fit:
        """The solution of the sums, which is kept until they change."""
        if self._solved is None or self._solved[0] is not sums:
            self._solved = (sums, Fit.of(spec, sums, self.tuning, self.tolerance))
        return self._solved[1]

    def spread(self, spec: Spec, sums: Sums) -> Spread | None:
        """That of the solution, which is kept with it."""
        fit = self.fit(spec, sums)
        if self._spread is None or self._spread[0] is not fit:
            self._spread = (fit, spread_of(spec, fit))
        return self._spread[1]

    def has_spread(self) -> bool:
        """Whether the present solution's has been fitted already."""
        if self._spread is None or self._solved is None:
            return False
        return self._spread[0] is self._solved[1]

    def keep_tuning(self, spec: Spec, sums: Sums) -> Fit:
        """Keep the present tuning while more rows come in. They must go into the fit's sums."""
        fit = self.fit(spec, sums)
        self.tuning = fit.tuning
        self._solved = (fit.sums, fit)
        return fit

    def retune(self) -> None:
        self.tuning = None
        self._solved = None
        self._spread = None

    def predictor(self, spec: Spec, sums: Sums) -> Predictor:
        return self.fit(spec, sums).predictor(spec)
