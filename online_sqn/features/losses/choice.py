"""Which loss a model's settings ask for."""

from pkgutil import resolve_name

from online_sqn.features.losses.base import Loss
from online_sqn.features.losses.log_loss import LogLoss
from online_sqn.features.losses.table import DEFAULT_REGRESSION_LOSS, REGRESSION_LOSSES
from online_sqn.features.settings import Settings


def loss_for(settings: Settings, chosen: str | None = None) -> Loss:
    """`chosen` is what the model's rows have made of "auto"."""
    if settings.task == "classification":
        return LogLoss("log")
    name = chosen or settings.loss
    if name == "auto":
        name = DEFAULT_REGRESSION_LOSS
    loss: Loss = resolve_name(REGRESSION_LOSSES[name])(name)
    return loss
