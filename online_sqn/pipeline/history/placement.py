"""Where a topic's rows get their history from, which decides how many workers may read it."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from enum import StrEnum
from threading import Event

from online_sqn.batch import LONG
from online_sqn.errors import CorruptError, OptionError
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.schema import find_column
from online_sqn.features.history.plan import HistoryPlan
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.commands.single_pass import chunks_of
from online_sqn.pipeline.join.served import SERVED
from online_sqn.pipeline.setup.warm_up import Patience
from online_sqn.sources.base import Chunk
from online_sqn.sources.opening import SourceOptions, open_source
from online_sqn.store.store import Store

log = logging.getLogger(__name__)

_ROWS_LOOKED_AT = 2**14
_FEWEST_REPEATS = 20


class Placement(StrEnum):
    RECORDED = "recorded"
    KEYED = "keyed"
    ONE_LEARNER = "one-learner"


_IN_WORDS = {
    Placement.RECORDED: "Servers record these rows, each with its history.",
    Placement.KEYED: "The messages are keyed by the history's key, so each partition has its own.",
    Placement.ONE_LEARNER: (
        "The messages are not keyed by the history's key, so one learner reads every partition in "
        "time order."
    ),
}


def topics_of(reading: SourceOptions) -> tuple[str, ...]:
    from online_sqn.sources.kafka import KafkaAddress

    return KafkaAddress.parse(reading.address).topics


def stored_placement(store: Store, plan: HistoryPlan, topics: tuple[str, ...]) -> Placement | None:
    """What the store has for these topics. It never changes, since it chooses the rows' shards."""
    found = {_read(store, _name(plan, topic)) for topic in topics} - {None}
    if len(found) > 1:
        raise OptionError(
            "These topics have given their rows a history in different ways, so one run cannot "
            "read them together. Start a learner for each."
        )
    return next(iter(found), None)


def record_placement(
    store: Store, plan: HistoryPlan, topics: tuple[str, ...], placement: Placement
) -> Placement:
    """Propose one, and return the one that the store has: the first proposal wins."""
    for topic in sorted(topics):
        name = _name(plan, topic)
        store.blobs.create(name, placement.encode())
        placement = _read(store, name) or placement
    placement = stored_placement(store, plan, topics) or placement
    log.info("%s", _IN_WORDS[placement])
    return placement


def observed_placement(
    plan: HistoryPlan, reading: SourceOptions, progress: Progress, stop: Event, *, is_joined: bool
) -> Placement | None:
    """By the topic's first messages. It waits for one, and gives None if none comes."""
    reading = replace(reading, group=None, larger_batch=None)
    with open_source(reading) as source:
        head = source.head(1, Patience(source, 0, progress, stop).give_up)
    if len(head) == len(head.faults):
        return None
    chunks = list(_first_chunks(reading, stop))
    if stop.is_set():
        return None
    if is_joined and any(SERVED in chunk.batch.texts for chunk in chunks):
        return Placement.RECORDED
    shares_shards = is_joined or len(topics_of(reading)) == 1
    if shares_shards and plan.keys and all(_is_keyed_by(key, chunks) for key in plan.keys):
        return Placement.KEYED
    return Placement.ONE_LEARNER


def _first_chunks(reading: SourceOptions, stop: Event) -> Iterator[Chunk]:
    rows = 0
    with open_source(replace(reading, until_end=True)) as source:
        for chunk in chunks_of(source, stop):
            yield chunk
            rows += len(chunk.batch)
            if rows >= _ROWS_LOOKED_AT:
                return


def _is_keyed_by(key: tuple[str, ...], chunks: list[Chunk]) -> bool:
    """Whether each value has one partition and one message key, and that is no accident.

    The message key may be any encoding of the value, or of something broader.
    """
    places: defaultdict[tuple[str, ...], set[tuple[str, bytes | None]]] = defaultdict(set)
    rows = 0
    for chunk in chunks:
        batch = chunk.batch
        columns = [Cells.of(batch, find_column(name, batch.columns)) for name in key]
        values = zip(
            *(cells.as_written(LONG).as_categories().to_pylist() for cells in columns), strict=True
        )
        for value, message_key in zip(values, chunk.keys or (), strict=False):
            if all(value):
                places[value].add((chunk.partition, message_key))
                rows += 1
    if not places or any(len(found) > 1 for found in places.values()):
        return False
    message_keys = {value: next(iter(found))[1] for value, found in places.items()}
    if None in message_keys.values():
        return False
    are_spelled_out = all(
        found in [part.encode() for part in value] for value, found in message_keys.items()
    )
    return are_spelled_out or rows - len(places) >= _FEWEST_REPEATS


def _name(plan: HistoryPlan, topic: str) -> str:
    return f"placements/{topic}-{plan.digest}"


def _read(store: Store, name: str) -> Placement | None:
    data = store.blobs.read(name)
    if data is None:
        return None
    try:
        return Placement(data.decode())
    except ValueError:
        raise CorruptError(
            f"{store.location}/{name} is damaged. It must hold one of: {', '.join(Placement)}."
        ) from None
