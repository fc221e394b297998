"""The extreme learning machines."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import timedelta
from typing import Any, Literal

from online_sqn.estimators.base import Estimator
from online_sqn.estimators.kinds import Kinds
from online_sqn.estimators.tasks import Classifier, Regressor
from online_sqn.features.layers.base import Activation
from online_sqn.features.settings import LayerKind


class ELM(Estimator):
    def __init__(
        self,
        hidden: int = 256,
        *,
        activation: Activation = "relu",
        layer: LayerKind = "auto",
        seed: int | None = 0,
        l2: float | Literal["auto"] = "auto",
        half_life: float | None = None,
        adapt: bool = False,
        history_by: Sequence[str] | str | None = None,
        time: str | None = None,
        horizon: str | float | timedelta | None = None,
        label_time: str | None = None,
        kinds: Kinds | None = None,
    ) -> None:
        self.hidden = hidden
        self.activation = activation
        self.layer = layer
        self.seed = seed
        self.l2 = l2
        self.half_life = half_life
        self.adapt = adapt
        self.history_by = history_by
        self.time = time
        self.horizon = horizon
        self.label_time = label_time
        self.kinds = kinds
        self._start()

    def warm_up(self, X: Any, y: Any) -> None:
        """Fix the hidden layer for good from a sample, without learning its rows.

        Models that were warmed up on the same sample share their layer, and so can merge. With
        `layer="auto"` it is a sampled one, from the first 1,024 rows, which is the same on any
        machine. With "learned" it is trained on the sample, and is the same on one machine.

        Parameters
        ----------
        X, y
            As for `learn_many`.
        """
        self._warm_up(X, y)


class ELMClassifier(ELM, Classifier):
    """A hidden layer followed by exact least squares, with calibrated probabilities.

    The layer goes on learning for as long as rows come, from a bounded sample that the model
    holds. Any number of threads may predict while one learns.

    Parameters
    ----------
    hidden
        The number of hidden units. A row costs about its square.
    activation
        "relu", "sigmoid" or "tanh".
    layer
        "renewed" trains a small network, and replaces it whenever a newer one does better on rows
        that neither has seen. It forgets a past that misleads. "learned" stops training at 65,536
        rows, and is then the exact fit to all rows. "sampled" draws most units from pairs of the
        first 1,024 rows. All three also link the inputs straight to the output. "paper" has
        uniform weights on inputs scaled to [0, 1], and no such links. "auto" is "renewed",
        except after `warm_up`.
    seed
        Fixes the layer. None takes a random one.
    l2, half_life, adapt, history_by, time, horizon, label_time, kinds
        As for `SQNRegressor`.

    Examples
    --------
    >>> from river import datasets, evaluate, metrics
    >>> from online_sqn import ELMClassifier
    >>> score = evaluate.progressive_val_score(
    ...     datasets.Bananas().take(1500), ELMClassifier(), metrics.Accuracy()
    ... )
    >>> score.get() > 0.85
    True

    References
    ----------
    Huang, Zhu and Siew, "Extreme learning machine: theory and applications", 2006.
    """


class ELMRegressor(ELM, Regressor):
    """A hidden layer followed by exact least squares, with quantiles that depend on the row.

    Parameters
    ----------
    loss
        "poisson" has a log link, and suits counts and amounts. "squared" suits any target. Both
        predict the mean. "auto" lets held-out rows choose, if the layer is trained, and predicts
        nothing negative for a target that has never been so.
    hidden, activation, layer, seed
        As for `ELMClassifier`.
    l2, half_life, adapt, history_by, time, horizon, label_time, kinds
        As for `ELMClassifier`.

    Examples
    --------
    >>> from online_sqn import ELMRegressor
    >>> model = ELMRegressor(hidden=50)
    >>> for step in range(200):
    ...     x = step * 37 % 200 / 100 - 1
    ...     model.learn_one({"x": x}, x * x)
    >>> round(model.predict_one({"x": -0.6}), 2)
    0.36
    """

    def __init__(
        self,
        hidden: int = 256,
        *,
        loss: str = "auto",
        activation: Activation = "relu",
        layer: LayerKind = "auto",
        seed: int | None = 0,
        l2: float | Literal["auto"] = "auto",
        half_life: float | None = None,
        adapt: bool = False,
        history_by: Sequence[str] | str | None = None,
        time: str | None = None,
        horizon: str | float | timedelta | None = None,
        label_time: str | None = None,
        kinds: Kinds | None = None,
    ) -> None:
        self.loss = loss
        super().__init__(
            hidden,
            activation=activation,
            layer=layer,
            seed=seed,
            l2=l2,
            half_life=half_life,
            adapt=adapt,
            history_by=history_by,
            time=time,
            horizon=horizon,
            label_time=label_time,
            kinds=kinds,
        )
