import numpy as np
import pytest

from tests.helpers import close


@pytest.mark.parametrize(
    ("actual", "expected"),
    [(np.nan, np.nan), ([], 1.0), ([], []), ([[1.0, 1.0]], [1.0, 1.0]), (1.0, [1.0]), (1.0, 1.1)],
)
def test_close_can_fail(actual, expected):
    with pytest.raises(AssertionError):
        close(actual, expected)
