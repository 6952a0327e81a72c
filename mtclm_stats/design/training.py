"""The training data, as the models hold them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.large_matrix import LargeMatrix
from mtclm_stats.core.matrix import DesignMatrix
from mtclm_stats.core.memory import require_memory
from mtclm_stats.data.columns import Columns, take_rows
from mtclm_stats.data.frames import RowsUsed
from mtclm_stats.data.labels import Label
from mtclm_stats.design.design import Design, DesignRows, in_any
from mtclm_stats.design.grouping import Grouping
from mtclm_stats.design.outcome import Outcome

_BYTES_PER_VARIABLE_CELL = 32
_LEAST_AGREEMENT = 0.15  # Beyond chance: Cohen's kappa, which is about the share of the values that were observed.


@dataclass(frozen=True, kw_only=True)
class Training:
    """The rows that a model uses: their design matrix, outcome levels and weights."""

    design: Design
    outcome: Outcome
    rows: RowsUsed
    design_rows: DesignRows
    levels: Ints  # Positions in `outcome.labels`, and one past the last for an unstaged row.
    weights: Floats
    seen: Bools  # Rows by sides: which task sees which row.
    others: dict[str, pd.Series]  # The data columns that the design's factors read.
    unrepeatable: dict[int, Any]  # By position, the values of the factors that depend on the other rows.
    grouping: Grouping | None = None

    @cached_property
    def clusters(self) -> Ints:
        """Each row's cluster of the random intercepts, numbered from 0 in the order of `Grouping.codes`."""
        assert self.grouping is not None
        return np.unique(self.grouping.codes[self.rows.kept], return_inverse=True)[1]

    @cached_property
    def cluster_labels(self) -> list[Label]:
        """Of those clusters. Any that have none come last."""
        assert self.grouping is not None
        labels = self.grouping.labels
        return [labels[code] for code in np.unique(self.grouping.codes[self.rows.kept]) if code < len(labels)]

    @property
    def x(self) -> DesignMatrix:
        """The design matrix. It is NaN only in cells that no task of the row needs."""
        return self.design_rows.x

    @property
    def offsets(self) -> Floats | None:
        return self.design_rows.offsets

    def same_rows(self, other: Training) -> bool:
        same = np.array_equal(self.levels, other.levels) and np.array_equal(self.weights, other.weights)
        return same and self.rows.index.equals(other.rows.index)

    def same_clusters(self, other: Training) -> bool:
        return np.array_equal(pd.factorize(self.clusters)[0], pd.factorize(other.clusters)[0])

    def has_same_individuals(self, other: Training) -> bool:
        """Whether a row label means the same individual in two imputations of one data set.

        Labels that were renumbered after a shuffle do not, and then the values of one label agree no more often than
        those of neighbouring rows do.
        """
        mine, theirs = self.rows.index, other.rows.index
        if mine.equals(theirs):
            here = there = np.arange(mine.size)
        elif mine.is_unique and theirs.is_unique:
            here = np.flatnonzero(mine.isin(theirs))
            there = theirs.get_indexer(mine[here])
        else:
            return False
        first, second = (
            np.nan_to_num(np.column_stack([training.levels[at], training.x.take(at).to_array()]))
            for training, at in ((self, here), (other, there))
        )
        by_label, by_chance = (first == second).sum(), (first == np.roll(second, 1, axis=0)).sum()
        return bool(by_label - by_chance >= _LEAST_AGREEMENT * (first.size - by_chance)) and here.size > 0

    def take(self, rows: Ints, weights: Floats | None = None) -> Training:
        """Some of the rows, with the same design: factor levels and knots stay as they are.

        `weights`, one for each of `rows`, take the place of their own.
        """
        levels = self.levels[rows]
        weights = self.weights[rows] if weights is None else weights
        return Training(
            design=self.design,
            outcome=self.outcome.counted(levels, weights),
            rows=RowsUsed(self.rows.frame, self.rows.kept[rows], self.rows.by_label),
            design_rows=self.design_rows.take(rows),
            levels=levels,
            weights=weights,
            seen=self.seen[rows],
            others=take_rows(self.others, rows),
            unrepeatable={i: values[rows] for i, values in self.unrepeatable.items()},
            grouping=self.grouping,
        )

    def factor_values(self, i: int) -> Any:
        """A factor's level codes or matrix on these rows, even if it refuses new ones."""
        if i in self.unrepeatable:
            return self.unrepeatable[i]
        data = Columns([], np.empty((self.levels.size, 0)), self.others)
        return self.design.factors[i].evaluate(data, in_any(self.seen, self.design.factor_uses[i])).values

    def variables(self) -> pd.DataFrame:
        """The user's columns that the design reads, in the order of `Design.roles`, for the rows used.

        ``design.rows(training.variables(), training.seen)`` gives `design_rows` again.
        """
        design = self.design
        alone = np.array([name not in self.others for name in design.plain], dtype=bool)
        names = pd.Index(design.plain, dtype=object)[alone]
        if isinstance(self.x, LargeMatrix):
            self.x.announce_whole(_BYTES_PER_VARIABLE_CELL)
        what = f"This call needs {self.x.n_columns:,} columns of {self.x.n_rows:,} rows in memory,"
        require_memory(_BYTES_PER_VARIABLE_CELL * self.x.size, what, "Use a fit with a shorter list, or fewer rows.")
        block = self.x.columns(design.plain_positions[alone])
        dtypes = self.rows.frame.dtypes.reindex(names)  # The markers of an array are no columns of the frame.
        kinds = np.array([getattr(dtype, "kind", "O") for dtype in dtypes], dtype=str)
        exact = (np.abs(block) < 2**53).all(axis=0)
        whole = np.isin(kinds, ["i", "u"]) & exact
        flags = (kinds == "b") & exact
        pieces = [
            pd.DataFrame(block[:, chosen].astype(dtype), columns=names[chosen])
            for chosen, dtype in ((~whole & ~flags, float), (whole, np.int64), (flags, bool))
        ]
        pieces.append(pd.DataFrame(self.others, index=pd.RangeIndex(len(block))))
        return pd.concat(pieces, axis=1)[list(design.roles)]
