"""The record behind a `Posterior`: draws that predict by averaging, and what was learnt from the training rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, diags_array, hstack

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.bayes.diagnostics import Mixing
from mtclm_stats.bayes.draws import Draws
from mtclm_stats.bayes.lists import CredibleSet
from mtclm_stats.core import probabilities
from mtclm_stats.core.problem import Problem
from mtclm_stats.design.matrix import DesignRows
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.source import Origin
from mtclm_stats.inference.prevalence import at_prevalence

_CHUNK_CELLS = 400_000  # Draws times rows times levels that are worked on at once.
_FAR = 1e200  # In standard deviations; sums of such values stay finite.


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What the draws alone do not tell."""

    inclusion: Floats  # Columns by tasks.
    in_both: Floats
    units: Ints  # Equal for columns that enter together; −1 for one that is always in, or constant.
    sets: list[CredibleSet]  # Under the default rule.
    mixing: Mixing
    expected_size: float
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Sampled(Origin):
    """The source of a posterior."""

    problem: Problem


def _log_mean(logs: Floats) -> Floats:
    """The log of the mean over the first axis, from logs."""
    top = np.maximum(logs.max(axis=0), -np.finfo(float).max)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logs - top).mean(axis=0))


@dataclass(frozen=True)
class Averaged:
    """The draws are on the columns as `description.center` and `description.scale` standardise them."""

    description: Description
    draws: Draws
    findings: Findings
    source: Sampled | None

    @cached_property
    def slopes(self) -> Floats:
        """The posterior means, columns by tasks, in the original units."""
        sums = np.column_stack([own.sum(axis=0) for own in self.draws.slopes])
        return sums / len(self.draws) / self.description.scale[:, None]

    @property
    def params(self) -> Floats:
        return self.description.params(self.slopes, self.draws.thresholds.mean(axis=0))

    @property
    def nobs(self) -> float:
        outcome = self.description.outcome
        return sum(outcome.counts) + outcome.n_unstaged

    @property
    def always_in(self) -> Bools:
        """Columns by tasks."""
        return (self.findings.units < 0)[:, None] & (self.findings.inclusion > 0)

    def slope_draws(self, task: int) -> csc_array:
        """Draws by columns, in the original units."""
        return csc_array(self.draws.slopes[task] @ diags_array(1.0 / self.description.scale))

    def threshold_draws(self) -> Floats:
        """Draws by thresholds, for raw columns."""
        shifts = np.column_stack(
            [own @ (self.description.center / self.description.scale) for own in self.draws.slopes]
        )
        return self.draws.thresholds + shifts[:, self.description.structure.cut_tasks]

    def param_draws(self) -> csc_array:
        """Draws by the parameters of `description.param_names`."""
        slopes = [self.slope_draws(t)[:, np.flatnonzero(own)] for t, own in enumerate(self.description.exists.T)]
        return hstack([*slopes, csc_array(self.threshold_draws())], format="csc")

    def margin_draws(self, rows: DesignRows) -> Iterator[Floats]:
        """Draws by rows by thresholds, a few rows at a time; NaN where the task lacks something."""
        description = self.description
        step = max(1, _CHUNK_CELLS // (len(self.draws) * description.structure.n_levels))
        for start in range(0, max(len(rows.x), 1), step):
            at = slice(start, start + step)
            with np.errstate(over="ignore"):
                x = np.nan_to_num((rows.x[at] - description.center) / description.scale).clip(-_FAR, _FAR)
            eta = np.stack([own @ x.T for own in self.draws.slopes], axis=2)
            if rows.offsets is not None:
                eta += rows.offsets[at]
            eta[:, ~rows.complete[at]] = np.nan
            yield self.draws.thresholds[:, None, :] - eta[:, :, description.structure.cut_tasks]

    def over_rows(self, rows: DesignRows, summarise: Callable[[Floats], Floats]) -> Floats:
        """Join what `summarise` makes of each piece of `margin_draws`, with the rows along its first axis."""
        return np.concatenate([summarise(margins) for margins in self.margin_draws(rows)])

    def log_probabilities(self, rows: DesignRows) -> Floats:
        structure = self.description.structure
        return self.over_rows(rows, lambda margins: _log_mean(probabilities.log_probabilities(structure, margins)))

    def log_given_disease(self, rows: DesignRows) -> Floats:
        """Each draw counts by its probability of disease, so that these follow from `log_probabilities`."""
        structure = self.description.structure

        def summarise(margins: Floats) -> Floats:
            disease = probabilities.log_sigmoid(-margins[:, :, :1])
            weights = np.nan_to_num(disease - disease.max(axis=0))  # Equal where screening lacks something.
            return _log_mean(weights + probabilities.log_given_disease(structure, margins)) - _log_mean(weights)

        return self.over_rows(rows, summarise)


def with_prevalence(averaged: Averaged, prevalence: float) -> Averaged:
    description, shift = at_prevalence(averaged.description, prevalence)
    thresholds, source = averaged.draws.thresholds.copy(), averaged.source
    thresholds[:, 0] += shift
    if source is not None:
        source = replace(source, recipe=source.recipe.then("with_prevalence", prevalence=description.setup.prevalence))
    return Averaged(description, replace(averaged.draws, thresholds=thresholds), averaged.findings, source)
