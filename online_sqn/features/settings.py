"""The choices that define a model."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Literal, TypeAlias, get_args

from online_sqn import limits
from online_sqn.errors import OptionError
from online_sqn.features.durations import LONGEST
from online_sqn.features.layers.base import Activation
from online_sqn.features.losses.table import LOSSES_WITH_AN_OFFSET, REGRESSION_LOSSES
from online_sqn.solvers.information import Precision

Task: TypeAlias = Literal["regression", "classification"]
LayerKind: TypeAlias = Literal["auto", "renewed", "learned", "sampled", "paper"]
Method: TypeAlias = Literal["sqn", "newton", "gradient"]

WARM_UP_ROWS = 1024


@dataclass(frozen=True)
class Settings:
    """A model's options. They are checked here, so that each way in refuses the same ones."""

    task: Task
    hidden: int = 0
    activation: Activation = "relu"
    layer: LayerKind = "auto"
    seed: int = 0
    l2: float | Literal["auto"] = "auto"
    precision: Precision = "gram"
    half_life: float | None = None
    half_life_unit: Literal["rows", "seconds"] = "rows"
    adapt: bool = False
    method: Method = "sqn"
    step: float = 1.0
    lambda2: float = 0.0
    cap: float | None = None
    calibration: Literal["logistic", "temperature"] = "logistic"
    """Models from format 1 keep their single temperature."""
    loss: str = "auto"
    """For a regression, one of `REGRESSION_LOSSES`."""
    history_by: tuple[str, ...] = ()
    time: str | None = None
    horizon: float | None = None
    """Seconds."""
    label_time: str | None = None

    def __post_init__(self) -> None:
        self._check_each()
        self._check_together()
        # NumPy's scalars, as from a parameter grid, could not be stored.
        for field in fields(self):
            value = getattr(self, field.name)
            if hasattr(value, "item"):
                object.__setattr__(self, field.name, value.item())

    @property
    def recurrence(self) -> str | None:
        """In words, the paper's recurrence that these settings run. None for the ridge solution."""
        if self.method != "sqn":
            return f"the {self.method} method"
        if (self.step, self.lambda2, self.cap) != (1, 0, None):
            return "SQN with another step size, λ₂ or a cap"
        return None

    @property
    def learns_layer(self) -> bool:
        """Whether the hidden layer is trained, and not only drawn."""
        return self.hidden > 0 and self.layer not in ("sampled", "paper") and not self.recurrence

    @property
    def renews_layer(self) -> bool:
        """Whether training goes on for as long as rows come."""
        return self.learns_layer and self.layer != "learned"

    @property
    def trains(self) -> bool:
        """Whether a part of the spec is fitted to many retained rows: a layer or an offset."""
        return self.learns_layer or self.loss in LOSSES_WITH_AN_OFFSET

    @property
    def chooses_loss(self) -> bool:
        return self.task == "regression" and self.loss == "auto" and self.learns_layer

    @property
    def keeps_sign(self) -> bool:
        """Whether nothing negative is predicted for a target that has never been negative."""
        if self.task != "regression" or self.recurrence:
            return False
        if self.loss == "auto":
            return self.hidden > 0 and self.layer != "paper"
        return self.loss in LOSSES_WITH_AN_OFFSET

    @property
    def has_sparse_block(self) -> bool:
        """False for the QR form and the recurrences, which lack the Gram matrix that it needs."""
        return self.precision == "gram" and not self.recurrence

    @property
    def calibrates_logistically(self) -> bool:
        """Otherwise a classifier has a single temperature."""
        return self.calibration == "logistic" and not self.recurrence

    def _check_each(self) -> None:
        choices = {
            "activation": get_args(Activation),
            "layer": get_args(LayerKind),
            "precision": get_args(Precision),
            "loss": ("auto", *REGRESSION_LOSSES),
        }
        for name, allowed in choices.items():
            listed = " or ".join(f'"{choice}"' for choice in allowed)
            self._require(name, getattr(self, name) in allowed, listed)
        is_width = _is_whole(self.hidden) and 0 <= self.hidden <= limits.WIDTH
        self._require("hidden", is_width, f"a whole number from 0 to {limits.WIDTH:,}")
        self._require("seed", _is_whole(self.seed), "a whole number")
        self._require("l2", self.l2 in ("auto", 0) or _is_positive(self.l2), '"auto", 0 or more')
        self._require("lambda2", self.lambda2 == 0 or _is_positive(self.lambda2), "0 or more")
        self._require("step", _is_positive(self.step), "above 0")
        for name in ("half_life", "cap"):
            value = getattr(self, name)
            self._require(name, value is None or _is_positive(value), "a number above 0")
        are_names = all(isinstance(name, str) and name for name in self.history_by)
        self._require("history_by", are_names, 'a list of columns, or "auto"')
        is_horizon = self.horizon is None or (
            _is_positive(self.horizon) and self.horizon <= LONGEST
        )
        self._require("horizon", is_horizon, 'a time such as "90s" or "7d", up to "3650d"')

    def _check_together(self) -> None:
        if self.loss != "auto" and self.task != "regression":
            raise OptionError(
                f'The loss "{self.loss}" is for a regression, and the task is a {self.task}. '
                "Leave the loss out, or pass --task regression."
            )
        if self.recurrence and (self.half_life or self.adapt or self.precision != "gram"):
            raise OptionError(
                f"{self.recurrence} runs the paper's recurrence, which has no half-life, "
                "adaptation or QR form. Leave out one or the other."
            )
        if self.recurrence and self.loss in LOSSES_WITH_AN_OFFSET:
            raise OptionError(
                f'{self.recurrence} minimises the squared error, and not the loss "{self.loss}". '
                "Leave out one or the other."
            )
        if self.recurrence and self.layer in ("renewed", "learned"):
            raise OptionError(
                f"{self.recurrence} cannot follow a hidden layer that changes. "
                'Leave out the layer, or use "sampled" or "paper".'
            )
        for name in ("time", "horizon", "label_time"):
            if getattr(self, name) is not None and not self.history_by:
                raise OptionError(f"{name} is for the history, so it needs history_by.")
        if self.recurrence and self.history_by:
            raise OptionError(
                f"{self.recurrence} scales its inputs by the warm-up, where there is no history "
                "yet. Leave out one or the other."
            )
        if self.adapt and self.half_life_unit == "seconds":
            raise OptionError("adapt goes row by row, so give its half-life in rows, not in time.")

    def _require(self, name: str, holds: bool, expected: str) -> None:
        if not holds:
            raise OptionError(f"{name} must be {expected}, not {getattr(self, name)!r}.")


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral)


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < math.inf
