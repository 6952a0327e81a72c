"""Held-out rows with a factor level that their fold's training rows lack. The fold's fit has no coefficient for it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError, ValidationWarning, warn
from mtclm_stats.tuning.folds import Split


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
            return f"To predict for new groups, leave {self.factor!r} out of the formula; else choose other folds."
        return "Merge its rare levels."


def unseen_factor_levels(training: Training, splits: Sequence[Split]) -> UnseenLevels | None:
    counts = {}
    for i, factor in enumerate(training.design.factors):
        if factor.levels is not None:
            codes = training.factor_values(i)
            unseen = (~np.isin(codes[split.test], np.append(codes[split.train], -1)) for split in splits)
            counts[factor.name] = sum(map(np.count_nonzero, unseen))
    if not any(counts.values()):
        return None
    worst = max(counts, key=counts.__getitem__)
    return UnseenLevels(worst, int(counts[worst]), sum(split.test.size for split in splits))


def require_seen_levels(training: Training, splits: Sequence[Split]) -> None:
    """Refuse folds that mostly hold out such rows, as they do when a centre is both a factor and the groups."""
    if (unseen := unseen_factor_levels(training, splits)) is None:
        return
    if unseen.is_most:
        raise DataError(f"{unseen.words} {unseen.remedy}")
    warn(f"{unseen.words} They are scored as if they had another level. {unseen.remedy}", ValidationWarning)
