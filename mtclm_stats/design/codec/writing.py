"""The design and the outcome as plain data."""

from __future__ import annotations

from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.design.codec.sources import write_source, write_variables
from mtclm_stats.design.matrix import Design
from mtclm_stats.design.outcome import Outcome
from mtclm_stats.design.terms import MAX_CONTRAST_CELLS, Term
from mtclm_stats.exceptions import StorageError


def write_design(design: Design, outcome: Outcome) -> tuple[dict[str, Any], set[str]]:
    """Plain data for `to_json`, and the names that loading will need from the caller."""
    contrasts = [matrix for term in design.terms for part in term.parts for _, matrix in part if matrix is not None]
    if sum(matrix.size for matrix in contrasts) > MAX_CONTRAST_CELLS:
        raise StorageError(
            f"The model cannot be saved: its contrast matrices have more than {MAX_CONTRAST_CELLS:,} cells. Merge "
            "rare factor levels."
        )
    external: set[str] = set()
    factors = [
        {"name": f.name, "source": write_source(f.source, external), "levels": f.levels, "width": f.width}
        for f in design.factors
    ]
    sides = [
        {
            "unused": np.flatnonzero(~design.uses[:, k]).tolist(),
            "factors": np.flatnonzero(design.factor_uses[:, k]).tolist(),
            "offsets": offsets,
        }
        for k, offsets in enumerate(design.offset_factors)
    ]
    return {
        "outcome": {
            "name": outcome.name,
            "source": write_source(outcome.source, external),
            "labels": outcome.labels,
            "healthy": outcome.healthy,
            "counts": outcome.counts,
            "unstaged": outcome.unstaged,
            "n_unstaged": outcome.n_unstaged,
        },
        "design": {
            "formula": design.formula,
            "inputs": design.inputs,
            "named": design.named,
            "variables": write_variables(design.variables),
            "factors": factors,
            "terms": [_write_term(term) for term in design.terms],
            "sides": sides,
            "formulas": design.formulas,
        },
    }, external


def _write_term(term: Term) -> dict[str, Any]:
    if term.column is not None:
        return {"name": term.names[0], "column": term.column}
    parts = [[{"factor": i, "contrast": _write_contrast(matrix)} for i, matrix in part] for part in term.parts]
    return {"name": term.name, "names": term.names, "parts": parts, "kept": term.kept}


def _write_contrast(matrix: Floats | None) -> dict[str, Any] | None:
    if matrix is None:
        return None
    rows, columns = np.nonzero(matrix)
    values = matrix[rows, columns].tolist()
    return {"shape": matrix.shape, "rows": rows.tolist(), "columns": columns.tolist(), "values": values}
