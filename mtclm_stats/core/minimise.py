"""Newton's method for a small, smooth and convex function."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from mtclm_stats._typing import Floats
from mtclm_stats.core.active_set import solve_with

_MOST_STEPS = 500
_MOST_HALVINGS = 200
_ROUNDING = 1e-14


class Iterate(NamedTuple):
    """A point, with Newton's step from it."""

    x: Floats
    value: float
    gradient: Floats
    factor: Floats  # Cholesky's, of the Hessian.
    step: Floats

    @property
    def decrement(self) -> float:
        """Twice the fall in value that the step promises."""
        return float(-self.gradient @ self.step)


def newton_iterates(
    value_at: Callable[[Floats], float], derivatives_at: Callable[[Floats], tuple[Floats, Floats]], x: Floats
) -> Iterator[Iterate]:
    """Each point from `x` on, until the caller has enough or no step helps. The value is infinite outside the domain.

    `derivatives_at` gives the gradient and the Hessian's factor, always at the point that `value_at` saw last.
    """
    value = value_at(x)
    for _ in range(_MOST_STEPS):
        gradient, factor = derivatives_at(x)
        step = -solve_with(factor, gradient)
        yield Iterate(x, value, gradient, factor, step)
        for halvings in range(_MOST_HALVINGS):
            trial = x + step * 0.5**halvings
            if (reached := value_at(trial)) <= value + _ROUNDING * abs(value):
                break
        else:
            return
        x, value = trial, reached


def minimise(
    value_at: Callable[[Floats], float],
    derivatives_at: Callable[[Floats], tuple[Floats, Floats]],
    x: Floats,
    tol: float,
) -> Iterate:
    """The first point whose `decrement` is under `tol`, or else the last."""
    for point in newton_iterates(value_at, derivatives_at, x):
        if point.decrement < tol:
            break
    return point
