"""`--init`: starting a store from a model that has already learned."""

from __future__ import annotations

import logging
from collections.abc import Hashable
from dataclasses import dataclass, replace

from online_sqn.errors import OptionError, StoreError
from online_sqn.features.columns.labels import as_read
from online_sqn.features.columns.schema import find_column
from online_sqn.features.hashing import stable_hash
from online_sqn.features.history.state import KeyHistory
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.spec import Revision, Spec
from online_sqn.model.closed_spec import closed_spec
from online_sqn.model.compatibility import check_same_features
from online_sqn.model.model import Model
from online_sqn.model.renewal.beginning import switched
from online_sqn.pipeline.options import ModelOptions
from online_sqn.pipeline.state.owned_shards import OwnedShard, OwnedShards
from online_sqn.store.cursor import Cursor
from online_sqn.store.key_histories import STEP_NAME
from online_sqn.store.reading import load_learned
from online_sqn.store.records import shard_key
from online_sqn.store.step_states import SERVED
from online_sqn.store.store import Store

log = logging.getLogger(__name__)

_PARTITION = "init"


@dataclass(frozen=True)
class Initial:
    """A saved model, made ready to be the first shard of a store."""

    location: str
    model: Model
    key_history: KeyHistory | None

    @classmethod
    def load(cls, location: str, options: ModelOptions) -> Initial:
        model, key_history = load_learned(location)
        if not model.sums.rows:
            raise StoreError(f"{location} has learned no rows, so there is nothing to start from.")
        spec = closed_spec(model.spec, model.sums)
        if spec.target is None:
            spec = _aimed(spec, options)
        else:
            log.warning("%s brings its rows but not its offsets. Do not read them again.", location)
        classes = tuple(map(as_read, model.sums.classes))
        if len(set(classes)) < len(classes):
            raise OptionError(f'{location} has classes such as 1 and "1", which read alike here.')
        return cls(location, _for_a_new_store(replace(model, spec=spec), classes), key_history)

    def plant(self, owned: OwnedShards, store: Store) -> str | None:
        """Hold the model as a shard, unless the store has it. Returns the shard's key."""
        sums = self.model.sums
        mark = f"{stable_hash(sums.moments.mean.tolist(), sums.rows):016x}"
        cursors = owned.published.cursors
        # Kept apart from the shard, so that a damaged one can be planted again.
        if not cursors:
            store.blobs.create(_PARTITION, mark.encode())
        if store.blobs.read(_PARTITION) != mark.encode():
            raise OptionError(
                f"--init {self.location} contradicts {store.location}, which did not start from "
                "that model. Leave the option out, or use a new store."
            )
        if _PARTITION in cursors:
            return None
        # A young or a renewed model can take up whichever layer the store has by now.
        needs_same_layer = self.model.spec.layer_state.is_final
        check_same_features(owned.spec, self.model.spec, both_warmed_up=needs_same_layer)
        key = shard_key(owned.spec.settings, _PARTITION)
        model = replace(self.model)
        model.follow(owned.spec)
        owned.shards[key] = OwnedShard(model, {_PARTITION: Cursor(sums.rows)})
        if self.key_history is not None:
            owned.shards[key].states.update(SERVED, {STEP_NAME: self.key_history})
        return key


def _for_a_new_store(model: Model, classes: tuple[Hashable, ...]) -> Model:
    """The model with its classes spelled as a store reads them, and with its youth ended.

    A regression stays young if its loss, its offset or its fence has yet to see enough rows.
    """
    spec = model.spec
    layer = spec.layer
    if isinstance(layer, LearnedLayer):
        layer = replace(layer, classes=tuple(map(as_read, layer.classes)))
    # It has seen none of the new source.
    state = replace(spec.layer_state, previewed_rows=0)
    spec = replace(spec, layer=layer, layer_state=state)
    spec = replace(spec, revision=Revision(), refit_id="", exclusions=())
    respelled = replace(model.sums, classes=classes)
    sums = respelled.in_class_order(spec)
    model.learner.retune()
    is_unsettled = spec.settings.renews_layer or spec.loss.needs_offset
    if state.is_young and spec.settings.task == "regression" and is_unsettled:
        return Model(spec, sums, model.learner, model.retained)
    if model.retained is None or not spec.settings.renews_layer:
        return Model(spec.with_final_layer(), sums, model.learner)
    sample = respelled.recoded(spec, model.retained_rows(), sums)
    retained = replace(model.retained, parts=(sample,))
    if state.renewal is None:
        spec = switched(Model(spec, sums, model.learner), has_sample=True)
    else:
        spec = _with_fit_respelled(spec)
    return Model(spec, sums, model.learner, retained)


def _with_fit_respelled(spec: Spec) -> Spec:
    generation = spec.renewal.generation
    fit = replace(generation.fit, classes=tuple(map(as_read, generation.fit.classes)))
    renewal = replace(spec.renewal, generation=replace(generation, fit=fit))
    return replace(spec, layer_state=replace(spec.layer_state, renewal=renewal))


def _aimed(spec: Spec, options: ModelOptions) -> Spec:
    """An estimator's spec, with the target column that the options name."""
    if options.target is None:
        raise OptionError("--target is needed: a saved estimator does not know its column.")
    if find_column(options.target, spec.schema.used):
        raise OptionError(f'--target "{options.target}" is one of the initial model\'s features.')
    schema = replace(
        spec.schema, missing=options.na_values, not_missing=options.not_na, decimal=options.decimal
    )
    return replace(spec, schema=schema).aimed_at(options.target, options.weight)
