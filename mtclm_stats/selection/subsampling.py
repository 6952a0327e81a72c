"""Complementary-pairs stability selection."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.exceptions import DataError, require_count, require_number, require_option
from mtclm_stats.limits import MAX_RESAMPLES
from mtclm_stats.parallel import run_jobs
from mtclm_stats.tuning.folds import counts_individuals, generator, random_folds
from mtclm_stats.tuning.grids import MIXES, Mix, has_groups
from mtclm_stats.tuning.paths import first_entrants


@dataclass(frozen=True, kw_only=True)
class StabilityOptions:
    """The options of `stability_selection`, checked."""

    n_subsamples: int
    threshold: float
    n_selected: int | None
    sharing: str
    random_state: Any
    n_jobs: int | None
    progress: bool | None

    def __post_init__(self) -> None:
        if require_count("n_subsamples", self.n_subsamples, 2, MAX_RESAMPLES) % 2:
            raise ValueError(
                f"n_subsamples={self.n_subsamples} is not allowed; halves come in pairs, so give an even number."
            )
        if self.threshold != 1:
            require_number("threshold", self.threshold, 0.5, 1.0)
        if self.n_selected is not None:
            require_count("n_selected", self.n_selected, 1)
        require_option("sharing", self.sharing, ("none", "fused", "group"))


class Frequencies(NamedTuple):
    """The share of the halves that selected each group, and the bounds that follow."""

    shares: Floats  # Groups by tasks.
    penalised: Bools  # The groups that could be selected.
    budget: int  # The most that one half selects in one task.
    bounds: list[float]  # On each task's expected number of false selections.


def _select(problem: Problem, sharing: str, budget: int) -> Bools:
    alone = np.eye(len(problem.structure.tasks), dtype=np.int64)
    if sharing == "none" and has_groups(problem):
        # Whole terms need the group penalty, which would carry a term into every task: give each task its own path.
        return np.any([first_entrants(problem, Mix(group=1.0), budget * task) for task in alone], axis=0)
    (mix,) = MIXES["l1" if sharing == "none" else sharing]
    return first_entrants(problem, mix, np.full(len(alone), budget))


def _complementary_pair(sample: Sample, sharing: str, budget: int, seed: int) -> list[Bools]:
    """What each of two disjoint halves of the rows selects."""
    rng = np.random.default_rng(seed)
    halves = random_folds(2, sample.codes, sample.weights, groups=None, frequencies=sample.frequencies, rng=rng)
    return [_select(Problem(sample, half.train, half.train_weights), sharing, budget) for half in halves]


def false_selection_bound(budget: float, candidates: int, threshold: float) -> float:
    """Meinshausen and Bühlmann's bound, which Shah and Samworth prove for any number of pairs."""
    return budget**2 / ((2 * threshold - 1) * max(candidates, 1))


def selection_frequencies(problem: Problem, options: StabilityOptions) -> Frequencies:
    sample, structure = problem.sample, problem.sample.structure
    counts = np.bincount(
        sample.codes, sample.weights if counts_individuals(sample.weights, sample.frequencies) else None
    )
    if min(counts[: structure.n_healthy].sum(), counts[structure.n_healthy : structure.n_levels].sum()) < 2:
        raise DataError("Stability selection halves the data, so it needs at least two healthy and two diseased rows.")
    starts = sample.group_starts
    penalised = sample.factors[starts] > 0
    if not penalised.any():
        raise DataError("There is nothing to select: the model has no penalised columns.")
    candidates = (np.logical_or.reduceat(~problem.scaled.constant, starts) & penalised[:, None]).sum(axis=0)
    fewest = candidates[candidates > 0].min(initial=candidates.max())
    budget = int(options.n_selected or max(1, np.sqrt((2 * options.threshold - 1) * fewest)))
    seeds = generator(options.random_state).integers(2**63, size=int(options.n_subsamples) // 2)
    jobs = [(sample, options.sharing, budget, seed) for seed in seeds]
    pairs = run_jobs(
        _complementary_pair, jobs, options.n_jobs, options.progress, "stability selection", sample.x.is_large
    )
    bounds = [false_selection_bound(min(budget, count), count, options.threshold) for count in candidates]
    return Frequencies(np.mean(pairs, axis=(0, 1)), penalised, budget, bounds)
