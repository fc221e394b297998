"""All that the page is drawn from: what the store holds, and what a server says of itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from online_sqn.model.columns.moved import Moved
from online_sqn.monitoring.page.first_rows import Wanted
from online_sqn.monitoring.page.learners import Learners
from online_sqn.monitoring.page.requests import Requests
from online_sqn.monitoring.page.versions import VersionLine
from online_sqn.store.records import Snapshot


@dataclass(frozen=True)
class StoreState:
    served: Snapshot | None
    """The version that is served, or that a report shows."""
    newest: Snapshot | None = None
    """It gives the charts and counts, so that they go on while an older version is pinned."""
    versions: Sequence[VersionLine] = ()
    pinned: int | None = None
    learners: Learners = field(default_factory=Learners)


@dataclass(frozen=True)
class ServerState:
    """Templates and `concerns` get it as `server`.

    The page is drawn again when this compares unequal. So a field holds a plain value, rounded as
    it is shown, and no array.
    """

    serves_a_file: bool = False
    pinned: int | None = None
    trouble: str | None = None
    """Why the version that is served is not the one that should be."""
    refusal: str | None = None
    """Why the guard keeps the newest version from being served."""
    moved: tuple[Moved, ...] = ()
    has_lost_its_store: bool = False
    """Whether it serves from memory a version of a store that now has none."""
    requests: Requests | None = None
    wanted: Wanted | None = None
    """None unless the server takes rows."""
    learner_is_stuck: bool = False
    """Of the learner that runs beside it, if any does."""
