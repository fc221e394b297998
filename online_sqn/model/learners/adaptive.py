"""Adaptation to drift, as a wrapper around the exact learner."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.settings import Settings
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.learners.adjustment import Adjustment
from online_sqn.model.learners.base import Learner
from online_sqn.model.learners.blend import Blend
from online_sqn.model.learners.drift_correction import MOST_INPUTS, Adapter
from online_sqn.model.learners.exact import ExactLearner
from online_sqn.model.predictions import Answer
from online_sqn.model.predictor import Predictor
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array


class _Parts(NamedTuple):
    """The adapter and the blend, fitted to a model's present inputs and classes."""

    inputs: Inputs
    classes: tuple[Any, ...]
    adapter: Adapter
    indices: NDArray[np.intp]
    """The inputs that the adapter reads."""
    blend: Blend | None


class _Forecast(NamedTuple):
    """What predicting a row works out, and learning it needs again."""

    exact: Answer
    encoded: Array
    adapter_inputs: Array
    candidates: Array
    experts: Array | None


@dataclass
class AdaptiveLearner(Learner):
    """Corrects the exact model's answers by what its latest errors show.

    The wrapped learner gets every row, and knows nothing of this one. `predict` and `learn` take
    a row together with the exact model's answer to it.
    """

    inner: ExactLearner = field(default_factory=ExactLearner)
    adapter: Adapter | None = None
    blend: Blend | None = None

    merges = False
    needs_single_rows = True

    def __post_init__(self) -> None:
        self._parts: _Parts | None = None
        self._forecast: _Forecast | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_parts": None, "_forecast": None}

    @classmethod
    def order_dependence(cls, settings: Settings) -> str:
        return "adapt"

    def predict(self, spec: Spec, sums: Sums, row: Sequence[float], exact: Answer) -> Answer:
        """The adapted answer. It is the exact one unless adapting has lately done better."""
        parts = self._parts_for(spec, sums)
        adapter = parts.adapter
        helps = adapter.choice if parts.blend is None else parts.blend.leads
        if not helps:
            return exact
        forecast = self._forecast_of(parts, row, exact)
        if parts.blend is not None and forecast.experts is not None:
            scores, _, variance = exact
            return scores, parts.blend.logits(forecast.experts), variance
        scores = forecast.candidates[adapter.choice]
        return scores, adapter.calibration.logits(scores), adapter.noise

    def learn(
        self,
        spec: Spec,
        sums: Sums,
        row: Sequence[float],
        exact: Answer,
        targets: Sequence[float],
        weight: float,
    ) -> None:
        """Learn from a row that the exact model has answered and not yet learned."""
        parts = self._parts_for(spec, sums)
        forecast = self._forecast_of(parts, row, exact)
        self._forecast = None
        # They become this learner's own only now, so that predicting changes nothing.
        self.adapter = parts.adapter
        self.blend = parts.blend
        wanted = np.array(targets)
        weight = self.adapter.relative(weight)
        if self.blend is not None and forecast.experts is not None:
            self.blend.update(forecast.experts, forecast.encoded, wanted, weight)
        elif len(wanted) > 1:
            self.adapter.calibrate(forecast.candidates, wanted, weight)
        self.adapter.update(forecast.candidates, forecast.adapter_inputs, wanted, weight)

    def predictor(self, spec: Spec, sums: Sums) -> Predictor:
        exact = self.inner.predictor(spec, sums)
        # Not the cached parts: the predictor needs a blend that later rows leave alone.
        _, _, adapter, indices, blend = self._aligned(spec, sums)
        correction = adapter.correction(indices)
        if blend is not None:
            return (
                replace(exact, adjustment=Adjustment(correction, blend)) if blend.leads else exact
            )
        if correction is None:
            return exact
        return replace(
            exact,
            adjustment=Adjustment(correction, None),
            calibration=adapter.calibration,
            noise=adapter.noise,
            error_root=exact.error_root[:, :0],
        )

    def exact_predictor(self, spec: Spec, sums: Sums) -> Predictor:
        return self.inner.predictor(spec, sums)

    @property
    def exact(self) -> ExactLearner:
        return self.inner

    def add(self, spec: Spec, sums: Sums, rows: EncodedRows) -> None:
        self.inner.add(spec, sums, rows)

    def retune(self) -> None:
        self.inner.retune()

    def copy(self) -> AdaptiveLearner:
        return replace(self, inner=self.inner.copy())

    def _parts_for(self, spec: Spec, sums: Sums) -> _Parts:
        parts = self._parts
        if parts is None or parts.inputs is not sums.inputs or parts.classes is not sums.classes:
            parts = self._parts = self._aligned(spec, sums)
            self._forecast = None
        return parts

    def _aligned(self, spec: Spec, sums: Sums) -> _Parts:
        """A new numeric column or class takes a new adapter. The blend only gets wider."""
        numbers = sums.inputs.numbers
        columns = tuple(sorted(numbers)) if len(numbers) <= MOST_INPUTS else ()
        outputs = len(sums.classes) or 1
        adapter = self.adapter
        if adapter is None or (adapter.columns, adapter.outputs) != (columns, outputs):
            adapter = Adapter.fresh(columns, outputs)
        indices = np.array([numbers[name] for name in columns], dtype=np.intp)
        # A regression has no blend. Nor has a classifier with a single temperature.
        blend = None
        if sums.classes and spec.settings.calibrates_logistically:
            blend = (self.blend or Blend.empty()).aligned(sums.inputs, sums.classes)
        return _Parts(sums.inputs, sums.classes, adapter, indices, blend)

    def _forecast_of(self, parts: _Parts, row: Sequence[float], exact: Answer) -> _Forecast:
        if self._forecast is not None and self._forecast.exact is exact:
            return self._forecast
        scores, logits, _ = exact
        encoded = np.array(row, np.float64)
        adapter_inputs = encoded[parts.indices]
        candidates = parts.adapter.candidates(scores, adapter_inputs)
        experts = None
        if parts.blend is not None:
            experts = parts.blend.experts(logits, candidates[parts.adapter.choice], encoded)
        self._forecast = _Forecast(exact, encoded, adapter_inputs, candidates, experts)
        return self._forecast
