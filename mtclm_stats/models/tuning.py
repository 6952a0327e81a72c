"""Choosing a model's penalty."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.exceptions import (
    ConvergenceWarning,
    TuningWarning,
    listing,
    require_number,
    require_option,
    warn,
)
from mtclm_stats.models.arguments import STAGE_OPTIONS, read_stages, refuse_unknown
from mtclm_stats.models.fitting import Fitting, require_l1
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.results.assembly import faults
from mtclm_stats.results.results import Results, make_results
from mtclm_stats.results.tuning import Path, Tuning, grid_table
from mtclm_stats.solvers.options import FIT_TOL, PATH_TOL, Options
from mtclm_stats.tuning.choice import CRITERIA, best_point, criterion_value, simplest_within, weak_edges
from mtclm_stats.tuning.cross_validation import SCORES, cross_validate
from mtclm_stats.tuning.fitting import Fit, Fitter, Penalised, Stages
from mtclm_stats.tuning.folds import Split, make_splits
from mtclm_stats.tuning.grids import Grid, make_grid
from mtclm_stats.tuning.path import fit_grid


class Tunable(Fitting):
    def _path(self, grid: Any, progress: bool | None, given: dict[str, Any]) -> tuple[Grid, list[Fit], Options, Stages]:
        refuse_unknown(given, ("method", "tol", "maxiter", *STAGE_OPTIONS))
        options = Options(given.get("method", "newton"), given.get("tol", PATH_TOL), given.get("maxiter"))
        stages = read_stages(given, self._description, self._problem)
        with one_blas_thread():
            points = make_grid(
                grid, Fitter(self._problem, Options("newton"), stages), self._PENALTIES, stages.reweights
            )
            require_l1(stages, points.points)
            return *fit_grid(self._problem, points, options, stages, progress), options, stages

    def _path_results(self, fits: list[Fit], stages: Stages, i: int) -> Results:
        return make_results(self._description, self._source(fits[i], Penalised(fits[i].penalty, stages)), quiet=True)

    def fit_path(self, grid: Any = "l1", *, progress: bool | None = None, **options: Any) -> Path:
        """Fit every point of a grid, with warm starts.

        Parameters
        ----------
        grid : str, dict of lists, or list of dicts
            "l1", "fused" and "group" build one sequence from the data, from the smallest penalty that selects
            nothing until the fit saturates; "auto" builds several, with different sharing between the tasks.
            A dict of lists stands for their product.
        progress : bool, optional
            By default, a bar appears after two seconds in a terminal or a notebook.
        **options
            ``method`` ("newton"), ``tol`` (1e-6) and ``maxiter``; and ``l1_weights``, ``adaptive``, ``concave``,
            ``concavity`` and ``relax``, as in `fit`.
        """
        points, fits, _, stages = self._path(grid, progress, options)
        first: dict[type, list[str]] = {}
        for fit in fits:
            for message, category in faults(self._description, fit):
                first.setdefault(category, []).append(message)
        for category, messages in first.items():
            warn(f"At {len(messages)} of the path's {len(fits)} points: {messages[0]}", category)
        return Path(points, partial(self._path_results, fits, stages))

    def _splits(self, cv: Any, groups: Any, random_state: Any) -> list[Split]:
        rows, sample, outcome = self._training.rows, self._problem.sample, self._description.outcome
        codes = None if groups is None else rows.group_codes(groups)
        splits = make_splits(cv, sample.x, sample.codes, codes, rows.kept, len(rows.frame), random_state)
        counts = np.bincount(sample.codes)
        rare = counts < min(len(splits), 10)
        for train, _ in splits:
            rare |= np.bincount(sample.codes[train], minlength=counts.size) == 0
        if rare.any():
            warn(
                f"The outcome level {listing(outcome.labels[k] for k in outcome.observed[rare])} has too few rows "
                f"({listing(counts[rare])}) to appear in every fold. Where a fold's training rows lack a level, it is "
                "scored as its nearest level. Consider merging it with a neighbour.",
                TuningWarning,
            )
        return splits

    def _refit_choice(self, grid: Grid, options: Options, stages: Stages, tuning: Tuning, note: str) -> Results:
        notes = [note]
        if edges := weak_edges(grid, tuning.best):
            notes.append(
                f"The best point lies on the grid's weak-penalty edge, in {listing(edges)}, so a weaker penalty "
                "may do better. Extend the grid, or with few columns try fit() without a penalty."
            )
            warn(notes[-1], TuningWarning)
        fitter = Fitter(self._problem, replace(options, tol=min(options.tol, FIT_TOL)), stages)
        with one_blas_thread():
            fit = fitter.fit(grid.points[tuning.chosen])
        return make_results(self._description, self._source(fit, Penalised(fit.penalty, stages)), tuple(notes), tuning)

    def fit_cv(
        self,
        grid: Any = "auto",
        cv: Any = 5,
        rule: str = "min",
        groups: Any = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        *,
        scoring: str = "log_loss",
        **options: Any,
    ) -> Results:
        """Choose the penalty by cross-validation, and refit on all rows.

        Parameters
        ----------
        grid, progress, **options
            As in `fit_path`.
        cv : int, splitter, or list of (train, test)
            A number of stratified folds, a scikit-learn splitter, or row positions.
        rule : {"min", "1se"}
            The best score, or the simplest fit within one standard error of it.
        groups : array or column name, optional
            Rows of one group stay in one fold.
        random_state : int, Generator or None
            Seeds the folds.
        n_jobs : int, optional
            joblib workers. The result does not depend on it.
        scoring : {"log_loss", "auc", "mae"}
            Averaged over each fold's held-out weight, then over the folds.
        """
        require_option("rule", rule, ("min", "1se"))
        require_option("scoring", scoring, SCORES)
        splits = self._splits(cv, groups, random_state)
        points, fits, solver, stages = self._path(grid, progress, options)
        self._problem.release()
        held_out = cross_validate(self._problem.sample, points, splits, solver, stages, scoring, n_jobs, progress)
        if held_out.n_skipped:
            warn(
                f"{held_out.n_skipped} of {len(splits)} folds lack healthy or diseased rows and are skipped.",
                TuningWarning,
            )
        if held_out.n_unconverged:
            warn(
                f"{held_out.n_unconverged} fits in the folds did not converge. Raise maxiter, or drop the "
                "weakest penalties.",
                ConvergenceWarning,
            )
        n_folds, score = len(held_out.scores), held_out.scores.mean(axis=0)
        error = held_out.scores.std(axis=0, ddof=1) / np.sqrt(n_folds) if n_folds > 1 else np.full(score.size, np.nan)
        losses, df = -score if scoring == "auc" else score, [fit.df(self._problem) for fit in fits]
        separated = np.array([bool(fit.solution.diverging) for fit in fits])  # These have no estimates to return.
        losses = np.where(separated & ~separated.all(), np.inf, losses)
        best = chosen = best_point(points, losses)
        if rule == "1se":
            if n_folds < 2:
                raise ValueError("rule='1se' needs at least two folds for its standard error; use rule='min'.")
            chosen = simplest_within(points, losses, losses[best] + error[best], df)
        tuning = Tuning(grid_table(points, score=score, score_se=error, df=df), scoring, best, chosen)
        note = (
            f"Tuned by {n_folds}-fold cross-validation over {len(fits)} penalties (rule {rule!r}): held-out "
            f"{scoring} {score[chosen]:.4f}" + f", standard error {error[chosen]:.4f}" * (n_folds > 1) + "."
        )
        return self._refit_choice(points, solver, stages, tuning, note)

    def fit_ic(
        self,
        grid: Any = "auto",
        criterion: str = "ebic",
        *,
        gamma: float = 0.5,
        progress: bool | None = None,
        **options: Any,
    ) -> Results:
        """Choose the penalty by an information criterion.

        Parameters
        ----------
        grid, progress, **options
            As in `fit_path`.
        criterion : {"aic", "bic", "ebic"}
        gamma : float
            EBIC adds ``2 * gamma * log C(candidate slopes, free slopes)`` to BIC.
        """
        require_option("criterion", criterion, CRITERIA)
        require_number("gamma", gamma, 0.0, closed=True)
        points, fits, solver, stages = self._path(grid, progress, options)
        df = [fit.df(self._problem) for fit in fits]
        score: Floats = np.array(
            [
                criterion_value(self._problem, criterion, 2 * fit.solution.task_losses.sum(), k, gamma)
                for fit, k in zip(fits, df)
            ]
        )
        # The likelihood of a fit without an optimum says nothing about it.
        usable = np.array([fit.solution.converged for fit in fits])
        if not usable.all():
            warn(
                f"{(~usable).sum()} of {usable.size} fits were separated or did not converge, and are passed over.",
                ConvergenceWarning,
            )
        best = best_point(points, np.where(usable | ~usable.any(), score, np.inf))
        tuning = Tuning(grid_table(points, score=score, score_se=np.nan, df=df), criterion, best, best)
        name = f"EBIC (gamma {gamma:g})" if criterion == "ebic" else criterion.upper()
        return self._refit_choice(
            points, solver, stages, tuning, f"Tuned by {name} over {len(fits)} penalties: {score[best]:.2f}."
        )
