import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtclm_stats.reporting.cells import column, frame_table, pvalue, with_intervals


def test_pvalues():
    assert [pvalue(p) for p in (0.0, 0.00099, 0.001, 0.0456, 1.0, np.nan)] == [
        *("<0.001", "<0.001", "0.001", "0.046", "1.000", "")
    ]


@given(st.lists(st.floats(-1e12, 1e12, allow_subnormal=False), min_size=1, max_size=6))
def test_a_column_keeps_two_digits_of_every_value_in_one_format(values):
    cells = column(values)
    assert len({("e" in cell, len(cell.partition(".")[2].partition("e")[0])) for cell in cells}) == 1
    assert [float(cell) for cell in cells] == pytest.approx(values, rel=0.05, abs=0)


def test_digits_follow_the_standard_error_and_zero_has_no_sign():
    frame = pd.DataFrame({"name": ["a", "b", "c"], "coef": [0.5, -2e-9, np.nan], "se": [0.1, 0.1, np.nan], "n": 3})
    assert frame_table("", frame).rows == [
        ["a", "0.5000", "0.1000", "3"],
        ["b", "0.0000", "0.1000", "3"],
        ["c", "", "", "3"],
    ]


def test_estimates_with_intervals():
    assert with_intervals([1.523, 0.4, np.nan], [1.1, np.nan, np.nan], [np.inf, np.nan, np.nan]) == [
        *("1.52 (1.10, inf)", "0.40", "")
    ]
