"""Which variables a fit uses."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Bools
from mtclm_stats.exceptions import require_number, require_option
from mtclm_stats.fitted.fitted import Predictor


def marked_in(marks: Bools, tasks: list[str], task: str | None) -> Bools:
    """The rows of `marks` that are true in one of its columns, in "both" (all of them), or (None) in any."""
    require_option("task", task, [None, *tasks, "both"])
    if task is None:
        return np.asarray(marks.any(axis=1))
    return np.asarray(marks.all(axis=1)) if task == "both" else marks[:, tasks.index(task)]


def selected_variables(fitted: Predictor, task: str | None, threshold: float) -> list[str]:
    description = fitted.description
    large = np.abs(fitted.slopes) > require_number("threshold", threshold, 0.0, closed=True)
    return list(description.design.index[marked_in(large, list(description.predictor_names), task)])
