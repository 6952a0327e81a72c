"""The training values of the user's variables, and the typical row."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.matrix import row_chunks
from mtclm_stats.design.design import Design
from mtclm_stats.design.training import Training
from mtclm_stats.effects import probing
from mtclm_stats.effects.term_subset import VariableRows, as_matrix, evaluate_factor, require_value, require_variables
from mtclm_stats.fitted.fitted import Fitted, needs_data
from mtclm_stats.fitted.study import Study
from mtclm_stats.limits import MAX_GRID_POINTS

_FEW_ROWS = 32


def evenly_spaced(rows: Ints) -> Ints:
    """A few of the rows, with the first and the last."""
    return rows if rows.size <= _FEW_ROWS else rows[np.linspace(0, rows.size - 1, _FEW_ROWS).astype(int)]


class ObservedVariables:
    """The variables in the training rows; after multiple imputation, in all the imputed sets together.

    A variable is described by the rows of the tasks that read it, weighted to the population.
    """

    def __init__(self, design: Design, trainings: Sequence[Training], studies: Sequence[Study]) -> None:
        first, *others = trainings
        frame = pd.concat([training.variables() for training in trainings], ignore_index=True)
        self.design = design
        self.rows = VariableRows(design, frame, None if others else first)
        self._seen = np.vstack([training.seen for training in trainings])
        self._weights = np.concatenate([study.weights for study in studies])
        # Weights to a prevalence keep the sum of the counts.
        self._weights_are_counts = all(study.frequencies and (study.counts % 1 == 0).all() for study in studies)
        self._discrete: dict[str, bool] = {}

    @classmethod
    def of(cls, fitted: Fitted, what: str, remedy: str = "Fit the model again to use it.") -> ObservedVariables:
        trainings = [needs_data(member.source, what, remedy).training for member in fitted.members]
        return cls(fitted.description.design, trainings, [member.study for member in fitted.members])

    def used(self, name: str) -> Bools:
        return np.asarray(self._seen[:, list(self.design.roles[name].sides)].any(axis=1))

    def known(self, name: str) -> tuple[pd.Series, Floats]:
        """The variable where it is used and not missing, labelled by row; and the weights there."""
        column = self.rows.frame[name]
        kept = self.used(name) & column.notna().to_numpy()
        return (column, self._weights) if kept.all() else (column[kept], self._weights[kept])

    def fills_missing(self, name: str) -> bool:
        """Whether the formula gives a meaning to missing values of the variable."""
        return bool((self.used(name) & self.rows.frame[name].isna().to_numpy()).any())

    def distinct(self, name: str) -> pd.Series:
        """The variable's values, in order."""
        values = self.known(name)[0].drop_duplicates()
        try:
            return values.sort_values(ignore_index=True)
        except TypeError:
            return values.sort_values(key=lambda column: column.astype(str), ignore_index=True)

    def axis(self, name: str) -> probing.Axis:
        return probing.Axis(self.known(name)[0])

    def is_outside(self, name: str, values: list[Any]) -> bool:
        """Whether some values of a number lie beyond the training data."""
        if self.design.roles[name].kind != "number":
            return False
        axis = self.axis(name)
        numbers = axis.numbers(pd.Series(values))
        slack = 1e-7 * max(-axis.low, axis.high)  # For float32.
        return bool(((numbers < axis.low - slack) | (numbers > axis.high + slack)).any())

    def defined(self, factor: int, name: str) -> Ints:
        """The rows that have the variable, and in which the factor has a value."""
        rows = self.known(name)[0].index.to_numpy()
        return rows[np.isfinite(as_matrix(self.rows.values(factor))[rows]).all(axis=1)]

    def is_discrete(self, name: str) -> bool:
        """Whether the variable has labels or two values, or the model has no meaning between its values."""
        if name not in self._discrete:
            role = self.design.roles[name]
            self._discrete[name] = (
                role.kind == "factor"
                or self.known(name)[0].nunique() <= 2
                or not all(self._has_values_between(i, name) for i in role.factors if self.design.factors[i].rowwise)
            )
        return self._discrete[name]

    def _has_values_between(self, factor: int, name: str) -> bool:
        axis = self.axis(name)
        rows = evenly_spaced(self.defined(factor, name))
        x = axis.points(self.rows.frame[name].take(rows))
        return not rows.size or probing.has_values_between(probe(self.rows, factor, name, axis), axis, x, rows)

    def _quantile_rows(self, xt: Floats, weights: Floats, shares: Sequence[float]) -> tuple[Ints, Floats]:
        """For each row of `xt`: the positions below each quantile, then those above; and how far between it lies."""
        order = np.argsort(xt, axis=1)
        ranks = np.cumsum((weights if self._weights_are_counts else weights / weights.mean())[order], axis=1)
        below, fraction = np.divmod((ranks[:, -1:] - 1) * np.asarray(shares), 1.0)
        places = [(ranks < rank[:, None] - 1e-6).sum(axis=1) for rank in np.hstack([below + 1, below + 2]).T]
        return np.take_along_axis(order, np.column_stack(places).clip(max=weights.size - 1), axis=1), fraction

    def quantiles(self, name: str, shares: Sequence[float]) -> list[Any]:
        """Type 7 quantiles, as in NumPy and R; counts repeat rows, and the scale of other weights is immaterial."""
        values, weights = self.known(name)
        axis = probing.Axis(values)
        rows, fraction = self._quantile_rows(axis.numbers(values)[None, :], weights, shares)
        low, high = np.split(axis.points(values.iloc[rows[0]]), 2)
        fraction = fraction[0]
        if axis.is_time:  # Whole days stay whole.
            fraction = fraction.round()
        return list(axis.values(low + fraction * (high - low)))

    def typical_values(self, names: Sequence[str], *, mean: bool = False) -> dict[str, Any]:
        """`typical` for many variables. Plain numeric columns, of which there may be thousands, are taken together."""
        frame, roles = self.rows.frame, self.design.roles
        found: dict[str, Any] = {}
        numeric = set(frame.select_dtypes("number").columns.tolist())
        by_tasks: dict[tuple[bool, ...], list[str]] = {}
        for name in names:
            if name in numeric and not roles[name].factors:
                by_tasks.setdefault(roles[name].sides, []).append(name)
        for plain in by_tasks.values():
            used = self.used(plain[0])
            xt = frame[plain].to_numpy(dtype=float).T[:, used]
            for part in row_chunks(len(plain), len(frame)) if used.any() else ():
                found.update(zip(plain[part], self._typical_numbers(xt[part], self._weights[used], mean=mean).tolist()))
        return {name: found[name] if name in found else self.typical(name, mean=mean) for name in names}

    def _typical_numbers(self, xt: Floats, weights: Floats, *, mean: bool) -> Floats:
        if mean:
            middle = np.average(xt, axis=1, weights=weights)
        else:
            rows, fraction = self._quantile_rows(xt, weights, [0.5])
            below, above = np.take_along_axis(xt, rows, axis=1).T
            middle = below + fraction[:, 0] * (above - below)
        low, high = xt.min(axis=1), xt.max(axis=1)
        is_low, is_high = xt == low[:, None], xt == high[:, None]
        mode = np.where(is_low @ weights >= is_high @ weights * (1 - 1e-12), low, high)
        return np.where((is_low | is_high).all(axis=1), mode, middle)

    def typical(self, name: str, *, mean: bool = False) -> Any:
        """The median (or mean) of a number or date, and the commonest value of a discrete variable."""
        values, weights = self.known(name)
        if values.empty:
            return np.nan
        if self.is_discrete(name):
            distinct = self.distinct(name)
            totals = np.bincount(pd.Index(distinct).get_indexer(values), weights)
            return distinct.iloc[int(np.argmax(totals >= totals.max() * (1 - 1e-12)))]
        if mean:
            axis = probing.Axis(values)
            return axis.values(np.array([np.average(axis.numbers(values), weights=weights)])).iloc[0]
        return self.quantiles(name, [0.5])[0]


def probe(rows: VariableRows, factor: int, name: str, axis: probing.Axis) -> probing.Probe:
    """A factor as a function of one variable."""
    others = [other for other in rows.design.factors[factor].columns if other != name]

    def function(x: Floats, at: Ints) -> Floats:
        columns = {other: rows.frame[other].take(at).reset_index(drop=True) for other in others}
        return as_matrix(evaluate_factor(rows.design, factor, columns | {name: axis.values(x)}, widened=name))

    return function


def is_sequence(value: Any) -> bool:
    return pd.api.types.is_list_like(value, allow_sets=False) and np.ndim(value) == 1


def read_held_values(design: Design, at: Any, option: str = "at") -> dict[str, list[Any]]:
    """The user's held values, checked: one or more for each variable."""
    if at is None:
        return {}
    if not isinstance(at, Mapping | pd.Series):
        raise ValueError(f"{option}={at!r} is not allowed; give a dict from variables to values, as in {{'age': 60}}.")
    held = {name: list(value) if is_sequence(value) else [value] for name, value in at.items()}
    require_variables(design, held, option)
    for name, values in held.items():
        if not values:
            raise ValueError(f"{option} gives no value for {name!r}.")
        for value in values:
            require_value(design, name, value)
    return held


def combinations(held: Mapping[str, list[Any]], most: int = MAX_GRID_POINTS) -> list[dict[str, Any]]:
    """Every way to give each variable one of its values."""
    if (count := math.prod(map(len, held.values()))) > most:
        raise ValueError(f"The held values have {count:,} combinations; the limit is {most:,}. Give fewer values.")
    return [dict(zip(held, values)) for values in product(*held.values())]


def typical_row(
    fitted: Fitted, at: Mapping[str, Any] | None = None, observed: ObservedVariables | None = None
) -> dict[str, Any]:
    """Every variable at its weighted median or mode, or at its value in `at`. Those that the fit lacks are left out."""
    held = at or {}
    names = [name for name in fitted.description.design.roles if name in fitted.required or name in held]
    if others := [name for name in names if name not in held]:
        remedy = "Give the value of each of required_columns in at=."
        observed = observed or ObservedVariables.of(fitted, "Holding a variable at its median", remedy)
        held = {**held, **observed.typical_values(others)}
    return {name: held[name] for name in names}
