"""The five simulation scenarios of Harada, Kawano and Taguri (2025)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.data.frames import require_size
from mtclm_stats.exceptions import require_count, require_number, require_option

_SCREENING = "+++++-----"
_SEVERITY = {
    "parallel": _SCREENING,
    "identical": _SCREENING,
    "almost_inverse": "+-----++++",
    "similar": "+++0+---0-+-",
    "almost_independent": "+0000-0000++++----",
}
SCENARIOS = tuple(_SEVERITY)


@dataclass(frozen=True)
class Scenario:
    """Simulated data and the truth behind them.

    Attributes
    ----------
    name : str
    train, test : DataFrame
        The outcome ``y`` (0 to 3) and the predictors ``x1``, ``x2``, ...
    coef : DataFrame
        The true coefficients, laid out like ``res.coef``. In "parallel", both columns hold the slopes of
        the one cumulative logit model.
    """

    name: str
    train: pd.DataFrame
    test: pd.DataFrame
    coef: pd.DataFrame

    def __repr__(self) -> str:
        rows = f"{len(self.train):,} training and {len(self.test):,} test rows"
        return f"<Scenario {self.name!r}: {rows} of {len(self.coef):,} columns; see .train, .test and .coef>"


def _signs(pattern: str, p: int) -> Floats:
    return np.array([{"+": 1.0, "-": -1.0, "0": 0.0}[sign] for sign in pattern.ljust(p, "0")])


def make_scenario(
    name: str = "similar",
    n: int = 300,
    p: int = 450,
    rho: float = 0.0,
    random_state: int | np.random.Generator | None = 0,
    *,
    n_test: int = 1000,
    effect: float = 1.0,
    prevalence: float = 0.5,
) -> Scenario:
    """Simulate one of the paper's scenarios.

    Each task has ten true predictors, with magnitudes uniform on 0.75 to 1.25. Latent outcomes with logistic
    noise are cut at quantiles of the training rows, so that the three diseased levels are equally common;
    the test rows use the same cut points.

    Parameters
    ----------
    name : {"parallel", "identical", "almost_inverse", "similar", "almost_independent"}
        How the severity task's coefficients relate to those of screening. ``datasets.SCENARIOS`` lists these.
        In "identical" only the signs are; in "parallel", one latent outcome decides both tasks.
    n, p : int
        Training rows and predictors.
    rho : float
        Predictors i and j are standard normal with correlation ``rho ** abs(i - j)``.
    random_state : int, Generator or None
        The seed.
    n_test : int
        Test rows.
    effect : float
        Multiplies every coefficient; 0 gives pure noise.
    prevalence : float
        The diseased share of the training rows.

    Returns
    -------
    Scenario
        Training and test rows, with the true coefficients.

    Examples
    --------
    >>> make_scenario("similar", n=300, p=20).train["y"].value_counts().sort_index().tolist()
    [150, 50, 50, 50]
    """
    require_option("name", name, SCENARIOS)
    n, n_test = require_count("n", n, 6), require_count("n_test", n_test, 0)
    p = require_count("p", p, len(_SEVERITY[name]))
    require_size(max(n, n_test), p)
    require_number("rho", rho, -1.0, 1.0)
    require_number("effect", effect, 0.0, closed=True)
    require_number("prevalence", prevalence, 0.0, 1.0)
    rng = np.random.default_rng(random_state)
    coef = np.column_stack([_signs(_SCREENING, p), _signs(_SEVERITY[name], p)])
    coef = coef * effect * rng.uniform(0.75, 1.25, coef.shape) + 0.0  # Turns −0 into 0.
    if name == "parallel":
        coef[:, 1] = coef[:, 0]
    names = [f"x{j + 1}" for j in range(p)]

    def draw(rows: int) -> tuple[Floats, Floats]:
        x = rng.standard_normal((p, rows))
        for j in range(1, p if rho else 0):
            x[j] = rho * x[j - 1] + np.sqrt(1 - rho**2) * x[j]
        latent = coef.T @ x + rng.logistic(size=(2, rows))
        return x, latent[[0, 0]] if name == "parallel" else latent

    x, latent = draw(n)
    onset = np.quantile(latent[0], 1 - prevalence)
    grades = np.quantile(latent[1, latent[0] > onset], [1 / 3, 2 / 3])

    def frame(x: Floats, latent: Floats) -> pd.DataFrame:
        data = pd.DataFrame(x.T, columns=names, copy=False)
        data.insert(0, "y", np.where(latent[0] > onset, 1 + np.searchsorted(grades, latent[1]), 0))
        return data

    truth = pd.DataFrame(coef, index=names, columns=["screening", "severity"])
    return Scenario(name, frame(x, latent), frame(*draw(n_test)), truth)
