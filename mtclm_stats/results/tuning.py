"""What tuning returns: a path of fits, and the table of scores behind a choice."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from mtclm_stats.core.penalty import STRENGTHS, strengths
from mtclm_stats.exceptions import require_option
from mtclm_stats.tuning.grids import Grid, sharing

if TYPE_CHECKING:
    from mtclm_stats.results.results import Results


def grid_table(grid: Grid, **columns: Any) -> pd.DataFrame:
    """A row per point: its penalties, then `columns`, then its kind of sharing and its chain."""
    chain = np.empty(len(grid.points), dtype=np.int64)
    for number, members in enumerate(grid.chains):
        chain[members] = number
    values = dict(zip(STRENGTHS, np.array([strengths(point) for point in grid.points]).T))
    return pd.DataFrame({**values, **columns, "sharing": [sharing(point) for point in grid.points], "chain": chain})


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """How a fit was chosen.

    Attributes
    ----------
    table : DataFrame
        A row per grid point, in the grid's order: the penalties, ``score``, ``score_se``, ``df``, the kind of
        ``sharing``, and the ``chain`` of warm starts that it belongs to.
    score : str
        What ``score`` measures. Lower is better, except for "auc".
    best, chosen : int
        The row with the best score, and the row that was refitted; ``rule="1se"`` can part them.
    """

    table: pd.DataFrame
    score: str
    best: int
    chosen: int

    def plot(self, ax: Any = None) -> Any:
        """The score against the penalty, a line per chain, with the chosen point marked."""
        from mtclm_stats.results.plots.tuning import tuning_curve

        return tuning_curve(self.table, self.score, self.chosen, ax)

    def __repr__(self) -> str:
        return f"<Tuning: {self.score} over {len(self.table)} points, row {self.chosen} chosen>"


class Path(Sequence["Results"]):
    """The fits over a grid: ``path[i]`` is the results at its i-th point."""

    def __init__(self, grid: Grid, results: Callable[[int], Results]) -> None:
        self._grid, self._build = grid, results
        self._built: dict[int, Results] = {}

    def __len__(self) -> int:
        return len(self._grid.points)

    def __iter__(self) -> Iterator[Results]:
        return map(self._at, range(len(self)))

    @overload
    def __getitem__(self, i: int) -> Results: ...
    @overload
    def __getitem__(self, i: slice) -> list[Results]: ...
    def __getitem__(self, i: int | slice) -> Results | list[Results]:
        positions = range(len(self))
        return [self._at(k) for k in positions[i]] if isinstance(i, slice) else self._at(positions[i])

    def _at(self, i: int) -> Results:
        if i not in self._built:
            self._built[i] = self._build(i)
        return self._built[i]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per point: the penalties, ``df``, ``llf``, ``objective``, ``aic``, ``bic``, ``kkt``, ``converged``."""
        fits = list(self)
        names = ("llf", "objective", "aic", "bic", "kkt", "converged")
        columns = {name: [getattr(fit, name) for fit in fits] for name in names}
        return grid_table(self._grid, df=[fit.df_model for fit in fits], **columns)

    def plot(self, ax: Any = None, *, task: str | None = None, chain: int = 0) -> Any:
        """Standardised coefficients against the penalty, along one chain of the grid, for one task or all."""
        from mtclm_stats.results.plots.tuning import coefficient_path

        require_option("chain", chain, range(len(self._grid.chains)))
        members, description = self._grid.chains[chain], self[0]._description
        tasks = list(description.predictor_names)
        require_option("task", task, [None, *tasks])
        shown = [t for t, name in enumerate(tasks) if task in (None, name)]
        coef = np.array([self[i]._slopes[:, shown] * description.scale[:, None] for i in members])
        return coefficient_path(self.table.iloc[members], coef, description.design.names, [tasks[t] for t in shown], ax)

    def __repr__(self) -> str:
        return f"<Path of {len(self)} fits; see .table and .plot()>"
