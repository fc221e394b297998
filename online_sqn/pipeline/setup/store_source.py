"""What a store decides about how its workers read their source."""

from dataclasses import dataclass, replace
from functools import cache, partial

from online_sqn.errors import OptionError
from online_sqn.features.settings import Settings
from online_sqn.model.learners.choice import order_dependence
from online_sqn.sources.opening import SourceOptions, is_topic
from online_sqn.store.cursor import Cursor
from online_sqn.store.format.container import pack, unpack
from online_sqn.store.omissions import Omissions
from online_sqn.store.store import Store

_BATCH_CELLS = 2**19
_CELLS_OF_A_KIND = {"number": 1, "category": 2, "mixed": 3, "time": 16, "text": 256}
"""About how many numbers a cell takes the room of. The model splits a batch by its own width."""


@dataclass(frozen=True)
class TopicStart:
    """`--start` for one topic, as the first worker found it. It is kept in `starts/<topic>`."""

    start: str
    cursors: dict[str, Cursor]


def source_for(
    store: Store, source: SourceOptions, settings: Settings, identity: str, *, is_refitted: bool
) -> SourceOptions:
    """The options with the store's consumer group and start, which all of its workers share."""
    if is_topic(source.address):
        group = source.group or f"online-sqn-{identity}"
        takes_one_worker = order_dependence(settings) is not None
        starts = _agreed_starts(store, source)
        if is_refitted:
            # A refit takes what the topic still has, so the rows after the start may be gone.
            assert source.omissions is not None
            source.omissions.add(Omissions.skipped_by(starts))
            starts = {}
        source = replace(source, group=None if takes_one_worker else group, starts=starts)
    if source.batch_size_given or not _gains_from_large_batches(settings):
        return source
    return replace(source, larger_batch=cache(partial(_rows_for_the_work, store)))


def _gains_from_large_batches(settings: Settings) -> bool:
    """Each batch has a set cost, which for a narrow linear model is more than its rows cost."""
    return not settings.hidden and not order_dependence(settings)


def _rows_for_the_work(store: Store) -> int:
    """The rows that a batch may grow to, or 0 to leave it as it is."""
    spec = store.spec()
    if spec is None or not _gains_from_large_batches(spec.settings):
        return 0
    width = sum(_CELLS_OF_A_KIND[spec.schema.columns[name].kind] for name in spec.schema.used)
    return _BATCH_CELLS // (width + 8)


def _agreed_starts(store: Store, source: SourceOptions) -> dict[str, Cursor]:
    """Where the store begins in each partition. The first worker to record that decides."""
    from online_sqn.sources.kafka import KafkaAddress

    topics = KafkaAddress.parse(source.address).topics
    starts = {topic: _read(store, topic) for topic in topics}
    unrecorded = [topic for topic, start in starts.items() if start is None]
    # The default is recorded only with the spec, so that a failed first try fixes nothing.
    if unrecorded and (source.start or store.spec()):
        starts |= _record(store, source, unrecorded)
    found = [start for start in starts.values() if start]
    # A topic that is added later may start elsewhere than the others.
    if source.start and all(start.start != source.start for start in found):
        raise OptionError(
            f"--start {source.start} contradicts {store.location}, which began with --start "
            f"{found[0].start}. Leave the option out, or use a new store."
        )
    return {name: cursor for start in found for name, cursor in start.cursors.items()}


def _record(store: Store, source: SourceOptions, topics: list[str]) -> dict[str, TopicStart | None]:
    """Propose a start for each topic, and return those that the store then has."""
    newest = store.newest()
    learned = newest.cursors if newest else {}
    cursors = source.find_starts()
    for topic in topics:
        prefix = f"{topic}/"
        if any(name.startswith(prefix) for name in learned):
            proposal = TopicStart("earliest", {})
        else:
            own = {name: cursor for name, cursor in cursors.items() if name.startswith(prefix)}
            proposal = TopicStart(source.start or "earliest", own)
        store.blobs.create(f"starts/{topic}", pack("start", proposal))
    return {topic: _read(store, topic) for topic in topics}


def _read(store: Store, topic: str) -> TopicStart | None:
    name = f"starts/{topic}"
    data = store.blobs.read(name)
    return None if data is None else unpack(data, f"{store.location}/{name}", "start", TopicStart)
