"""Which rows a fit leaves out, and whether enough are left.

Throughout, `where` is a sentence on the missing values in a large array, or empty.
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.data.frames import RowsUsed
from mtclm_stats.data.labels import Label
from mtclm_stats.design.outcome import Outcome
from mtclm_stats.exceptions import DataError, DataWarning, listing, warn

_MANY_DROPPED = 0.2
_A_FEW = 3  # Fewer lost rows than this are much only if they are half of their level.
_REMEDY = "Impute them, as missing='impute' does, or leave out the columns that are often missing."


def dropped_by_level(outcome: Outcome, levels: Ints, dropped: Bools) -> dict[Label, int]:
    """The number of dropped rows of each level that lost any. The first unstaged label stands for them all."""
    counts = np.bincount(levels[dropped & (levels >= 0)], minlength=len(outcome.labels) + 1)
    return {label: int(count) for label, count in zip(outcome.labels + outcome.unstaged[:1], counts) if count}


def _what_is_missing(rows: RowsUsed) -> str:
    causes = ", ".join(f"{name!r} ({count})" for name, count in Counter(rows.missing).most_common(6))
    return f"{rows.n_incomplete} of {rows.n_incomplete + rows.kept.size} rows have missing values, in {causes}"


def _remedy(where: str) -> str:
    return f"{where} {_REMEDY}".lstrip()


def require_complete(rows: RowsUsed, where: str) -> None:
    if rows.n_incomplete:
        raise DataError(f"{_what_is_missing(rows)}. {_remedy(where)} missing='drop' leaves out those rows.")


def require_levels(rows: RowsUsed, outcome: Outcome, screening: bool, where: str) -> None:
    """Refuse rows that are all of one kind. `screening` says that the model needs a healthy level."""
    healthy, *diseased = (count > 0 for count in outcome.counts)
    if not rows.kept.size:
        fault = "No rows are left to fit"
    elif outcome.n_unstaged and not any(diseased):
        fault = (
            f"All the diseased rows in {outcome.name!r} are unstaged ({listing(outcome.unstaged)}), so there are no "
            "levels to fit (for screening alone, leave out unstaged=)"
        )
    elif screening and not (healthy and any(diseased)):
        fault = (
            f"There are only {'healthy' if healthy else 'diseased'} rows in {outcome.name!r}, whose healthy level is "
            f"{listing(outcome.healthy)}, and the model needs both healthy and diseased"
        )
    elif healthy + sum(diseased) == 1:
        fault = f"The outcome {outcome.name!r} has only one level, and the model needs two"
    else:
        return
    if not rows.n_incomplete:
        raise DataError(f"{fault}.")
    remedy = _remedy(where)
    if screening and not healthy and any(diseased) and outcome.labels[0] in rows.dropped_by_level:
        remedy = f"A column that only the diseased have belongs in a later task's own right side. Otherwise: {remedy}"
    raise DataError(f"{fault}: {_what_is_missing(rows)}. {remedy}")


def warn_of_losses(rows: RowsUsed, outcome: Outcome, levels: Ints, dropped: Bools, weights: Floats, where: str) -> None:
    """The arrays cover the rows before any was dropped; `weights` says how many cases each stands for."""
    labels = outcome.labels + outcome.unstaged[:1]
    known = (levels >= 0) & ~np.isnan(weights)
    before = np.bincount(levels[known], weights[known], len(outcome.labels) + 1)
    lost = np.bincount(levels[known & dropped], weights[known & dropped], before.size)
    much = (lost > _MANY_DROPPED * before * (1 + 1e-9)) & ((lost >= _A_FEW) | (2 * lost >= before))
    shares = [f"level {label!r} loses {lost[k]:.6g} of {before[k]:.6g}" for k, label in enumerate(labels) if much[k]]
    if shares or where or rows.n_incomplete > _MANY_DROPPED * (rows.n_incomplete + rows.kept.size):
        by_level = f" That can bias the fit: {', '.join(shares[:8])}." if shares else ""
        warn(f"{_what_is_missing(rows)}, and are dropped.{by_level} {_remedy(where)}", DataWarning)
    if empty := [label for label, count in zip(outcome.labels, outcome.counts) if not count]:
        warn(f"The outcome level {listing(empty)} has no rows; its predicted probability is 0.", DataWarning)
