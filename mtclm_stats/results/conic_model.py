"""`ConicModel`, a model's objective as a cvxpy problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, repr=False)
class ConicModel:
    """A model's objective for cvxpy, as `to_cvxpy` returns it.

    The expressions are in the original units. Use them in constraints or in more penalties, and read their ``value``
    once a problem is solved.

    Attributes
    ----------
    problem : cvxpy.Problem
        Its optimal value is the `objective` of the fit with the same penalties. Its constraints define the linear
        predictors, so a problem that you build from it must keep them.
    coef : cvxpy.Expression
        Design columns by tasks, laid out like `Results.coef`.
    thresholds : cvxpy.Expression
        In the order of `Results.thresholds`.
    params : cvxpy.Expression
        In the order of `Results.params`, which is what `results_at` takes.
    """

    problem: Any
    coef: Any
    thresholds: Any
    params: Any

    def __repr__(self) -> str:
        state = self.problem.status or "not solved"
        return f"<cvxpy problem in {self.params.size} parameters, {state}; see .problem, .coef and .params>"
