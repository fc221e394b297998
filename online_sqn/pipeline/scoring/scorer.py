"""The merged model that scores batches, solved again only as often as that is cheap."""

from __future__ import annotations

import time

import numpy as np

from online_sqn.model.fitting import Tuning
from online_sqn.model.learners.exact import ExactLearner
from online_sqn.model.model import Model
from online_sqn.model.predictor import Predictor, block_rows
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.state.owned_shards import OwnedShards
from online_sqn.pipeline.state.published_shards import OvertakenError
from online_sqn.solvers.blas import Array
from online_sqn.store.media.base import MediumError

_TIME_SHARE = 0.1
_FIRST_ROWS = 32


class Scorer:
    def __init__(self, owned: OwnedShards, progress: Progress) -> None:
        self._owned, self._progress = owned, progress
        self.predictor: Predictor | None = None
        self.means: Array = np.empty(0)
        """Of the targets, for the baseline."""
        self._tuning: Tuning | None = None
        self._tuned_rows = self._solved_rows = self._unsolved_rows = 0
        self._stale, self._revision = True, owned.spec.revision
        self._solved_at = self._cost = 0.0

    @property
    def rows(self) -> int:
        return self._solved_rows + self._unsolved_rows

    def stride(self) -> int:
        """The most rows to score at once. A young model changes fast, so it takes few."""
        spec = self._owned.spec
        young = max(self.rows, _FIRST_ROWS, spec.layout(spec.inputs).width // 2)
        # A part's hidden units are held whole.
        return young if spec.layer is None else min(young, block_rows(spec.hidden))

    def _forget(self) -> None:
        """The spec has changed, so nothing that was solved applies."""
        self.predictor = self._tuning = None
        self._tuned_rows, self._cost, self._stale = 0, 0.0, True

    def outdate(self, rows: int = 0) -> None:
        self._unsolved_rows += rows
        self._stale = True

    def freshen(self) -> None:
        """Solve if the rows have doubled, or if that takes a small share of the time."""
        if self._revision != self._owned.spec.revision:
            self._forget()
        start = time.perf_counter()
        affordable = self._cost <= _TIME_SHARE * (start - self._solved_at)
        if not (self._stale and (affordable or self._unsolved_rows >= self._solved_rows)):
            return
        model = None
        while model is None:
            try:
                model = self._owned.merged()
            except OvertakenError:
                continue
            except MediumError:
                # Other workers' shards are out of reach, so the last solution goes on scoring.
                self._stale, self._solved_rows = False, self._solved_rows + self._unsolved_rows
                self._solved_at, self._unsolved_rows = time.perf_counter(), 0
                self._cost = self._solved_at - start
                return
        if self._revision != model.spec.revision:
            self._forget()
        if isinstance(model.learner, ExactLearner) and model.sums.rows < 2 * self._tuned_rows:
            model.learner.tuning = model.learner.tuning or self._tuning
        self.adopt(model)
        self._cost = self._solved_at - start

    def adopt(self, model: Model) -> None:
        self._revision = model.spec.revision
        self._solved_rows, self._unsolved_rows, self._stale = model.sums.rows, 0, False
        if model.sums.rows:
            predictor = model.exact_predictor()
            self._measure_step(predictor)
            self.predictor, self.means = predictor, model.sums.target_means()
            if isinstance(learner := model.learner, ExactLearner):
                fit = learner.fit(model.spec, model.sums)
                self._progress.condition = fit.ridge.condition
                if learner.tuning is None:
                    self._tuning, self._tuned_rows = fit.tuning, model.sums.rows
        self._solved_at = time.perf_counter()

    def _measure_step(self, new: Predictor) -> None:
        old = self.predictor
        if old is not None and (old.spec.revision, old.inputs, old.classes) == (
            new.spec.revision,
            new.inputs,
            new.classes,
        ):
            step, size = np.square(new.weights - old.weights).sum(), np.square(new.weights).sum()
            self._progress.step_norm = float(np.sqrt(step / size)) if size else 0.0
