"""Held-out scores of every point of a grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.metrics import auc
from mtclm_stats.core.penalty import Penalty
from mtclm_stats.core.probabilities import log_probabilities
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.exceptions import DataError
from mtclm_stats.parallel import count_workers, run_jobs
from mtclm_stats.solvers.options import Options
from mtclm_stats.tuning.fitting import Fitter, Stages
from mtclm_stats.tuning.folds import Split
from mtclm_stats.tuning.grids import Grid
from mtclm_stats.tuning.path import follow

SCORES = ("log_loss", "auc", "mae")
_BATCH_CELLS = 500_000


@dataclass(frozen=True)
class HeldOut:
    scores: Floats  # Usable folds by grid points.
    n_skipped: int  # Folds that could not be fitted or scored.
    n_unconverged: int


def nearest_fitted(codes: Ints, fitted: Ints) -> Ints:
    """Each level's position among the fitted ones; one that has no training rows joins its neighbour."""
    distance = np.abs(codes[:, None] - fitted).astype(float)
    distance[codes > 0] += 1000.0 * (fitted == 0)  # A diseased level never joins the healthy.
    return distance.argmin(axis=1)


def held_out_scores(problem: Problem, params: Floats, test: Ints, scoring: str) -> Floats:
    """The score on the sample's rows `test` of each row of `params`."""
    sample, structure = problem.sample, problem.structure
    coef = params[:, : problem.n_slopes].reshape(len(params), -1, structure.width)
    used = np.flatnonzero(coef.any(axis=(0, 2)))
    x = (sample.x[np.ix_(test, used)] - problem.center[used]) / problem.scale[used]
    truth, share = sample.codes[test], sample.weights[test] / sample.weights[test].sum()
    position = nearest_fitted(truth, problem.levels)
    scores, step = [], max(1, _BATCH_CELLS // (test.size * structure.n_levels))
    for start in range(0, len(params), step):
        at = slice(start, start + step)
        margins = params[at, None, problem.n_slopes :] - structure.at_cuts(x @ coef[at, used])
        logs = log_probabilities(structure, margins)
        if scoring == "log_loss":
            scores.append(-np.maximum(logs[:, np.arange(test.size), position], -700.0) @ share)
        elif scoring == "mae":
            scores.append(np.abs(problem.levels[logs.argmax(axis=2)] - truth) @ share)
        else:
            scores.append(np.array([auc(truth > 0, -own[:, 0], share) for own in logs]))
    return np.concatenate(scores)


def _score_fold(
    sample: Sample, split: Split, chains: list[list[Penalty]], options: Options, stages: Stages, scoring: str
) -> tuple[Floats, int]:
    problem, scores, unconverged = Problem(sample, split[0]), [], 0
    for chain in chains:
        # A fresh fitter, so that no chain's result depends on which others share its job.
        solutions = [fit.solution for fit in follow(Fitter(problem, options, stages), chain)]
        unconverged += sum(solution.kkt > options.tol for solution in solutions)
        scores.append(held_out_scores(problem, np.array([s.params for s in solutions]), split[1], scoring))
    return np.concatenate(scores), unconverged


def _usable(sample: Sample, split: Split, scoring: str) -> bool:
    train, test = (np.unique(sample.codes[part]) for part in split)
    needs_healthy = sample.kind == "mtclm" or scoring == "auc"
    if train.size < 2 or not test.size or (needs_healthy and train[0] > 0):
        return False
    return scoring != "auc" or test[0] == 0 < test[-1]


def cross_validate(
    sample: Sample,
    grid: Grid,
    splits: list[Split],
    options: Options,
    stages: Stages,
    scoring: str,
    n_jobs: int | None,
    progress: bool | None,
) -> HeldOut:
    usable = [split for split in splits if _usable(sample, split, scoring)]
    if not usable:
        raise DataError(
            "No fold can be scored: each needs healthy and diseased training rows, and for scoring='auc' "
            "held-out rows too. Use fewer folds, or fit_ic()."
        )
    # More jobs than folds only where there are workers for them: each job scales its rows anew.
    n_parts = min(len(grid.chains), -(-count_workers(n_jobs) // len(usable)))
    parts = [grid.chains[k::n_parts] for k in range(n_parts)]
    jobs = [
        (sample, split, [[grid.points[i] for i in chain] for chain in part], options, stages, scoring)
        for split in usable
        for part in parts
    ]
    done = run_jobs(_score_fold, jobs, n_jobs, progress, "cross-validation")
    scores = np.empty((len(usable), len(grid.points)))
    order = [i for part in parts for chain in part for i in chain]
    scores[:, order] = np.concatenate([own for own, _ in done]).reshape(scores.shape)
    return HeldOut(scores, len(splits) - len(usable), sum(count for _, count in done))
