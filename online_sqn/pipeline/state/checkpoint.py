"""Writing what a worker holds to the store, in the one order that is safe."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from online_sqn.errors import StoreError
from online_sqn.features.columns.faults import counted
from online_sqn.features.spec import Spec
from online_sqn.model.closed_spec import served_predictor
from online_sqn.model.model import Model, combined
from online_sqn.model.sums import Sums
from online_sqn.pipeline.state.owned_shards import OwnedShard, OwnedShards
from online_sqn.pipeline.state.published_shards import OvertakenError
from online_sqn.store.history import History
from online_sqn.store.lock import second_worker
from online_sqn.store.media.memory import MemoryBlobs
from online_sqn.store.records import ALL_PARTITIONS, ShardEntry, Snapshot
from online_sqn.store.retention import Retention
from online_sqn.store.store import Store

log = logging.getLogger(__name__)

_FEWEST_IN_A_SUBTOTAL = 2


class Checkpoints:
    """Publishes a worker's shards, and any spec that it proposes, as new versions of the store."""

    def __init__(self, store: Store, owned: OwnedShards, keep: int, keep_for: float = 0.0) -> None:
        self.store = store
        self._owned = owned
        self.retention = Retention(store, keep, keep_for)
        self._replaces = owned.spec.revision
        """The revision that the proposal was made from."""
        self.rows_added = 0
        """How many rows this worker was the first to publish."""
        self._proposal: Spec | None = None

    def catch_up(self) -> bool:
        """Read other workers' snapshots. Returns whether there were any."""
        published = self._owned.published
        changed = published.refresh()
        self._owned.follow_spec()
        for key, shard in self._owned.shards.items():
            entry = published.entries.get(key)
            # A publish that reported a failure can still have gone through.
            if entry is not None and entry == shard.draft:
                self._credit(shard, shard.origin)
            elif key == ALL_PARTITIONS and entry not in (None, shard.origin):
                raise second_worker(self.store, self._owned.sole_worker or "")
        return changed

    def write(self, history: History, save_dead_letters: Callable[[], None]) -> Model | None:
        """Publish all that was learned. Returns the merged model if that took a new version."""
        published = self._owned.published
        model = None
        # 1. Once offsets are stored the rejected rows are never read again, so they go first.
        save_dead_letters()
        while True:
            # 2. Start from the newest version. Looking again after a publish also catches a
            #    worker that slept so long that retention had freed the number which it took.
            self.catch_up()
            if not (self._owned.ahead() or published.needs_repair or self.proposal):
                break
            with suppress(OvertakenError):
                merged = self._publish(history)
                if merged is not None:
                    model = merged
                    history = History()
        # 5. Only with the new version durable may older ones go.
        if model is not None and published.snapshot is not None:
            try:
                self.retention.apply(published.snapshot)
            except StoreError as error:
                self.store.report(error, "Old versions stay for now.")
        return model

    def _publish(self, history: History) -> Model | None:
        """Try to create the next version. Returns its model, or None if another worker won."""
        owned = self._owned
        published = owned.published
        # 3. Shards before the snapshot that names them. Until then they are only litter.
        spec = self.proposal
        if spec is not None:
            written, model = self._revised_drafts(spec)
        else:
            written = {key: self._draft(key, shard) for key, shard in owned.ahead().items()}
            model = owned.merged()
        before = published.snapshot
        snapshot = Snapshot(
            version=published.next_version,
            created=time.time(),
            epoch=published.epoch,
            shards=published.entries | written,
            predictor=served_predictor(model) if model.sums.rows else None,
            history=history if before is None else before.history.plus(history),
            subtotals={} if spec else self._subtotals(published.entries | written),
            states=owned.served_states(published.entries | written),
            rewinds=published.rewinds,
        )
        # 4. The commit point: of all who try to create this number, one succeeds.
        if not self.store.publish(snapshot):
            return None
        for key, shard in owned.shards.items():
            if key in written and shard.draft == written[key]:
                self._credit(shard, published.entries.get(key))
        # A new layer is taken on only when step 2 reads it back as the newest. The number may have
        # been a freed one, and following a last layer drops the retained rows for good.
        if spec is None:
            published.adopt_own(snapshot, owned.shards)
        if not isinstance(self.store.blobs, MemoryBlobs):
            log.info("Snapshot %d holds %s.", snapshot.version, counted(snapshot.rows))
        return model

    def _subtotals(self, entries: dict[str, ShardEntry]) -> dict[str, tuple[str, ...]]:
        """The other workers' subtotals that still hold, and a new one of this worker's shards."""
        published = self._owned.published
        leading = sorted(self._owned.leading().items())
        ours = {key: shard.model for key, shard in leading if key in entries}
        our_files = tuple(entries[key].file for key in ours)
        other_files = {entry.file for entry in entries.values()}.difference(our_files)
        before = published.snapshot.subtotals if published.snapshot else {}
        kept = {file: members for file, members in before.items() if other_files >= set(members)}
        # A lone worker has nobody to read it.
        if _FEWEST_IN_A_SUBTOTAL <= len(ours) < len(entries):
            spec = self._owned.spec
            sums = combined(spec, ours.values(), Sums.empty(spec)).sums
            kept[self.store.write_subtotal(published.next_version, sums)] = our_files
        return kept

    def propose(self, spec: Spec) -> None:
        """Offer a spec in place of the one that the worker now has."""
        self._replaces = self._owned.spec.revision
        self._proposal = replace(spec, revision=self._replaces.next())

    @property
    def proposal(self) -> Spec | None:
        """A spec to publish with the next version. It lapses if another worker's comes first."""
        return self._proposal if self._owned.spec.revision == self._replaces else None

    def _revised_drafts(self, spec: Spec) -> tuple[dict[str, ShardEntry], Model]:
        """Write every shard under the new spec, other workers' too. No version mixes two specs."""
        written = {}
        models = []
        for key, shard in self._owned.furthest().items():
            if not shard.cursors:
                continue
            # A copy, since the worker goes on under the old spec if this version loses.
            record = shard.record().following(shard.model.spec, spec)
            shard.draft = self.store.write_shard(key, self._owned.published.epoch, record, spec)
            written[key] = shard.draft
            models.append(record.model(spec))
        return written, combined(spec, models, Sums.empty(spec))

    def _draft(self, key: str, shard: OwnedShard) -> ShardEntry:
        """Write the shard, unless an earlier try has left a file that is still right."""
        spec = self._owned.spec
        draft = shard.draft
        if draft is not None:
            is_current = draft.cursors == shard.cursors and draft.revision == spec.revision.id
            if is_current and self.store.has(draft):
                return draft
            # Retention runs only after a success, so failures would otherwise fill the disk.
            self.store.discard(draft)
        shard.draft = self.store.write_shard(key, self._owned.published.epoch, shard.record(), spec)
        return shard.draft

    def _credit(self, shard: OwnedShard, replaced: ShardEntry | None) -> None:
        """Note that the shard's draft has been published, in place of the `replaced` one."""
        assert shard.draft is not None
        before = max((entry.rows_read for entry in (replaced, shard.origin) if entry), default=0)
        self.rows_added += shard.draft.rows_read - before
        shard.origin = shard.draft
        shard.draft = None
