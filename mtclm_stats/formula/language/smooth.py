"""The basis of s(): the variable itself, and a block of columns for its curve. See docs/internals/smooths.md.

The curve is a natural cubic spline of the variable, after an asinh has drawn in any long tails. The block is scaled so
that the sum of its squared coefficients is the roughness, and turned so that all its columns have one variance. So
standardising leaves it as it is, and the usual penalties and priors prefer smooth curves.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.formula.language.splines import TransformState, as_vector

FEWEST_VALUES = 10  # With fewer, the term is a line.
_MANY_VALUES = 30  # With so many a curve has eight columns; with fewer, it has four.
_SHARES = np.linspace(0.01, 0.99, 25)
_WIDTHS = np.append(1e4, 2.0 ** -np.arange(10))  # Of the asinh, over the variable's spread. The first is a line.
_WORTH_WARPING = 0.02  # In the squared correlation with the normal scores.
_WILD = 100.0  # Interquartile ranges from the median. No warp could draw in a value beyond, so none tries.
_FARTHEST = 4.5  # Standard deviations after the asinh. Values beyond count as the last one within.
_LINE_IN_T = 1.5  # Its standard deviation over the first curve's. A logarithm is likelier than a bend.


def _warp(values: Floats, weights: Floats) -> tuple[TransformState, Floats, bool]:
    """The asinh that makes the sorted distinct values most nearly normal.

    Returns its state, the values' standard scores after it, and whether it is more than a line.
    """
    from scipy.special import ndtri

    ranks = (np.cumsum(weights) - weights / 2) / weights.sum()
    by_weight = np.searchsorted(ranks, _SHARES).clip(max=values.size - 1)
    sample = np.union1d(by_weight, (_SHARES[1:-1:2] * values.size).astype(int))  # Ties may hold nearly all the weight.
    low, middle, high = np.quantile(values[sample], [0.25, 0.5, 0.75])
    sample = sample[np.abs(values[sample] - middle) < _WILD * (high - low)]
    points = values[sample]
    centres, widths = (grid.ravel() for grid in np.meshgrid(np.quantile(points, [0, 0.5, 1]), np.ptp(points) * _WIDTHS))
    warped = np.arcsinh((points - centres[:, None]) / widths[:, None])
    fits = np.corrcoef(warped, ndtri(ranks[sample]))[-1, :-1] ** 2
    best = fits.argmax() if fits.max() > fits[0] + _WORTH_WARPING else 0
    scores = (np.arcsinh((values - centres[best]) / widths[best]) - warped[best].mean()) / warped[best].std()
    return {"origin": float(centres[best]), "width": float(widths[best])}, scores, bool(best)


def _components(t: Floats, shares: Floats, knots: Floats) -> tuple[Floats, Floats]:
    """Values at the knots: of the line in t; and of the curves that are uncorrelated with it and with one another.

    The line and the first curve have a variance of 1. All curves are equally rough, so later ones are smaller.
    """
    from scipy.interpolate import CubicSpline

    cardinal = CubicSpline(knots, np.eye(knots.size), bc_type="natural")
    second_derivatives = cardinal(np.linspace(knots[0], knots[-1], 200), 2)
    roughness, curves = np.linalg.eigh(second_derivatives.T @ second_derivatives)
    curves = curves[:, 2:] / np.sqrt(roughness[2:])
    basis = cardinal(t)
    basis -= shares @ basis
    covariance = basis.T @ (basis * shares[:, None])
    line = (knots - shares @ t) / np.sqrt(knots @ covariance @ knots)
    curves -= np.outer(line, line @ covariance @ curves)
    variances, rotation = np.linalg.eigh(curves.T @ covariance @ curves)
    curves = (curves @ rotation)[:, ::-1] / np.sqrt(variances[-1])
    return line, curves * np.where(curves[-1] < 0, -1.0, 1.0)


def learn_smooth(weights: Floats, x: Floats) -> TransformState:
    from scipy.linalg import hadamard

    values, at = np.unique(as_vector(x), return_inverse=True)
    if values.size < FEWEST_VALUES:
        return {}
    weights = np.bincount(at, weights).astype(float)
    state, scores, is_warped = _warp(values, weights)
    inside = values[np.abs(scores) < _FARTHEST]
    state["ends"] = inside[[0, -1]]
    size = 8 if inside.size >= _MANY_VALUES else 4
    # After a warp the line in t is one of the curves. Without one, it is the first column.
    places = np.linspace(0.0, 1.0, size + 2 - is_warped)
    t = _warped(state, inside)
    knots = (np.quantile(t, places) + places) / 2
    line, curves = _components(_warped(state, values), weights / weights.sum(), knots)
    block = np.column_stack([_LINE_IN_T * line, curves]) if is_warped else curves
    return state | {"knots": knots, "heights": block @ hadamard(size) / np.sqrt(size)}


def far_values(state: TransformState, x: Floats) -> list[str]:
    """A note on the training values beyond the term's ends, if there are any."""
    low, high = state["ends"]
    far = x[(x < low) | (x > high)]
    if not far.size:
        return []
    return [
        f"{far.size} of the values lie far from the rest, such as {far[0]:.4g}. The term is flat beyond {low:.4g} and "
        f"{high:.4g}, so they count as those. Check them for errors and codes of missing values"
    ]


def _warped(state: TransformState, x: Floats) -> Floats:
    """From 0 at the lower end to 1 at the upper."""
    ends = state["ends"]
    low, high, t = (np.arcsinh((part - state["origin"]) / state["width"]) for part in (*ends, x.clip(*ends)))
    return np.asarray((t - low) / (high - low))


def apply_smooth(state: TransformState, x: Floats) -> Floats:
    from scipy.interpolate import CubicSpline

    x = as_vector(x)
    if not state:
        return x[:, None]
    curves = CubicSpline(state["knots"], state["heights"], bc_type="natural")(_warped(state, x))
    return np.column_stack([x.clip(*state["ends"]), curves])


def s(x: Any) -> Floats:
    """A smooth term's columns."""
    x = np.asarray(x, dtype=float)
    return apply_smooth(learn_smooth(np.ones(len(x)), x), x)
