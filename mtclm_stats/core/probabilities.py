"""Level probabilities and their derivatives, for any rows.

Everything here works from *margins*, rows by thresholds: each threshold minus its linear predictor.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.core.links import LINKS
from mtclm_stats.core.tasks import Split, Structure

_FAR = 1e300


def linear_predictors(x: Floats, center: Floats | float, slopes: Floats) -> Floats:
    """(x − center) @ slopes, finite for any finite input; a missing value counts as the centre."""
    used = np.flatnonzero(slopes.any(axis=1))
    origin = np.broadcast_to(center, x.shape[1:])[used]
    with np.errstate(over="ignore", invalid="ignore"):
        eta = (x[:, used] - origin) @ slopes[used]
        broken = ~np.isfinite(eta).all(axis=1)
        if broken.any():
            filled = np.where(np.isnan(x[broken][:, used]), origin, x[broken][:, used])
            plain, shrunk = (filled - origin) @ slopes[used], (filled / _FAR - origin / _FAR) @ slopes[used]
            eta[broken] = np.where(np.isfinite(plain), plain, np.clip(shrunk, -1.0, 1.0) * _FAR)
    return np.clip(eta, -_FAR, _FAR)


def log_sigmoid(z: Floats) -> Floats:
    return np.minimum(z, 0.0) - np.log1p(np.exp(-np.abs(z)))


def sigmoid(z: Floats) -> Floats:
    return np.exp(log_sigmoid(z))


def crossing(structure: Structure, margins: Floats) -> Bools:
    """The rows whose cumulative curves are out of order."""
    following = np.flatnonzero([cut.follows and structure.can_cross for cut in structure.cuts])
    return np.asarray((margins[:, following] < margins[:, following - 1]).any(axis=1))


def _group_logs(odds: Floats) -> Floats:
    """Log probabilities of one split's groups, along the last axis, from its increasing cumulative log odds."""
    out = np.zeros((*odds.shape[:-1], odds.shape[-1] + 1))
    below = log_sigmoid(odds)
    out[..., :-1] += below
    out[..., 1:] += below - odds
    with np.errstate(divide="ignore"):
        out[..., 1:-1] += np.log(-np.expm1(-np.diff(odds, axis=-1)))
    return out


def _level_logs(structure: Structure, splits: Sequence[Split], margins: Floats) -> Floats:
    odds, out = LINKS[structure.link].log_odds(margins), np.zeros((*margins.shape[:-1], structure.n_levels))
    for split in splits:
        own = np.sort(odds[..., split.cuts], axis=-1) if structure.can_cross else odds[..., split.cuts]
        out[..., split.bounds[0] : split.bounds[-1]] += np.repeat(_group_logs(own), np.diff(split.bounds), axis=-1)
    return out


def log_probabilities(structure: Structure, margins: Floats) -> Floats:
    """Log probabilities of the outcome's levels. Crossed cumulative curves are sorted into order.

    A task whose margins are NaN leaves only the levels that it sees unknown.
    """
    return _level_logs(structure, structure.splits, margins)


def log_given_disease(structure: Structure, margins: Floats) -> Floats:
    """Log probabilities of the diseased levels, given disease."""
    first, *later = structure.splits
    if len(first.bounds) == 3:  # It only parts the healthy from the diseased.
        return _level_logs(structure, later, margins)[..., structure.n_healthy :]
    logs = log_probabilities(structure, margins)[..., structure.n_healthy :]
    logs = logs - logs.max(axis=-1, keepdims=True)
    return logs - np.log(np.exp(logs).sum(axis=-1, keepdims=True))


def log_healthy(logs: Floats, n_healthy: int) -> Floats:
    """The log probability of the healthy group, from those of the levels."""
    with np.errstate(invalid="ignore"):
        return np.minimum(np.logaddexp.reduce(logs[..., :n_healthy], axis=-1), 0.0)


def log_complement(logs: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(-np.expm1(logs))


def log_jacobian(structure: Structure, margins: Floats) -> Floats:
    """Rows by levels by thresholds: the derivative of each log probability in each margin."""
    link = LINKS[structure.link]
    odds, out = link.log_odds(margins), np.zeros((len(margins), structure.n_levels, structure.n_cuts))
    slope = link.log_odds_slope(margins)
    for k, cut in enumerate(structure.cuts):
        below, above = slice(cut.low, cut.middle), slice(cut.middle, cut.high)
        out[:, below, k] += (sigmoid(-odds[:, k]) * slope[:, k])[:, None]
        out[:, above, k] -= (sigmoid(odds[:, k]) * slope[:, k])[:, None]
        if cut.follows:
            with np.errstate(over="ignore", divide="ignore"):
                narrowness = 1.0 / np.expm1(odds[:, k] - odds[:, k - 1])
            out[:, below, k] += (narrowness * slope[:, k])[:, None]
            out[:, below, k - 1] -= (narrowness * slope[:, k - 1])[:, None]
    return out


def chain(structure: Structure, x: Floats, by_margin: Floats) -> Floats:
    """Turn each row's derivative in the margins into one in the parameters."""
    by_slot = -by_margin @ structure.cut_loadings.T
    return np.hstack([(x[:, :, None] * by_slot[:, None, :]).reshape(len(x), x.shape[1] * structure.width), by_margin])
