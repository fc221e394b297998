"""The exact model, with a correction for drift."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.spec import Spec
from online_sqn.model.learners.blend import Blend
from online_sqn.model.learners.drift_correction import MOST_INPUTS, Adapter
from online_sqn.model.learners.exact import ExactLearner
from online_sqn.model.predictor import Predictor
from online_sqn.model.sums import Sums


@dataclass
class AdaptiveLearner(ExactLearner):
    """Its parts need each row's prediction, so `RowPath` updates them through `Adapting`."""

    adapter: Adapter | None = None
    blend: Blend | None = None

    def blend_for(self, spec: Spec, sums: Sums) -> Blend | None:
        """A regression has none, nor has a classifier from format 1."""
        if not (sums.classes and spec.settings.calibrates_logistically):
            return None
        return (self.blend or Blend.empty()).aligned(sums.inputs, sums.classes)

    def adapter_for(self, sums: Sums) -> tuple[Adapter, NDArray[np.intp]]:
        """The adapter, made anew if a column or a class has come, and the inputs that it reads."""
        columns, outputs = _adapted_columns(sums.inputs), len(sums.classes) or 1
        adapter = self.adapter
        if adapter is None or (adapter.columns, adapter.outputs) != (columns, outputs):
            adapter = Adapter.fresh(columns, outputs)
        return adapter, np.array([sums.inputs.numbers[name] for name in columns], dtype=np.intp)

    def predictor(self, spec: Spec, sums: Sums) -> Predictor:
        exact, (adapter, indices) = self.exact_predictor(spec, sums), self.adapter_for(sums)
        correction = adapter.correction(indices)
        if blend := self.blend_for(spec, sums):
            return replace(exact, correction=correction, blend=blend) if blend.leads else exact
        if correction is None:
            return exact
        return replace(
            exact,
            correction=correction,
            calibration=adapter.calibration,
            noise=adapter.noise,
            error_root=exact.error_root[:, :0],
        )


def _adapted_columns(inputs: Inputs) -> tuple[str, ...]:
    return tuple(sorted(inputs.numbers)) if len(inputs.numbers) <= MOST_INPUTS else ()
