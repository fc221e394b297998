"""Options that say what to learn, and how to run a learner."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import click

from online_sqn import limits
from online_sqn.cli.options import common
from online_sqn.cli.options.common import Number, choice, count
from online_sqn.features.durations import SECONDS, read_duration
from online_sqn.features.losses.table import REGRESSION_LOSSES

if TYPE_CHECKING:
    from online_sqn.pipeline.options import Job
    from online_sqn.sources.opening import SourceOptions

_POSITIVE = Number(min=0, min_open=True)


def _penalty(_: click.Context, __: click.Parameter, text: str | None) -> float | str | None:
    try:
        return text if text in (None, "auto") else float(text or "")
    except ValueError:
        raise click.BadParameter(f'"{text}" is neither a number nor "auto".') from None


def _half_life(_: click.Context, __: click.Parameter, text: str | None) -> dict[str, Any]:
    if text is None:
        return {}
    if not (match := re.fullmatch(r"(\d*\.?\d+(?:e\d+)?) ?([smhdw]?)", text)):
        raise click.BadParameter(f'"{text}" is neither rows, as in 5000, nor a time, as in 6h.')
    unit = "seconds" if match[2] else "rows"
    return {"half_life": float(match[1]) * SECONDS.get(match[2], 1), "half_life_unit": unit}


def _duration(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    seconds = read_duration(text)
    if seconds is None:
        raise click.BadParameter(f'"{text}" is not a time such as 90s, 15m, 1h or 7d, up to 3650d.')
    return seconds


def _duration_or_zero(
    context: click.Context, option: click.Parameter, text: str | None
) -> float | None:
    return 0.0 if re.fullmatch(r"0[smhdw]?", text or "") else _duration(context, option, text)


_data_options = common.options(
    click.option("--target", metavar="COLUMN", help="The column to predict."),
    click.option("--weight", metavar="COLUMN", help="The column of row weights."),
    common.repeatable("--drop", metavar="COLUMN", help="Leave it out."),
    common.repeatable(
        "--exclude", metavar="COLUMN=VALUE", help="Leave out the rows that have it, for good."
    ),
    common.repeatable("--categorical", metavar="COLUMN", help="Read it as categories."),
    common.repeatable("--text", metavar="COLUMN", help="Read it as words."),
    common.repeatable("--numeric", metavar="COLUMN", help="Read it as numbers."),
    click.option("--keep-case", is_flag=True, help='Keep values such as "Oslo" and "OSLO" apart.'),
    choice(
        "--new-columns", "ignore", "add", help="For a column that comes later.  [default: ignore]"
    ),
    common.na_value_option,
    click.option("--day-first/--month-first", default=None, help="How to read 01/02/2026."),
)
_model_options = common.options(
    choice("--task", "regression", "classification", help="Inferred if left out."),
    choice(
        "--loss",
        "auto",
        *REGRESSION_LOSSES,
        help="For a regression; poisson suits counts and amounts.  [default: auto]",
    ),
    count("--hidden", "Hidden units; 0 is linear.  [default: 256]", least=0),
    click.option(
        "--l2", metavar="NUMBER|auto", callback=_penalty, help="Ridge penalty.  [default: auto]"
    ),
    click.option(
        "--half-life", metavar="ROWS|TIME", callback=_half_life, help="Forget: 5000, 90s, 6h, 7d."
    ),
    click.option("--adapt/--no-adapt", default=None, help="Follow drift, row by row."),
    click.option("--seed", type=int, metavar="N", help="Fixes the hidden layer.  [default: 0]"),
    choice("--activation", "relu", "sigmoid", "tanh", help="[default: relu]"),
    choice(
        "--layer",
        "auto",
        "renewed",
        "learned",
        "sampled",
        "paper",
        help="How the hidden layer is made.  [default: auto]",
    ),
    choice("--precision", "gram", "qr", help="qr keeps more digits.  [default: gram]"),
    choice("--method", "sqn", "newton", "gradient", help="[default: sqn]"),
    click.option("--step", type=_POSITIVE, metavar="C", help="The step is C/k.  [default: 1]"),
    click.option("--lambda2", type=Number(min=0), metavar="X", help="SQN's λ₂.  [default: 0]"),
    click.option("--cap", type=_POSITIVE, metavar="X", help="SQN's eigenvalue cap."),
    click.option("--init", metavar="MODEL", help="Start a new store from this saved model."),
    click.option("--refit", is_flag=True, help="Build a new schema and layer from the source."),
)
_history_options = common.options(
    common.repeatable(
        "--history-by",
        metavar="COLUMN|auto",
        help="Give each row this key's past labels. A+B is one key of two columns.",
    ),
    click.option(
        "--time", metavar="COLUMN", help="Each row's time.  [default: the only date column]"
    ),
    click.option(
        "--horizon",
        metavar="DURATION",
        callback=_duration,
        help="Rows see only labels at least this old: 7d forecasts a week ahead.",
    ),
    click.option("--label-time", metavar="COLUMN", help="When each label became known."),
    count(
        "--history-memory", "MiB that a shard's keys may take.", default=limits.HISTORY_BYTES >> 20
    ),
)
_join_options = common.options(
    click.option("--join-on", metavar="COLUMN", help="Join rows to late labels by this id."),
    click.option(
        "--label-wait",
        metavar="DURATION",
        callback=_duration,
        help="How long a row waits for its label.  [default: 1h]",
    ),
    click.option("--default-label", metavar="VALUE", help="The label of a row that gets none."),
    count("--join-memory", "MiB that waiting rows may take.", default=2048),
)
_run_options = common.options(
    click.option(
        "--snapshot-every",
        type=Number(min=0),
        metavar="SECONDS",
        help="Time between snapshots. The default is 10. On a source that ends, "
        "it is then longer if snapshots would take over a twentieth of the time.",
    ),
    count("--keep", "The newest versions to retain.  [default: 10]"),
    click.option(
        "--keep-for",
        metavar="DURATION",
        callback=_duration_or_zero,
        help="Also retain older versions, thinned out over this long.  "
        "[default: 7d, or 0 if --keep is given]",
    ),
    choice("--on-error", "skip", "fail", default="skip", help="What a bad row does."),
    click.option(
        "--max-rejected",
        type=Number(0, 1),
        default=0.95,
        metavar="SHARE",
        show_default=True,
        help="Stop when more than this share of rows is rejected.",
    ),
    click.option("--dead-letter", metavar="FILE|kafka://…", help="[default: in the store]"),
    count("--metrics-port", "Serve /metrics and health here.", least=0, most=65535),
    click.option(
        "--metrics-host", default="127.0.0.1", metavar="ADDRESS", help="[default: 127.0.0.1]"
    ),
)


learning_options = common.options(
    _data_options, _model_options, _history_options, _join_options, _run_options
)


def job_from(source: SourceOptions, store: str, given: dict[str, Any]) -> Job:
    """`given` holds the learning options, without those for metrics, and nothing else."""
    from online_sqn.pipeline.options import Job, JoinOptions, ModelOptions, RunOptions

    run = RunOptions(**{name: given.pop(name) for name in RunOptions.__dataclass_fields__})
    join = JoinOptions(**{name: given.pop(name) for name in JoinOptions.__dataclass_fields__})
    data = {name: given.pop(name) for name in ModelOptions.__dataclass_fields__ if name in given}
    na_values, half_life = given.pop("na_value"), given.pop("half_life")
    settings = {name: value for name, value in given.items() if value not in (None, ())} | half_life
    read = source.read
    model = ModelOptions(
        **data, na_values=na_values, not_na=read.not_na, decimal=read.decimal, settings=settings
    )
    return Job(source, store, model, run, join=join)
