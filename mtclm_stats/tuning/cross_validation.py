"""Choosing a penalty by cross-validation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.exceptions import ConvergenceWarning, DataError, TuningWarning, require_option, warn
from mtclm_stats.parallel import count_workers, run_jobs
from mtclm_stats.solvers.fitter import Fitter
from mtclm_stats.tuning.choice import Choice, best_point, simplest_within
from mtclm_stats.tuning.folds import Split
from mtclm_stats.tuning.grids import Grid
from mtclm_stats.tuning.held_out import can_score, held_out_scores, require_scoring
from mtclm_stats.tuning.path import Plan, fit_grid, follow


@dataclass(frozen=True, kw_only=True)
class Validation:
    """How the penalties are scored and compared."""

    splits: list[Split]
    scoring: str
    rule: str
    n_jobs: int | None


def _score_fold(
    sample: Sample, split: Split, chains: list[list[Strengths]], plan: Plan, scoring: str
) -> tuple[Floats, int]:
    problem, scores, unconverged = Problem(sample, split.train, split.train_weights), [], 0
    for chain in chains:
        # A fresh fitter, so that no chain's result depends on which others share its job.
        solutions = [fit.solution for fit in follow(Fitter(problem, plan.options, plan.stages), chain)]
        unconverged += sum(solution.kkt > plan.options.tol for solution in solutions)
        scores.append(held_out_scores(problem, np.array([s.params for s in solutions]), split, scoring))
    return np.concatenate(scores), unconverged


def _fold_scores(sample: Sample, grid: Grid, plan: Plan, validation: Validation) -> Floats:
    """Usable folds by grid points."""
    usable = [split for split in validation.splits if can_score(sample, split, validation.scoring)]
    if not usable:
        raise DataError(
            "No fold can be scored: each needs healthy and diseased training rows, and for scoring='auc' "
            "held-out rows too. Use fewer folds, or fit_ic()."
        )
    if skipped := len(validation.splits) - len(usable):
        warn(
            f"{skipped} of {len(validation.splits)} folds lack healthy or diseased rows and are skipped.", TuningWarning
        )
    # More jobs than folds only where there are workers for them: each job scales its rows anew.
    n_parts = min(len(grid.chains), -(-count_workers(validation.n_jobs) // len(usable)))
    parts = [grid.chains[k::n_parts] for k in range(n_parts)]
    jobs = [
        (sample, split, [[grid.points[i] for i in chain] for chain in part], plan, validation.scoring)
        for split in usable
        for part in parts
    ]
    done = run_jobs(_score_fold, jobs, validation.n_jobs, plan.progress, "cross-validation")
    if unconverged := sum(count for _, count in done):
        warn(
            f"{unconverged} fits in the folds did not converge. Raise maxiter, or drop the weakest penalties.",
            ConvergenceWarning,
        )
    scores = np.empty((len(usable), len(grid.points)))
    order = [i for part in parts for chain in part for i in chain]
    scores[:, order] = np.concatenate([own for own, _ in done]).reshape(scores.shape)
    return scores


def choose_by_validation(problem: Problem, plan: Plan, validation: Validation) -> Choice:
    rule, scoring = validation.rule, validation.scoring
    require_option("rule", rule, ("min", "1se"))
    require_scoring(problem.sample, scoring)
    grid, fits = fit_grid(problem, plan)
    problem.release()
    scores = _fold_scores(problem.sample, grid, plan, validation)
    n_folds, score = len(scores), scores.mean(axis=0)
    error = scores.std(axis=0, ddof=1) / np.sqrt(n_folds) if n_folds > 1 else np.full(score.size, np.nan)
    losses, df = -score if scoring == "auc" else score, [fit.df(problem) for fit in fits]
    separated = np.array([bool(fit.solution.diverging) for fit in fits])  # These have no estimates to return.
    losses = np.where(separated & ~separated.all(), np.inf, losses)
    best = chosen = best_point(grid, losses)
    if rule == "1se":
        if n_folds < 2:
            raise ValueError("rule='1se' needs at least two folds for its standard error; use rule='min'.")
        chosen = simplest_within(grid, losses, losses[best] + error[best], df)
    found = f"held-out {scoring} {score[chosen]:.4f}"
    if n_folds > 1:
        found += f", standard error {error[chosen]:.4f}"
    note = f"Tuned by {n_folds}-fold cross-validation over {len(fits)} penalties (rule {rule!r}): {found}."
    return Choice(grid=grid, scoring=scoring, score=score, score_se=error, df=df, best=best, chosen=chosen, note=note)
