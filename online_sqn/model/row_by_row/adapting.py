"""An adaptive learner's work on each row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from online_sqn.features.spec import Spec
from online_sqn.model.learners.adaptive import AdaptiveLearner
from online_sqn.model.predictions import Answer
from online_sqn.model.row_by_row.row_encoder import Row
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array


class _Forecast(NamedTuple):
    """What predicting a row works out, and learning it needs again."""

    exact: Answer
    encoded: Array
    inputs: Array
    """Those that the adapter reads."""
    candidates: Array
    experts: Array | None


class Adapting:
    """The learner takes on this adapter and blend only with a row: predicting changes nothing."""

    def __init__(self, learner: AdaptiveLearner, spec: Spec, sums: Sums) -> None:
        self._learner, self._blend = learner, learner.blend_for(spec, sums)
        self._adapter, self._indices = learner.adapter_for(sums)
        self._last: _Forecast | None = None

    def predict(self, row: Row, exact: Answer) -> Answer:
        adapter, blend = self._adapter, self._blend
        if not (adapter.choice if blend is None else blend.leads):
            return exact
        forecast = self._forecast(row, exact)
        if blend is not None and forecast.experts is not None:
            return exact[0], blend.logits(forecast.experts), exact[2]
        scores = forecast.candidates[adapter.choice]
        return scores, adapter.calibration.logits(scores), adapter.noise

    def learn(self, row: Row, exact: Answer, targets: Row, weight: float) -> None:
        adapter, blend = self._learner.adapter, self._learner.blend = self._adapter, self._blend
        forecast, wanted = self._forecast(row, exact), np.array(targets)
        weight, self._last = adapter.relative(weight), None
        if blend is not None and forecast.experts is not None:
            blend.update(forecast.experts, forecast.encoded, wanted, weight)
        elif len(wanted) > 1:
            adapter.calibrate(forecast.candidates, wanted, weight)
        adapter.update(forecast.candidates, forecast.inputs, wanted, weight)

    def _forecast(self, row: Row, exact: Answer) -> _Forecast:
        if self._last is None or self._last.exact is not exact:
            encoded, experts = np.array(row, np.float64), None
            candidates = self._adapter.candidates(exact[0], inputs := encoded[self._indices])
            if self._blend is not None:
                experts = self._blend.experts(exact[1], candidates[self._adapter.choice], encoded)
            self._last = _Forecast(exact, encoded, inputs, candidates, experts)
        return self._last
