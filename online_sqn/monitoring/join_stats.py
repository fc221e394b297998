"""How the late-label join is doing."""

from __future__ import annotations

from dataclasses import dataclass, field

from online_sqn.store.history import Tally

DELAY_BOUNDS = (0.1, 1.0, 10.0, 60.0, 300.0, 900.0, 3_600.0, 21_600.0, 86_400.0, 604_800.0)
"""The upper bounds of the label delay's histogram, in seconds. A last bucket has none."""


@dataclass
class JoinStats:
    """The join writes it, and other threads may read it. Counts are this process's own."""

    label_wait: float
    """Seconds."""
    memory_limit: int
    memory: int = 0
    """Bytes held now: waiting rows, early labels, and the ids that tell repeats."""
    rows_waiting: int = 0
    labels_waiting: int = 0
    """Labels that came before their rows."""
    rows_joined: int = 0
    rows_defaulted: int = 0
    """Rows whose wait ended, and which took the default label."""
    rows_never_labelled: int = 0
    """Rows whose wait ended, and which were dropped since there is no default label."""
    labels_unmatched: int = 0
    takes_rows_for_labels: bool = False
    """Whether a server's recent labels all look like labelled rows, and have found no row."""
    repeats: int = 0
    """Rows and labels that were left out since their id had come before."""
    delay_counts: tuple[int, ...] = (0,) * (len(DELAY_BOUNDS) + 1)
    """Joined rows in each bucket of DELAY_BOUNDS, not cumulative. An early label's delay is 0."""
    delay_seconds: float = 0.0
    """The sum of those delays."""
    last_label: float | None = None
    """The record time of the newest label, in Unix seconds. For a file, when it was read."""
    served: Tally = field(default_factory=Tally)
    """The predictions that a server recorded, scored when their rows got a label."""
    served_recent: Tally = field(default_factory=Tally)
    """The same, with older rows fading."""
    served_new: Tally = field(default_factory=Tally)
    """Those of them that have yet to go into the store's history."""
    served_version: int | None = None
    """The newest version among the predictions last scored."""

    @property
    def mean_delay(self) -> float | None:
        rows = sum(self.delay_counts)
        return self.delay_seconds / rows if rows else None

    @property
    def share_never_labelled(self) -> float | None:
        """Of the rows that no longer wait, those for which no label came, defaulted or not."""
        without = self.rows_defaulted + self.rows_never_labelled
        return without / total if (total := without + self.rows_joined) else None
