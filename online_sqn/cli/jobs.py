"""Running a learner with its progress on show, and saying how it went."""

from __future__ import annotations

from contextlib import ExitStack
from threading import Event
from typing import TYPE_CHECKING, Any

from online_sqn.cli.process import set_up_memory

if TYPE_CHECKING:
    from online_sqn.pipeline.learn import Job


def run_job(job: Job, stop: Event, metrics: tuple[str, int] | None = None) -> dict[str, Any]:
    from online_sqn.monitoring.progress import Progress
    from online_sqn.monitoring.terminal import show_progress
    from online_sqn.pipeline.learn import learn

    set_up_memory()
    progress = Progress()
    with ExitStack() as stack:
        if metrics is not None:
            from online_sqn.monitoring.learner import export_metrics

            stack.enter_context(export_metrics(progress, *metrics))
        stack.enter_context(show_progress(progress))
        return learn(job, progress, stop)


def in_words(result: dict[str, Any], store: str) -> str:
    from online_sqn.monitoring.terminal import quality_in_words

    rejected = f", rejected {result['rejected']:,}" if result["rejected"] else ""
    lines = [f"Learned {result['rows']:,} new rows{rejected}."]
    if result["version"]:
        lines[0] += f" {store} is at version {result['version']}."
    if result["metrics"]:
        lines.append(f"Scored before they were learned: {quality_in_words(result['metrics'])}.")
    return "\n".join(lines)
