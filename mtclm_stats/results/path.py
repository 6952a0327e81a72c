"""The fits over a grid of penalties."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from mtclm_stats._docstrings import documented
from mtclm_stats.exceptions import require_option
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.narrowing import columns_to_keep, description_on
from mtclm_stats.results.results import Results
from mtclm_stats.results.tuning import grid_table
from mtclm_stats.tuning.grids import Grid


@documented
class Path(Sequence[Results]):
    """The fits over a grid: ``path[i]`` is the results at its i-th point."""

    def __init__(self, description: Description, grid: Grid, results: Callable[[int], Results], keeps: bool) -> None:
        self._description, self._grid, self._build = description, grid, results
        self._keeps = keeps  # A large design's results would take its columns times the points.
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
            if not self._keeps:
                self._built.clear()
            self._built[i] = self._build(i)
        return self._built[i]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per point: the penalties, ``df``, ``llf``, ``objective``, ``aic``, ``bic``, ``kkt``, ``converged``."""
        names = ["llf", "objective", "aic", "bic", "kkt", "converged"]
        if self._description.setup.weight_type == "sampling":  # A weighted likelihood gives no criteria.
            names = [name for name in names if name not in ("aic", "bic")]
        df, *columns = zip(*([getattr(fit, name) for name in ("df_model", *names)] for fit in self))
        return grid_table(self._description, self._grid, df=df, **dict(zip(names, columns)))

    def plot(
        self, ax: Any = None, *, task: str | None = None, chain: int = 0, labels: Mapping[str, Any] | None = None
    ) -> Any:
        """Draw standardised coefficients against the penalty.

        The first columns to enter each task are named, and then the largest.

        Parameters
        ----------
        %(ax)s
        task : str, optional
            A column of `coef`; by default all.
        chain : int
            Which of the grid's sequences from strong to weak, as in `table`.
        %(labels)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.path_plots import plot_path

        require_option("chain", chain, range(len(self._grid.chains)))
        members = self._grid.chains[chain]
        sparse = [csr_array(self[i]._fitted.slopes.T) for i in members]
        columns = columns_to_keep(self._description, np.concatenate([at.indices for at in sparse]))
        slopes = np.array([at[:, columns].toarray().T for at in sparse])
        description = description_on(self._description, columns)
        return plot_path(description, self.table.iloc[members], slopes, ax, task=task, labels=labels)

    def __repr__(self) -> str:
        return f"<Path of {len(self)} fits; see .table and .plot()>"
