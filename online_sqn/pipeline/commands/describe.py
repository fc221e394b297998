"""`inspect` and `snapshots list`: what a store holds, as plain data."""

from __future__ import annotations

from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

import numpy as np
from msgspec import structs

from online_sqn.errors import CorruptError
from online_sqn.features.history.plan import HistoryPlan
from online_sqn.features.history.values import PREFIX
from online_sqn.monitoring.measures import Measures, measures_for
from online_sqn.monitoring.positive_class import positive_index
from online_sqn.sources.omitted_rows import in_words
from online_sqn.store.history import Tally
from online_sqn.store.key_histories import histories_in
from online_sqn.store.lineage import not_undone
from online_sqn.store.omissions import StoredOmissions
from online_sqn.store.records import Snapshot
from online_sqn.store.store import GoneError, Store


def describe(snapshot: Snapshot) -> dict[str, Any]:
    """What `inspect --json` prints about one version. The snapshot must have a model."""
    predictor = snapshot.predictor
    assert predictor is not None
    spec = predictor.spec
    settings = spec.settings
    index = positive_index(predictor.classes)
    positive = None if index is None else predictor.classes[index]
    facts = {
        "version": snapshot.version,
        "created": _iso_time(snapshot.created),
        "task": settings.task,
        "target": spec.target,
        "rows": snapshot.rows,
        "rejected": snapshot.rejected,
        "classes": list(predictor.classes),
        **quality_of(snapshot.history.total, measures_for(settings.task), positive),
        "settings": {name: value for name, value in asdict(settings).items() if name != "task"},
        "columns": {
            name: column.kind
            for name, column in spec.schema.columns.items()
            if name not in (spec.target, spec.weight)
        },
        "offsets": {name: cursor.offset for name, cursor in sorted(snapshot.cursors.items())},
    }
    if settings.task == "regression":
        facts["loss"] = spec.loss.name
    if predictor.profile is not None:
        facts["importance"] = predictor.profile.importance
    if spec.history is not None:
        facts["history"] = _history(spec.history, snapshot)
    if spec.hidden:
        facts["hidden_layer"] = {
            "units": spec.hidden,
            "generation": spec.layer_state.generation,
            "rows": spec.layer_state.rows or None,
        }
    if settings.task == "regression" and not settings.hidden:
        coefficients, intercept = predictor.coefficients()
        facts["coefficients"] = coefficients
        facts["intercept"] = intercept
    return facts


def _history(plan: HistoryPlan, snapshot: Snapshot) -> dict[str, Any]:
    assert snapshot.predictor is not None
    parts = histories_in(snapshot).values()
    latest = max((part.pace.now for part in parts if part.labels), default=None)
    is_a_date = latest is not None and plan.has_seasons
    return {
        "keys": list(plan.key_names),
        "time": plan.clock_in_words,
        "latest": str(np.datetime64(latest, "us").astype("datetime64[s]")) if is_a_date else None,
        "labels": sum(part.labels for part in parts),
        "forgotten_keys": sum(part.dropped_keys for part in parts),
        "inputs": [name for name in snapshot.predictor.inputs.numbers if name.startswith(PREFIX)],
    }


def quality_of(tally: Tally, measures: Measures, positive_class: object) -> dict[str, Any]:
    """The keys that `--json` prints about rows that were scored before they were learned."""
    if positive_class is None:
        without_two_class_scores = structs.replace(tally, histogram=None)
        return {"metrics": measures.of(without_two_class_scores)}
    share = None if tally.histogram is None else tally.histogram.positive_share
    metrics = measures.of(tally)
    return {"positive_class": positive_class, "positive_share": share, "metrics": metrics}


def list_versions(store: Store) -> list[dict[str, Any]]:
    """What `snapshots list` shows: one entry for each version, damaged ones included."""
    pinned = store.pinned()
    listed = []
    rewinds = store.rewinds(store.newest())
    sizes = store.versions()
    lineage = not_undone(sizes, rewinds)
    for version, size in sizes.items():
        try:
            snapshot = store.snapshot(version)
        except GoneError:
            # It has been removed since the listing.
            continue
        except CorruptError:
            snapshot = None
        listed.append(
            {
                "version": version,
                "created": None if snapshot is None else _iso_time(snapshot.created),
                "rows": None if snapshot is None else snapshot.rows,
                "bytes": size,
                "pinned": version == pinned,
                "undone": version not in lineage,
                "damaged": snapshot is None,
            }
        )
    return listed


def list_omissions(store: Store) -> list[str]:
    return in_words(StoredOmissions(store.blobs).current)


def _iso_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")
