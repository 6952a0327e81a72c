"""The design and the outcome as JSON values, and back. Reading runs no code from the file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.design.expression import Expression
from mtclm_stats.design.factors import Factor
from mtclm_stats.design.matrix import Design
from mtclm_stats.design.outcome import Outcome
from mtclm_stats.design.terms import Part, Term
from mtclm_stats.design.variables import Variable
from mtclm_stats.design.vocabulary import KNOWN, known_name
from mtclm_stats.exceptions import StorageError, listing
from mtclm_stats.limits import MAX_CELLS, MAX_FACTOR_LEVELS


def to_json(value: Any) -> Any:
    """Plain data as strict JSON; what JSON lacks becomes an object with one key. Raises TypeError otherwise."""
    if isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "f" and np.isfinite(value).all():
            return {"$array": value.astype(float).tolist()}
        return {"$array": to_json(value.tolist())}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        if any(key.startswith("$") for key in value):
            return {"$items": to_json(list(value.items()))}
        return {key: to_json(item) for key, item in value.items()}
    raise TypeError(f"{type(value).__name__} is not plain data")


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [from_json(item) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    for key, decode in (("$float", float), ("$array", np.array), ("$items", dict)):
        if key in value:
            return decode(from_json(value[key]))
    return {key: from_json(item) for key, item in value.items()}


def _is_plain(value: Any) -> bool:
    try:
        to_json(value)
    except TypeError:
        return False
    return True


def _write_source(source: str | Expression, external: set[str]) -> dict[str, Any]:
    if isinstance(source, str):
        return {"column": source}
    if (part := source.forbidden()) is not None:
        raise StorageError(
            f"The model cannot be saved, because a saved formula may not use {part}. Compute that column "
            "beforehand, or wrap it in a function of your own and pass that to load(namespace=...)."
        )
    if not _is_plain(source.states):
        raise StorageError(f"The model cannot be saved: what {source.code} has learnt is not plain data.")
    names: dict[str, Any] = {}
    for name, value in source.scope.items():
        if _is_plain(value):
            names[name] = {"value": value}
        elif known := known_name(value):
            names[name] = {"library": known}
        else:
            names[name] = {"namespace": True}
            external.add(name)
    return {"code": source.code, "columns": source.columns, "names": names, "states": source.states}


def _read_source(saved: dict[str, Any], namespace: Mapping[str, Any]) -> str | Expression:
    if "column" in saved:
        return str(saved["column"])
    scope = {}
    absent = [name for name, entry in saved["names"].items() if "namespace" in entry and name not in namespace]
    if absent:
        raise StorageError(
            f"The formula uses {listing(absent)}, which the file cannot hold. Supply it with "
            f"load(path, namespace={{{absent[0]!r}: {absent[0]}}})."
        )
    for name, entry in saved["names"].items():
        if "library" in entry and (entry["library"] not in KNOWN or entry["library"] == "patsy.Q"):
            raise StorageError(f"The file's formula uses {entry['library']}, which is not allowed.")
        scope[name] = (
            entry["value"] if "value" in entry else KNOWN[entry["library"]] if "library" in entry else namespace[name]
        )
    expression = Expression(saved["code"], dict(saved["columns"]), scope, list(saved["states"]))
    if (part := expression.forbidden() or expression.unbound()) is not None:
        raise StorageError(
            f"The file's formula uses {part}, which is not allowed. A loaded formula may use only columns, "
            "literals, operators, patsy's functions, NumPy's elementwise functions and names in namespace=."
        )
    return expression


def _write_contrast(matrix: Floats | None) -> dict[str, Any] | None:
    if matrix is None:
        return None
    rows, columns = np.nonzero(matrix)
    values = matrix[rows, columns].tolist()
    return {"shape": matrix.shape, "rows": rows.tolist(), "columns": columns.tolist(), "values": values}


def _read_contrast(saved: dict[str, Any] | None, factor: Factor) -> Floats | None:
    if saved is None and factor.levels is None:
        return None
    if saved is None or saved["shape"][0] != len(factor.levels or ()) or max(saved["shape"]) > MAX_FACTOR_LEVELS:
        raise ValueError(f"the contrasts of {factor.name} do not fit its levels")
    matrix = np.zeros(saved["shape"])
    matrix[saved["rows"], saved["columns"]] = saved["values"]
    return matrix


def write_design(design: Design, outcome: Outcome) -> tuple[dict[str, Any], set[str]]:
    """Plain data for `to_json`, and the names that loading will need from the caller."""
    external: set[str] = set()
    terms = [
        {"name": term.name, "column": term.column}
        if term.column is not None
        else {
            "name": term.name,
            "names": term.names,
            "parts": [[{"factor": i, "contrast": _write_contrast(m)} for i, m in part] for part in term.parts],
            "kept": term.kept,
        }
        for term in design.terms
    ]
    factors = [vars(factor) | {"source": _write_source(factor.source, external)} for factor in design.factors]
    return {
        "outcome": {
            "name": outcome.name,
            "source": _write_source(outcome.source, external),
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
            "variables": [{"name": name, **variable._asdict()} for name, variable in design.variables.items()],
            "factors": factors,
            "terms": terms,
            "sides": [
                {
                    "unused": np.flatnonzero(~design.uses[:, k]).tolist(),
                    "factors": np.flatnonzero(design.factor_uses[:, k]).tolist(),
                    "offsets": offsets,
                }
                for k, offsets in enumerate(design.offset_factors)
            ],
            "formulas": design.formulas,
        },
    }, external


def _read_term(saved: dict[str, Any], factors: list[Factor]) -> Term:
    if "column" in saved:
        return Term(saved["name"], (saved["name"],), saved["column"])
    parts: list[Part] = [
        tuple((entry["factor"], _read_contrast(entry["contrast"], factors[entry["factor"]])) for entry in part)
        for part in saved["parts"]
    ]
    widths = [np.prod([factors[i].width if m is None else m.shape[1] for i, m in part]) for part in parts]
    kept = None if saved.get("kept") is None else tuple(saved["kept"])
    if (sum(widths) if kept is None else len(kept)) != len(saved["names"]):
        raise ValueError(f"the columns of {saved['name']} do not fit its factors")
    return Term(saved["name"], tuple(saved["names"]), None, tuple(parts), kept)


def read_design(document: dict[str, Any], namespace: Mapping[str, Any], version: int = 1) -> tuple[Design, Outcome]:
    """Format 1 knows no sides, so its design has one; `Design.for_sides` repeats that for each task."""
    saved, response = document["design"], document["outcome"]
    contrasts = [e["contrast"] for term in saved["terms"] for part in term.get("parts", ()) for e in part]
    if sum(c["shape"][0] * c["shape"][1] for c in contrasts if c) > MAX_CELLS:
        raise ValueError("its contrasts exceed the size limit")
    factors = [
        Factor(
            entry["name"],
            _read_source(entry["source"], namespace),
            None if entry["levels"] is None else tuple(entry["levels"]),
            entry["width"],
            entry["rowwise"],
        )
        for entry in saved["factors"]
    ]
    variables = {v["name"]: Variable(v["kind"], tuple(v["categories"]), v["ordered"]) for v in saved["variables"]}
    if not {column for factor in factors for column in factor.columns} <= set(variables):
        raise ValueError("a factor reads a column that is not listed")
    terms = [_read_term(term, factors) for term in saved["terms"]]
    outcome = Outcome(
        response["name"],
        _read_source(response["source"], namespace),
        tuple(response["labels"]),
        tuple(response["healthy"]),
        tuple(response["counts"]),
        tuple(response.get("unstaged", ())),
        response.get("n_unstaged", 0.0),
    )
    sides = saved.get("sides", [{"unused": [], "factors": list(range(len(factors))), "offsets": []}])
    uses = np.ones((sum(len(term.names) for term in terms), len(sides)), dtype=bool)
    factor_uses = np.zeros((len(factors), len(sides)), dtype=bool)
    for k, side in enumerate(sides):
        uses[side["unused"], k], factor_uses[side["factors"], k] = False, True
    design = Design(
        formula=saved["formula"],
        terms=terms,
        factors=factors,
        variables=variables,
        uses=uses,
        factor_uses=factor_uses,
        offset_factors=tuple(tuple(side["offsets"]) for side in sides),
        formulas=saved.get("formulas", {}),
        inputs=saved["inputs"],
        named=saved["named"],
    )
    return design, outcome
