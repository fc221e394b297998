"""Opening whatever a user names as a model: a store, one of its snapshots, or a saved file."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import NamedTuple

from online_sqn.errors import CorruptError, OptionError, StoreError
from online_sqn.features.history.state import KeyHistory
from online_sqn.model.model import Model, combined
from online_sqn.store.format.container import read_metadata, unpack
from online_sqn.store.history import History
from online_sqn.store.key_histories import STEP_NAME, recall_of
from online_sqn.store.records import ShardEntry, Snapshot
from online_sqn.store.saved import SavedModel, split_location
from online_sqn.store.step_states import as_stored
from online_sqn.store.store import GoneError, Store

Location = str | os.PathLike[str]


class Learned(NamedTuple):
    model: Model
    key_history: KeyHistory | None


def is_file(location: Location) -> bool:
    """Whether the location names one file and not a store."""
    text = os.fspath(location)
    if text.endswith("/") or ("://" in text and text.count("/") == 2):
        return False
    blobs, name = split_location(text)
    return blobs.exists(name)


def load_snapshot(location: Location, version: int | None = None) -> Snapshot:
    """What to predict with. A saved file reads as version 1, with no offsets and no history."""
    if is_file(location):
        found = _read_file(location, version)
        if isinstance(found, Snapshot):
            return _with_a_model(found, location)
        entry = ShardEntry("", {}, found.model.sums.rows, {})
        predictor = found.predictor if entry.rows else None
        snapshot = Snapshot(1, found.created, 0, {"saved": entry}, predictor, History())
        if found.key_history is not None:
            snapshot.states["saved"] = {STEP_NAME: as_stored(found.key_history)}
        return _with_a_model(snapshot, location)
    store = Store(location)
    return _with_a_model(store.current() if version is None else store.snapshot(version), location)


def load_model(location: Location, version: int | None = None) -> Model:
    return load_learned(location, version).model


def load_learned(location: Location, version: int | None = None) -> Learned:
    """What to go on learning with."""
    if is_file(location):
        found = _read_file(location, version)
        if isinstance(found, SavedModel):
            return Learned(found.model, found.key_history)
        root = os.path.dirname(os.path.dirname(os.fspath(location))) or "."
        return _model_of(Store(root), _with_a_model(found, location))
    store = Store(location)
    if version is not None or store.pinned() is not None:
        return _model_of(store, load_snapshot(location, version))
    failure: StoreError | None = None
    # Twice, since a busy learner can retire the shards of a snapshot while we read them.
    for snapshot in (found for _ in range(2) for found in store.snapshots()):
        try:
            return _model_of(store, _with_a_model(snapshot, location))
        except (CorruptError, GoneError) as error:
            store.report(error, "Falling back to the version before.")
            failure = failure or error
    raise failure or _no_model(location)


def _model_of(store: Store, snapshot: Snapshot) -> Learned:
    assert snapshot.predictor is not None
    # So that the model keeps the layer that is being served until more rows come.
    spec = snapshot.predictor.spec
    if spec.layer_state.is_young:
        rows = sum(entry.rows for entry in snapshot.shards.values())
        spec = replace(spec, layer_state=spec.layer_state.tried_at(rows))
    entries = sorted(snapshot.shards.items())
    model = combined(spec, (store.shard(entry, spec).model(spec) for _, entry in entries))
    recall = recall_of(snapshot)
    return Learned(model, None if recall is None else recall.history)


def _read_file(location: Location, version: int | None) -> SavedModel | Snapshot:
    if version not in (None, 1):
        raise OptionError(f"{location} is one file, so it has no version {version}.")
    blobs, name = split_location(location)
    data = blobs.read(name) or b""
    if read_metadata(data, str(location))["online_sqn"] == "snapshot":
        return unpack(data, str(location), "snapshot", Snapshot)
    return unpack(data, str(location), "model", SavedModel)


def _with_a_model(snapshot: Snapshot | None, location: Location) -> Snapshot:
    if snapshot is None or snapshot.predictor is None:
        raise _no_model(location)
    return snapshot


def _no_model(location: Location) -> StoreError:
    text = os.fspath(location)
    if "://" not in text and not os.path.exists(text):
        return StoreError(f"There is no store or saved model at {text}.")
    if not is_file(location) and Store(location).versions() and not Store(location).newest():
        return CorruptError(f"Every snapshot in {text} is damaged. Run learn again to rebuild it.")
    return StoreError(f"{text} holds no model yet. Run online-sqn learn first.")
