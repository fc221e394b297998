"""The merged model that scores batches, solved again only as often as that is cheap."""

from __future__ import annotations

import time

import numpy as np

from online_sqn.model.fitting import Tuning
from online_sqn.model.model import Model
from online_sqn.model.predictor import Predictor, block_rows
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.scoring.kept_spread import KeptSpread
from online_sqn.pipeline.state.owned_shards import OwnedShards, until_not_overtaken
from online_sqn.solvers.blas import Array
from online_sqn.solvers.ridge.sparse_solution import ROUGH
from online_sqn.store.media.base import MediumError

_TIME_SHARE = 0.1
_TIME_SHARE_WHEN_SETTLED = 0.025
_SETTLED_ROWS = 2**17
_FIRST_ROWS = 32


class Scorer:
    """Holds a recent solution of all workers' rows, by which new rows are scored."""

    def __init__(self, owned: OwnedShards, progress: Progress) -> None:
        self._owned = owned
        self._progress = progress
        self.predictor: Predictor | None = None
        self.means: Array = np.empty(0)
        """The mean encoded targets, which are the baseline's prediction."""
        self.spreads = KeptSpread()
        self._revision = owned.spec.revision
        self._tuning: Tuning | None = None
        """It serves again until the rows have doubled, since choosing one costs most of a solve."""
        self._tuned_rows = 0
        self._solved_rows = 0
        self._unsolved_rows = 0
        self._is_stale = True
        self._solved_at = 0.0
        self._solve_seconds = 0.0

    @property
    def rows(self) -> int:
        return self._solved_rows + self._unsolved_rows

    def stride(self) -> int:
        """The most rows to score at once. A young model changes fast, so it takes few."""
        spec = self._owned.spec
        young = max(self.rows, _FIRST_ROWS, spec.layout(spec.inputs).width // 2)
        # A part's hidden units are held whole.
        return young if spec.layer is None else min(young, block_rows(spec.hidden))

    def outdate(self, rows: int = 0) -> None:
        """Hear that the model has changed, by that many rows of this worker's."""
        self._unsolved_rows += rows
        self._is_stale = True

    def freshen(self) -> None:
        """Solve if the rows have doubled, or if that takes a small share of the time."""
        if self._revision != self._owned.spec.revision:
            self._forget()
        start = time.perf_counter()
        share = _TIME_SHARE if self.rows < _SETTLED_ROWS else _TIME_SHARE_WHEN_SETTLED
        is_affordable = self._solve_seconds <= share * (start - self._solved_at)
        has_doubled = self._unsolved_rows >= self._solved_rows
        if not (self._is_stale and (is_affordable or has_doubled)):
            return
        try:
            model = until_not_overtaken(self._owned.merged)
        except MediumError:
            # Other workers' shards are out of reach, so the last solution goes on scoring.
            self._mark_solved(self.rows)
        else:
            self._make_cheap(model)
            self.adopt(model)
        self._solve_seconds = self._solved_at - start

    def adopt(self, model: Model) -> None:
        """Score by this merged model from now on."""
        self._revision = model.spec.revision
        if model.sums.rows:
            predictor = self.spreads.added_to(model.exact_predictor(), model)
            self._measure_step(predictor)
            self.predictor = predictor
            self.means = model.sums.target_means()
            self._note_fit(model)
        self._mark_solved(model.sums.rows)

    def _mark_solved(self, rows: int) -> None:
        self._solved_rows = rows
        self._unsolved_rows = 0
        self._is_stale = False
        self._solved_at = time.perf_counter()

    def _forget(self) -> None:
        """The spec has changed, so nothing that was solved applies."""
        self.predictor = None
        self._tuning = None
        self._tuned_rows = 0
        self._solve_seconds = 0.0
        self._is_stale = True

    def _make_cheap(self, model: Model) -> None:
        """This solution only scores, so it can have an older tuning and a rough sparse block."""
        if self._revision != model.spec.revision:
            self._forget()
        exact = model.learner.exact
        if exact is None:
            return
        exact.tolerance = ROUGH
        if exact.tuning is None and model.sums.rows < 2 * self._tuned_rows:
            exact.tuning = self._tuning

    def _note_fit(self, model: Model) -> None:
        exact = model.learner.exact
        if exact is None:
            return
        fit = exact.fit(model.spec, model.sums)
        self._progress.condition = fit.ridge.condition
        if exact.tuning is None:
            self._tuning = fit.tuning
            self._tuned_rows = model.sums.rows

    def _measure_step(self, new: Predictor) -> None:
        """Report how far the coefficients have moved, if they still mean the same."""
        old = self.predictor
        if old is None or old.spec.revision != new.spec.revision:
            return
        if old.inputs == new.inputs and old.classes == new.classes:
            step = np.square(new.weights - old.weights).sum()
            size = np.square(new.weights).sum()
            self._progress.step_norm = float(np.sqrt(step / size)) if size else 0.0
