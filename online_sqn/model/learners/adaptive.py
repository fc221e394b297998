"""Adaptation to drift, as a wrapper around the exact learner."""

from __future__ import annotations

import math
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
from online_sqn.model.learners.blend import LEAST_WEIGHT, Blend
from online_sqn.model.learners.drift_correction import CANDIDATES, MOST_INPUTS, Adapter
from online_sqn.model.learners.exact import ExactLearner
from online_sqn.model.learners.lag_trials import BLOCK_ROWS, LagTrials, TrialRow
from online_sqn.model.learners.mix import Mix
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

    def adjustment(self, mix: Mix) -> Adjustment:
        """The mix of the experts as they are now."""
        shares = mix.shares[:CANDIDATES]
        if self.adapter.count < BLOCK_ROWS:
            # The mix was proven with an earlier adapter, and this one is still erratic.
            shares = np.zeros(CANDIDATES)
        if self.blend is None:
            return Adjustment(self.adapter.mixed_correction(self.indices, shares), None)
        # To the blend, all corrections are one expert.
        corrected = mix.shares[1:CANDIDATES].sum()
        correction = self.adapter.mixed_correction(self.indices, shares / (corrected or 1))
        weights = np.array([mix.shares[0], corrected, *mix.shares[CANDIDATES:]])
        return Adjustment(correction, replace(self.blend, weights=weights))


class _Forecast(NamedTuple):
    """What predicting a row works out, and learning it needs again."""

    exact: Answer
    encoded: Array
    adapter_inputs: Array
    candidates: Array
    experts: Array | None

    def trial_row(self, targets: Array, weight: float) -> TrialRow:
        scores = self.candidates[0]
        exact = scores if self.experts is None else self.experts[0]
        return TrialRow(exact, scores, self.adapter_inputs, targets, weight)


@dataclass
class AdaptiveLearner(Learner):
    """Corrects the exact model's answers by what its latest errors show.

    The wrapped learner gets every row, and knows nothing of this one. `predict` and `learn` take
    a row together with the exact model's answer to it.

    A prediction's staleness is the number of rows between it and the latest label. At 0 the adapter
    and the blend decide for themselves. At any other, only what the trials have proven is applied.
    """

    inner: ExactLearner = field(default_factory=ExactLearner)
    adapter: Adapter | None = None
    blend: Blend | None = None
    trials: LagTrials | None = field(default_factory=LagTrials)
    """None in a model of format 2 or older, which keeps all the rules of that release."""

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

    def predict(
        self, spec: Spec, sums: Sums, row: Sequence[float], exact: Answer, staleness: int
    ) -> Answer:
        """The adapted answer. It is the exact one unless adapting has lately done better."""
        parts = self._parts_for(spec, sums)
        if staleness and self.trials is not None:
            mix = self.trials.mix(staleness)
            return exact if mix is None else _mixed_answer(parts, mix, row, exact)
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
        if sums.classes and not spec.settings.calibrates_logistically:
            # The trials need a blend. Only a model of format 1 has none, and it keeps its rules.
            self.trials = None
        if not weight and self.trials is not None:
            return
        parts = self._parts_for(spec, sums)
        forecast = self._forecast_of(parts, row, exact)
        self._forecast = None
        if self.trials is not None and parts.adapter is not self.adapter:
            self.trials.restart()
        # They become this learner's own only now, so that predicting changes nothing.
        self.adapter = parts.adapter
        self.blend = parts.blend
        wanted = np.array(targets)
        weight = self.adapter.relative(weight)
        if self.trials is None or weight < LEAST_WEIGHT:
            _update(parts, forecast, wanted, weight)
            return
        self.trials.before_row(self.adapter, self.blend)
        _update(parts, forecast, wanted, weight)
        self.trials.after_row(forecast.trial_row(wanted, weight), self.blend)

    def predictor(self, spec: Spec, sums: Sums) -> Predictor:
        """With only the adaptation that lasts, since it may predict any number of rows."""
        return self.predictor_at(spec, sums, math.inf)

    def predictor_at(self, spec: Spec, sums: Sums, staleness: float) -> Predictor:
        """The predictor for rows of at most that staleness."""
        exact = self.inner.predictor(spec, sums)
        # Not the cached parts: the predictor needs a blend that later rows leave alone.
        parts = self._aligned(spec, sums)
        if not staleness or self.trials is None:
            return _prompt_predictor(parts, exact)
        mix = self.trials.mix(staleness)
        if mix is None:
            return exact
        adjusted = replace(exact, adjustment=parts.adjustment(mix))
        if parts.blend is not None:
            return adjusted
        return replace(adjusted, noise=mix.noise, error_root=exact.error_root[:, :0])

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
        skips_missing = self.trials is not None
        if adapter is None or (adapter.columns, adapter.outputs) != (columns, outputs):
            adapter = Adapter.fresh(columns, outputs, centre=math.nan if skips_missing else 0.0)
        indices = np.array([numbers[name] for name in columns], dtype=np.intp)
        # A regression has no blend. Nor has a classifier with a single temperature.
        blend = None
        if sums.classes and spec.settings.calibrates_logistically:
            blend = (self.blend or Blend.empty(skips_missing)).aligned(sums.inputs, sums.classes)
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


def _update(parts: _Parts, forecast: _Forecast, targets: Array, weight: float) -> None:
    if parts.blend is not None and forecast.experts is not None:
        parts.blend.update(forecast.experts, forecast.encoded, targets, weight)
    elif len(targets) > 1:
        parts.adapter.calibrate(forecast.candidates, targets, weight)
    parts.adapter.update(forecast.candidates, forecast.adapter_inputs, targets, weight)


def _prompt_predictor(parts: _Parts, exact: Predictor) -> Predictor:
    """The predictor for the row just after the latest label."""
    _, _, adapter, indices, blend = parts
    correction = adapter.correction(indices)
    if blend is not None:
        return replace(exact, adjustment=Adjustment(correction, blend)) if blend.leads else exact
    if correction is None:
        return exact
    return replace(
        exact,
        adjustment=Adjustment(correction, None),
        calibration=adapter.calibration,
        noise=adapter.noise,
        error_root=exact.error_root[:, :0],
    )


def _mixed_answer(parts: _Parts, mix: Mix, row: Sequence[float], exact: Answer) -> Answer:
    scores, logits, variance = exact
    adjustment = parts.adjustment(mix)
    encoded = np.array(row, np.float64)
    corrected = adjustment.corrected(scores, encoded)
    if adjustment.blend is None:
        return corrected, corrected, mix.noise
    experts = adjustment.blend.experts(logits, corrected, encoded)
    return scores, adjustment.blend.logits(experts), variance
