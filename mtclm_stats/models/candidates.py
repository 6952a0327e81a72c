"""The markers of a model: the user's columns that its penalised terms are made from."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Ints
from mtclm_stats.exceptions import DataError
from mtclm_stats.models.prepared import Prepared
from mtclm_stats.selection.score_statistics import Candidates


def require_markers(prepared: Prepared) -> None:
    if not prepared.problem.sample.factors.any():
        raise DataError("The model has no markers, as no term is penalised. Leave some out of unpenalized.")


def candidates_of(prepared: Prepared, columns: Ints | None = None) -> Candidates:
    """Of all penalised columns, or of those among `columns`."""
    design, is_free = prepared.description.design, prepared.problem.sample.factors == 0
    columns = np.flatnonzero(~is_free) if columns is None else columns[~is_free[columns]]
    always_measured = design.variables_in(is_free) | design.offset_variables
    n_leading, plain = len(design.split_terms.leading), design.split_terms.columns
    numbers: dict[tuple[str, ...], int] = {}
    of_column = np.empty(columns.size, dtype=np.int64)
    for k, t in enumerate(design.term_of[columns].tolist()):
        read = {plain[t - n_leading]} if t >= n_leading else design.term_variables(design.terms[t])
        of_column[k] = numbers.setdefault(tuple(sorted(read - always_measured or read)), len(numbers))
    order = np.argsort(of_column, kind="stable")
    return Candidates(columns[order], of_column[order], list(numbers), frozenset(always_measured))
