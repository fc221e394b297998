"""`--refit`: learning the source again in a draft of the store, and then committing that.

1. The draft reads all that the store knows but its model: where topics start, what is left out, and
   its name. Whatever the refit writes stays in memory.
2. At the end the new shards and other new files are written. Nothing names them yet.
3. One new version commits it all. It takes the number after the newest, so it has seen every row
   that another run has published.
"""

from __future__ import annotations

import logging
import uuid
from collections import Counter
from dataclasses import replace

import numpy as np

from online_sqn.errors import CorruptError, DataError, StoreError
from online_sqn.features.examples import Examples
from online_sqn.features.spec import Spec
from online_sqn.model.learners.choice import order_dependence
from online_sqn.model.model import Model
from online_sqn.pipeline.join.settings import stored_settings
from online_sqn.pipeline.join.shard.state import STEP_NAME
from online_sqn.sources.base import Chunk
from online_sqn.sources.local_log.log import is_log_partition
from online_sqn.store.cursor import Cursor
from online_sqn.store.lineage import Rewind
from online_sqn.store.media.overlay import OverlayBlobs
from online_sqn.store.omissions import Omissions, StoredOmissions
from online_sqn.store.records import ALL_PARTITIONS, Shard, ShardEntry, Snapshot
from online_sqn.store.store import MODEL_FILES, GoneError, Store

log = logging.getLogger(__name__)


class Refit:
    """The store's old version serves until `finish`, and any workers go on feeding it."""

    def __init__(self, store: Store, former: Spec, *, has_offsets: bool) -> None:
        self.id = uuid.uuid4().hex[:12]
        self.store = store
        self.former = former
        self._overlay = OverlayBlobs(store.blobs, MODEL_FILES)
        self.draft = Store(self._overlay)
        self.honoured = Omissions()
        """What has been left out since the first row."""
        self._has_offsets = has_offsets
        old = store.newest()
        self._old_shards = old.shards if old else {}
        self._old_cursors = old.cursors if old else {}
        self._learned: Counter[str] = Counter()
        self._beyond_the_old: Counter[str] = Counter()
        """By partition, the learned rows that the old model had not reached at the start."""
        StoredOmissions(self._overlay).take_over(self._old_cursors)

    def observe(self, chunk: Chunk, learned: Examples) -> None:
        self._learned[chunk.partition] += len(learned)
        old = self._old_cursors.get(chunk.partition, Cursor(0))
        positions = learned.features.positions
        # A step that merges partitions has a count of its own in place of offsets.
        if self._has_offsets and positions is not None and not chunk.cursor.sources:
            reached = old.offset if old.mark == chunk.cursor.mark else 0
            self._beyond_the_old[chunk.partition] += int(np.count_nonzero(positions >= reached))

    def finish(self) -> tuple[int, int]:
        """Publish the new model. Returns its version, and how many old rows it lacks."""
        new = self.draft.newest()
        if new is None or new.predictor is None:
            raise DataError("--refit found no rows to learn, so the store is as it was.")
        self._check_omissions()
        shards = self.store.copy_shards(self.draft, new)
        self._overlay.write_through()
        published = None
        while published is None:
            number = self.store.next_version()
            old = self.store.newest()
            self._check_omissions()
            try:
                carried = self._with_log_cursors(new, old, number)
            except GoneError:
                if self.store.next_version() == number:
                    raise
                continue
            whole = replace(new, shards=shards | carried, subtotals={})
            published = self.store.start_epoch(whole, Rewind(number, 0), old)
        return published.version, self._report(published, old)

    def _check_omissions(self) -> None:
        if StoredOmissions(self.store.blobs).current.without(self.honoured):
            raise StoreError(
                "A --skip or --exclude was added during the refit, which may have learned those "
                "rows. The store is as it was. Run the refit again."
            )

    def _with_log_cursors(
        self, new: Snapshot, old: Snapshot | None, epoch: int
    ) -> dict[str, ShardEntry]:
        """Write shards that go on where the old model was in a server's log that was not read.

        A file of past rows most likely holds that log's rows too. Files and topics are read anew.
        """
        assert new.predictor is not None
        spec = new.predictor.spec
        if old is None:
            return {}
        has_one_shard = order_dependence(spec.settings) or spec.history is not None
        shards: dict[str, Shard] = {}
        for partition in filter(is_log_partition, old.cursors.keys() - new.cursors.keys()):
            key = ALL_PARTITIONS if has_one_shard else partition
            if key in new.shards and key not in shards:
                shards[key] = self.draft.shard(new.shards[key], spec)
            shard = shards.setdefault(key, Shard.of(Model.empty(spec), {}, {}, {}))
            self._carry(partition, old, shard)
        return {key: self.store.write_shard(key, epoch, each, spec) for key, each in shards.items()}

    def _carry(self, partition: str, old: Snapshot, shard: Shard) -> None:
        """Rows that wait for their labels go on waiting, unless the join has changed."""
        cursor = old.cursors[partition]
        shard.cursors[partition] = cursor
        if not cursor.sources:
            return
        spec = old.predictor.spec if old.predictor else self.former
        before = stored_settings(self.store, spec.refit_id)
        now = stored_settings(self.draft, self.id)
        if before is not None and now is not None and before.decides_as(now):
            entry = next(each for each in old.shards.values() if partition in each.cursors)
            try:
                states = self.store.shard(entry, spec).states[partition]
                shard.states[partition] = {STEP_NAME: states[STEP_NAME]}
                return
            except CorruptError as error:
                self.store.report(error, "The rows that waited for their labels are dropped.")
        shard.cursors[partition] = cursor.sources[0].read or Cursor(0)

    def _report(self, published: Snapshot, old: Snapshot | None) -> int:
        lacking = [self._lacking(key, entry) for key, entry in (old.shards if old else {}).items()]
        left_out = sum(map(sum, lacking))
        log.log(
            logging.WARNING if left_out else logging.INFO,
            "Refitted: version %d holds %s rows. That leaves out %s rows of the old model%s.",
            published.version,
            f"{published.rows:,}",
            f"{left_out:,}",
            ", which are not in this source, or are now left out or rejected" if left_out else "",
        )
        meanwhile = sum(later for _, later in lacking)
        if meanwhile:
            log.warning(
                "Other runs learned %s of those during the refit. Run learn on their files or "
                "topics again to add them.",
                f"{meanwhile:,}",
            )
        return left_out

    def _lacking(self, key: str, entry: ShardEntry) -> tuple[int, int]:
        """The shard's rows that the new model lacks: from before the refit, and from during it."""
        at_start = self._old_shards.get(key)
        earlier = min(at_start.rows_read, entry.rows_read) if at_start else 0
        learned = sum(self._learned[partition] for partition in entry.cursors)
        beyond = sum(self._beyond_the_old[partition] for partition in entry.cursors)
        relearned = min(learned - beyond, earlier)
        return earlier - relearned, max(entry.rows_read - earlier - (learned - relearned), 0)
