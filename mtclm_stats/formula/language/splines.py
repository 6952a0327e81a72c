"""Spline and polynomial bases. The knots are placed here, by patsy's rules, and patsy evaluates the splines.

For each basis, `learn_*` has the arguments of the formula's function and returns plain data; `apply_*` takes that.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy

from mtclm_stats._typing import Floats

TransformState = dict[str, Any]

MAX_DEGREE = 19  # FITPACK, which evaluates B-splines, writes past its work array beyond this.
MAX_KNOTS = 1_000
_MOST_REPEATS = 20_000_000


def _whole(name: str, value: Any, low: int, high: int) -> int:
    if not isinstance(value, int | float | np.integer | np.floating) or not (
        low <= value <= high and value == int(value)
    ):
        raise ValueError(f"{name} must be a whole number from {low} to {high}; got {value!r}")
    return int(value)


def as_vector(x: Floats) -> Floats:
    if x.ndim != 1 and x.shape[1:] != (1,):
        raise ValueError("it takes one column")
    return x.reshape(-1)


def repeats(weights: Floats) -> Any:
    """An index that repeats each row by its weight, if the weights are whole numbers."""
    if (weights != 1).any() and (weights % 1 == 0).all() and weights.sum() <= _MOST_REPEATS:
        return np.repeat(np.arange(weights.size), weights.astype(int))
    return slice(None)


def _bounds(x: Floats, lower: Any, upper: Any) -> tuple[float, float]:
    low, high = float(x.min() if lower is None else lower), float(x.max() if upper is None else upper)
    if not (np.isfinite([low, high]).all() and low <= high):
        raise ValueError(f"its bounds, {low:g} and {high:g}, must be finite and in order")
    return low, high


def _given_knots(knots: Any, expected: int | None, low: float, high: float) -> Floats:
    inner = np.sort(np.atleast_1d(np.asarray(knots, dtype=float)))
    if inner.ndim != 1 or inner.size > MAX_KNOTS:
        raise ValueError(f"knots must be a list of at most {MAX_KNOTS:,} numbers")
    if expected is not None and inner.size != expected:
        raise ValueError(f"df implies {expected} knots, but {inner.size} are given; give df or knots")
    if not ((low <= inner) & (inner <= high)).all():
        raise ValueError(f"the knots must lie from {low:g} to {high:g}; move them, or set lower_bound and upper_bound")
    return inner


def learn_bs(
    weights: Floats,
    x: Floats,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    include_intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
) -> TransformState:
    x = as_vector(x)
    degree = _whole("degree", degree, 0, MAX_DEGREE)
    least = degree + bool(include_intercept)
    n_inner = None if df is None else _whole("df", df, max(least, 1), MAX_KNOTS) - least
    low, high = _bounds(x, lower_bound, upper_bound)
    if knots is None:
        if n_inner is None:
            raise ValueError("give df or knots, as in bs(x, df=4)")
        knots = np.percentile(x[repeats(weights)], 100 * np.linspace(0, 1, n_inner + 2)[1:-1])
    inner = _given_knots(knots, n_inner, low, high)
    return {"knots": np.concatenate([[low] * (degree + 1), inner, [high] * (degree + 1)]), "degree": degree}


def apply_bs(
    state: TransformState, x: Floats, df: Any = None, knots: Any = None, degree: Any = 3,
    include_intercept: bool = False, lower_bound: Any = None, upper_bound: Any = None,
) -> Floats:  # fmt: skip
    knots, degree = state["knots"], state["degree"]
    inner = knots[degree + 1 : knots.size - degree - 1]
    return patsy.bs(as_vector(x), None, inner, degree, include_intercept, knots[0], knots[-1])


def learn_cubic(
    basis: Any,
    weights: Floats,
    x: Floats,
    df: Any = None,
    knots: Any = None,
    lower_bound: Any = None,
    upper_bound: Any = None,
    constraints: Any = None,
) -> TransformState:
    """`basis` is patsy's cr or cc."""
    x = as_vector(x)
    cyclic = basis is patsy.cc
    centred = _is_center(constraints)
    matrix = None if centred or constraints is None else np.atleast_2d(np.asarray(constraints, dtype=float))
    n_constraints = int(centred) if matrix is None else len(matrix)
    extra = n_constraints + cyclic
    n_inner = None if df is None else _whole("df", df, max((2 if cyclic else 3) - extra, 1), MAX_KNOTS) - 2 + extra
    low, high = _bounds(x, lower_bound, upper_bound)
    if knots is not None:
        inner = _given_knots(np.unique(knots), n_inner, low, high)
    elif n_inner is None:
        raise ValueError("give df or knots, as in cr(x, df=3, constraints='center')")
    else:
        inside = np.unique(x[(low <= x) & (x <= high)])
        inner = np.percentile(inside if inside.size else [low], np.linspace(0, 100, n_inner + 2)[1:-1])
    state: TransformState = {"knots": np.unique([low, *inner, high]), "constraints": None}
    if state["knots"].size != inner.size + 2:
        raise ValueError("its knots are not distinct; use fewer, strictly between the smallest and largest value")
    if centred:
        matrix = _mean_row(apply_cubic(basis, state, x), weights)
    return state | {"constraints": matrix}


def apply_cubic(basis: Any, state: TransformState, x: Floats, *options: Any, **named: Any) -> Floats:
    knots = state["knots"]
    return basis(as_vector(x), None, knots[1:-1], knots[0], knots[-1], state["constraints"])


def learn_te(weights: Floats, *bases: Floats, constraints: Any = None) -> TransformState:
    if all(basis.size == len(basis) for basis in bases):
        raise ValueError(
            "it multiplies bases, and of plain columns gives only their product. For a surface as in mgcv, write "
            "te(cr(x, df=3), cr(z, df=3), constraints='center'); for the product, x:z"
        )
    if _is_center(constraints):
        return {"constraints": _mean_row(patsy.te(*bases), weights)}
    return {"constraints": None if constraints is None else np.atleast_2d(np.asarray(constraints, dtype=float))}


def apply_te(state: TransformState, *bases: Floats, constraints: Any = None) -> Floats:
    return patsy.te(*bases, constraints=state["constraints"])


def _is_center(constraints: Any) -> bool:
    if isinstance(constraints, str) and constraints != "center":
        raise ValueError(f"constraints must be 'center' or a matrix; got {constraints!r}")
    return isinstance(constraints, str)


def _mean_row(basis: Floats, weights: Floats) -> Floats:
    whole = (weights % 1 == 0).all()
    return np.average(basis, axis=0, weights=weights if whole else None)[None, :]


def learn_poly(weights: Floats, x: Floats, degree: Any = 1, raw: bool = False) -> TransformState:
    """The three-term recurrence of the polynomials that are orthonormal on these rows, as in R.

    With p₀ = 1 / norms[0]: norms[k + 1] pₖ₊₁ = (x − shifts[k]) pₖ − norms[k] pₖ₋₁.
    """
    x = as_vector(x)
    degree = _whole("degree", degree, 1, MAX_DEGREE)
    if raw:
        return {}
    if (n_distinct := np.unique(x).size) <= degree:
        raise ValueError(f"degree must be below the number of distinct values, which is {n_distinct}")
    shifts = []
    norms = [np.sqrt(weights.sum())]
    previous = np.zeros(x.size)
    current = np.full(x.size, 1 / norms[0])
    for _ in range(degree):
        shifts.append(weights @ (x * current**2))
        following = (x - shifts[-1]) * current - norms[-1] * previous
        norms.append(np.sqrt(weights @ following**2))
        previous = current
        current = following / norms[-1]
    return {"shifts": np.array(shifts), "norms": np.array(norms)}


def apply_poly(state: TransformState, x: Floats, degree: Any = 1, raw: bool = False) -> Floats:
    x = as_vector(x)
    if raw:
        return x[:, None] ** np.arange(1, _whole("degree", degree, 1, MAX_DEGREE) + 1)
    norms = state["norms"]
    columns = [np.zeros(x.size), np.full(x.size, 1 / norms[0])]
    for k, shift in enumerate(state["shifts"]):
        columns.append(((x - shift) * columns[-1] - norms[k] * columns[-2]) / norms[k + 1])
    return np.column_stack(columns[2:])


def poly(x: Any, degree: int = 1, raw: bool = False) -> Floats:
    """R's poly(): orthonormal polynomials of x without the constant, or with `raw` its powers."""
    x = np.asarray(x, dtype=float)
    return apply_poly(learn_poly(np.ones(len(x)), x, degree, raw), x, degree, raw)
