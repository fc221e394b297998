"""An in-memory log with partitions, and a source that reads a share of them."""

import numpy as np

from online_sqn.batch import Batch, Fault, Reason, concatenate
from online_sqn.sources.base import Chunk, Source
from online_sqn.store.cursor import Cursor

COLUMNS = ("a", "b", "y")
_UNREADABLE = Fault(Reason.MALFORMED, "it is not a row.", b"?")


class Log:
    """Each partition's records are drawn at the start, and appear as `ends` moves."""

    columns = COLUMNS

    def __init__(self, random, partitions, most_records):
        generator = np.random.default_rng(random.getrandbits(32))
        self.records, self.is_bad = {}, {}
        for name in (f"log/{number}" for number in range(partitions)):
            count = random.randint(most_records // 2, most_records)
            # The noise is as large as the signal, so that every row moves the fit.
            self.records[name] = generator.normal(size=(count, 3)) @ [
                [1, 0, 1],
                [0, 1, -1],
                [0, 0, 1],
            ]
            self.is_bad[name] = (generator.random(count) < 0.1) & (np.arange(count) >= 3)
        self.lengths = {name: len(records) for name, records in self.records.items()}
        self.ends = dict.fromkeys(self.lengths, 3)
        self.is_closed = False
        self.shares = {}
        """The partitions that the group gives each member now. One hears of it at its next poll."""

    def append(self, partition, count):
        self.ends[partition] = min(self.ends[partition] + count, self.lengths[partition])

    def close(self):
        self.ends, self.is_closed = dict(self.lengths), True

    def rebalance(self, members, random):
        self.shares = {member: set() for member in members}
        for partition in self.lengths if members else ():
            self.shares[random.choice(members)].add(partition)

    def batch(self, partition, start, stop):
        bad = np.flatnonzero(self.is_bad[partition][start:stop]).tolist()
        numbers, offsets = self.records[partition][start:stop].copy(), np.arange(start, stop)
        return Batch(
            self.columns, numbers, positions=offsets, faults=dict.fromkeys(bad, _UNREADABLE)
        )

    def rows_before(self, offsets):
        """The reference: the valid rows of those prefixes, and how many others they have."""
        kept = [self.records[p][:end][~self.is_bad[p][:end]] for p, end in offsets.items()]
        rows = np.vstack([np.empty((0, len(self.columns))), *kept])
        return rows, sum(offsets.values()) - len(rows)


class DriftingLog(Log):
    """It grows until it is closed, and its target is another function every `period` records."""

    def __init__(self, random, partitions, period, has_classes, has_ids):
        self.columns = (*COLUMNS, "id") if has_ids else COLUMNS
        self._generator = np.random.default_rng(random.getrandbits(32))
        self._period = period
        self._has_classes = has_classes
        names = [f"log/{number}" for number in range(partitions)]
        self.records = {name: np.empty((0, len(self.columns))) for name in names}
        self.is_bad = {name: np.empty(0, bool) for name in names}
        self.lengths = dict.fromkeys(names, 0)
        self.ends = self.lengths
        self.is_closed = False
        self.shares = {}
        for name in names:
            self.append(name, 3)
            self.is_bad[name][:] = False

    def append(self, partition, count):
        changes = sum(self.lengths.values()) // self._period
        angle = 2.4 * changes
        inputs = self._generator.normal(size=(count, 2))
        target = inputs @ [np.cos(angle), np.sin(angle)] + 0.1 * self._generator.normal(size=count)
        # There are ever more ids, so each shard moves them to its sparse block at its own time.
        ids = self._generator.integers(2 + min(changes, 10), size=count)
        if "id" in self.columns:
            target += np.cos(ids * (1 + changes // 4))
        if self._has_classes:
            # The third class comes late, so shards meet it under different generations.
            target = np.digitize(target, [0, 1] if changes >= 4 else [0])
        is_bad = self._generator.random(count) < 0.02
        rows = np.column_stack([inputs, target, ids])[:, : len(self.columns)]
        self.records[partition] = np.vstack([self.records[partition], rows])
        self.is_bad[partition] = np.concatenate([self.is_bad[partition], is_bad])
        self.lengths[partition] += count


class LogSource(Source):
    def __init__(self, log, scheduler, random, on_acknowledge):
        self._log, self._scheduler, self._random = log, scheduler, random
        self._on_acknowledge = on_acknowledge
        self._member = scheduler.current
        self._positions = {}
        self._has_polled = False

    def head(self, rows, give_up):
        self._scheduler.step()
        batches = [self._log.batch(partition, 0, end) for partition, end in self._log.ends.items()]
        return concatenate(batches).take(slice(0, rows))

    def poll(self, ledger):
        self._scheduler.step()
        # A member that the group has dropped is a zombie: it reads on as if nothing had happened.
        share = self._log.shares.get(self._member, set(self._positions))
        if lost := sorted(self._positions.keys() - share):
            self._scheduler.note(f"releases {lost}")
            ledger.release(lost)
            self._positions = {p: at for p, at in self._positions.items() if p in share}
        if gained := sorted(share - self._positions.keys()):
            cursors = ledger.claim(gained)
            self._positions |= {p: cursors.get(p, Cursor(0)).offset for p in gained}
            self._scheduler.note(f"reads from {self._positions}")
        chunks, self._has_polled = [], True
        for partition, start in self._positions.items():
            stop = min(start + self._random.randint(0, 6), self._log.ends[partition])
            if stop > start:
                batch = self._log.batch(partition, start, stop)
                chunks.append(Chunk(partition, batch, Cursor(stop), np.zeros(len(batch))))
                self._positions[partition] = stop
        return chunks

    def drained(self):
        lengths = self._log.lengths
        return self._log.is_closed and all(at == lengths[p] for p, at in self._positions.items())

    def finished(self, ledger):
        if not (self._has_polled and self.drained()):
            return False
        return {p: cursor.offset for p, cursor in ledger.published().items()} == self._log.lengths

    def acknowledge(self, cursors):
        self._on_acknowledge(cursors)

    def locate(self, partition, position):
        return f"{partition}, offset {position}"

    def close(self):
        pass
