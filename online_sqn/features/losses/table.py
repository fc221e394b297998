"""The table of losses. A new loss for regression is one module and one entry here.

Losses are named and not imported, so that `--help` does not wait for NumPy.
"""

REGRESSION_LOSSES = {
    "squared": "online_sqn.features.losses.squared:SquaredLoss",
}
"""By the name that `--loss` takes: MODULE:CLASS of a `RegressionLoss`."""

DEFAULT_REGRESSION_LOSS = "squared"
