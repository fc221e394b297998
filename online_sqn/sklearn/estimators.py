"""The public classes. scikit-learn reads their parameters from their constructors."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Literal

import online_sqn
from online_sqn.estimators.kinds import Kinds
from online_sqn.sklearn.arguments import ClassWeight
from online_sqn.sklearn.coefficients import Coefficients
from online_sqn.sklearn.wrappers import WrappedClassifier, WrappedRegressor


class LinearParameters(Coefficients):
    def __init__(
        self,
        *,
        l2: float | Literal["auto"] = "auto",
        half_life: float | None = None,
        adapt: bool = False,
        precision: str = "gram",
        history_by: Sequence[str] | str | None = None,
        time: str | None = None,
        horizon: str | float | timedelta | None = None,
        label_time: str | None = None,
        kinds: Kinds | None = None,
    ) -> None:
        self.l2 = l2
        self.half_life = half_life
        self.adapt = adapt
        self.precision = precision
        self.history_by = history_by
        self.time = time
        self.horizon = horizon
        self.label_time = label_time
        self.kinds = kinds


class ELMParameters:
    _has_layer = True

    def __init__(
        self,
        hidden: int = 256,
        *,
        activation: str = "relu",
        layer: str = "auto",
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


class SQNRegressor(LinearParameters, WrappedRegressor):
    """Exact ridge regression, which can go on learning.

    Parameters
    ----------
    loss, l2, half_life, adapt, precision, history_by, time, horizon, label_time, kinds
        As for `online_sqn.SQNRegressor`. A number for `l2` is `Ridge`'s `alpha`.

    Attributes
    ----------
    coef_, intercept_
        In the data's units. `coef_` exists if every column is a number.
    estimator_
        The River estimator, which has the coefficients by name and can be saved for serving.

    Examples
    --------
    >>> from online_sqn.sklearn import SQNRegressor
    >>> X = [[50, "Ghent"], [80, "Ghent"], [50, "Liège"]]
    >>> SQNRegressor(l2=0).fit(X, [200, 290, 150]).predict([[100, "Liège"]]).round()
    array([300.])
    """

    _wraps = online_sqn.SQNRegressor

    def __init__(
        self,
        *,
        loss: str = "auto",
        l2: float | Literal["auto"] = "auto",
        half_life: float | None = None,
        adapt: bool = False,
        precision: str = "gram",
        history_by: Sequence[str] | str | None = None,
        time: str | None = None,
        horizon: str | float | timedelta | None = None,
        label_time: str | None = None,
        kinds: Kinds | None = None,
    ) -> None:
        self.loss = loss
        super().__init__(
            l2=l2,
            half_life=half_life,
            adapt=adapt,
            precision=precision,
            history_by=history_by,
            time=time,
            horizon=horizon,
            label_time=label_time,
            kinds=kinds,
        )


class SQNClassifier(LinearParameters, WrappedClassifier):
    """A linear least-squares classifier with calibrated probabilities, which can go on learning.

    Parameters
    ----------
    l2, half_life, adapt, precision, history_by, time, horizon, label_time, kinds
        As for `online_sqn.SQNClassifier`.
    class_weight
        A weight for each label, or "balanced" to give every class the same total.

    Attributes
    ----------
    classes_
        The labels, sorted.
    coef_, intercept_
        Of the least-squares scores, before calibration. `coef_` exists if every column is a number.
    estimator_
        The River estimator, which can be saved for serving.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from online_sqn.sklearn import SQNClassifier
    >>> X, y = load_wine(return_X_y=True)
    >>> SQNClassifier().fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.9
    True
    """

    _wraps = online_sqn.SQNClassifier

    def __init__(
        self,
        *,
        class_weight: ClassWeight = None,
        l2: float | Literal["auto"] = "auto",
        half_life: float | None = None,
        adapt: bool = False,
        precision: str = "gram",
        history_by: Sequence[str] | str | None = None,
        time: str | None = None,
        horizon: str | float | timedelta | None = None,
        label_time: str | None = None,
        kinds: Kinds | None = None,
    ) -> None:
        self.class_weight = class_weight
        super().__init__(
            l2=l2,
            half_life=half_life,
            adapt=adapt,
            precision=precision,
            history_by=history_by,
            time=time,
            horizon=horizon,
            label_time=label_time,
            kinds=kinds,
        )


class ELMRegressor(ELMParameters, WrappedRegressor):
    """A hidden layer followed by exact ridge regression, which can go on learning.

    Parameters
    ----------
    hidden, activation, layer, seed
        As for `online_sqn.ELMRegressor`.
    l2, half_life, adapt, history_by, time, horizon, label_time, kinds
        As for `online_sqn.ELMRegressor`.
    loss
        "auto", "squared" or "poisson", as there.

    Attributes
    ----------
    estimator_
        The River estimator, which can be saved for serving.

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> from online_sqn.sklearn import ELMRegressor
    >>> X, y = make_friedman1(1500, random_state=0)
    >>> ELMRegressor().fit(X[:1000], y[:1000]).score(X[1000:], y[1000:]) > 0.85
    True
    """

    _wraps = online_sqn.ELMRegressor

    def __init__(
        self,
        hidden: int = 256,
        *,
        loss: str = "auto",
        activation: str = "relu",
        layer: str = "auto",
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


class ELMClassifier(ELMParameters, WrappedClassifier):
    """A hidden layer followed by a least-squares classifier, which can go on learning.

    Parameters
    ----------
    hidden, activation, layer, seed
        As for `online_sqn.ELMClassifier`.
    l2, half_life, adapt, history_by, time, horizon, label_time, kinds
        As for `online_sqn.ELMClassifier`.
    class_weight
        A weight for each label, or "balanced" to give every class the same total.

    Attributes
    ----------
    classes_
        The labels, sorted.
    estimator_
        The River estimator, which can be saved for serving.

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> from online_sqn.sklearn import ELMClassifier
    >>> X, y = make_moons(600, noise=0.1, random_state=0)
    >>> ELMClassifier().fit(X[:400], y[:400]).score(X[400:], y[400:]) > 0.95
    True
    """

    _wraps = online_sqn.ELMClassifier

    def __init__(
        self,
        hidden: int = 256,
        *,
        class_weight: ClassWeight = None,
        activation: str = "relu",
        layer: str = "auto",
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
        self.class_weight = class_weight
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
