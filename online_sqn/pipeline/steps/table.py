"""The table of steps. A new step is one module and one entry here."""

from __future__ import annotations

from pkgutil import resolve_name

from online_sqn.pipeline.steps.base import Step, StepContext

# The join must stay first, since it regroups the source's own partitions.
STEPS = [
    "online_sqn.pipeline.join.opening:Join",
    "online_sqn.pipeline.history.step:HistoryStep",
]
"""MODULE:CLASS of each `Step`, in the order in which rows pass through them."""


def steps_for(context: StepContext) -> list[Step]:
    """The steps that this run uses."""
    kinds: list[type[Step]] = [resolve_name(name) for name in STEPS]
    steps = [kind.of(context) for kind in kinds]
    return [step for step in steps if step is not None]
