import numpy as np

from mtclm_stats.core.layout import Layout
from mtclm_stats.core.tasks import Structure, Task
from tests.helpers import close, jacobian

STRUCTURE = Structure((Task("screening", (0, 1, 4)), Task("severity", (1, 2, 3, 4), parent=0)))


def test_extra_parameters_follow_the_thresholds_and_disturb_nothing():
    layout, coef = Layout(STRUCTURE, n_columns=3, n_extra=2), np.arange(6.0).reshape(3, 2)
    params = layout.pack(coef, np.array([7.0, 8.0, 9.0]), extra=[10.0, 11.0])
    close(params, [0, 1, 2, 3, 4, 5, 7, 8, 9, 10, 11], 0)
    close(layout.coef(params), coef, 0)
    close(layout.unpack(params)[1], [7, 8, 9], 0)
    subset = layout.subset(layout.with_thresholds(np.isin(np.arange(11), [1, 4])))
    assert (subset.columns.tolist(), subset.slots.tolist()) == ([0, 2], [1, 0])
    close(params[subset.index][subset.thresholds], [7, 8, 9], 0)


def test_gradients_and_uncentring_equal_finite_differences():
    layout, rng = Layout(STRUCTURE, n_columns=3, n_extra=2), np.random.default_rng(0)
    subset = layout.subset(np.array([0, 1, 5, 6, 7, 8, 9, 10]))
    x, by_margin, point = rng.normal(size=(4, 3)), rng.normal(size=(4, 5)), rng.normal(size=8)

    def margins(values, rows):
        params = np.zeros(layout.size)
        params[subset.index] = values
        coef, thresholds = layout.unpack(params)
        return np.hstack([thresholds - (rows @ coef)[:, [0, 1, 1]], np.tile(params[layout.extra], (4, 1))])

    expected = jacobian(lambda values: (by_margin * margins(values, x)).sum(axis=1), point)
    close(subset.gradients(x[:, subset.columns], by_margin), expected, 1e-8)
    close(margins(subset.uncentring(x[0]) @ point, x), margins(point, x - x[0]), 1e-12)
