"""Data and textbook formulas for the tests. Nothing here calls the library."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

ROOT = Path(__file__).parent.parent


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / name).read_text())


def close(actual, expected, atol=1e-7, *, equal_nan=False):
    """Some numbers, in the expected shape unless one number is expected of all. NaN passes only with `equal_nan`."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    assert actual.size, "there is nothing to compare"
    assert expected.ndim == 0 or actual.shape == expected.shape, f"shape {actual.shape} is not {expected.shape}"
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=equal_nan)


def draw_outcome(rng, screening, severity, cuts=(-0.6, 0.8), onset=0.0):
    diseased = screening + rng.logistic(size=len(screening)) > onset
    return np.where(diseased, 1 + np.searchsorted(cuts, severity + rng.logistic(size=len(severity))), 0)


def clinic(n=240, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "age": rng.normal(60, 10, n),
            "marker": rng.lognormal(0, 0.7, n),
            "x": rng.normal(size=n),
            "sex": rng.choice(["F", "M"], n),
            "site": rng.choice(["east", "north", "west"], n),
        }
    )
    screening = 0.05 * (data["age"] - 60) + np.log(data["marker"]) + 0.6 * (data["site"] == "west")
    return data.assign(y=draw_outcome(rng, screening, 0.8 * data["x"] + 0.7 * np.log(data["marker"]), onset=-0.3))


def random_problem(seed, n, p, n_diseased_levels, rho=0.0, rare=False):
    rng = np.random.default_rng(seed)
    x = np.sqrt(1 - rho) * rng.normal(size=(n, p)) + np.sqrt(rho) * rng.normal(size=(n, 1))
    coef = np.zeros((p, 2))
    coef[:4] = rng.normal(size=(min(p, 4), 2)) * 0.7
    cuts = np.linspace(-1.5, 1.5, n_diseased_levels + 1)[1:-1]
    y = draw_outcome(rng, x @ coef[:, 0], x @ coef[:, 1], cuts)
    if rare and n_diseased_levels > 1:
        y[y == n_diseased_levels] -= 1
    y[: n_diseased_levels + 1] = np.arange(n_diseased_levels + 1)
    return y, x * rng.uniform(0.5, 3, p) + rng.normal(size=p)


def textbook_probabilities(x, params):
    """MtCLM's level probabilities from differences of cumulative logistic curves."""
    x, params = np.asarray(x, dtype=float), np.asarray(params)
    p = x.shape[1]
    healthy = expit(params[2 * p] - x @ params[:p])
    cumulative = expit(params[2 * p + 1 :] - (x @ params[p : 2 * p])[:, None])
    return np.column_stack([healthy, (1 - healthy)[:, None] * np.diff(cumulative, prepend=0, append=1)])


def jacobian(function, point, step=1e-5):
    point = np.asarray(point, dtype=float)
    moves = np.eye(point.size) * step
    return np.stack(
        [(np.asarray(function(point + h)) - np.asarray(function(point - h))) / (2 * step) for h in moves],
        axis=-1,
    )
