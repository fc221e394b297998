"""Running a learner with its progress on show, and saying how it went."""

from __future__ import annotations

from contextlib import ExitStack
from threading import Event
from typing import TYPE_CHECKING, Any

from online_sqn.cli.process import set_up_memory

if TYPE_CHECKING:
    from online_sqn.pipeline.options import Job

_METHODS = {
    "test-then-train": "Each row scored before it was learned, by the model at that time",
    "held-out": "The final model on {metrics_rows:,} rows, each left out of the fit that scored it",
    "latest-rows": "A model of the earlier rows, on {metrics_rows:,} of the latest",
}


def run_job(job: Job, stop: Event, metrics: tuple[str, int] | None = None) -> dict[str, Any]:
    from online_sqn.monitoring.heartbeat import send_heartbeats
    from online_sqn.monitoring.progress import Progress
    from online_sqn.monitoring.terminal import show_progress
    from online_sqn.pipeline.commands.describe import quality_of
    from online_sqn.pipeline.learn import learn

    set_up_memory()
    progress = Progress()
    with ExitStack() as stack:
        if metrics is not None:
            from online_sqn.monitoring.learner import export_metrics

            stack.enter_context(export_metrics(progress, *metrics))
        stack.enter_context(show_progress(progress))
        stack.enter_context(send_heartbeats(job.store, progress, stop))
        result = learn(job, progress, stop)
    if progress.measures is None:
        return result
    scored = quality_of(progress.overall, progress.measures, progress.positive_class)
    return result | {key: value for key, value in scored.items() if key not in result}


def in_words(result: dict[str, Any], store: str) -> str:
    from online_sqn.features.columns.faults import counted
    from online_sqn.monitoring.quality_text import about_the_positive_class, quality_in_words

    rejected = f", rejected {result['rejected']:,}" if result["rejected"] else ""
    lines = [f"Learned {counted(result['rows'], 'new row')}{rejected}."]
    if result["version"]:
        lines[0] += f" {store} is at version {result['version']}."
    if result["metrics"]:
        method = _METHODS[result.get("metrics_method", "test-then-train")].format_map(result)
        lines.append(f"{method}: {quality_in_words(result['metrics'])}.")
        lines += about_the_positive_class(result)
    return "\n".join(lines)
