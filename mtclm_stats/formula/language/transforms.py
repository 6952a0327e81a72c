"""Transforms that learn from the training rows, with what they learn held as plain data."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.data.invalid_values import InvalidRows, not_finite
from mtclm_stats.exceptions import DataError
from mtclm_stats.formula.language import smooth, splines
from mtclm_stats.formula.language.evaluation_log import EvaluationLog
from mtclm_stats.formula.language.operands import (
    Keywords,
    PerRow,
    common_rows,
    is_constant,
    kind_of,
    nowhere,
    rowwise,
    substitute,
    take,
)
from mtclm_stats.formula.language.splines import TransformState


class Transform(NamedTuple):
    """The two functions of a transform: one learns its state, and the other applies it."""

    learn: Callable[..., TransformState]  # Takes the weights, the data and the function's other arguments.
    apply: Callable[..., Any]  # Takes the state in place of the weights.


def _moments(weights: Floats, x: Floats, center: bool = True, rescale: bool = True, ddof: int = 0) -> TransformState:
    mean = np.average(x, axis=0, weights=weights)
    spread = np.sqrt(weights @ (x - mean) ** 2 / (weights.sum() - ddof))
    return {"center": np.asarray(mean * center), "scale": np.where((spread > 0) & rescale, spread, 1.0)}


def _rescale(state: TransformState, x: Floats, *options: Any, **named: Any) -> Any:
    if not {np.shape(state["center"]), np.shape(state["scale"])} <= {(), x.shape[1:]}:
        raise ValueError("its centre and scale do not fit the data")
    scaled = (x - state["center"]) / state["scale"]
    return pd.Series(scaled) if x.ndim == 1 else scaled


TRANSFORMS: dict[Any, Transform] = {
    patsy.center: Transform(lambda weights, x: _moments(weights, x, rescale=False), _rescale),
    patsy.standardize: Transform(_moments, _rescale),
    patsy.bs: Transform(splines.learn_bs, splines.apply_bs),
    patsy.cr: Transform(partial(splines.learn_cubic, patsy.cr), partial(splines.apply_cubic, patsy.cr)),
    patsy.cc: Transform(partial(splines.learn_cubic, patsy.cc), partial(splines.apply_cubic, patsy.cc)),
    patsy.te: Transform(splines.learn_te, splines.apply_te),
    splines.poly: Transform(splines.learn_poly, splines.apply_poly),
    smooth.s: Transform(smooth.learn_smooth, smooth.apply_smooth),
}


def is_stateful(function: Any) -> bool:
    """Also for a user's own ``patsy.stateful_transform``."""
    return function is splines.poly or function is smooth.s or hasattr(function, "__patsy_stateful_transform__")


def transform(trace: EvaluationLog, function: Any, args: list[Any], kwargs: Keywords) -> PerRow:
    """Apply a transform, which first learns if these are the training rows."""
    call = trace.n_transforms
    trace.n_transforms = trace.n_transforms + 1
    if trace.weights is not None:
        trace.states.append({})
    if function not in TRANSFORMS:
        return _users_own(trace, call, function, args, kwargs)
    if not args and "x" in kwargs:
        args = [kwargs["x"]]
        kwargs = {name: value for name, value in kwargs.items() if name != "x"}
    data, options = (args, []) if function is patsy.te else (args[:1], args[1:])
    if not data or not all(isinstance(part, PerRow) for part in data):
        raise TypeError("its first argument must be a column")
    if function is smooth.s and (options or kwargs):
        raise TypeError("it takes one column and chooses the rest itself. For a fixed curve, use cr(x, df=4)")
    if not is_constant([options, kwargs]):
        raise TypeError("it takes one column, and its other arguments must be constants")
    rows = _usable_rows(trace, data)
    if not rows.any():
        return nowhere(rows.size, float)
    learn, apply = TRANSFORMS[function]
    if function is patsy.te:
        width = math.prod(part.width for part in data)
        trace.afford(width)
        if width > splines.MAX_KNOTS * 2:
            raise ValueError(f"it would have {width:,} columns; the limit is {splines.MAX_KNOTS * 2:,}")
    if trace.weights is not None:
        arrays = (np.asarray(part.on(rows), dtype=float) for part in data)
        trace.states[call] = learn(trace.weights[rows], *arrays, *options, **kwargs)
    state = trace.states[call]
    if function is smooth.s and trace.weights is not None and state:
        trace.notes.update(smooth.far_values(state, np.asarray(data[0].on(rows), dtype=float)))
    trace.afford(np.size(state.get("knots", 0)))
    if function is patsy.bs:
        rows = rows & ~_outside(trace, data[0], state["knots"][0], state["knots"][-1])
    usable = (PerRow(np.asarray(part.on(rows), dtype=float), rows) for part in data)
    return rowwise(partial(apply, state), *usable, *options, **kwargs)


def _usable_rows(trace: EvaluationLog, data: list[PerRow]) -> Bools:
    rows = common_rows(data)
    bad = np.zeros(rows.size, dtype=bool)
    for part in data if rows.any() else ():
        if kind_of(part) in "Mm":
            raise TypeError("it needs numbers; convert dates first, as in (date - start).dt.days")
        values = np.asarray(part.data, dtype=float)
        bad |= rows & part.mask(~np.isfinite(values.reshape(len(values), -1)).all(axis=1))
    trace.faults.append(not_finite(trace.code, bad))
    return rows & ~bad


def _outside(trace: EvaluationLog, x: PerRow, low: float, high: float) -> Bools:
    values = np.asarray(x.with_holes(), dtype=float).reshape(x.rows.size)
    code = trace.code

    def error(hit: Bools) -> DataError:
        return DataError(
            f"{code} is defined from {low:g} to {high:g}, but {hit.sum()} rows lie outside, such as "
            f"{values[hit][0]:g}. Refit with cr(), which extrapolates, or with wider lower_bound= and upper_bound=."
        )

    outside = np.isfinite(values) & ((values < low) | (values > high))
    trace.faults.append(InvalidRows(outside, error))
    return outside


def _users_own(trace: EvaluationLog, call: int, function: Any, args: list[Any], kwargs: Keywords) -> PerRow:
    """A class with patsy's protocol. Its attributes are its state; whole-number weights count as repeated rows."""
    trace.proved = False
    rows = common_rows(args, kwargs)
    instance = function.__patsy_stateful_transform__()
    if trace.weights is not None and rows.any():
        order = np.arange(rows.sum())[splines.repeats(trace.weights[rows])]
        positional, named = substitute((args, kwargs), lambda part: take(part.on(rows), order))
        instance.memorize_chunk(*positional, **named)
        instance.memorize_finish()
        trace.states[call] = dict(vars(instance))
    vars(instance).update(trace.states[call])
    return rowwise(instance.transform, *args, **kwargs)
