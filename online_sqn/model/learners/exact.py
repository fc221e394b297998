"""The SQN iterate with the paper's settings, which is the ridge solution of the sums."""

from __future__ import annotations

from dataclasses import dataclass

from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.fitting import Fit, Tuning
from online_sqn.model.learners.base import Learner
from online_sqn.model.predictor import Predictor
from online_sqn.model.sums import Sums


@dataclass
class ExactLearner(Learner):
    """Adding a batch to the sums is the paper's update. x_k is worked out when it is asked for."""

    tuning: Tuning | None = None
    """Set only by row-by-row learning. Otherwise the fit follows from the sums alone."""

    def __post_init__(self) -> None:
        self._solved: tuple[Sums, Fit] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_solved": None}

    def learn(self, spec: Spec, sums: Sums, rows: EncodedRows) -> None:
        self._solved = None

    def fit(self, spec: Spec, sums: Sums) -> Fit:
        if self._solved is None or self._solved[0] is not sums:
            self._solved = sums, Fit.of(spec, sums, self.tuning)
        return self._solved[1]

    def keep_tuning(self, spec: Spec, sums: Sums) -> Sums:
        """Keep the present tuning while more rows come in. Returns the sums to go on with."""
        fit = self.fit(spec, sums)
        self.tuning, self._solved = fit.tuning, (fit.sums, fit)
        return fit.sums

    def retune(self) -> None:
        self.tuning = self._solved = None

    def exact_predictor(self, spec: Spec, sums: Sums) -> Predictor:
        return self.fit(spec, sums).predictor(spec)

    def predictor(self, spec: Spec, sums: Sums) -> Predictor:
        return self.exact_predictor(spec, sums)
