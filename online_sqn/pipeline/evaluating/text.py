"""The result of `evaluate`, in words and tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from online_sqn.features.columns.faults import clip, counted
from online_sqn.monitoring.control_codes import printable
from online_sqn.monitoring.quality_text import (
    NAMES,
    SHARES,
    about_the_positive_class,
    quality_in_words,
    value_text,
)
from online_sqn.pipeline.evaluating.blocks import FEWEST_ROWS, LEVEL

Result: TypeAlias = Mapping[str, Any]
"""What `--json` prints, or one of its segments."""

_LETTERS = {"model": "A", "against": "B", None: ""}
_INTERVAL = f"{LEVEL:.0%} interval"
_NONE = "-"


def result_lines(result: Result, store: str, against: str) -> Iterator[str]:
    """`store` and `against` are where the models came from."""
    is_comparison = "comparison" in result
    rejected = f" ({result['rejected']:,} more rejected)" if result["rejected"] else ""
    rows = f"On {result['rows']:,} rows{rejected}"
    if is_comparison:
        yield f"A is {printable(store)}, version {result['version']}."
        yield f"B is {printable(against)}, version {result['against']['version']}."
        yield f"{rows}:"
        yield from _comparison(result)
    else:
        yield f"{rows}: {quality_in_words(result['metrics'])}."
        yield from about_the_positive_class(result)
    if "segments" in result:
        yield from _segments(result)
    if "segments" in result and is_comparison:
        yield from _compared_segments(result)


def _comparison(result: Result) -> Iterator[str]:
    own = result["metrics"]
    other = result["against"]["metrics"]
    differences = result["comparison"]["differences"]
    rows = [["", "A", "B", "A - B", _INTERVAL]]
    for name in {**differences, **own, **other}:
        cells = [NAMES[name], _measure(name, own), _measure(name, other)]
        rows.append(cells + _difference(name, differences.get(name)))
    yield ""
    yield from _table(rows)
    yield ""
    yield from _caveats(result)
    yield _verdict(result["comparison"])


def _caveats(result: Result) -> Iterator[str]:
    """What a reader must know to trust the comparison."""
    comparison = result["comparison"]
    other = result["against"]
    for key, model in (("model", result), ("against", other)):
        letter = _LETTERS[key]
        rejected = comparison[f"rejected_only_by_{key}"]
        if rejected:
            yield f"Left out for both: {counted(rejected)} that only {letter} cannot score."
        if model["unseen_labels"]:
            yield f"{letter} does not know some labels. Each such row has a log loss of 34.5."
    if comparison["weight"] is not None:
        yield f'Both are weighted by "{clip(comparison["weight"])}".'
    # The first line alone names the class. The others are advice about one model.
    about_a = about_the_positive_class(result)[:1]
    about_b = about_the_positive_class(other)[:1]
    if about_a == about_b:
        yield from about_a
    else:
        yield from (f"A: {line}" for line in about_a)
        yield from (f"B: {line}" for line in about_b)


def _verdict(comparison: Result) -> str:
    name = _loss_name(comparison["differences"])
    loss = comparison["differences"][name]
    if comparison["better"] is not None:
        letter = _LETTERS[comparison["better"]]
        gain = value_text(name, abs(loss["difference"]))
        return f"{letter} is better: its {NAMES[name]} is lower by {gain}."
    if loss["lower"] is None:
        reason = "too little sets the two apart to give an interval"
    else:
        reason = f"the interval for {NAMES[name]} includes 0"
    return f"These rows cannot tell which is better: {reason}."


def _segments(result: Result) -> Iterator[str]:
    segments = result["segments"]
    loss = _loss_name(result["metrics"])
    names = list(dict.fromkeys([loss, *result["metrics"]]))
    rows = [[clip(result["by"]), "rows", *(NAMES[name] for name in names)]]
    for segment in segments:
        rows.append(_heading(segment) + [_measure(name, segment["metrics"]) for name in names])
    whose = "A by" if "comparison" in result else "By"
    yield ""
    yield f'{whose} "{clip(result["by"])}", worst {NAMES[loss]} first:'
    yield from _table(rows)
    if any(segment["few_rows"] for segment in segments):
        yield f"* Fewer than {FEWEST_ROWS} rows: too few to judge by, and listed last."


def _compared_segments(result: Result) -> Iterator[str]:
    loss = _loss_name(result["metrics"])
    rows = [[clip(result["by"]), "rows", "A", "B", "A - B", _INTERVAL, "better"]]
    for segment in result["segments"]:
        comparison = segment["comparison"]
        cells = _heading(segment)
        cells += [_measure(loss, model["metrics"]) for model in (segment, segment["against"])]
        cells += _difference(loss, comparison["differences"][loss])
        rows.append([*cells, _LETTERS[comparison["better"]]])
    yield ""
    yield f"The {NAMES[loss]} of A and B, in the same order:"
    yield from _table(rows)
    yield "Where the two are equally good, about 1 segment in 20 still names one as better."


def _loss_name(measures: Result) -> str:
    return "log_loss" if "log_loss" in measures else "rmse"


def _heading(segment: Result) -> list[str]:
    """A value is quoted, so that none can pass for the gap."""
    value = segment["value"]
    name = "(missing)" if value is None else f'"{clip(value)}"'
    mark = "*" if segment["few_rows"] else ""
    return [name, f"{mark}{segment['rows']:,}"]


def _measure(name: str, metrics: Result) -> str:
    return value_text(name, metrics[name]) if name in metrics else _NONE


def _difference(name: str, found: Result | None) -> list[str]:
    """The cells for a difference and its interval."""
    if found is None:
        return ["", ""]
    difference = _signed(name, found["difference"])
    if found["lower"] is None:
        return [difference, _NONE]
    return [difference, f"{_signed(name, found['lower'])} to {_signed(name, found['upper'])}"]


def _signed(name: str, value: float) -> str:
    if name in SHARES:
        return f"{value:+.2%}"
    return f"{'+' if value > 0 else ''}{value_text(name, value)}"


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """The first column is aligned to the left, and the others to the right."""
    first_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for first, *cells in rows:
        aligned = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        yield "  ".join([first.ljust(first_width), *aligned]).rstrip()
