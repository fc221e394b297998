"""The join as its source's ledger: several inputs on one side, one shard on the other."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence

from online_sqn.errors import OptionError, SourceError
from online_sqn.pipeline.join.shard.cursor import InputCursor, unwrap
from online_sqn.pipeline.join.shard.inputs import start_at
from online_sqn.pipeline.join.shard.partition import PartitionJoin
from online_sqn.sources.base import Ledger
from online_sqn.store.cursor import Cursor


class JoinLedger:
    """A shard is named after its first input. `joins` holds those that this worker has claimed."""

    def __init__(
        self,
        ledger: Ledger,
        joins: dict[str, PartitionJoin],
        start: Callable[[Sequence[InputCursor]], PartitionJoin],
        topics: Collection[str],
    ) -> None:
        self._ledger, self._joins, self._start, self._topics = ledger, joins, start, topics

    def published(self) -> Mapping[str, Cursor]:
        return inner_cursors(self._ledger.published(), lambda each: each.read)

    def claim(self, partitions: Collection[str]) -> Mapping[str, Cursor]:
        groups, published = self._grouped(partitions), self._ledger.published()
        for names in groups:
            _check_inputs(names, published)
        cursors = {**published, **self._ledger.claim([names[0] for names in groups])}
        starts: dict[str, Cursor] = {}
        for names in groups:
            saved = unwrap(cursors[names[0]]) if names[0] in cursors else None
            saved = saved or [start_at(name, cursors.get(name)) for name in names]
            self._joins[names[0]] = self._start(saved)
            starts |= {each.partition: each.replay.cursor for each in saved if each.replay.cursor}
        return starts

    def release(self, partitions: Collection[str]) -> None:
        shards = [names[0] for names in self._grouped(partitions)]
        self._ledger.release(shards)
        for name in shards:
            self._joins.pop(name, None)

    def _grouped(self, partitions: Collection[str]) -> list[list[str]]:
        if not self._topics:
            return [list(partitions)]
        numbers = sorted({partition.rpartition("/")[2] for partition in partitions})
        groups = [[f"{topic}/{number}" for topic in sorted(self._topics)] for number in numbers]
        if lacking := sorted({name for names in groups for name in names}.difference(partitions)):
            raise SourceError(
                f"The topics are not partitioned alike: there is no {lacking[0]}. A row and its "
                "label must meet in partitions of the same number, so give the topics equal "
                "partition counts."
            )
        return groups


def inner_cursors(
    cursors: Mapping[str, Cursor], choose: Callable[[InputCursor], Cursor | None]
) -> dict[str, Cursor]:
    """The source's own cursors, from those of the shards."""
    plain: dict[str, Cursor] = {}
    joined: dict[str, Cursor] = {}
    for name, cursor in cursors.items():
        if (inputs := unwrap(cursor)) is None:
            plain[name] = cursor
        else:
            joined |= {each.partition: found for each in inputs if (found := choose(each))}
    return plain | joined


def _check_inputs(names: list[str], published: Mapping[str, Cursor]) -> None:
    for cursor in published.values():
        stored = [each.partition for each in unwrap(cursor) or ()]
        if stored != names and not {*stored}.isdisjoint(names):
            raise OptionError(
                f"The store has joined {' with '.join(stored)}, and this run would join "
                f"{' with '.join(names)}, which could learn rows twice. Name the same topics, or "
                "the same --labels, as before. Or use a new store."
            )
