"""A study of two graded diseases and a third without grades, and its model's probabilities from the textbook."""

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

TASKS = {
    "screening": {"healthy": "well", "a": ["a1", "a2", "a3"], "b": ["b1", "b2"], "c": "c"},
    "a_grade": ["a1", "a2", "a3"],
    "b_grade": ["b1", "b2"],
}
LABELS = ["well", "a1", "a2", "a3", "b1", "b2", "c"]
PREDICTORS = ["screening:a", "screening:b", "screening:c", "a_grade", "b_grade"]


def tree_probabilities(eta, thresholds):
    """Rows by `LABELS`, from rows by `PREDICTORS` and the six thresholds. Draws may come before both."""
    margins = np.asarray(thresholds)[..., None, :] - eta[..., [0, 1, 2, 3, 3, 4]]
    branch = softmax(np.concatenate([np.zeros_like(margins[..., :1]), -margins[..., :3]], axis=-1), axis=-1)
    a, b = (np.diff(expit(margins[..., at]), prepend=0, append=1) for at in (slice(3, 5), slice(5, 6)))
    return np.concatenate([branch[..., :1], branch[..., 1:2] * a, branch[..., 2:3] * b, branch[..., 3:]], axis=-1)


def draw_levels(rng, probabilities):
    return (rng.random((len(probabilities), 1)) > probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)


def study(seed=0, n=400, p=4):
    """x1 acts in every branch, x2 in disease a and its grade, and x3 in disease b and its grade."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    coef = np.zeros((p, 5))
    coef[0, :3], coef[1, [0, 3]], coef[2, [1, 4]] = 1.0, 1.2, -1.2
    levels = draw_levels(rng, tree_probabilities(x @ coef, [0.2, 0.4, 0.6, 0.0, 1.6, 0.8]))
    levels[:7] = range(7)
    data = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(p)])
    return data.assign(y=np.array(LABELS)[levels])
