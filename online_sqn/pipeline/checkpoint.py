"""Writing what a worker holds to the store, in the one order that is safe."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from contextlib import suppress

from online_sqn.errors import StoreError
from online_sqn.model.model import Model
from online_sqn.pipeline.holdings import Holdings
from online_sqn.pipeline.published import OvertakenError
from online_sqn.store.history import History
from online_sqn.store.lock import second_worker
from online_sqn.store.records import ALL_PARTITIONS, Snapshot
from online_sqn.store.retention import Retention
from online_sqn.store.store import Store

log = logging.getLogger(__name__)


class Checkpoints:
    def __init__(self, store: Store, holdings: Holdings, keep: int) -> None:
        self._store, self._holdings = store, holdings
        self._retention = Retention(store, keep)
        self._files: set[str] = set()
        """Shards that this worker wrote, or began from, in a model that takes one worker."""
        self.rows_added = 0
        """To the store's model. Rows that another worker published first are not among them."""

    def catch_up(self) -> bool:
        """Read other workers' snapshots. Returns whether there were any."""
        published = self._holdings.published
        changed = published.refresh()
        if (sole := self._holdings.held.get(ALL_PARTITIONS)) is not None:
            self._files |= {sole.entry.file} if sole.entry else set()
            entry = published.entries.get(ALL_PARTITIONS)
            if entry is not None and entry.file not in self._files:
                reason = self._holdings.spec.settings.order_dependence or ""
                raise second_worker(self._store, reason)
            self._files = {found.file for found in (entry, sole.entry) if found}
        return changed

    def write(self, history: History, save_dead_letters: Callable[[], None]) -> Model | None:
        """Publish all that is held. Returns the merged model if that took a new version."""
        published, model = self._holdings.published, None
        # 1. Once offsets are stored the rejected rows are never read again, so they go first.
        save_dead_letters()
        while True:
            # 2. Start from the newest version. Looking again after a publish also catches a
            #    worker that slept so long that retention had freed the number which it took.
            self.catch_up()
            if not (self._holdings.ahead() or published.needs_repair):
                break
            with suppress(OvertakenError):
                if merged := self._publish(history):
                    model, history = merged, History()
        # 5. Only with the new version durable may older ones go.
        if model is not None and published.snapshot is not None:
            try:
                self._retention.apply(published.snapshot)
            except StoreError as error:
                self._store.report(error, "Old versions stay for now.")
        return model

    def _publish(self, history: History) -> Model | None:
        holdings, published = self._holdings, self._holdings.published
        # 3. Shards before the snapshot that names them. Until then they are only litter.
        written = {}
        for key, holding in holdings.ahead().items():
            entry = holding.entry
            if entry is None or entry.cursors != holding.cursors or not self._store.has(entry):
                entry = self._store.write_shard(key, published.epoch, holding.shard())
            written[key] = holding.entry = entry
        model, before = holdings.merged(), published.snapshot
        snapshot = Snapshot(
            version=published.next_version,
            created=time.time(),
            epoch=published.epoch,
            shards=published.entries | written,
            predictor=model.predictor() if model.sums.rows else None,
            history=history if before is None else before.history.plus(history),
        )
        # 4. The commit point: of all who try to create this number, one succeeds.
        if not self._store.publish(snapshot):
            return None
        for key, entry in written.items():
            holding, replaced = holdings.held[key], published.entries.get(key)
            self.rows_added += entry.rows - max(replaced.rows if replaced else 0, holding.credited)
            holding.credited = entry.rows
        published.adopt(snapshot)
        published.next_version = snapshot.version + 1
        log.info("Snapshot %d holds %s rows.", snapshot.version, f"{snapshot.rows:,}")
        return model
