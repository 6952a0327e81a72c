"""The table of scores behind a tuned fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.exceptions import require_option
from mtclm_stats.fitted.description import Description
from mtclm_stats.tuning.grid_search import Choice
from mtclm_stats.tuning.grids import Grid


def _sharing(penalty: Strengths) -> str:
    return "+".join(name for name in ("fused", "group") if getattr(penalty, name)) or "none"


def grid_table(description: Description, grid: Grid, **columns: Any) -> pd.DataFrame:
    """A row per point: its penalties, then `columns`, then its kind of sharing and its chain."""
    chain = np.empty(len(grid.points), dtype=np.int64)
    for number, members in enumerate(grid.chains):
        chain[members] = number
    named = [description.named_strengths(point) for point in grid.points]
    values = {name: [point[name] for point in named] for name in named[0]}
    return pd.DataFrame({**values, **columns, "sharing": [_sharing(point) for point in grid.points], "chain": chain})


@documented
@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """How a fit was chosen. `plot` draws the scores.

    Attributes
    ----------
    table : DataFrame
        A row per grid point, in the grid's order: the penalties, ``score``, ``score_se``, ``df``, the kind of
        ``sharing``, and the ``chain`` of warm starts that it belongs to. After `fit_panel`, a row per ``size``: the
        held-out ``log_loss``, ``auc`` and ``severity_c_index``, the same for the full model, and the ``score`` (the log
        loss) with its ``score_se``.
    score : str
        What ``score`` measures. Lower is better, except for "auc".
    best, chosen : int
        The row with the best score, and the row that was refitted; ``rule="1se"`` can part them.
    """

    table: pd.DataFrame
    score: str
    best: int
    chosen: int

    def plot(self, ax: Any = None, *, measure: str | None = None) -> Any:
        """Draw the score against the penalty or a panel's size, with the chosen point marked.

        Parameters
        ----------
        %(ax)s
        measure : {"log_loss", "auc", "severity_c_index"}, optional
            After `fit_panel`, what to draw; by default the log loss.

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.marker_plots import plot_sizes
        from mtclm_stats.plotting.path_plots import tuning_curve

        others = [name.removeprefix("full_") for name in self.table if name.startswith("full_")]
        require_option("measure", measure, (None, *(others or [self.score])))
        if "size" in self.table:
            return plot_sizes(self.table, self.chosen, ax, measure or self.score)
        return tuning_curve(self.table, self.score, self.chosen, ax)

    def __repr__(self) -> str:
        return f"<Tuning: {self.score} over {len(self.table)} points, row {self.chosen} chosen; see .table, .plot()>"


def tuning_of(description: Description, choice: Choice) -> Tuning:
    table = grid_table(description, choice.grid, score=choice.score, score_se=choice.score_se, df=choice.df)
    return Tuning(table, choice.scoring, choice.best, choice.chosen)
