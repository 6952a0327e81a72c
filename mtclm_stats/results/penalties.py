"""A fit's penalty, as users see it."""

from __future__ import annotations

from dataclasses import dataclass

from mtclm_stats.core.penalty import Strengths
from mtclm_stats.exceptions import require_number
from mtclm_stats.fitted.description import Description

STRONGEST = 1e50


@dataclass(frozen=True)
class Penalty:
    """The strengths of the penalties; all zero is maximum likelihood.

    Attributes
    ----------
    l1_screening, l1_severity : float
        Lasso on each task's coefficients. A `CLM` has its `l1` in both.
    fused : float
        On the absolute difference of each column's two coefficients; in a non-parallel `CLM`, of its
        coefficients at neighbouring thresholds.
    group : float
        On the Euclidean norm of each column's (or term's) coefficients.
    ridge : float
        On half the sum of squares.
    """

    l1_screening: float = 0.0
    l1_severity: float = 0.0
    fused: float = 0.0
    group: float = 0.0
    ridge: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, require_number(name, value, 0.0, STRONGEST, closed=True))

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def __repr__(self) -> str:
        return f"Penalty({', '.join(f'{name}={value:.6g}' for name, value in vars(self).items() if value)})"


@dataclass(frozen=True)
class TreePenalty:
    """The strengths of a `TreeCLM`'s penalties: `l1` by task, and `fused`, `group` and `ridge` as in `Penalty`."""

    l1: dict[str, float]
    fused: float = 0.0
    group: float = 0.0
    ridge: float = 0.0

    def __bool__(self) -> bool:
        return any((*self.l1.values(), self.fused, self.group, self.ridge))


def public_penalty(description: Description, strengths: Strengths) -> Penalty | TreePenalty:
    if not description.presentation.l1_by_task:
        return Penalty(**description.named_strengths(strengths))
    return TreePenalty(
        dict(zip(description.task_names, strengths.l1)), strengths.fused, strengths.group, strengths.ridge
    )
