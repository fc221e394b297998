"""What `learn` asks of a step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from threading import Event
from typing import Any, ClassVar, Self, TypeAlias

from online_sqn.batch import Batch
from online_sqn.features.examples import Examples
from online_sqn.features.spec import Spec
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.options import Job, ModelOptions
from online_sqn.pipeline.state.owned_shards import OwnedShards
from online_sqn.sources.base import Chunk, Source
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
    spec: Spec | None
    """None if a warm-up has yet to make one."""
    stop: Event
    refit_id: str = ""
    """That of the spec, or of the one that a refit is about to make."""
    former: Spec | None = None
    """In a refit, the old model's spec."""


class Step(ABC):
    """A run calls `of`, `open`, `model_options`, `first_spec`, `settle`, `derive` and `summary`.

    Only `learn` and `serve --learn` run steps. A step that changes one chunk at a time is easier to
    write as a `ChunkStep`.
    """

    supplies_target: ClassVar[bool] = False
    """Whether the source's own rows may lack the target, since this step adds it."""
    id_column: str | None = None
    """The column that this step takes out of the rows, and gives as the chunks' keys."""

    @classmethod
    @abstractmethod
    def of(cls, context: StepContext) -> Self | None:
        """The step for this run, or None if the run does not use it."""

    def model_options(self, options: ModelOptions) -> ModelOptions:
        """The options that a new store's spec is made with."""
        return options

    def first_spec(self, spec: Spec, head: Batch) -> Spec:
        """A new store's spec, given the one that the warm-up has made of these rows."""
        return spec

    @property
    def sole_worker(self) -> str | None:
        """Why one worker must learn all the rows into one shard. None if there is no need."""
        return None

    @abstractmethod
    def open(self, open_inner: Opener, reading: SourceOptions) -> AbstractContextManager[Source]:
        """The source as it is after this step."""

    def settle(self, spec: Spec) -> None:  # noqa: B027
        """Hear the model's spec, before the first poll. Raise if the step does not suit it."""

    def derive(
        self, chunk: Chunk, examples: Examples, owned: OwnedShards
    ) -> tuple[Examples, dict[str, object]]:
        """A chunk's examples with any inputs that this step adds, once the spec has read them.

        Also returns states by name, which the shard takes on when the rows are learned. Snapshots
        carry those, so that predicting can add the same inputs.
        """
        return examples, {}

    def summary(self) -> dict[str, Any]:
        """What the step adds to the result that `--json` prints."""
        return {}
