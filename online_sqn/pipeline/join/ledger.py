"""The join as its source's ledger: several inputs on one side, one shard on the other."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence

from online_sqn.errors import OptionError, SourceError
from online_sqn.pipeline.join.shard.inputs import start_at
from online_sqn.pipeline.join.shard.partition import PartitionJoin
from online_sqn.pipeline.join.shard.state import STEP_NAME, InputCursor, JoinState
from online_sqn.sources.base import Ledger
from online_sqn.store.cursor import Cursor, SourceCursor


class JoinLedger(Ledger):
    """Lets a source claim its own partitions, and claims the shards that they are joined into.

    A shard is named after its first input. `joins` holds those that this worker has claimed.
    """

    def __init__(
        self,
        ledger: Ledger,
        joins: dict[str, PartitionJoin],
        start: Callable[[JoinState], PartitionJoin],
        topics: Collection[str],
    ) -> None:
        self._ledger = ledger
        self._joins = joins
        self._start = start
        self._topics = topics

    def published(self) -> Mapping[str, Cursor]:
        return source_cursors(self._ledger.published(), lambda each: each.read)

    def claim(self, partitions: Collection[str]) -> Mapping[str, Cursor]:
        groups = self._grouped(partitions)
        published = self._ledger.published()
        for names in groups:
            _check_inputs(names, published)
        claimed = self._ledger.claim([names[0] for names in groups])
        starts: dict[str, Cursor] = {}
        for shard, *others in groups:
            state = self._ledger.state(shard, STEP_NAME, JoinState)
            if state is None:
                # Each input goes on from where it was learned without a join, if it was.
                inputs = [start_at(shard, claimed.get(shard))]
                inputs += [start_at(name, published.get(name)) for name in others]
                state = JoinState(tuple(inputs))
            self._joins[shard] = self._start(state)
            starts |= _replay_cursors(state.inputs)
        return starts

    def release(self, partitions: Collection[str]) -> None:
        shards = [names[0] for names in self._grouped(partitions)]
        self._ledger.release(shards)
        for name in shards:
            self._joins.pop(name, None)

    def _grouped(self, partitions: Collection[str]) -> list[list[str]]:
        """The inputs of each shard: partition N of every topic, or else all that there are."""
        if not self._topics:
            return [list(partitions)]
        numbers = sorted({partition.rpartition("/")[2] for partition in partitions})
        groups = [[f"{topic}/{number}" for topic in sorted(self._topics)] for number in numbers]
        lacking = sorted({name for names in groups for name in names}.difference(partitions))
        if lacking:
            raise SourceError(
                f"The topics are not partitioned alike: there is no {lacking[0]}. A row and its "
                "label must meet in partitions of the same number, so give the topics equal "
                "partition counts."
            )
        return groups


def source_cursors(
    cursors: Mapping[str, Cursor], choose: Callable[[SourceCursor], Cursor | None]
) -> dict[str, Cursor]:
    """The source's own cursors, from those of the shards."""
    found = {name: cursor for name, cursor in cursors.items() if not cursor.sources}
    for cursor in cursors.values():
        for source in cursor.sources:
            chosen = choose(source)
            if chosen is not None:
                found[source.partition] = chosen
    return found


def _replay_cursors(inputs: Sequence[InputCursor]) -> dict[str, Cursor]:
    return {each.partition: each.replay.cursor for each in inputs if each.replay.cursor}


def _check_inputs(names: list[str], published: Mapping[str, Cursor]) -> None:
    for cursor in published.values():
        stored = [each.partition for each in cursor.sources]
        if stored != names and not {*stored}.isdisjoint(names):
            raise OptionError(
                f"The store has joined {' with '.join(stored)}, and this run would join "
                f"{' with '.join(names)}, which could learn rows twice. Name the same topics, or "
                "the same --labels, as before. Or use a new store."
            )
