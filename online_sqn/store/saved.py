"""A model in one file, as an estimator saves it."""

from __future__ import annotations

import os
import time
from dataclasses import dataclass

from online_sqn.errors import StoreError
from online_sqn.features.history.state import KeyHistory
from online_sqn.model.closed_spec import served_predictor
from online_sqn.model.model import Model
from online_sqn.model.predictor import Predictor
from online_sqn.store.format.container import pack
from online_sqn.store.media.base import Blobs
from online_sqn.store.media.opening import open_blobs


@dataclass(frozen=True)
class SavedModel:
    created: float
    model: Model
    predictor: Predictor
    key_history: KeyHistory | None = None


def save_model(
    model: Model, path: str | os.PathLike[str], key_history: KeyHistory | None = None
) -> None:
    for label in model.sums.classes:
        if type(label) not in (bool, int, float, str):
            raise StoreError(f"Cannot save the class {label!r}: use bools, numbers or strings.")
    predictor = served_predictor(model)
    blobs, name = split_location(path)
    blobs.replace(name, pack("model", SavedModel(time.time(), model, predictor, key_history)))


def split_location(path: str | os.PathLike[str]) -> tuple[Blobs, str]:
    """A file's folder, and its name there."""
    folder, name = os.path.split(os.fspath(path))
    return open_blobs(folder or "."), name
