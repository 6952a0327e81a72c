"""Rows in which a value cannot be computed. Whether that is an error depends on which tasks need the row."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.data.labels import Label, loose
from mtclm_stats.exceptions import DataError, DataWarning, listing, warn


class InvalidRows(NamedTuple):
    """Rows with an invalid value, as opposed to a missing one. `error` words it for those of them that matter."""

    rows: Bools
    error: Callable[[Bools], ValueError]

    def spread(self, positions: Ints, n_rows: int) -> InvalidRows:
        """The same fault among `n_rows` rows, of which these were at `positions`."""
        rows = np.zeros(n_rows, dtype=bool)
        rows[positions] = self.rows
        return InvalidRows(rows, lambda hit: self.error(hit[positions]))


def raise_first(faults: Iterable[InvalidRows], needed: Bools | bool = True) -> None:
    for fault in faults:
        if (hit := fault.rows & needed).any():
            raise fault.error(hit)


def not_finite(name: str, rows: Bools) -> InvalidRows:
    def error(hit: Bools) -> DataError:
        advice = " A logarithm needs positive values; np.log1p(x) allows zeros." if "log" in name else ""
        if advice and "censored(" in name:
            advice = " If zeros stand for values below a limit of detection, give censored() that limit=."
        return DataError(
            f"{name} is infinite or undefined in {hit.sum()} of {hit.size} rows.{advice} Correct those "
            "values, set them to missing, or change the term."
        )

    return InvalidRows(rows, error)


def bad_labels(codes: Ints, labels: list[Label], bad: Bools, message: Callable[[list[Label]], str]) -> InvalidRows:
    """The rows whose code is that of a `bad` label. `message` gets the labels at fault."""
    rows = np.append(bad, False)[codes]
    return InvalidRows(rows, lambda hit: DataError(message([labels[code] for code in np.unique(codes[hit])])))


def unseen_level(name: str, levels: tuple[Label, ...], unseen: list[Label]) -> str:
    near = [level for level in levels if loose(level) == loose(unseen[0])]
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return (
        f"{name} has the value {listing(unseen)}, which is not among the model's levels ({listing(levels)})."
        f"{hint} Recode it, or set it to missing."
    )


def warn_of_missing_codes(names: pd.Index, lowest: Floats, highest: Floats) -> None:
    """Readers of genotypes mark a gap in int8 by −127. Real values that reach so far below 0 would reach far above."""
    if (coded := (lowest == -127) & (highest < 64)).any():
        warn(
            f"Column {listing(names[coded], 4)} holds -127, which is taken as a number. If it marks a missing value, "
            "as in genotypes that were read as int8, give np.ma.masked_equal(array, -127), or set it to NaN.",
            DataWarning,
        )
