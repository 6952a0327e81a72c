"""The column whose clusters have random intercepts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Ints
from mtclm_stats.data.frames import aligned, column_name
from mtclm_stats.data.labels import Label, identifiers
from mtclm_stats.design.task_formulas import RightSide
from mtclm_stats.exceptions import FormulaError, listing
from mtclm_stats.formula.r_hints import RANDOM_EFFECT


@dataclass(frozen=True, kw_only=True)
class Grouping:
    """The clusters of all rows of the data, used or not."""

    name: str
    column: str | None  # Its name again, if it is a column of the data.
    labels: list[Label]
    codes: Ints  # Positions in `labels`. A row without a label is a cluster of its own, numbered after those.
    sides: Bools  # Those that have the term.

    @property
    def missing(self) -> Bools:
        return self.codes >= len(self.labels)


def cluster_codes(values: pd.Series) -> tuple[Ints, list[Label]]:
    """The `codes` and `labels` of a `Grouping`."""
    codes, labels = identifiers(values, str(values.name or "The grouping"))
    return np.where(codes < 0, len(labels) + np.arange(codes.size), codes), labels


def read_grouping(given: Any, rights: list[RightSide], frame: pd.DataFrame, by_label: bool) -> Grouping | None:
    """`given` is the option `random_intercept`, which holds for all sides."""
    names = list(dict.fromkeys(atom.text for right in rights for atom in right.groupings))
    if len(names) + (given is not None) > 1:
        found = listing(names) + ("" if given is None else " and random_intercept=")
        raise FormulaError(f"The model has several random intercepts: {found}. {RANDOM_EFFECT}")
    if names:
        (given,) = names
    if given is None:
        return None
    values = aligned(given, frame, "random_intercept", by_label)
    codes, labels = cluster_codes(values)
    return Grouping(
        name="cluster" if values.name is None else str(values.name),
        column=column_name(given, frame),
        labels=labels,
        codes=codes,
        sides=np.any([right.tasks for right in rights if right.groupings or not names], axis=0),
    )
