"""What `learn` asks of a step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias

from online_sqn.features.spec import Spec
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.options import Job, ModelOptions
from online_sqn.sources.base import Source
from online_sqn.sources.opening import SourceOptions
from online_sqn.store.store import Store

Opener: TypeAlias = Callable[[SourceOptions], AbstractContextManager[Source]]
"""Opens the rows that come into a step: the source, through any earlier steps."""


@dataclass(frozen=True)
class StepContext:
    """What a step may look at to decide whether, and how, it runs."""

    job: Job
    store: Store
    progress: Progress
    target: str | None
    """From the options, or else from the stored model. None if neither says."""


class Step(ABC):
    """A run calls `of`, `model_options`, `open`, `settle` and `summary`, in that order.

    Only `learn` and `serve --learn` run steps. A step that changes one chunk at a time is easier to
    write as a `ChunkStep`.
    """

    supplies_target: ClassVar[bool] = False
    """Whether the source's own rows may lack the target, since this step adds it."""

    @classmethod
    @abstractmethod
    def of(cls, context: StepContext) -> Self | None:
        """The step for this run, or None if the run does not use it."""

    def model_options(self, options: ModelOptions) -> ModelOptions:
        """The options that a new store's spec is made with."""
        return options

    @abstractmethod
    def open(self, open_inner: Opener, reading: SourceOptions) -> AbstractContextManager[Source]:
        """The source as it is after this step."""

    def settle(self, spec: Spec) -> None:  # noqa: B027
        """Hear the model's spec, before the first poll. Raise if the step does not suit it."""

    def summary(self) -> dict[str, Any]:
        """What the step adds to the result that `--json` prints."""
        return {}
