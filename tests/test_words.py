from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epiplan import _words as words


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0"), (-0.0, "0"), (272.78, "273"), (21600.4, "21,600"), (0.0361, "0.0361"), (5.7e7, "57 million")],
)
def test_numbers(value, text):
    assert words.number(value) == text


@given(st.floats(-1e20, 1e20).filter(lambda value: abs(value) > 1e-200))
def test_a_number_reads_back_to_three_digits(value):
    figure, _, unit = words.number(value).replace(",", "").partition(" ")
    scale = {"": 1, "million": 1e6, "billion": 1e9, "trillion": 1e12}[unit]
    assert float(figure) * scale == pytest.approx(value, rel=0.00501, abs=0)


def test_a_small_chance_is_never_told_as_none():
    shares = (0, 1e-5, 0.052, 0.996, 0.99999, 1)
    assert [words.percent(share) for share in shares] == ["0%", "<0.1%", "5.2%", "99.6%", ">99.9%", "100%"]


def test_days_and_lists():
    assert words.day(31.5, date(2020, 3, 1)) == "1 Apr 2020"
    assert words.day(31.5, None) == "day 31.5"
    assert words.listed("abc") == "a, b and c"
    assert words.listed("abcde", most=3) == "a, b and 3 others"
