"""What a store decides about how its workers read their source."""

from dataclasses import dataclass, replace
from functools import cache, partial

from online_sqn import limits
from online_sqn.errors import OptionError
from online_sqn.features.settings import Settings
from online_sqn.model.learners.choice import order_dependence
from online_sqn.sources.opening import SourceOptions, is_topic
from online_sqn.store.cursor import Cursor
from online_sqn.store.format.container import pack, unpack
from online_sqn.store.store import Store

_BATCH_CELLS = 2**19


@dataclass(frozen=True)
class TopicStart:
    """`--start` for one topic, as the first worker found it. It is kept in `starts/<topic>`."""

    start: str
    cursors: dict[str, Cursor]


def source_for(
    store: Store, source: SourceOptions, settings: Settings, identity: str
) -> SourceOptions:
    """Workers of one store share a group and a start. A model for one worker needs no group."""
    if is_topic(source.address):
        group = None if order_dependence(settings) else source.group or f"online-sqn-{identity}"
        source = replace(source, group=group, starts=_agreed_starts(store, source))
    if source.batch_size_given or order_dependence(settings) or settings.hidden:
        return source
    return replace(source, larger_batch=cache(partial(_rows_for_the_work, store)))


def _rows_for_the_work(store: Store) -> int:
    """Each batch has a set cost, which for a narrow linear model is more than its rows cost."""
    if (spec := store.spec()) is None or spec.settings.hidden or order_dependence(spec.settings):
        return 0
    # A column that is not numeric can become hundreds.
    kinds = [spec.schema.columns[name].kind for name in spec.schema.used]
    return _BATCH_CELLS // sum((1 if kind == "number" else limits.CATEGORIES for kind in kinds), 8)


def _agreed_starts(store: Store, source: SourceOptions) -> dict[str, Cursor]:
    from online_sqn.sources.kafka import KafkaAddress

    topics = KafkaAddress.parse(source.address).topics
    starts = {topic: _read(store, topic) for topic in topics}
    # The default is recorded only with the spec, so that a failed first try fixes nothing.
    if None in starts.values() and (source.start or store.spec()):
        newest, cursors = store.newest(), source.find_starts()
        for topic in (topic for topic in topics if starts[topic] is None):
            own = {name: at for name, at in cursors.items() if name.startswith(f"{topic}/")}
            proposal = TopicStart(source.start or "earliest", own)
            if newest and any(name.startswith(f"{topic}/") for name in newest.cursors):
                proposal = TopicStart("earliest", {})
            store.blobs.create(f"starts/{topic}", pack("start", proposal))
            starts[topic] = _read(store, topic)
    found = [start for start in starts.values() if start]
    # A topic that is added later may start elsewhere than the others.
    if source.start and all(start.start != source.start for start in found):
        raise OptionError(
            f"--start {source.start} contradicts {store.location}, which began with --start "
            f"{found[0].start}. Leave the option out, or use a new store."
        )
    return {name: cursor for start in found for name, cursor in start.cursors.items()}


def _read(store: Store, topic: str) -> TopicStart | None:
    data = store.blobs.read(name := f"starts/{topic}")
    return None if data is None else unpack(data, f"{store.location}/{name}", "start", TopicStart)
