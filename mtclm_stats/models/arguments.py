"""Reading the arguments of a fit: penalties, grids, later stages and parameter vectors."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from mtclm_stats._typing import Floats
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem
from mtclm_stats.core.tasks import Structure
from mtclm_stats.exceptions import listing, require_number, require_option
from mtclm_stats.fitted.description import Description
from mtclm_stats.limits import MAX_GRID_POINTS
from mtclm_stats.results.base_results import BaseResults
from mtclm_stats.results.penalties import STRONGEST, Penalty, TreePenalty
from mtclm_stats.results.results import Results
from mtclm_stats.solvers.stages import CONCAVITY, Stages, reciprocal

STAGE_OPTIONS = ("l1_weights", "adaptive", "concave", "concavity", "relax")


def _strength(name: str, value: Any) -> float:
    if type(value) is float and 0.0 <= value < STRONGEST:
        return value
    return require_number(name, value, 0.0, STRONGEST, closed=True)


@dataclass(frozen=True)
class PenaltyReader:
    """Knows one model's penalties."""

    tasks: tuple[str, ...]  # Empty where the only task has no name.
    sharing: tuple[str, ...]  # Which of "fused" and "group" it takes.

    @classmethod
    def of(cls, structure: Structure) -> PenaltyReader:
        first = structure.tasks[0]
        if first.name:
            return cls(tuple(task.name for task in structure.tasks), ("fused", "group"))
        if not first.family.is_ordered:
            return cls((), ("group",))
        return cls((), ("fused",) if first.slopes == "nonparallel" else ())

    @cached_property
    def names(self) -> tuple[str, ...]:
        return ("l1", *(f"l1_{task}" for task in self.tasks), *self.sharing, "ridge")

    def read(self, given: Mapping[str, Any]) -> Strengths:
        """`l1` sets the strength of every task that has none of its own."""
        if len(given) == 1 and type(given.get("l1")) is float:  # The usual point of a long grid.
            return Strengths((_strength("l1", given["l1"]),) * max(len(self.tasks), 1))
        if unknown := given.keys() - self.names:
            raise ValueError(f"Unknown penalty {listing(unknown)}; the penalties are {listing(self.names, 30)}.")
        values = {name: value for name, value in given.items() if value is not None}
        l1 = values.pop("l1", 0.0)
        if self.tasks and isinstance(l1, Mapping):
            for task in l1:
                require_option("l1's task", task, self.tasks)
                if f"l1_{task}" in values:
                    raise ValueError(f"Both l1 and l1_{task} set the {task} task's penalty; give it once.")
            values |= {f"l1_{task}": value for task, value in l1.items()}
            l1 = 0.0
        common = _strength("l1", l1)
        checked = {name: _strength(name, value) for name, value in values.items()}
        by_task = tuple(checked.pop(f"l1_{task}", common) for task in self.tasks)
        return Strengths(by_task or (common,), **checked)

    def keywords(self, strengths: Strengths) -> dict[str, Any]:
        """The inverse of `read`."""
        words = {"l1": dict(zip(self.tasks, strengths.l1)) or strengths.l1[0], "ridge": strengths.ridge}
        for name in self.sharing:
            words[name] = getattr(strengths, name)
        return words

    def of_call(self, given: dict[str, Any], penalty: Any, nobs: float) -> dict[str, Any]:
        """The keywords of a call to `fit`, which may have a whole `penalty` instead, or statsmodels' `alpha`."""
        if "alpha" in given:
            raise ValueError(
                f"There is no alpha. For that of statsmodels' Logit, give l1=alpha / {nobs:g}; for that of its GLM, "
                "l1=alpha * L1_wt and ridge=alpha * (1 - L1_wt). Those act on raw columns, as a model with "
                "standardize=False does."
            )
        if penalty is None:
            return given
        if given or not isinstance(penalty, Penalty | TreePenalty):
            raise ValueError(
                "penalty= takes a fit's .penalty, in place of l1, fused, group and ridge. Give either that, or "
                "strengths such as l1=0.01."
            )
        return self.keywords(self._point(penalty))

    def _point(self, entry: Mapping[str, Any] | Penalty | TreePenalty) -> Strengths:
        if isinstance(entry, Mapping):
            return self.read(entry)
        given = {name: value for name, value in vars(entry).items() if value}
        if isinstance(entry, Penalty) and entry.l1_screening == entry.l1_severity:
            given = {name: value for name, value in given.items() if not name.startswith("l1")}
            given["l1"] = entry.l1_screening
        if given.keys() - self.names:
            raise ValueError(f"{entry} is not a penalty of this model; its penalties are {listing(self.names, 30)}.")
        return self.read(given)

    def read_grid(self, grid: Any) -> str | list[Strengths]:
        """The name of an automatic grid, or its points."""
        if isinstance(grid, str):
            require_option("grid", grid, ("l1", *self.sharing, "auto"))
            return grid
        points = [self._point(entry) for entry in _entries(grid)]
        if not points:
            raise ValueError("The grid is empty; give at least one penalty, or grid='auto'.")
        return points


def _require_few(n_points: int) -> None:
    if n_points > MAX_GRID_POINTS:
        raise ValueError(
            f"The grid has {n_points:,} points or more; the limit is {MAX_GRID_POINTS:,}. Use fewer values."
        )


def _listed(values: Iterable[Any]) -> list[Any]:
    listed = list(itertools.islice(values, MAX_GRID_POINTS + 1))
    _require_few(len(listed))
    return listed


def _axis(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray):
        _require_few(values.size)
        values = values.tolist()
    return _listed(values) if pd.api.types.is_list_like(values) and not isinstance(values, Mapping) else [values]


def _entries(grid: Any) -> list[Any]:
    if isinstance(grid, pd.DataFrame):
        _require_few(len(grid))
        return grid.to_dict("records")
    if isinstance(grid, Mapping):
        axes = [_axis(values) for values in grid.values()]
        _require_few(math.prod(map(len, axes)))
        return [dict(zip(grid, values)) for values in itertools.product(*axes)] if axes else []
    entries = _listed(grid) if isinstance(grid, Iterable) else [None]
    if not all(isinstance(entry, Mapping | Penalty | TreePenalty) for entry in entries):
        raise ValueError(
            "grid must be 'auto', 'l1', 'fused' or 'group', a dict of lists such as {'l1': [0.1, 0.01]}, or a "
            "list of dicts."
        )
    return entries


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use besides columns; a depth counts from the caller of `from_formula`."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int | patsy.EvalEnvironment):
        raise ValueError(f"eval_env={eval_env!r} is not allowed; give a stack depth, a dict or an EvalEnvironment.")
    captured = patsy.EvalEnvironment.capture(eval_env, reference=3)  # Past `refusing_unknown_keywords` too.
    return captured.namespace


def _per_coefficient(values: Any, description: Description, option: str) -> Floats:
    names, slots = description.design.names, description.slot_names
    if isinstance(values, pd.DataFrame):
        absent = [name for name in names if name not in values.index] + [s for s in slots if s not in values.columns]
        if absent:
            raise ValueError(f"{option} must be laid out like res.coef, but lacks {listing(absent)}.")
        values = values.loc[names, slots]
    array = np.array(values, dtype=float)
    if array.shape != (len(names), len(slots)) or np.isnan(array).any():
        raise ValueError(f"{option} must have a number for each of {len(names)} columns by {listing(slots)}.")
    return array


def _adaptive_factors(first: Any, description: Description, problem: Problem) -> Floats:
    """The L1 weights that a first fit, or its coefficients, imply."""
    if isinstance(first, Results):
        of_first = first._fitted.description
        first = pd.DataFrame(first._fitted.estimates.coef, of_first.design.index, of_first.slot_names)
    elif isinstance(first, BaseResults):
        raise ValueError("adaptive takes the results of a single fit. For a posterior or pooled results, give .coef.")
    size = _per_coefficient(first, description, "adaptive") * (problem.scaled.scale * problem.penalty_unit())[:, None]
    return np.where(problem.sample.factors[:, None] > 0, reciprocal(size), 1.0)


def read_stages(given: Mapping[str, Any], description: Description, problem: Problem) -> Stages:
    weights, adaptive, concave, concavity, relax = (given.get(name) for name in STAGE_OPTIONS)
    if weights is not None:
        weights = _per_coefficient(weights, description, "l1_weights")
        if (weights < 0).any():
            raise ValueError("l1_weights must not be negative; use 0 for no penalty and inf to exclude.")
    if adaptive is not None and not isinstance(adaptive, bool):
        factors = _adaptive_factors(adaptive, description, problem)
        if weights is not None:
            factors = np.multiply(weights, factors, out=np.zeros_like(factors), where=weights > 0)
        weights = factors
        adaptive = False
    require_option("concave", concave, (None, *CONCAVITY))
    if concave is None and concavity is not None:
        raise ValueError("concavity goes with concave='mcp' or 'scad'.")
    if concave is not None:
        least = 2.0 if concave == "scad" else 1.0
        concavity = require_number("concavity", CONCAVITY[concave] if concavity is None else concavity, least)
    if relax == 1 and relax is not True:  # The fit itself.
        relax = None
    if relax is not None:
        relax = require_number("relax", relax, 0.0, 1.0, closed=True)
    return Stages(l1_weights=weights, adaptive=bool(adaptive), concave=concave, concavity=concavity or 0.0, relax=relax)


def read_params(params: Any, description: Description, option: str) -> tuple[Floats, Floats]:
    """A vector in the order of `params`, as coefficients and thresholds. A Series is matched by name."""
    names = description.param_names
    if isinstance(params, pd.Series) and not isinstance(params.index, pd.RangeIndex):
        if absent := [name for name in names if name not in params.index]:
            raise ValueError(f"{option} lacks {listing(absent)}.")
        params = params if params.index.equals(names) else params[names]
    if not pd.api.types.is_list_like(params):
        raise ValueError(
            f"{option} must be numbers, such as res.params or a solved expression's .value; got {params!r}."
        )
    values = np.asarray(params, dtype=float)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ValueError(f"{option} must be {len(names)} finite numbers, in the order {listing(names, 4)}.")
    return description.from_user_order(values)
