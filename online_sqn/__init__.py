"""Online regression and classification by least squares, with no learning rate to tune."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from online_sqn.errors import OnlineSQNError

if TYPE_CHECKING:
    from online_sqn import sketches
    from online_sqn.estimators.elm import ELMClassifier, ELMRegressor
    from online_sqn.estimators.linear import SQNClassifier, SQNRegressor
    from online_sqn.estimators.loading import load
    from online_sqn.solvers.paper.solve import solve
    from online_sqn.solvers.paper.sqn import SQN

__all__ = [
    "SQN",
    "ELMClassifier",
    "ELMRegressor",
    "OnlineSQNError",
    "SQNClassifier",
    "SQNRegressor",
    "load",
    "sketches",
    "solve",
]

# Loaded on first use, so that `online-sqn --help` does not wait for SciPy.
_HOMES = {
    "ELMClassifier": "estimators.elm",
    "ELMRegressor": "estimators.elm",
    "SQN": "solvers.paper.sqn",
    "SQNClassifier": "estimators.linear",
    "SQNRegressor": "estimators.linear",
    "load": "estimators.loading",
    "solve": "solvers.paper.solve",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "sketches":
            return import_module("online_sqn.sketches")
        if name not in _HOMES:
            raise AttributeError(f"module 'online_sqn' has no attribute {name!r}")
        return getattr(import_module(f"online_sqn.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
