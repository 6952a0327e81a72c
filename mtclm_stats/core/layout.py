"""Where each parameter stands in the vector that solvers and covariances use. A position there is an *entry*."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.tasks import Structure


@dataclass(frozen=True)
class Layout:
    """The slopes, column by column with each one's slots together; the thresholds, task by task; then any others.

    Those others, such as variances, are the `extra` block. No penalty or margin involves them.
    """

    structure: Structure
    n_columns: int
    n_extra: int = 0

    @cached_property
    def n_slopes(self) -> int:
        return self.n_columns * self.structure.width

    @cached_property
    def size(self) -> int:
        return self.thresholds.stop + self.n_extra

    @cached_property
    def slopes(self) -> slice:
        return slice(0, self.n_slopes)

    @cached_property
    def thresholds(self) -> slice:
        return slice(self.n_slopes, self.n_slopes + self.structure.n_thresholds)

    @cached_property
    def extra(self) -> slice:
        return slice(self.thresholds.stop, self.size)

    @cached_property
    def tasks(self) -> Ints:
        """The task of each entry. The extra ones count with the first, which sees every row."""
        return self.pack(self.structure.slot_tasks, self.structure.threshold_tasks)

    def entries(self, columns: Ints, slot: int) -> Ints:
        """Some columns' coefficients in one slot."""
        return columns * self.structure.width + slot

    def entries_of_columns(self, columns: Ints) -> Ints:
        """All coefficients of some columns, and then all that are not slopes."""
        slopes = columns[:, None] * self.structure.width + np.arange(self.structure.width)
        return np.append(slopes, np.arange(self.n_slopes, self.size))

    def slot_entries(self, slot: int) -> slice:
        """Every column's coefficient in one slot."""
        return slice(slot, self.n_slopes, self.structure.width)

    def locate(self, entries: Ints) -> tuple[Ints, Ints]:
        """The columns and the slots of some slopes."""
        return np.divmod(entries, self.structure.width)

    def pack(self, coef: Any, thresholds: Any, extra: Any = None) -> Any:
        """A value for each entry. `coef` is broadcast to columns by slots, and `extra` is zero by default."""
        params = np.zeros(self.size, dtype=np.result_type(coef, thresholds))
        params[self.slopes].reshape(self.n_columns, self.structure.width)[:] = coef
        params[self.thresholds] = thresholds
        if extra is not None:
            params[self.extra] = extra
        return params

    def coef(self, params: Any) -> Any:
        """A view of the slopes along the last axis, as columns by slots."""
        return params[..., self.slopes].reshape(*params.shape[:-1], self.n_columns, self.structure.width)

    def unpack(self, params: Any) -> tuple[Any, Any]:
        """Views of `coef` and of the thresholds."""
        return self.coef(params), params[..., self.thresholds]

    def with_thresholds(self, chosen: Bools) -> Ints:
        """The entries of the chosen slopes, and all that are not slopes. It changes `chosen` to match."""
        chosen[self.n_slopes :] = True
        return chosen.nonzero()[0]

    def count_slopes(self, index: Ints) -> int:
        """How many slopes there are among entries that `with_thresholds` could have given."""
        return index.size - (self.size - self.n_slopes)

    def subset(self, index: Ints) -> ParameterSubset:
        return ParameterSubset(self, index)


class ParameterSubset:
    """Some slopes and all other parameters, such as those that a fit estimated, and derivatives in them.

    Attributes
    ----------
    index : their entries, slopes first
    slopes, thresholds, extra : where those kinds are in `index`
    columns, slots : of each slope
    """

    def __init__(self, layout: Layout, index: Ints) -> None:
        self._structure = layout.structure
        self.index, self.size = index, index.size
        n_slopes = layout.count_slopes(index)
        self.slopes = slice(0, n_slopes)
        self.thresholds = slice(n_slopes, n_slopes + layout.structure.n_thresholds)
        self.extra = slice(self.thresholds.stop, self.size)
        self.slope_entries = index[self.slopes]
        self.columns, self.slots = layout.locate(self.slope_entries)

    @cached_property
    def loadings(self) -> Floats:
        """Slopes by thresholds: 1 where the slope enters that margin."""
        return self._structure.threshold_loadings[self.slots]

    def gradients(self, x: Floats, by_margin: Floats) -> Floats:
        """Turn some rows' derivatives into those in these parameters. `x` is rows by `columns`.

        `by_margin` has the derivatives in the margins, and then those in the extra block.
        """
        gradients = np.zeros((len(x), self.size))
        gradients[:, self.slopes] = -x * (by_margin[:, : self._structure.n_thresholds] @ self.loadings.T)
        gradients[:, self.thresholds.start :] = by_margin
        return gradients

    def slope_gradients(self, columns: Ints, x: Floats, predictors: Ints) -> Floats:
        """Rows by `predictors` by parameters: the gradients of `x`, rows by sorted `columns`, times their slopes."""
        at = np.flatnonzero(np.isin(self.columns, columns))
        gradients = np.zeros((len(x), predictors.size, self.size))
        loadings = self._structure.loadings[np.ix_(predictors, self.slots[at])]
        gradients[:, :, at] = x[:, None, np.searchsorted(columns, self.columns[at])] * loadings
        return gradients

    def uncentring(self, center: Floats) -> Floats:
        """The matrix that takes parameters for the columns less `center` to those for the columns themselves."""
        matrix = np.eye(self.size)
        matrix[self.thresholds, self.slopes] = center[self.columns] * self.loadings.T
        return matrix
