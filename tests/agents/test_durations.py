from argparse import ArgumentTypeError

import pytest

from freshslot_agent.runtime._durations import positive_seconds, seconds


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("40ms", 0.04),
        (" 1.5 H ", 5400),
        ("2m", 120),
        ("2min", 120),
        (".5s", 0.5),
        ("1e-3s", 0.001),
        ("1us", 1e-6),
        ("250\N{MICRO SIGN}s", 250e-6),
        ("250\N{GREEK SMALL LETTER MU}s", 250e-6),
    ],
)
def test_a_number_and_a_unit(text, expected):
    assert seconds(text) == positive_seconds(text) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["", "10", "ms", "-1s", "nans", "infs", "1e305s", "1..2s", "3d"])
def test_anything_else_is_refused_with_an_example(text):
    with pytest.raises(ArgumentTypeError, match="such as 10ms"):
        seconds(text)


def test_zero_is_a_time_but_not_a_positive_one():
    assert seconds("0s") == 0
    for text in ("0s", "0.1us"):
        with pytest.raises(ArgumentTypeError, match="positive"):
            positive_seconds(text)
