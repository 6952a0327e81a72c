"""Held-out rows with a factor level that their fold's training rows lack. The fold's fit has no coefficient for it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError, ValidationWarning, warn
from mtclm_stats.tuning.folds import Split

_FEW_ROWS = 8


class UnseenLevels(NamedTuple):
    """The factor that has the most such rows."""

    factor: str
    n_unseen: int
    n_held_out: int

    @property
    def is_most(self) -> bool:
        return 2 * self.n_unseen > self.n_held_out

    @property
    def words(self) -> str:
        return (
            f"{self.n_unseen:,} of {self.n_held_out:,} held-out rows have a level of {self.factor!r} that their fold's "
            "training rows lack, so it has no coefficient."
        )

    @property
    def remedy(self) -> str:
        if self.is_most:
            return f"To predict for new groups, leave {self.factor!r} out of the formula, with any like it."
        return "Merge its rare levels."


def _column_marking_fold(training: Training, split: Split) -> str:
    """A column with one value in the training rows and others in all held-out rows, as a centre's own dummy has."""
    x, everything = training.x, np.arange(training.x.n_columns)
    if split.test.size < 2:
        return ""
    few = x.columns(everything, np.append(split.test[:1], split.train[:_FEW_ROWS]))
    suspects = everything[(few[1:] == few[1]).all(axis=0) & (few[0] != few[1])]
    low, high = x.extremes(suspects, split.train)
    found = suspects[(low == high) & (x.columns(suspects, split.test) != low).all(axis=0)]
    return training.design.names[found[0]] if found.size else ""


def unseen_factor_levels(training: Training, splits: Sequence[Split]) -> UnseenLevels | None:
    counts = {}
    for i, factor in enumerate(training.design.factors):
        if factor.levels is not None:
            codes = training.factor_values(i)
            unseen = (~np.isin(codes[split.test], np.append(codes[split.train], -1)) for split in splits)
            counts[factor.name] = sum(map(np.count_nonzero, unseen))
    n_held_out = sum(split.test.size for split in splits)
    if 2 * max(counts.values(), default=0) <= n_held_out and not training.x.is_large:
        marked = [(name, split.test.size) for split in splits if (name := _column_marking_fold(training, split))]
        if 2 * (n_marked := sum(size for _, size in marked)) > n_held_out:
            return UnseenLevels(marked[0][0], n_marked, n_held_out)
    if not any(counts.values()):
        return None
    worst = max(counts, key=counts.__getitem__)
    return UnseenLevels(worst, int(counts[worst]), n_held_out)


def require_seen_levels(training: Training, splits: Sequence[Split]) -> None:
    """Refuse folds that mostly hold out such rows, as they do when a centre is both a factor and the groups."""
    if (unseen := unseen_factor_levels(training, splits)) is None:
        return
    if unseen.is_most:
        raise DataError(f"{unseen.words} {unseen.remedy}")
    warn(f"{unseen.words} They are scored as if they had another level. {unseen.remedy}", ValidationWarning)
