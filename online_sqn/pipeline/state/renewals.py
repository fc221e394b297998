"""Renewing a store's hidden layer.

1. A worker cuts each chunk where the policy wants to be asked, so that one worker's model does not
   depend on its batch size.
2. If a trial is due there, one worker takes the lease. It holds the contest on the samples of all
   shards, while the others go on reading.
3. Its own shard takes up a new generation at once, and learns the rest of the chunk under it.
4. With its cursor past the chunk, it publishes the generation, and every shard under it, as one
   version. The first wins. If another has, this worker's shards take up that one instead.
5. The other workers see that version, and take it up at whatever offsets they have reached.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from threading import Event

from online_sqn.features.examples import Examples
from online_sqn.features.spec import Spec
from online_sqn.model.growth import policy
from online_sqn.model.growth.situation import Occasion
from online_sqn.model.model import Model
from online_sqn.model.renewal.alarm import check, has_drifted
from online_sqn.model.renewal.beginning import switched
from online_sqn.model.renewal.contest import spec_after_contest
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.state.checkpoint import Checkpoints
from online_sqn.pipeline.state.owned_shards import OwnedShard, OwnedShards, until_not_overtaken
from online_sqn.pipeline.state.revisions import training
from online_sqn.pipeline.state.training_budget import TrainingBudget
from online_sqn.sources.base import Source
from online_sqn.store.training_lease import take_lease

log = logging.getLogger(__name__)

_LEASE_RETRY_SECONDS = 1.0


class Renewals:
    """`insist` runs an action that needs the store, and waits if that is out of reach."""

    def __init__(
        self,
        source: Source,
        owned: OwnedShards,
        checkpoints: Checkpoints,
        progress: Progress,
        stop: Event,
        insist: Callable[[Callable[[], object]], None],
    ) -> None:
        self._source = source
        self._owned = owned
        self._checkpoints = checkpoints
        self._progress = progress
        self._stop = stop
        self._insist = insist
        self._budget = TrainingBudget(progress)
        self._alarms_heard = progress.drift_alarms
        self._lease_retry_at = 0.0

    @property
    def must_publish(self) -> bool:
        """Whether a new generation waits. A new schedule alone can wait for the next snapshot."""
        return self._spec.layer_state.generation != self._owned.spec.layer_state.generation

    def parts(self, shard: OwnedShard, examples: Examples) -> Iterator[Examples]:
        """The rows, for the caller to learn part by part. A trial may be held after each part."""
        if self._owned.spec.settings.renews_layer:
            shard.model.rows_elsewhere = self._owned.rows - shard.settled().sums.rows
        if self._spec.layer_state.renewal is None:
            yield examples
            return
        is_first = True
        while len(examples):
            clock = shard.settled().clock
            turn = policy.next_turn(self._as_scheduled(shard.model), Occasion.BUSY, clock)
            assert turn is not None
            if is_first and len(examples) > turn - clock:
                # No limit may stop the chunk halfway, or the cursor would not match the sums.
                shard.model.check_room(examples)
            is_first = False
            yield examples.take(slice(turn - clock))
            if len(examples) >= turn - clock:
                self._at_turn(shard)
            examples = examples.take(slice(turn - clock, None))

    def between_chunks(self, occasion: Occasion) -> None:
        """Hold any trial that a drift alarm, or spare time, calls for."""
        renewal = self._spec.layer_state.renewal
        if renewal is None or not self._owned.shards:
            return
        # The scoreboard's detector sees the whole model, but it depends on timing.
        has_rung = self._source.is_live and self._progress.drift_alarms > self._alarms_heard
        if occasion is Occasion.CAUGHT_UP:
            has_rung = has_rung or has_drifted(renewal, self._own_models(), self._owned.rows)
        elif not has_rung:
            return
        self._consider(occasion, self._owned.rows, alarmed=has_rung)

    def _at_turn(self, shard: OwnedShard) -> None:
        clock = shard.settled().clock
        alarmed = check(self._spec.renewal, self._own_models(), clock)
        self._consider(Occasion.BUSY, clock, alarmed=alarmed)
        if self.must_publish and shard.model.spec is not self._spec:
            shard.model.follow(self._spec)
            shard.path = None

    def _consider(self, occasion: Occasion, clock: int, *, alarmed: bool) -> None:
        if self._stop.is_set() or not self._is_due(occasion, clock, alarmed):
            return
        if self._source.is_live and not self._budget.allows(self._spec.renewal.check_rows):
            return
        if time.monotonic() >= self._lease_retry_at:
            self._insist(lambda: self._hold_trial(occasion, clock, alarmed))

    def _hold_trial(self, occasion: Occasion, clock: int, alarmed: bool) -> None:
        owned = self._owned
        self._checkpoints.catch_up()
        shards = until_not_overtaken(owned.furthest)
        # Another worker may just have held it.
        clock = max(clock, owned.rows)
        if not self._is_due(occasion, clock, alarmed):
            return
        spec = self._spec
        has_peers = self._source.endless and owned.published.entries.keys() - owned.shards.keys()
        tried_rows = spec.layer_state.tried_rows
        if has_peers and not take_lease(self._checkpoints.store, owned.published.epoch, tried_rows):
            self._lease_retry_at = time.monotonic() + _LEASE_RETRY_SECONDS
            return
        self._alarms_heard = self._progress.drift_alarms
        models = [shard.settled() for shard in shards.values()]
        with (
            training(self._progress, self._stop) as on_progress,
            self._progress.timing("learn"),
            self._budget.spending(),
        ):
            new = spec_after_contest(spec, models, clock, alarmed=alarmed, on_progress=on_progress)
            self._checkpoints.propose(new)
            is_new = new.layer_state.generation != spec.layer_state.generation
            self._progress.layer_trials["kept" if is_new else "dropped"] += 1

    def _is_due(self, occasion: Occasion, clock: int, alarmed: bool) -> bool:
        model = self._as_scheduled(next(iter(self._owned.shards.values())).model)
        return bool(policy.rows_due(model, occasion, clock, has_drifted=alarmed))

    @property
    def _spec(self) -> Spec:
        """The store's spec, or the next if this worker has yet to publish it."""
        return self._checkpoints.proposal or self._owned.spec

    def _as_scheduled(self, model: Model) -> Model:
        return model if model.spec is self._spec else replace(model, spec=self._spec)

    def _own_models(self) -> list[Model]:
        return [shard.settled() for shard in self._owned.shards.values()]


def switched_to_renewal(owned: OwnedShards) -> Spec:
    """The store's spec with `layer="renewed"`. A young model only changes that setting."""
    model = until_not_overtaken(owned.merged)
    spec = model.spec
    old_defaults = tuple(name for name in spec.old_defaults if name != "layer")
    spec = replace(
        spec, settings=replace(spec.settings, layer="renewed"), old_defaults=old_defaults
    )
    if not spec.layer_state.is_final:
        return spec
    log.info("The hidden layer will be renewed, from a sample of the rows that come from now on.")
    return switched(replace(model, spec=spec), has_sample=False)
