"""Which changes in the design columns have an effect that the training rows determine."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.matrix import DesignMatrix
from mtclm_stats.exceptions import listing
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.redundancy import Redundancy

_DIVERGED = "Separation makes the estimates of that task diverge."
_ROUNDING = 1e-6
_CANCELLED = 1e-3  # Derivatives of float32 columns are no more exact than this.


class Estimability:
    """Tests changes in the design against a fit's redundancies."""

    def __init__(self, fitted: Fitted) -> None:
        self._description = fitted.description
        self._found = fitted.redundancies()
        self.is_unsure = bool(self._found) and not fitted.knows_redundancies  # Whether it may miss some obstacles.
        tasks = fitted.description.structure.predictor_tasks
        self._diverged = {q: fitted.free[:, q] for q, task in enumerate(tasks) if task in fitted.diverged_tasks}
        self._by_column: dict[int, list[Redundancy]] = defaultdict(list)
        for redundancy in self._found:
            for j in redundancy.columns.tolist():
                self._by_column[j].append(redundancy)

    def touching(self, columns: Ints) -> list[Redundancy]:
        return list({id(found): found for j in columns.tolist() for found in self._by_column.get(j, ())}.values())

    def obstacles(self, columns: Ints, moves: Floats) -> dict[int, str]:
        """For each linear predictor that cannot tell the effect of these moves (rows by `columns`), the reason."""
        reasons = {q: _DIVERGED for q, free in self._diverged.items() if moves[:, free[columns]].any()}
        scale = self._description.scale
        for redundancy in self.touching(columns):
            weights = redundancy.on(columns)
            noise = _ROUNDING * np.abs(moves / scale[columns]).max(axis=1) * np.abs(weights * scale[columns]).max()
            if (np.abs(moves @ weights) > _CANCELLED * (np.abs(moves) @ np.abs(weights)) + noise).any():
                reasons.setdefault(redundancy.predictor, self.reason(redundancy))
        return reasons

    def unsupported(self, x: Floats, training: DesignMatrix, tasks: Collection[int] | None = None) -> str:
        """Why the fit does not determine some linear predictor in these rows, if it does not."""
        for redundancy in self._found:
            if tasks is not None and self._description.structure.predictor_tasks[redundancy.predictor] not in tasks:
                continue
            both = np.vstack([x[:, redundancy.columns], training.columns(redundancy.columns)])
            both = both[~np.isnan(both).any(axis=1)]
            if np.ptp(both @ redundancy.weights) > _CANCELLED * np.ptp(both, axis=0) @ np.abs(redundancy.weights):
                return self.reason(redundancy)
        return ""

    def reason(self, redundancy: Redundancy) -> str:
        description = self._description
        held, *others = description.design.index[redundancy.columns]
        where = "in the data"
        if len(description.predictor_names) > 1:
            name = description.predictor_names[redundancy.predictor]
            where = f"in the rows of the {name} task" if description.named_tasks else f"at the threshold {name}"
        if others:
            return f"{held!r} cannot be told from {listing(others, 4)} {where}."
        return f"{held!r} is {'collinear or ' if self.is_unsure else ''}constant {where}."
