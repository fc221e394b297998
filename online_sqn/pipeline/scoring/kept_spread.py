"""Reusing a spread for a while, since fitting one costs several times what a solve does."""

from __future__ import annotations

from online_sqn.features.spec import Spec
from online_sqn.model.model import Model
from online_sqn.model.predictor import Predictor
from online_sqn.model.spread.quantiles import Spread


class KeptSpread:
    """A spread suits any solution under the same spec. It serves until the rows have doubled.

    One that has been fitted for a snapshot is taken as well, since that costs nothing.
    """

    def __init__(self) -> None:
        self._spread: Spread | None = None
        self._spec: Spec | None = None
        self._due = 0

    def added_to(self, predictor: Predictor, model: Model) -> Predictor:
        """The predictor, which has just been made of the model, with a recent spread."""
        exact = model.learner.exact
        if exact is None or not model.spec.has_spread:
            return predictor
        spec = model.spec
        rows = model.sums.rows
        if rows >= self._due or spec is not self._spec or exact.has_spread():
            self._spread = exact.spread(spec, model.sums)
            self._spec = spec
            self._due = 2 * rows
        return predictor.with_spread(self._spread)
