"""The versions that a run publishes before it learns: for `--init`, and for changed options."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

from online_sqn.pipeline.options import ModelOptions
from online_sqn.pipeline.rejects.dead_letters import DeadLetters
from online_sqn.pipeline.setup.initial_model import Initial
from online_sqn.pipeline.state.checkpoint import Checkpoints
from online_sqn.pipeline.state.owned_shards import OwnedShards
from online_sqn.pipeline.state.renewals import switched_to_renewal
from online_sqn.store.history import History
from online_sqn.store.records import ALL_PARTITIONS
from online_sqn.store.store import Store

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OpeningVersions:
    owned: OwnedShards
    checkpoints: Checkpoints
    letters: DeadLetters

    def publish_initial(self, initial: Initial, store: Store) -> None:
        key = initial.plant(self.owned, store)
        if key is None:
            return
        self._write()
        self.checkpoints.rows_added = 0
        if key != ALL_PARTITIONS:
            del self.owned.shards[key]

    def publish_changed_options(self, options: ModelOptions) -> None:
        """A store lets `--new-columns` change, and `--layer` to "renewed". Other workers follow."""
        if options.new_columns is not None:
            self._set_adds_columns(wanted=options.new_columns == "add")
        if options.settings.get("layer") == "renewed" and self.owned.spec.settings.hidden:
            self._switch_to_renewal()

    def _set_adds_columns(self, *, wanted: bool) -> None:
        owned = self.owned
        while owned.rows and owned.spec.schema.adds_columns != wanted:
            schema = replace(owned.spec.schema, adds_columns=wanted)
            self.checkpoints.propose(replace(owned.spec, schema=schema))
            self._write()

    def _switch_to_renewal(self) -> None:
        owned = self.owned
        while owned.rows and not owned.spec.settings.renews_layer:
            self.checkpoints.propose(switched_to_renewal(owned))
            self._write()
        if not owned.spec.settings.renews_layer:
            log.warning(
                "The store has no rows yet, so --layer renewed takes effect in a later run."
            )

    def _write(self) -> None:
        self.checkpoints.write(History(), self.letters.save)
