"""Level probabilities and their derivatives, for any rows.

Everything here works from *margins*, rows by thresholds: each threshold minus its linear predictor.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.core.structure import Structure

_FAR = 1e300


def linear_predictors(x: Floats, center: Floats | float, slopes: Floats) -> Floats:
    """(x − center) @ slopes, finite for any finite input."""
    used = np.flatnonzero(slopes.any(axis=1))
    origin = np.broadcast_to(center, x.shape[1:])[used]
    with np.errstate(over="ignore", invalid="ignore"):
        eta = (x[:, used] - origin) @ slopes[used]
        broken = ~np.isfinite(eta).all(axis=1)
        if broken.any():
            shrunk = (x[broken][:, used] / _FAR - origin / _FAR) @ slopes[used]
            eta[broken] = np.clip(shrunk, -1.0, 1.0) * _FAR
    return np.clip(eta, -_FAR, _FAR)


def log_sigmoid(z: Floats) -> Floats:
    return np.minimum(z, 0.0) - np.log1p(np.exp(-np.abs(z)))


def sigmoid(z: Floats) -> Floats:
    return np.exp(log_sigmoid(z))


def crossing(structure: Structure, margins: Floats) -> Bools:
    """The rows whose cumulative curves are out of order."""
    if structure.parallel:
        return np.zeros(len(margins), dtype=bool)
    return np.diff(margins, axis=1).min(axis=1, initial=0.0) < 0


def task_columns(structure: Structure) -> Iterator[tuple[tuple[int, ...], slice]]:
    """Each task's level edges and its columns of the margins."""
    start = 0
    for edges in structure.tasks:
        yield edges, slice(start, start + len(edges) - 2)
        start += len(edges) - 2


def task_log_probabilities(margins: Floats) -> Floats:
    """Log probabilities of one task's levels, along the last axis, from its increasing margins."""
    out = np.zeros((*margins.shape[:-1], margins.shape[-1] + 1))
    below = log_sigmoid(margins)
    out[..., :-1] += below
    out[..., 1:] += below - margins
    with np.errstate(divide="ignore"):
        out[..., 1:-1] += np.log(-np.expm1(-np.diff(margins, axis=-1)))
    return out


def log_probabilities(structure: Structure, margins: Floats) -> Floats:
    """Log probabilities of the outcome's levels. Crossed cumulative curves are sorted into order."""
    if not structure.parallel:
        margins = np.sort(margins, axis=-1)
    out = np.zeros((*margins.shape[:-1], structure.n_levels))
    for edges, columns in task_columns(structure):
        own = task_log_probabilities(margins[..., columns])
        out[..., edges[0] : edges[-1]] += np.repeat(own, np.diff(edges), axis=-1)
    return out


def log_jacobian(structure: Structure, margins: Floats) -> Floats:
    """Rows by levels by thresholds: the derivative of each log probability in each margin."""
    out = np.zeros((len(margins), structure.n_levels, structure.n_cuts))
    for k, cut in enumerate(structure.cuts):
        out[:, cut.low : cut.middle, k] += sigmoid(-margins[:, k, None])
        out[:, cut.middle : cut.high, k] -= sigmoid(margins[:, k, None])
        if cut.follows:
            with np.errstate(over="ignore", divide="ignore"):
                odds = 1.0 / np.expm1(margins[:, k, None] - margins[:, k - 1, None])
            out[:, cut.low : cut.middle, k] += odds
            out[:, cut.low : cut.middle, k - 1] -= odds
    return out


def chain(structure: Structure, x: Floats, by_margin: Floats) -> Floats:
    """Turn each row's derivative in the margins into one in the parameters."""
    by_slot = -by_margin @ structure.cut_loadings.T
    return np.hstack([(x[:, :, None] * by_slot[:, None, :]).reshape(len(x), x.shape[1] * structure.width), by_margin])
