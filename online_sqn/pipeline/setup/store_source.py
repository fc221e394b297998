"""What a store decides about how its workers read their source."""

from dataclasses import replace

from online_sqn.features.settings import Settings
from online_sqn.sources.opening import SourceOptions, is_topic
from online_sqn.store.store import Store


def source_for(
    store: Store, source: SourceOptions, settings: Settings, identity: str
) -> SourceOptions:
    """Workers of one store share a group. A model that takes one worker needs none."""
    if not is_topic(source.address):
        return source
    group = source.group or f"online-sqn-{identity}"
    return replace(source, group=None if settings.order_dependence else group)
