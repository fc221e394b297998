"""What a server process needs in order to take rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from online_sqn import limits
from online_sqn.errors import OptionError
from online_sqn.features.settings import Settings
from online_sqn.features.spec import Spec
from online_sqn.formats.options import ReadOptions
from online_sqn.pipeline.join.settings import proposed_settings, settings_for
from online_sqn.pipeline.setup.inherited_options import inherited_options
from online_sqn.pipeline.setup.option_conflicts import check_agreement
from online_sqn.sources.local_log.log import Entry, Receipt
from online_sqn.store.store import Store

if TYPE_CHECKING:
    from online_sqn.pipeline.options import Job


class RowLog(Protocol):
    def append(self, entries: Sequence[Entry]) -> list[Receipt]:
        """Returns once they are durable."""

    def is_full(self) -> bool: ...

    def close(self) -> None: ...


@dataclass(frozen=True)
class RowRules:
    """How rows are read, as far as that is known before there is a model."""

    spec: Spec
    """It has the target and the weight, and no features."""
    id_column: str | None

    @classmethod
    def of(cls, job: Job) -> RowRules:
        store, model = Store(job.store), job.model
        stored = store.current_spec()
        if stored and model.refit:
            join = proposed_settings(store, job.join, stored)
            model = inherited_options(stored, model)
            stored = None
        else:
            join = settings_for(store, job.join, stored.refit_id if stored else "")
        if stored:
            check_agreement(stored, model, job.store)
        if (target := stored.target if stored else model.target) is None:
            raise OptionError("--target is needed: the column that holds a row's label.")
        # A classifier takes any label, so it is the one to assume.
        task = stored.settings.task if stored else model.settings.get("task", "classification")
        schema = stored.schema.without_columns() if stored else model.empty_schema
        spec = Spec(Settings(task=task), schema)
        return cls(
            spec.aimed_at(target, stored.weight if stored else model.weight),
            join.id_column if join else None,
        )

    @property
    def target(self) -> str:
        assert self.spec.target is not None
        return self.spec.target

    @property
    def read(self) -> ReadOptions:
        """A long id would lose digits as a number."""
        kept = (self.id_column,) if self.id_column else ()
        return ReadOptions(keep_text=kept).for_model(self.spec.schema)


@dataclass(frozen=True)
class Feedback:
    """It can be handed to a process as that is started."""

    rules: RowRules
    open_log: Callable[[], RowLog]
    remembers_keys: bool
    """Whether the log can tell a retry by its idempotency key."""
    row_bytes: int = limits.MESSAGE_BYTES
    """The largest row that the log takes."""
