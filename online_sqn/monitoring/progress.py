"""How a learner is doing. The loop writes it; the terminal and Prometheus read it."""

from __future__ import annotations

import time
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from online_sqn.batch import Reason
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.monitoring.measures import Measures
from online_sqn.store.history import Tally

STAGES = ("read", "score", "learn", "snapshot")


@dataclass
class Progress:
    """Counts are this process's own. Dicts keep their keys, so another thread may read them."""

    measures: Measures | None = None
    """None until the warm-up has fixed the task."""
    connected: bool = False
    last_poll: float = field(default_factory=time.time)
    warm_up_rows: int = 0
    """The labelled rows that have come for the warm-up. It means nothing once that has ended."""
    rows_learned: int = 0
    rows_unsaved: int = 0
    batches: int = 0
    rejected: dict[Reason, int] = field(default_factory=lambda: dict.fromkeys(Reason, 0))
    rows_with_unknown_columns: int = 0
    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(STAGES, 0.0))
    lag: Mapping[str, int] = field(default_factory=dict)
    """By "TOPIC/N". It is replaced whole, never changed."""
    rebalances: int = 0
    overall: Tally = field(default_factory=Tally)
    recent: Tally = field(default_factory=Tally)
    positive_class: Hashable | None = None
    """None unless there are two classes."""
    drift_alarms: int = 0
    wild_labels: int = 0
    """Labels whose pull on the model this worker has bounded."""
    step_norm: float | None = None
    """‖x_new - x_old‖ / ‖x_new‖ between the last two solves."""
    condition: float | None = None
    version: int = 0
    """Of the newest snapshot that this worker knows of; 0 if there is none."""
    model_rows: int = 0
    snapshot_time: float | None = None
    snapshot_failures: int = 0
    layer_generation: int = 0
    """Of the hidden layer in use. It goes up each time that a new one is trained and kept."""
    layer_rows: int = 0
    """The rows that trained that layer."""
    rows_retained: int = 0
    """Raw rows that are kept for the next training."""
    layer_trials: dict[str, int] = field(default_factory=lambda: {"kept": 0, "dropped": 0})
    """This worker's trials of a renewed layer, by what became of the new generation."""
    memory_rows: int | None = None
    """How many of the latest rows a renewed model goes by. None unless it has forgotten some."""
    training: float | None = None
    """The share of a layer's training that is done, or None when none is running."""
    join: JoinStats | None = None
    """None unless labels are joined to rows."""

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[stage] += time.perf_counter() - start
