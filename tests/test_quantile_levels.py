from fractions import Fraction
from itertools import count

import numpy as np
import pytest

from online_sqn.errors import OptionError
from online_sqn.quantile_levels import checked_levels, parsed_levels


def test_levels_become_floats_and_keep_their_order():
    levels = checked_levels([0.9, np.float32(0.25), Fraction(1, 2)])
    assert levels == (0.9, 0.25, 0.5)
    assert set(map(type, levels)) == {float}
    assert len(checked_levels(np.linspace(0.001, 0.999, 100))) == 100


@pytest.mark.parametrize(
    "level",
    [0, 1, -0.5, 90, np.nan, np.inf, 10**400, True, None, "0.5", [0.5], Fraction(1, 10**400)],
    ids=lambda level: repr(level)[:12],
)
def test_a_level_is_a_number_between_0_and_1(level):
    with pytest.raises(OptionError, match="between 0 and 1") as caught:
        checked_levels([0.5, level])
    assert len(str(caught.value)) < 120


@pytest.mark.parametrize(
    ("levels", "said"),
    [
        ([0.5, 0.1, 0.5], "0.5 is given twice"),
        (np.linspace(0.001, 0.999, 101), "at most 100"),
        ((1 / n for n in count(2)), "at most 100"),
        (0.5, "a list of numbers"),
        ("0.5", "a list of numbers"),
    ],
)
def test_levels_are_a_short_list_without_repeats(levels, said):
    with pytest.raises(OptionError, match=said):
        checked_levels(levels)


def test_text_is_read_as_a_number_or_quoted_in_the_error():
    assert parsed_levels([" .5", "1e-2", 0.9]) == (0.5, 0.01, 0.9)
    with pytest.raises(OptionError, match="not 'median'"):
        parsed_levels(["median"])
    with pytest.raises(OptionError, match="twice"):
        parsed_levels(["0.5", "0.50"])
