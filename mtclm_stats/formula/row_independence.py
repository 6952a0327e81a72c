"""A row's value must not depend on the other rows, or its prediction would change with its company.

For an expression within the vocabulary, that holds by construction. Any other is tested on the training rows and
again on every batch of new ones: rows must get the same value alone, and in either half of the batch.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.data.columns import take_rows
from mtclm_stats.exceptions import DataWarning, FormulaError, warn
from mtclm_stats.formula.expression import Evaluation, Expression, columns_of
from mtclm_stats.formula.language.operands import Labelled, PerRow, take

_SINGLE_ROWS = 40
_KEPT_ROWS = 12


class RowDependence(FormulaError):
    """An expression cannot be trusted on new rows."""


def learn(expression: Expression, data: Mapping[str, pd.Series], weights: Floats) -> Evaluation:
    """Evaluate the training rows, and find out whether new rows may be evaluated too."""
    columns = {name: data[name] for name in columns_of(expression)}
    found = expression.evaluate(columns, weights=weights)
    for note in found.notes:
        warn(f"In {expression.code}, {note}.", DataWarning)
    expression.rowwise = not found.dependent and (found.proved or _holds_in_parts(expression, columns, found.value))
    if expression.rowwise and not found.proved:
        rows = np.unique(np.linspace(0, weights.size - 1, _KEPT_ROWS).astype(int))
        expression.probes = take_rows(columns, rows), _part(found.value, rows)
    return found


def evaluate(expression: Expression, data: Mapping[str, pd.Series], width: int = 1) -> Evaluation:
    """Evaluate new rows, or refuse to."""
    columns = {name: data[name] for name in columns_of(expression)}
    found = expression.evaluate(columns, width=width) if expression.rowwise else None
    if found is None or found.dependent or not (found.proved or _holds_in_parts(expression, columns, found.value)):
        raise RowDependence(
            f"{expression.code} depends on the other rows of the data, so it would mean something else on new "
            "rows. Refit with fixed numbers in it, with center(x) or standardize(x), or with a column computed "
            "beforehand."
        )
    if expression.probes is not None and not _gives(expression, *expression.probes):
        raise RowDependence(
            f"{expression.code} no longer gives the values that it gave in training: something that it uses has "
            "changed. Restore that, or refit."
        )
    return found


def _holds_in_parts(expression: Expression, data: dict[str, pd.Series], value: PerRow) -> bool:
    if value.rows.size < 2:
        return True
    for rows in _parts(data, value):
        expected = _part(value, rows)
        if not _gives(expression, take_rows(data, rows), expected):
            # A function may squeeze a lone row into a scalar; two copies of the row are as telling.
            twice = np.repeat(rows, 2)
            if rows.size > 1 or not _gives(expression, take_rows(data, twice), _part(value, twice)):
                return False
    return True


def _parts(data: dict[str, pd.Series], value: PerRow) -> Iterator[Ints]:
    """Single rows, then halves. Where there are many rows, the single ones include the extreme and the rare."""
    ranks = np.column_stack([_ranks(series) for series in data.values()])
    distinct = np.unique(ranks, axis=0, return_index=True)[1]
    singles = set(distinct[np.linspace(0, distinct.size - 1, _SINGLE_ROWS).astype(int)].tolist())
    singles |= {0, len(ranks) - 1}
    results = pd.DataFrame(PerRow(_plain(value.data), value.rows).with_holes())
    for column in [*ranks.T[:10], *(_ranks(results.iloc[:, j]) for j in range(min(results.shape[1], 5)))]:
        firsts, counts = np.unique(column, return_index=True, return_counts=True)[1:]
        # The missing come first, so the smallest value may be second.
        singles |= {*firsts[:2].tolist(), int(firsts[-1]), int(firsts[counts.argmin()])}
    for row in sorted(singles):
        yield np.array([row])
    yield from np.array_split(np.lexsort(ranks.T), 2)


def _ranks(series: pd.Series) -> Ints:
    try:
        return pd.factorize(series, sort=True)[0]
    except TypeError:
        return pd.factorize(series.astype(str), sort=True)[0]


def _plain(data: Any) -> Any:
    return data.data if isinstance(data, Labelled) else data


def _part(value: PerRow, rows: Ints) -> PerRow:
    known = value.rows[rows]
    return PerRow(take(_plain(value.data), (np.cumsum(value.rows) - 1)[rows[known]]), known)


def _gives(expression: Expression, data: dict[str, pd.Series], expected: PerRow) -> bool:
    try:
        value = expression.evaluate(data, width=expected.width).value
    except ValueError:
        return False
    if not np.array_equal(value.rows, expected.rows):
        return False
    if not value.rows.any():
        return True
    got, wanted = np.asarray(_plain(value.data)), np.asarray(expected.data)
    if got.shape != wanted.shape:
        return False
    if got.dtype.kind in "fiub" and wanted.dtype.kind in "fiub":
        # Vectorised and scalar code may round differently.
        rtol = 1e-5 if np.float32 in (got.dtype, wanted.dtype) else 1e-9
        got, wanted = got.astype(float), wanted.astype(float)
        with np.errstate(all="ignore"):
            largest = np.abs(np.where(np.isfinite(wanted), wanted, 0)).max(initial=0)
            return bool(np.allclose(got, wanted, rtol, 1e-3 * rtol * largest, equal_nan=True))
    got, wanted = got.astype(object), wanted.astype(object)
    empty = pd.isna(wanted)
    return bool(np.array_equal(pd.isna(got), empty) and (got[~empty] == wanted[~empty]).all())
