"""The design and the outcome in a file. Every shape and size is checked before memory is taken for it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.memory import require_memory
from mtclm_stats.data.containers import numbered_names
from mtclm_stats.design.design import Design
from mtclm_stats.design.outcome import Outcome
from mtclm_stats.exceptions import StorageError
from mtclm_stats.formula.expression import Expression
from mtclm_stats.formula.factors import Factor
from mtclm_stats.formula.terms import MAX_CONTRAST_CELLS, PlainTerms, Term
from mtclm_stats.limits import MAX_COLUMNS, MAX_FACTOR_LEVELS, MAX_OUTCOME_LEVELS
from mtclm_stats.storage.codec import labels, numbers, positions, require
from mtclm_stats.storage.saved_expressions import read_source, read_variables, write_source, write_variables

_MANY_MARKERS = 2_000
_BYTES_PER_MARKER = 300  # In a loaded fit.
_MOST_FACTORS_IN_A_TERM = 64
_SPARE_COLUMNS = 1_000  # Of expressions that no term uses: offsets, constant factors and their partners.


def _write_terms(design: Design) -> dict[str, Any]:
    """Many markers take only their names, or their number if those are x1, x2 and so on."""
    markers = design.markers
    if len(markers) < _MANY_MARKERS:
        return {"inputs": design.inputs, "terms": [_write_term(term) for term in design.terms]}
    is_numbered = markers[0] == "x1" and markers == numbered_names(len(markers)).tolist()
    ends_inputs = design.inputs[-len(markers) :] == markers
    return {
        "inputs": design.inputs[: -len(markers)] if ends_inputs else design.inputs,
        "terms": [_write_term(term) for term in design.terms[: -len(markers)]],
        "markers": len(markers) if is_numbered else markers,
    }


def _read_markers(saved: int | list[str]) -> list[str]:
    if isinstance(saved, list):
        return saved
    require(0 <= saved <= MAX_COLUMNS, f"it has more than the limit of {MAX_COLUMNS:,} columns")
    require_memory(_BYTES_PER_MARKER * saved, f"The file's {saved:,} columns take", "Open it on a larger machine.")
    return numbered_names(saved).tolist()


def write_design(design: Design, outcome: Outcome) -> tuple[dict[str, Any], set[str]]:
    """Its entries of the document, and the names that loading will need from the caller."""
    terms = design.split_terms.leading
    contrasts = [matrix for term in terms for part in term.parts for _, matrix in part if matrix is not None]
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
            "named": design.named,
            "variables": write_variables(design.variables),
            "factors": factors,
            **_write_terms(design),
            "sides": sides,
            "formulas": design.formulas,
            "fills": design.fills,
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


def read_design(document: dict[str, Any], namespace: Mapping[str, Any], version: int) -> tuple[Design, Outcome]:
    """Raises StorageError for a formula that may not run, and ValueError for damage.

    Format 1 knows no sides, so its design has one; `Design.for_tasks` repeats that for each task.
    """
    try:
        outcome = _read_outcome(document["outcome"], namespace, version)
        return _read_design(document["design"], namespace, version), outcome
    except (LookupError, TypeError, AttributeError, OverflowError, RecursionError, OSError) as error:
        raise ValueError(f"its design is not complete and well formed: {error!r}"[:300]) from None


def _read_outcome(saved: dict[str, Any], namespace: Mapping[str, Any], version: int) -> Outcome:
    levels, healthy, unstaged = (
        labels(saved.get(key, []), "the outcome's labels", MAX_OUTCOME_LEVELS)
        for key in ("labels", "healthy", "unstaged")
    )
    counts, n_unstaged = numbers(saved["counts"], "a count", 1), numbers(saved.get("n_unstaged", 0.0), "a count", 0)
    require(len(levels) == counts.size and (counts >= 0).all() and n_unstaged >= 0, "the counts do not fit the labels")
    require(np.count_nonzero(counts) >= 2 and healthy[:1] == levels[:1], "the outcome's levels are not valid")
    labels([*healthy, *levels[1:], *unstaged], "the outcome's labels", 3 * MAX_OUTCOME_LEVELS)
    require(unstaged or not n_unstaged, "the unstaged rows have no label")
    source = read_source(saved["source"], namespace, version)
    if isinstance(source, Expression):
        source.converted = False  # Format 1, too, evaluated the outcome on the user's own columns.
    return Outcome(
        name=saved["name"],
        source=source,
        labels=levels,
        healthy=healthy,
        counts=tuple(counts.tolist()),
        unstaged=unstaged,
        n_unstaged=float(n_unstaged),
    )


def _read_design(saved: dict[str, Any], namespace: Mapping[str, Any], version: int) -> Design:
    variables = read_variables(saved["variables"], version)
    factors = [_read_factor(entry, namespace, version) for entry in saved["factors"]]
    require({name for factor in factors for name in factor.columns} == set(variables), "its variables do not fit")
    entries = saved["terms"]
    everything = [{"unused": [], "factors": list(range(len(factors))), "offsets": []}]
    sides = saved.get("sides", everything)
    require(0 < len(sides) < MAX_OUTCOME_LEVELS, "it has too few or too many sides")
    markers = _read_markers(saved.get("markers", []))
    n_columns = _check_sizes(entries, factors, len(sides)) + len(markers)
    terms = PlainTerms.of([_read_term(entry) for entry in entries])
    inputs = saved["inputs"]
    if saved["formula"] is None and markers and markers[-1] not in inputs:
        inputs = inputs + markers
    uses = np.ones((n_columns, len(sides)), dtype=bool)
    factor_uses = np.zeros((len(factors), len(sides)), dtype=bool)
    for k, side in enumerate(sides):
        uses[positions(side["unused"], n_columns, "a side's column"), k] = False
        factor_uses[positions(side["factors"], len(factors), "a side's factor"), k] = True
        for i in positions(side["offsets"], len(factors), "an offset"):
            require(factor_uses[i, k] and factors[i].levels is None and factors[i].width == 1, "an offset is not valid")
        require(len(set(side["offsets"])) == len(side["offsets"]), "an offset is listed twice")
    formulas = saved.get("formulas", {})
    design = Design(
        formula=saved["formula"],
        terms=PlainTerms(terms.columns + markers, terms.leading),
        factors=factors,
        variables=variables,
        uses=uses,
        factor_uses=factor_uses,
        offset_factors=tuple(tuple(side["offsets"]) for side in sides),
        formulas=formulas,
        fills=saved.get("fills", {}),
        inputs=inputs,
        named=saved["named"],
        n_markers=len(markers) or None,
    )
    _check_agreement(design)
    return design


def _check_agreement(design: Design) -> None:
    for what, names in (("column", design.names), ("input", design.inputs), ("plain term", design.plain)):
        require(len(set(names)) == len(names), f"a {what} is listed twice")
    for name, value in design.fills.items():
        is_number = name not in design.variables or design.variables[name].numeric
        require(
            not is_number or (not isinstance(value, str) and math.isfinite(value)), f"the fill of {name} is not valid"
        )
    if design.formula is None:
        require({*design.plain, *design.variables} <= set(design.inputs), "a term reads a column that is no input")
    start = 0
    for term in design.split_terms.leading:
        if term.parts:
            sides = design.uses[start : start + len(term.names)].any(axis=0)
            # A column that two terms would share belongs to the first, so only the factors common to all parts count.
            common = set.intersection(*({i for i, _ in part} for part in term.parts))
            require(design.factor_uses[sorted(common)][:, sides].all(), f"a side lacks a factor of {term.name}")
        start += len(term.names)


def _read_factor(saved: dict[str, Any], namespace: Mapping[str, Any], version: int) -> Factor:
    name = saved["name"]
    source = read_source(saved["source"], namespace, version)
    if isinstance(source, Expression) and not saved.get("rowwise", True):
        source = replace(source, rowwise=False)
    levels = None if saved["levels"] is None else labels(saved["levels"], f"the levels of {name}", MAX_FACTOR_LEVELS)
    width = saved["width"]
    require(levels != () and 0 <= width <= (MAX_COLUMNS if levels is None else 1), f"the size of {name} is not valid")
    return Factor(name, source, levels, width)


def _check_sizes(terms: list[dict[str, Any]], factors: list[Factor], n_tasks: int) -> int:
    """The number of columns. What computing them takes must be in proportion to that."""
    n_columns = computed = contrast_cells = 0
    used: set[int] = set()
    for term in terms:
        if "column" in term:
            n_columns += 1
            continue
        width = 0
        for part in term["parts"]:
            part_factors = positions([entry["factor"] for entry in part], len(factors), "a factor")
            require(
                0 < len(set(part_factors)) == len(part_factors) <= _MOST_FACTORS_IN_A_TERM,
                "a term's factors are not valid",
            )
            shapes = [_shape(entry["contrast"], factors[entry["factor"]]) for entry in part]
            contrast_cells += sum(rows * columns for rows, columns in shapes)
            part_width = math.prod(columns for _, columns in shapes)
            used.update(part_factors if part_width else ())
            width += part_width
        kept = None if term.get("kept") is None else positions(term["kept"], width, "a term's column")
        n_names = len(term["names"])
        require(0 < n_names == (width if kept is None else len(kept)), "a term's columns do not fit its factors")
        n_columns, computed = n_columns + n_names, computed + width
    bare = [factor for factor in factors if isinstance(factor.source, str)]
    require(len({f.source for f in bare}) == len(bare) and all(f.width == 1 for f in bare), "a factor is not valid")
    spare = sum(max(f.width, 1) for i, f in enumerate(factors) if i not in used and not isinstance(f.source, str))
    require(n_columns <= MAX_COLUMNS, f"it has more than the limit of {MAX_COLUMNS:,} columns")
    require(contrast_cells <= MAX_CONTRAST_CELLS, "its contrasts exceed the size limit")
    require(computed <= 2 * n_tasks * n_columns and spare <= _SPARE_COLUMNS, "its factors do not fit its columns")
    return n_columns


def _shape(contrast: Any, factor: Factor) -> tuple[int, int]:
    """The shape of a factor's contrast; a numeric factor has none, and counts as having no rows."""
    if factor.levels is None:
        require(contrast is None, f"{factor.name} has contrasts but no levels")
        return 0, factor.width
    rows, columns = positions(contrast["shape"], MAX_FACTOR_LEVELS + 1, "a contrast's shape")
    require(rows == len(factor.levels), f"the contrasts of {factor.name} do not fit its levels")
    return rows, columns


def _read_term(saved: dict[str, Any]) -> Term:
    name = saved["name"]
    if "column" in saved:
        return Term(name, (name,), saved["column"])
    parts = tuple(tuple((e["factor"], _read_contrast(e["contrast"])) for e in part) for part in saved["parts"])
    return Term(name, tuple(saved["names"]), None, parts, None if saved.get("kept") is None else tuple(saved["kept"]))


def _read_contrast(saved: dict[str, Any] | None) -> Floats | None:
    if saved is None:
        return None
    n_rows, n_columns = saved["shape"]
    rows, columns = positions(saved["rows"], n_rows, "a contrast"), positions(saved["columns"], n_columns, "a contrast")
    values = numbers(saved["values"], "a contrast", 1)
    require(len(rows) == len(columns) == values.size, "a contrast is not valid")
    matrix = np.zeros((n_rows, n_columns))
    matrix[rows, columns] = values
    return matrix
