"""Transforms that learn from the training rows, with what they learn held as plain data."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy

from mtclm_stats._typing import Floats
from mtclm_stats.design.gaps import not_finite, raise_first
from mtclm_stats.exceptions import DataError

State: TypeAlias = dict[str, Any]

_KNOTS = {"knots": "_all_knots", "constraints": "_constraints"}
# Our name for each attribute of patsy's spline objects.
_SPLINES = {
    patsy.bs: {"knots": "_all_knots", "degree": "_degree"},
    patsy.cr: _KNOTS,
    patsy.cc: _KNOTS,
    patsy.te: {"constraints": "_constraints"},
}
_MOST_REPEATS = 20_000_000


def require_finite(name: str, values: Floats) -> None:
    raise_first([not_finite(name, ~np.isfinite(values).all(axis=tuple(range(1, values.ndim))))])


def is_stateful(function: Any) -> bool:
    return hasattr(function, "__patsy_stateful_transform__")


def _moments(x: Any, weights: Floats, center: bool = True, rescale: bool = True, ddof: int = 0) -> State:
    values = np.asarray(x, dtype=float)
    mean = np.average(values, axis=0, weights=weights)
    spread = np.sqrt(weights @ (values - mean) ** 2 / (weights.sum() - ddof))
    return {"center": mean * center, "scale": np.where((spread > 0) & rescale, spread, 1.0)}


def learn(name: str, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any], weights: Floats) -> State:
    """What `function` needs to remember. Whole-number weights count as repeated rows."""
    if function in _SPLINES or function in (patsy.center, patsy.standardize):
        require_finite(name, np.asarray(args[0], dtype=float))
    if function is patsy.center:
        return _moments(*args, weights=weights, rescale=False)  # type: ignore[misc]
    if function is patsy.standardize:
        return _moments(args[0], weights, *args[1:], **kwargs)
    if (weights != 1).any() and (weights % 1 == 0).all() and weights.sum() <= _MOST_REPEATS:
        rows = np.repeat(np.arange(weights.size), weights.astype(int))
        n_data = len(args) if function is patsy.te else 1
        args = (*(np.asarray(arg)[rows] for arg in args[:n_data]), *args[n_data:])
    transform = function.__patsy_stateful_transform__()
    transform.memorize_chunk(*args, **kwargs)
    transform.memorize_finish()
    if function in _SPLINES:
        return {ours: getattr(transform, theirs) for ours, theirs in _SPLINES[function].items()}
    return dict(vars(transform))


def apply(name: str, function: Any, state: State, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if function in (patsy.center, patsy.standardize):
        return (args[0] - state["center"]) / state["scale"]
    if function in _SPLINES:
        x = np.asarray(args[0], dtype=float)
        require_finite(name, x)
        if function is patsy.bs:
            _require_inside(name, x, state["knots"][0], state["knots"][-1])
    transform, attributes = function.__patsy_stateful_transform__(), _SPLINES.get(function, {})
    vars(transform).update({attributes.get(key, key): value for key, value in state.items()})
    result = transform.transform(*args, **kwargs)
    return result.to_numpy() if isinstance(result, pd.DataFrame) else result


def _require_inside(name: str, x: Floats, low: float, high: float) -> None:
    outside = x[(x < low) | (x > high)]
    if outside.size:
        raise DataError(
            f"{name} is defined from {low:g} to {high:g}, but {outside.size} rows lie outside, such as "
            f"{outside[0]:g}. Refit with wider lower_bound= and upper_bound=, or with cr(), which extrapolates."
        )
