"""Reading the penalties and grids that users give."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.tasks import Structure
from mtclm_stats.exceptions import listing, require_number, require_option
from mtclm_stats.fitted.penalty import STRONGEST, Penalty, TreePenalty
from mtclm_stats.limits import MAX_GRID_POINTS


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
