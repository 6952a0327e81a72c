"""The links: P(Y ≤ k) = F(margin), for four distribution functions F.

Any link is the logit on warped margins, g = log(F / (1 − F)). So the logit's stable formulas serve them all,
and a link need only give g, its derivative and the quantiles of F. `cumulative.link_kernels` compiles them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.kernels.arrays import CLOGLOG, LOGIT, LOGLOG, PROBIT, STEEPEST

_FAR = 1e50  # Probabilities are 0 or 1 long before, and its square is finite.


class Link(NamedTuple):
    """A distribution function F, as the functions that the cumulative families need of it."""

    code: int  # For the kernels.
    log_odds: Callable[[Floats], Floats]
    log_odds_slope: Callable[[Floats], Floats]
    quantile: Callable[[Floats, Floats], Floats]  # The margin with these weights below and above it.
    log_density_slope: Callable[[Floats], Floats]  # F″ / F′.
    variance: float


def _probit_odds(z: Floats) -> Floats:
    from scipy.special import log_ndtr

    z = np.clip(z, -_FAR, _FAR)
    return log_ndtr(z) - log_ndtr(-z)


def _probit_slope(z: Floats) -> Floats:
    from scipy.special import erfcx, ndtr

    size = np.minimum(np.abs(z), _FAR)
    return np.sqrt(2 / np.pi) / erfcx(size / np.sqrt(2)) / ndtr(size)


def _probit_quantile(below: Floats, above: Floats) -> Floats:
    from scipy.special import ndtri

    return np.sign(above - below) * ndtri(np.minimum(below, above) / (below + above))


def _cumulative_hazard(z: Floats) -> tuple[Floats, Floats]:
    """exp(z) and its derivative, continued as a parabola beyond `STEEPEST` so that both stay finite."""
    base = np.exp(np.clip(z, -700.0, STEEPEST))
    beyond = np.clip(z - STEEPEST, 0.0, _FAR)
    return base * (1 + beyond + beyond**2 / 2), base * (1 + beyond)


def _cloglog_odds(z: Floats) -> Floats:
    hazard = _cumulative_hazard(z)[0]
    return hazard + np.where(z < -700.0, z, np.log(-np.expm1(-hazard)))


def _cloglog_slope(z: Floats) -> Floats:
    hazard, rate = _cumulative_hazard(z)
    return rate / -np.expm1(-hazard)


def _cloglog_quantile(below: Floats, above: Floats) -> Floats:
    return np.log(np.log1p(below / above))


def _cloglog_density_slope(z: Floats) -> Floats:
    return 1.0 - _cumulative_hazard(z)[1]


LINKS = {
    "logit": Link(
        LOGIT,
        lambda z: z,
        np.ones_like,
        lambda below, above: np.log(below) - np.log(above),
        lambda z: -np.tanh(z / 2),
        np.pi**2 / 3,
    ),
    "probit": Link(PROBIT, _probit_odds, _probit_slope, _probit_quantile, np.negative, 1.0),
    "cloglog": Link(CLOGLOG, _cloglog_odds, _cloglog_slope, _cloglog_quantile, _cloglog_density_slope, np.pi**2 / 6),
    # The mirror image of the complementary log-log.
    "loglog": Link(
        LOGLOG,
        lambda z: -_cloglog_odds(-z),
        lambda z: _cloglog_slope(-z),
        lambda below, above: -_cloglog_quantile(above, below),
        lambda z: -_cloglog_density_slope(-z),
        np.pi**2 / 6,
    ),
}


def log_sigmoid(z: Floats) -> Floats:
    return np.minimum(z, 0.0) - np.log1p(np.exp(-np.abs(z)))


def sigmoid(z: Floats) -> Floats:
    return np.exp(log_sigmoid(z))
