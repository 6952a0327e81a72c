"""A fit's model, training rows and the calls that repeat it. Results from a file have none of this."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from mtclm_stats.core.problem import Problem
from mtclm_stats.design.training import Training
from mtclm_stats.fitted.study import Clusters
from mtclm_stats.solvers.stages import Optimum, Procedure


@dataclass(frozen=True, kw_only=True)
class CovarianceOptions:
    """`cov_type`, `cov_kwds` and `use_t`, checked and completed."""

    kind: str = "nonrobust"
    clusters: Clusters | None = None  # For "cluster" and "survey".
    use_correction: bool = True
    use_t: bool = False


class Step(NamedTuple):
    """A call of a public method."""

    method: str
    options: Mapping[str, Any]  # A value that is a `Recipe` stands for its results.


@dataclass(frozen=True)
class Recipe:
    """The calls that led from a model to its results: every step that saw the outcome."""

    steps: tuple[Step, ...] = ()
    obstacle: str = ""  # Why it cannot be repeated, if so.
    caveats: tuple[str, ...] = ()  # Why repeating it may flatter the fit.

    def then(self, method: str, /, **options: Any) -> Recipe:
        return replace(self, steps=(*self.steps, Step(method, options)))

    def __call__(self, model: Any, seed: int | None = None) -> Any:
        """The results of the same calls on `model`, which holds some of the original rows."""
        if self.obstacle:
            raise ValueError(self.obstacle)
        value = model
        for method, given in self.steps:
            options = {
                name: option(model, seed) if isinstance(option, Recipe) else option for name, option in given.items()
            }
            if seed is not None and "random_state" in options:
                options["random_state"] = seed
            value = getattr(value, method)(**options)
        return value


@dataclass(frozen=True, kw_only=True)
class Source:
    """The source of any kind of results."""

    model: Any
    training: Training
    recipe: Recipe
    problem: Problem
    clusters: Clusters | None = None  # Those of its standard errors, or of the folds that tuned it.


@dataclass(frozen=True, kw_only=True)
class PointSource(Source):
    """The source of a single optimum."""

    fit: Optimum
    procedure: Procedure  # Repeats the fit on arrays, with its tuned penalty fixed.
    covariance: CovarianceOptions = field(default_factory=CovarianceOptions)
