"""`inspect` and `snapshots list`: what a store holds, as plain data."""

from __future__ import annotations

from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

from msgspec import structs

from online_sqn.errors import CorruptError
from online_sqn.monitoring.positive_class import positive_index
from online_sqn.store.history import Tally
from online_sqn.store.records import Snapshot
from online_sqn.store.store import GoneError, Store


def describe(snapshot: Snapshot) -> dict[str, Any]:
    predictor = snapshot.predictor
    assert predictor is not None
    spec, settings = predictor.spec, predictor.spec.settings
    index = positive_index(predictor.classes)
    positive = None if index is None else predictor.classes[index]
    facts = {
        "version": snapshot.version,
        "created": _moment(snapshot.created),
        "task": settings.task,
        "target": spec.target,
        "rows": snapshot.rows,
        "rejected": snapshot.rejected,
        "classes": list(predictor.classes),
        **quality_of(snapshot.history.total, bool(predictor.classes), positive),
        "settings": {name: value for name, value in asdict(settings).items() if name != "task"},
        "columns": {
            name: column.kind
            for name, column in spec.schema.columns.items()
            if name not in (spec.target, spec.weight)
        },
        "offsets": {name: cursor.offset for name, cursor in sorted(snapshot.cursors.items())},
    }
    if spec.hidden:
        facts["hidden_layer"] = {
            "units": spec.hidden,
            "generation": spec.layer_state.generation,
            "rows": spec.layer_state.rows or None,
        }
    if not (predictor.classes or settings.hidden):
        facts["coefficients"], facts["intercept"] = predictor.coefficients()
    return facts


def quality_of(tally: Tally, classifies: bool, positive_class: object) -> dict[str, Any]:
    """The keys that `--json` prints about rows that were scored before they were learned."""
    if positive_class is None:
        return {"metrics": structs.replace(tally, histogram=None).metrics(classifies)}
    share = None if tally.histogram is None else tally.histogram.positive_share
    metrics = tally.metrics(classifies)
    return {"positive_class": positive_class, "positive_share": share, "metrics": metrics}


def list_versions(store: Store) -> list[dict[str, Any]]:
    pinned, listed = store.pinned(), []
    for version, size in store.versions().items():
        row: dict[str, Any] = {"version": version, "created": None, "rows": None, "bytes": size}
        try:
            snapshot = store.snapshot(version)
            row |= {"created": _moment(snapshot.created), "rows": snapshot.rows}
        except GoneError:
            continue
        except CorruptError:
            pass
        listed.append(row | {"pinned": version == pinned, "damaged": row["rows"] is None})
    return listed


def _moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")
