"""A stored model as an estimator."""

from __future__ import annotations

import inspect
import os
from typing import TypeAlias

from online_sqn.estimators.elm import ELMClassifier, ELMRegressor
from online_sqn.estimators.history import OwnHistory
from online_sqn.estimators.kinds import told_kinds
from online_sqn.estimators.linear import SQNClassifier, SQNRegressor
from online_sqn.features.history.state import KeyHistory
from online_sqn.model.model import Model
from online_sqn.store.reading import load_learned

AnyEstimator: TypeAlias = SQNRegressor | SQNClassifier | ELMRegressor | ELMClassifier


def load(path: str | os.PathLike[str], version: int | None = None) -> AnyEstimator:
    """Open a saved file or a store as a River estimator that can go on learning.

    A store gives the version that `serve` would: the pinned one, or else the newest. Learning
    more does not change the store.

    Parameters
    ----------
    path
        A file that `save` wrote, or a store: a folder or `s3://BUCKET/PREFIX`.
    version
        Of a store, if not the pinned or the newest one.

    Examples
    --------
    >>> import tempfile
    >>> from online_sqn import SQNRegressor, load
    >>> model = SQNRegressor()
    >>> model.learn_one({"x": 1.0}, 2.0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(f"{folder}/model.safetensors")
    ...     load(f"{folder}/model.safetensors").n_rows
    1
    """
    return estimator_of(*load_learned(path, version))


def estimator_of(model: Model, key_history: KeyHistory | None) -> AnyEstimator:
    settings = model.spec.settings
    kind: type[AnyEstimator]
    if settings.task == "classification":
        kind = ELMClassifier if settings.hidden else SQNClassifier
    else:
        kind = ELMRegressor if settings.hidden else SQNRegressor
    names = inspect.signature(kind).parameters.keys() - {"kinds"}
    arguments = {name: getattr(settings, name) for name in names}
    if settings.half_life_unit != "rows":
        arguments["half_life"] = None
    arguments["history_by"] = list(settings.history_by) or None
    estimator = kind(**arguments)
    estimator.kinds = told_kinds(model.spec.schema)
    estimator._adopt(model)
    if key_history is not None:
        estimator._own_history = OwnHistory.of(key_history)
    return estimator
