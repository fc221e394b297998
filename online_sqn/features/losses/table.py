"""The table of losses. A new loss for regression is one module and one entry here.

Losses are named and not imported, so that `--help` does not wait for NumPy.
"""

REGRESSION_LOSSES = {
    "squared": "online_sqn.features.losses.squared:SquaredLoss",
    "poisson": "online_sqn.features.losses.poisson:PoissonLoss",
}
"""By the name that `--loss` takes: MODULE:CLASS of a `RegressionLoss`."""

DEFAULT_REGRESSION_LOSS = "squared"

LOSSES_WITH_AN_OFFSET = ("poisson",)
"""These have a log link, and are fitted by a Newton step from `Spec.offset`."""
