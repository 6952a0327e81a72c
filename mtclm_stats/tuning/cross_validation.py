"""Choosing a penalty by cross-validation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.console import progress_bar
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.exceptions import ConvergenceWarning, DataError, TuningWarning, require_option, warn
from mtclm_stats.parallel import WorkerPool, Workers, one_blas_thread
from mtclm_stats.solvers.path_solver import takes_compiled_loop
from mtclm_stats.solvers.stages import StagedSolver, Stages
from mtclm_stats.tuning.batched_fits import grid_fits
from mtclm_stats.tuning.fold_scores import can_score, require_scoring
from mtclm_stats.tuning.folds import Split
from mtclm_stats.tuning.grid_fits import FoldFitter, GridPoint
from mtclm_stats.tuning.grid_search import Choice, GridSearch, PointScore, StoppingRule, best_point, simplest_within
from mtclm_stats.tuning.grids import Grid
from mtclm_stats.tuning.paths import PathOptions, make_grid

_SMOOTH = StoppingRule(patience=3, rise=3.0, lead=2, behind=10.0)
_JAGGED = StoppingRule(
    patience=16, rise=20.0, lead=40, behind=20.0
)  # AUC and MAE move in jumps, and ignore calibration.
_THREADED_CELLS = 250_000
_QUICK_FITS = 5000  # On a smaller design, so many are done before processes would have started.
_LEAST_POINTS = 9  # For each random intercept.
_MOST_SPARED = 30  # With a huge variance, Newton's method does not converge under a much rougher rule.
_FOLD_SLACK = 10  # Times the tolerance. It moves a score by far less than a step of an automatic chain does.


@dataclass(frozen=True, kw_only=True)
class ScoringOptions:
    """How the penalties are scored and compared."""

    splits: list[Split]
    scoring: str
    rule: str
    n_jobs: int | None
    stages_of: Callable[[Split], Stages] | None = None  # If each fold has adaptive weights of its own.


def _usable_splits(sample: Sample, options: ScoringOptions) -> list[Split]:
    usable = [split for split in options.splits if can_score(sample, split, options.scoring)]
    if not usable:
        raise DataError(
            "No fold can be scored: each needs healthy and diseased training rows, and for scoring='auc' "
            "held-out rows too. Use fewer folds, or fit_ic()."
        )
    if skipped := len(options.splits) - len(usable):
        warn(f"{skipped} of {len(options.splits)} folds lack healthy or diseased rows and are skipped.", TuningWarning)
    if options.rule == "1se" and len(usable) < 2:
        raise ValueError("rule='1se' needs at least two folds for its standard error; use rule='min'.")
    return usable


def _mean_and_error(scores: Floats) -> tuple[Floats, Floats]:
    """Over the folds, which are the rows."""
    n_folds = len(scores)
    mean = scores.mean(axis=0)
    return mean, scores.std(axis=0, ddof=1) / np.sqrt(n_folds) if n_folds > 1 else np.full(mean.size, np.nan)


def _table(by_fold: list[list[GridPoint]], field: str) -> Floats:
    return np.array([[getattr(point, field) for point in points] for points in by_fold])


def _losses(score: Floats, whole: list[GridPoint], scoring: str) -> Floats:
    """Lower is better. A separated fit has no estimates to return."""
    return np.where([point.separated for point in whole], np.inf, -score if scoring == "auc" else score)


def _point_scores(
    whole: list[GridPoint], by_fold: list[list[GridPoint]], options: ScoringOptions, n_rows: int
) -> list[PointScore]:
    by_fold = [points[: len(whole)] for points in by_fold]
    score, error = _mean_and_error(_table(by_fold, "score"))
    losses = _losses(score, whole, options.scoring)
    deviances = 2 * n_rows * _table(by_fold, "log_loss").mean(axis=0)
    allowances = error if options.rule == "1se" else np.zeros(error.size)
    saturated = [point.saturated for point in whole]
    return list(map(PointScore, losses.tolist(), deviances.tolist(), allowances.tolist(), saturated))


def _best_workers(problem: Problem, plan: PathOptions, n_fits: int) -> Workers:
    """Threads need no start-up, but they slow each other down unless the time goes to the compiled loop."""
    if not takes_compiled_loop(problem, replace(plan.options, compiled_loop=True)) or plan.stages.refits:
        return "processes"
    if problem.sample.x.size >= _THREADED_CELLS:
        return "threads"
    return "processes" if n_fits > _QUICK_FITS else "none"


@one_blas_thread()
def _with_search_rule(problem: Problem, grid: Grid, plan: PathOptions) -> Problem:
    """A third of the quadrature points that a fit needs will do, since their error is nearly alike at all penalties."""
    chain = grid.chains[0]
    trial = StagedSolver(problem, plan.options, plan.stages).fit(grid.points[chain[len(chain) // 5]])
    needed = trial.solution.n_quad
    return problem.with_intercepts(n_quad=max(needed // 3, needed - _MOST_SPARED, _LEAST_POINTS))


def choose_by_validation(problem: Problem, plan: PathOptions, options: ScoringOptions) -> Choice:
    rule, scoring = options.rule, options.scoring
    require_option("rule", rule, ("min", "1se"))
    require_scoring(problem.sample, scoring)
    grid = make_grid(problem, plan)
    if problem.random is not None:
        problem = _with_search_rule(problem, grid, plan)
    sample = problem.sample
    fold_plan = plan
    if grid.automatic and plan.options.method == "newton":
        fold_plan = replace(plan, options=replace(plan.options, tol=_FOLD_SLACK * plan.options.tol))
    folds = []
    for split in _usable_splits(sample, options):
        stages = plan.stages if options.stages_of is None else options.stages_of(split)
        folds.append(FoldFitter(sample, split, replace(fold_plan, stages=stages), scoring))
    fits = grid_fits(grid, problem, plan, folds)
    stopping = _SMOOTH if scoring == "log_loss" else _JAGGED
    if rule == "1se":  # The simplest point within the margin may be high up in any chain.
        stopping = replace(stopping, lead=len(grid.points), behind=np.inf)
    search = GridSearch(grid, stopping)
    total = None if grid.automatic else len(grid.points) * (len(folds) + 1)
    pool = WorkerPool(options.n_jobs, _best_workers(problem, plan, len(grid.points) * len(folds)), sample.x.is_large)
    with pool, progress_bar(total, "cross-validation", plan.progress) as advance:
        while segments := search.segments():
            for segment, (whole, *by_fold) in zip(segments, fits.fit_segments(segments, pool, advance)):
                search.record(segment, _point_scores(whole, by_fold, options, problem.rows.size))
    whole, *by_fold = fits.points_at(search.scored)
    if unconverged := int(_table(by_fold, "unconverged").sum()):
        warn(
            f"{unconverged} fits in the folds did not converge. Raise maxiter, or drop the weakest penalties.",
            ConvergenceWarning,
        )
    grid = grid.among(search.scored)
    df = [point.df for point in whole]
    score, error = _mean_and_error(_table(by_fold, "score"))
    losses = _losses(score, whole, scoring)
    if np.isinf(losses).all():
        losses = -score if scoring == "auc" else score
    best = chosen = best_point(grid, losses)
    if rule == "1se":
        chosen = simplest_within(grid, losses, losses[best] + error[best], df)
    found = f"held-out {scoring} {score[chosen]:.4f}"
    if len(folds) > 1:
        found += f", standard error {error[chosen]:.4f}"
    note = f"Tuned by {len(folds)}-fold cross-validation over {len(df)} penalties (rule {rule!r}): {found}."
    return Choice(
        grid=grid,
        scoring=scoring,
        score=score,
        score_se=error,
        df=df,
        best=best,
        chosen=chosen,
        note=note,
        start=whole[chosen].start.dense(),
    )
