"""The join over logs in memory, and the rules written out plainly to check it against."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from online_sqn.formats.options import ReadOptions
from online_sqn.formats.records import from_records
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.pipeline.join.plan import Plan
from online_sqn.pipeline.join.settings import JoinSettings
from online_sqn.pipeline.join.shard.records import RecordReader
from online_sqn.pipeline.join.source import JoinedSource
from online_sqn.sources.base import Chunk, Source
from online_sqn.store.cursor import Cursor
from online_sqn.store.step_states import StepStates

EPOCH = 1_600_000_000


class Logs(Source):
    """Each log is a list of (seconds, row). Which of them a poll reads, and how far, is chance."""

    def __init__(self, logs, random, *, until_end=True):
        self.logs, self.random, self.until_end = logs, random, until_end
        self.offsets = None
        self.paused = ()
        self.acknowledged = {}

    def poll(self, ledger):
        if self.offsets is None:
            cursors = ledger.claim(list(self.logs))
            self.offsets = {name: cursors.get(name, Cursor(0)).offset for name in self.logs}
            self.started_at = dict(self.offsets)
        chunks = []
        for name, log in self.logs.items():
            start = self.offsets[name]
            part = log[start : start + self.random.choice([0, 1, 3, 10, 60])]
            if part and name not in self.paused:
                self.offsets[name] += len(part)
                batch = from_records([row for _, row in part], ReadOptions(keep_text=("id",)))
                batch = replace(batch, positions=start + np.arange(len(part)))
                times = EPOCH + np.array([seconds for seconds, _ in part], float)
                chunks.append(Chunk(name, batch, Cursor(self.offsets[name], "log"), times))
        return chunks

    def lag(self):
        return {name: len(self.logs[name]) - at for name, at in (self.offsets or {}).items()}

    def drained(self):
        return self.until_end and self.offsets is not None and not any(self.lag().values())

    def finished(self, ledger):
        return self.drained()

    def pause(self, partitions):
        self.paused = partitions

    def acknowledge(self, cursors):
        self.acknowledged = cursors

    def head(self, rows, give_up):
        raise NotImplementedError

    def locate(self, partition, position):
        return f"{partition}, offset {position}"

    def close(self):
        pass


@dataclass(frozen=True)
class Shard:
    """What a checkpoint holds, with the rows themselves in place of their sums."""

    cursor: Cursor | None = None
    rows: tuple = ()
    rejected: tuple = ()
    states: dict | None = None


class Learner:
    def __init__(self, source, shard=None, *, wait, default=None, end=None, **plan):
        self.shard, self.source = shard or Shard(), source
        self.stats = JoinStats(wait, plan.pop("memory", 2**30))
        self._plan = Plan(
            JoinSettings("id", wait, default, ("x",)),
            RecordReader("id", "y", None, (), ("x",)),
            plan.pop("clock", "records"),
            end,
            memory_limit=self.stats.memory_limit,
            is_strict=plan.pop("is_strict", False),
            **{
                "topics": tuple(name.partition("/")[0] for name in source.logs),
                "step_rows": 16,
                "task": "regression",
            }
            | plan,
        )
        self.joined = JoinedSource(source, self, self.stats)
        self.largest_chunk = 0

    def plan(self):
        return self._plan

    def published(self):
        return {}

    def claim(self, partitions):
        return dict.fromkeys(partitions, self.shard.cursor) if self.shard.cursor else {}

    def state(self, partition, step, kind):
        """By way of its stored form, as after a restart."""
        return StepStates(self.shard.states).get(partition, step, kind)

    def poll(self):
        for chunk in self.joined.poll(self):
            shard, batch = self.shard, chunk.batch
            assert shard.cursor is None or chunk.cursor.offset > shard.cursor.offset
            rows = [(row["x"], row["y"]) for row in map(batch.row, batch.valid_rows())]
            places = [
                self.joined.locate(chunk.partition, int(batch.positions[row]))
                for row in batch.faults
            ]
            states = StepStates()
            states.update(chunk.partition, chunk.states)
            rejected = (*shard.rejected, *places)
            self.shard = Shard(chunk.cursor, (*shard.rows, *rows), rejected, states.stored())
            self.largest_chunk = max(self.largest_chunk, len(batch))

    def to_end(self):
        while not self.joined.finished(self):
            self.poll()
        return self.shard


def by_the_rules(logs, wait, default):
    """The rows in the order of their completion, and the places of the dead letters."""
    records = []
    for rank, name in enumerate(sorted(logs, reverse=True)):
        times = np.maximum.accumulate([seconds for seconds, _ in logs[name]])
        records += [(times[at], rank, at, name, row) for at, (_, row) in enumerate(logs[name])]
    rows, unmatched, counts = [], [], Counter()
    last_seen, firsts, waiting = {}, {}, {}

    def expire(now):
        for id, (since, place, row) in list(waiting.items()):
            if since + wait < now:
                del waiting[id]
                if "y" in row:
                    unmatched.append(place)
                elif default is not None:
                    rows.append((row["x"], default))

    for now, _, offset, name, row in sorted(records, key=lambda record: record[:3]):
        expire(now)
        id, place = row["id"], f"{name}, offset {offset}"
        other = waiting[id][2] if id in waiting else None
        if now - last_seen.get(id, -np.inf) > wait:
            firsts[id] = {}
            if "x" in row and "y" in row:
                rows.append((row["x"], row["y"]))
            else:
                waiting[id] = now, place, row
        elif other and other.keys() != row.keys():
            del waiting[id]
            rows.append((other.get("x", row.get("x")), other.get("y", row.get("y"))))
        elif "x" not in row and "y" not in firsts[id]:
            unmatched.append(place)
        else:
            counts["repeats"] += 1
            if any(firsts[id].get(name, cell) != cell for name, cell in row.items()):
                unmatched.append(place)
        last_seen[id] = now
        firsts[id] = row | firsts[id]
    expire(np.inf)
    return rows, unmatched, counts["repeats"]
