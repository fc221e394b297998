"""Words among numbers, tags, durations and decimal marks."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from tests.inputs.doors import predicted, write
from tests.support.cli import learn

LINEAR = ("--target", "y", "--hidden", 0, "--l2", 1e-6)


def fitted(store, folder, cells, y, *options):
    """The predictions for the learned rows."""
    rows = [{"x": cell, "y": float(target)} for cell, target in zip(cells, y, strict=True)]
    path = write(folder, "rows.csv", rows)
    assert learn(path, store, *LINEAR, "--task=regression", *options).json["rejected"] == 0
    return predicted(store, path)


def test_a_word_that_recurs_among_numbers_is_a_level(store, tmp_path):
    stars = np.random.default_rng(0).uniform(2, 5, 300).round(1)
    cells = ["unrated" if at % 15 == 0 else value for at, value in enumerate(stars.tolist())]
    y = [9 if cell == "unrated" else cell for cell in cells]
    assert fitted(store, tmp_path, cells, y) == pytest.approx(y, abs=1e-3)


@pytest.mark.parametrize("strays", [["oops"], ["12 EUR"] * 5])
def test_a_mistake_among_numbers_is_still_rejected(store, tmp_path, strays):
    rows = [{"x": cell, "y": at / 3} for at, cell in enumerate([*np.arange(200) / 7, *strays])]
    assert learn(write(tmp_path, "rows.csv", rows), store, *LINEAR).json["rejected"] == len(strays)


@pytest.mark.parametrize("separator", ["|", ",", ", ", ";"])
def test_each_tag_of_a_list_has_its_own_effect(store, tmp_path, separator):
    random = np.random.default_rng(0)
    effects = dict(zip("abcdefghijkl", random.normal(size=12), strict=True))
    lists = [random.choice(list(effects), random.integers(1, 4), replace=False) for _ in range(300)]
    y = [sum(map(effects.get, tags)) for tags in lists]
    cells = [separator.join(f"tag{tag}" for tag in tags) for tags in lists]
    fitted(store, tmp_path, cells[:250], y[:250])
    new = write(tmp_path, "rows.json", [{"x": cell} for cell in cells[250:]])
    assert predicted(store, new) == pytest.approx(y[250:], abs=1e-2)


@pytest.mark.parametrize(
    "spell",
    [
        lambda minutes: f"{minutes // 60}h {minutes % 60}m",
        lambda minutes: f"{minutes // 60}h{minutes % 60:02}m00s",
        lambda minutes: f"{minutes} min",
        lambda minutes: f"{minutes // 60} hours, {minutes % 60} minutes",
        lambda minutes: f"PT{minutes // 60}H{minutes % 60}M",
        lambda minutes: str(timedelta(minutes=minutes)),
        lambda minutes: str(pd.Timedelta(minutes=minutes)),
    ],
)
def test_durations_are_their_length(store, tmp_path, spell):
    minutes = np.random.default_rng(0).integers(30, 4000, 100).tolist()
    assert fitted(store, tmp_path, map(spell, minutes), minutes) == pytest.approx(minutes, abs=0.01)
    typed = write(tmp_path, "rows.parquet", [{"x": timedelta(minutes=500)}])
    assert predicted(store, typed) == pytest.approx([500], abs=0.01)


@pytest.mark.parametrize(
    "cells",
    [
        [f"{row}D" for row in range(30)],
        [f"{length}m" for length in range(30)],
        ["7 days", "30 days", "60 days", "90 days"],
        [f"{start},{end}" for start in "ABCDEF" for end in "ABCDEF"],
    ],
    ids=["seats", "metres", "terms", "routes"],
)
def test_these_stay_categories(store, tmp_path, cells):
    y = np.tile(np.random.default_rng(0).normal(size=len(cells)), 5)
    assert fitted(store, tmp_path, cells * 5, y) == pytest.approx(y, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("km\tkind\n12.500\tvan\n45.000\tvan\n", [125, 450]),
        ("km;kind\n12.500;van\n", [125]),
        ('{"km": "12.500", "kind": "van"}\n', [125]),
        ("km\tkind\n12.500\tvan\n45.25\tvan\n", [0.125, 0.4525]),
        ('km,kind\n"12,500",van\n', [0.125]),
    ],
    ids=["tabs", "semicolons", "JSON", "its own mark", "commas"],
)
def test_a_store_remembers_the_decimal_mark(store, tmp_path, text, expected):
    swap = str.maketrans(",.", ".,")
    lines = (f"{km:,}\tvan\t{km / 100:.2f}\n".translate(swap) for km in range(100, 90_000, 777))
    (tmp_path / "past").write_text("km\tkind\ty\n" + "".join(lines))
    learn(tmp_path / "past", store, *LINEAR, "--decimal", ",")
    learn(tmp_path / "past", store, "--refit")
    (tmp_path / "new").write_text(text)
    assert predicted(store, tmp_path / "new") == pytest.approx(expected, abs=1e-3)
