"""Which coefficients of a fit are held equal, and which slopes differ between thresholds."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Bools
from mtclm_stats.fitted.fitted import Fitted


def _tied_to_earlier(fitted: Fitted) -> Bools:
    tied = np.zeros(fitted.estimates.coef.shape, dtype=bool)
    tied.flat[fitted.estimates.tied] = True
    return tied


def tied(fitted: Fitted) -> Bools:
    """Columns by slots: the coefficients that are held equal to another."""
    later = _tied_to_earlier(fitted)
    either = later.copy()
    for parent, slot in fitted.description.structure.fused_pairs:
        either[:, parent] |= later[:, slot]
    return either


def tied_tasks(fitted: Fitted) -> dict[int, str]:
    """For each column that has any, the tasks that share a coefficient, as in "a = b = c, d = e"."""
    later, description = _tied_to_earlier(fitted), fitted.description
    found = {}
    for j in np.flatnonzero(later.any(axis=1)).tolist():
        first = list(range(description.structure.width))
        for parent, slot in description.structure.fused_pairs:
            if later[j, slot]:
                first[slot] = first[parent]
        groups: dict[int, list[str]] = {}
        for own, name in zip(first, description.slot_names):
            groups.setdefault(own, []).append(name)
        found[j] = ", ".join(" = ".join(names) for names in groups.values() if len(names) > 1)
    return found


def nonparallel(fitted: Fitted) -> Bools | None:
    """The columns whose slopes differ between one task's thresholds; None unless the fit could make them equal."""
    structure, estimates = fitted.description.structure, fitted.estimates
    if structure.parallel or not (estimates.penalised or estimates.tied.size):
        return None
    same_task = np.diff(structure.predictor_tasks) == 0
    return np.asarray((np.diff(fitted.slopes, axis=1)[:, same_task] != 0).any(axis=1))
