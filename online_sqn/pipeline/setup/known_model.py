"""What is known of a run's model before its source is opened."""

from __future__ import annotations

from dataclasses import dataclass, replace

from online_sqn.errors import OptionError
from online_sqn.features.columns.schema import Schema
from online_sqn.features.settings import Settings
from online_sqn.features.spec import Spec
from online_sqn.pipeline.options import Job
from online_sqn.pipeline.setup.initial_model import Initial
from online_sqn.pipeline.setup.option_conflicts import check_agreement
from online_sqn.store.store import Store


@dataclass(frozen=True)
class KnownModel:
    spec: Spec | None
    """The store's, or else that of `--init`. None if a warm-up has to make one."""
    is_stored: bool
    initial: Initial | None
    target: str | None
    settings: Settings
    """Without a spec these are the options given, and their task is only a stand-in."""
    schema: Schema
    """Without a spec it has no columns, and only what the options tell decoders."""

    @classmethod
    def of(cls, job: Job, store: Store) -> KnownModel:
        """It also refuses any bad option, so that none is found only after a long wait for rows."""
        options = job.model
        stored = store.current_spec()
        target = options.target or (stored.target if stored else None)
        initial = None
        if options.init:
            initial = Initial.load(options.init, replace(options, target=target))

        spec = stored
        if stored is not None:
            check_agreement(stored, options, job.store)
        elif initial is not None:
            spec = initial.model.spec
            check_agreement(spec, options, initial.location)

        if spec is None:
            settings = Settings(**{"task": "regression", **options.settings})
            schema = options.empty_schema
        else:
            settings = spec.settings
            schema = spec.schema
            target = target or spec.target
        if settings.half_life_unit == "seconds" and not job.reads_a_log:
            raise OptionError(
                "--half-life in time goes by Kafka's record timestamps, which this source lacks. "
                "Give it in rows."
            )
        return cls(spec, stored is not None, initial, target, settings, schema)
