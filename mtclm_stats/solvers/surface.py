"""The negative log-likelihood as a function of a fit's free variables, for small Newton loops."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.active_set import ActiveSet, cholesky
from mtclm_stats.core.likelihood import Likelihood, hessian
from mtclm_stats.core.problem import Problem

_FLOOR = 1e-10  # The least curvature, which separation would take to zero.


class Surface:
    """The loss is a sum over the rows. `loss` and `derivatives` are what `core.minimise` takes."""

    def __init__(self, problem: Problem, active: ActiveSet) -> None:
        self._likelihood = Likelihood(problem, summed=True)
        self._active = active

    def loss(self, x: Floats) -> float:
        return self._likelihood.move_to(self._active.index, x[self._active.variables])[0]

    def gradient_and_curvature(self, x: Floats) -> tuple[Floats, Floats]:
        active = self._active
        gradient = self._likelihood.evaluate(active.index, x[active.variables])[1]
        curvature = active.reduce(hessian(self._likelihood, active.index)) + _FLOOR * np.eye(x.size)
        return active.reduce(gradient), curvature

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """The gradient, and the curvature's factor."""
        gradient, curvature = self.gradient_and_curvature(x)
        return gradient, cholesky(curvature)
