"""The options that all solvers take."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mtclm_stats.exceptions import require_count, require_number, require_option

METHODS = ("admm", "newton", "cvxpy")  # Those that take every model. "admm_paper" is for single fits of the paper's.
FIT_TOL = 1e-7
PATH_TOL = 1e-6
_MAXITER = {"admm": 10_000, "newton": 500, "cvxpy": 300, "admm_paper": 20_000}


@dataclass(frozen=True)
class SolverOptions:
    """The solver and its stopping rule."""

    method: str = "admm"
    tol: float = FIT_TOL
    maxiter: int | None = None
    rho: Any = None  # ADMM's augmented Lagrangian parameter; None adapts it. For the paper's, perhaps (μ_F, μ_1).
    polish: bool = True  # Whether ADMM may finish with Newton steps on its support.
    compiled_loop: bool = True  # Whether Newton may follow a chain in one compiled loop.
    advance: Callable[[int], object] | None = field(default=None, compare=False)  # Counts integrations, for a bar.

    def __post_init__(self) -> None:
        require_option("method", self.method, _MAXITER)
        require_option("polish", self.polish, (True, False))
        require_number("tol", self.tol, 0.0)
        if self.maxiter is not None:
            require_count("maxiter", self.maxiter, 1)
        if self.method == "admm_paper" and isinstance(self.rho, list | tuple) and len(self.rho) == 2:
            object.__setattr__(self, "rho", tuple(require_number("rho", step, 0.0) for step in self.rho))
        elif self.rho is not None:
            require_number("rho", self.rho, 0.0)
        if not self.method.startswith("admm") and (self.rho is not None or not self.polish):
            raise ValueError(f"rho and polish belong to method='admm'; leave them out with {self.method!r}.")

    @property
    def limit(self) -> int:
        return _MAXITER[self.method] if self.maxiter is None else int(self.maxiter)
