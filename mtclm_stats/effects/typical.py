"""The training values of the user's variables, and the typical row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.design.matrix import Design
from mtclm_stats.design.training import Training
from mtclm_stats.effects import shapes
from mtclm_stats.effects.columns import Rows, as_matrix, evaluate, require_value, require_variables
from mtclm_stats.fitted.fitted import Predictor, needs_data
from mtclm_stats.inference.pooling import Pooled

_FEW_ROWS = 32


def spaced(rows: Ints) -> Ints:
    """A few of the rows, with the first and the last."""
    return rows if rows.size <= _FEW_ROWS else rows[np.linspace(0, rows.size - 1, _FEW_ROWS).astype(int)]


def members_of(fitted: Predictor) -> Sequence[Any]:
    """The fits that were pooled, or else the fit itself."""
    return fitted.members if isinstance(fitted, Pooled) else [fitted]


class Observed:
    """The variables in the training rows; after multiple imputation, in all the imputed sets together.

    A variable is described by the rows of the tasks that read it.
    """

    def __init__(self, design: Design, trainings: Sequence[Training], *, counts: bool) -> None:
        first, *others = trainings
        frame = pd.concat([training.variables() for training in trainings], ignore_index=True)
        self.design, self.rows = design, Rows(design, frame, None if others else first)
        self._seen = np.vstack([training.seen for training in trainings])
        self._weights = np.concatenate([training.weights for training in trainings])
        self._counts = counts and bool((self._weights % 1 == 0).all())
        self._discrete: dict[str, bool] = {}

    @classmethod
    def of(cls, fitted: Predictor, what: str, remedy: str = "Fit the model again to use it.") -> Observed:
        trainings = [needs_data(member.source, what, remedy).training for member in members_of(fitted)]
        description = fitted.description
        return cls(description.design, trainings, counts=description.setup.weight_type == "frequency")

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
            return values.sort_values(key=lambda own: own.astype(str), ignore_index=True)

    def axis(self, name: str) -> shapes.Axis:
        return shapes.Axis(self.known(name)[0])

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
        axis, rows = self.axis(name), spaced(self.defined(factor, name))
        x = axis.points(self.rows.frame[name].take(rows))
        return not rows.size or shapes.has_values_between(probe(self.rows, factor, name, axis), axis, x, rows)

    def quantiles(self, name: str, shares: Sequence[float]) -> list[Any]:
        """As numpy and R give them; counts stand for repeated rows, and the scale of other weights is immaterial."""
        values, weights = self.known(name)
        axis = shapes.Axis(values)
        order = np.argsort(axis.numbers(values), kind="stable")
        ranks = np.cumsum(weights[order] if self._counts else weights[order] / weights.mean())
        below, fraction = np.divmod((ranks[-1] - 1) * np.asarray(shares), 1.0)
        positions = np.searchsorted(ranks, np.append(below + 1, below + 2) - 1e-6).clip(max=order.size - 1)
        low, high = np.split(axis.points(values.iloc[order[positions]]), 2)
        if axis.is_time:  # Whole days stay whole.
            fraction = fraction.round()
        return list(axis.values(low + fraction * (high - low)))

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
            axis = shapes.Axis(values)
            return axis.values(np.array([np.average(axis.numbers(values), weights=weights)])).iloc[0]
        return self.quantiles(name, [0.5])[0]


def probe(rows: Rows, factor: int, name: str, axis: shapes.Axis) -> shapes.Probe:
    """A factor as a function of one variable."""
    others = [other for other in rows.design.factors[factor].columns if other != name]

    def function(x: Floats, at: Ints) -> Floats:
        columns = {other: rows.frame[other].take(at).reset_index(drop=True) for other in others}
        return as_matrix(evaluate(rows.design, factor, columns | {name: axis.values(x)}, widened=name))

    return function


def read_at(design: Design, at: Any) -> dict[str, Any]:
    """The user's held values, checked."""
    if at is None:
        return {}
    if not isinstance(at, Mapping | pd.Series):
        raise ValueError(f"at={at!r} is not allowed; give a dict from variables to values, such as {{'age': 60}}.")
    held = dict(at.items())
    require_variables(design, held, "at")
    for name, value in held.items():
        require_value(design, name, value)
    return held


def typical_row(fitted: Predictor, at: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Every variable at its weighted median or mode, or at its value in `at`."""
    design = fitted.description.design
    held = read_at(design, at)
    if held.keys() >= design.roles.keys():
        return {name: held[name] for name in design.roles}
    observed = Observed.of(fitted, "Holding a variable at its median", "Give every variable's value in at=.")
    return {name: held[name] if name in held else observed.typical(name) for name in design.roles}
