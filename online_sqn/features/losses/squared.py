"""Plain least squares."""

from online_sqn.features.losses.regression import RegressionLoss
from online_sqn.solvers.blas import Array


class SquaredLoss(RegressionLoss):
    """The link is the identity, so a score is the predicted target."""

    def link(self, targets: Array) -> Array:
        return targets

    def inverse_link(self, scores: Array) -> Array:
        return scores

    def encode_one(self, target: float) -> list[float]:
        return [float(target)]

    def value_of_one(self, scores: Array) -> float:
        return scores.item(0)

    def variance_of_one(self, scores: Array, variance: float) -> float:
        return float(variance)
