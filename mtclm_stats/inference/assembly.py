"""From a solver's answer to a fit's record, with its covariance; and the unpenalised refit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mtclm_stats._typing import Ints
from mtclm_stats.core.likelihood import null_losses
from mtclm_stats.core.probabilities import crossing
from mtclm_stats.core.problem import Problem
from mtclm_stats.exceptions import warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.estimates import GIVEN, Estimates
from mtclm_stats.fitted.fit_warnings import fit_warnings
from mtclm_stats.fitted.fitted import needs_data
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.source import PointSource
from mtclm_stats.fitted.study_options import with_clusters
from mtclm_stats.fitted.support import require_support
from mtclm_stats.inference.covariance import Sandwich, covariance_warnings, intercept_notes
from mtclm_stats.inference.covariance_options import read_covariance_options
from mtclm_stats.inference.prevalence import with_prevalence
from mtclm_stats.inference.smooth_tests import smooth_tests
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.solvers.marginal import UNSETTLED
from mtclm_stats.solvers.stages import ConstrainedProcedure, Optimum, support_constraints


def _freedom(problem: Problem, fit: Optimum) -> tuple[int, Ints]:
    """The number of free slopes, and the entries that are tied to an earlier one."""
    if not fit.may_tie:
        return fit.df(problem), np.empty(0, dtype=np.int64)
    active = fit.active_set(problem)
    return problem.layout.count_slopes(active.index[~active.followers]), active.index[active.followers]


def _has_errors(problem: Problem, fit: Optimum, diverged: list[int]) -> bool:
    """Whether a fit without a penalty is near enough to an optimum, in some tasks at least."""
    solution = fit.solution
    if problem.random is not None:
        return not diverged and (solution.converged or solution.status == UNSETTLED)
    if solution.kkt >= 1e-5:
        return False
    # Without ties the likelihood is a product over the tasks, so separation in one leaves the others as they are.
    return not diverged or (
        len(diverged) < len(problem.structure.fitted_tasks) and not fit.active_set(problem).has_ties
    )


def assemble(
    description: Description,
    source: PointSource,
    notes: tuple[str, ...] = (),
    *,
    selection: str = "",
    quiet: bool = False,
) -> PointFit:
    """Unless `quiet`, warn of what is wrong with the fit; its notes say so either way."""
    problem, fit = source.problem, source.fit
    solution, structure = fit.solution, problem.structure
    description = with_clusters(description, source.training.rows, source.clusters)
    if description.setup.random != problem.random:  # The fit holds their correlation at 0.
        description = replace(description, setup=replace(description.setup, random=problem.random))
    notices = [] if solution.method == GIVEN else fit_warnings(description, fit)
    covariance = sandwich = None
    diverged = np.unique(problem.layout.tasks[list(solution.diverging)]).tolist()
    if not fit.penalised and _has_errors(problem, fit, diverged):
        sandwich = Sandwich(problem, fit, source.covariance, diverged)
        covariance = sandwich.covariance()
        notices += covariance_warnings(description, covariance, diverged)
    if not quiet:
        for notice in notices:
            warn(*notice)
    coef, thresholds = problem.unscale(solution.params)
    dispersion = problem.dispersion(solution.params)
    notes = (*intercept_notes(description, dispersion, covariance), *notes)
    df_model, tied = _freedom(problem, fit)
    smooths = []
    if description.design.smooths and not fit.penalised:
        if sandwich is None or diverged:  # A task that diverged has no tests, but its curves have their edf.
            sandwich = Sandwich(problem, fit, source.covariance)
        tested = np.setdiff1d(structure.fitted_tasks, diverged).tolist()
        smooths = smooth_tests(description.design.smooths, source, sandwich, covariance, tested)
        df_model -= int(description.design.in_curve[problem.layout.subset(sandwich.active.index).columns].sum())
    estimates = Estimates(
        coef=coef,
        centred_thresholds=thresholds,
        dispersion=dispersion,
        n_quad=solution.n_quad,
        penalty=fit.penalty,
        objective=float(solution.objective),
        llf=-sum(solution.task_losses.tolist()),
        llnull=-sum(null_losses(problem).tolist()),
        df_model=df_model,
        kkt=float(solution.kkt),
        converged=bool(solution.converged),
        iterations=solution.iterations,
        method=solution.method,
        status=solution.status,
        history=solution.history,
        tied=tied,
        penalised=fit.penalised,
        selection=selection,
        covariance=covariance,
        smooths=smooths,
        n_crossing=int(crossing(structure, problem.margins(solution.params)).sum()) if structure.can_cross else 0,
        notes=[*(notice.message for notice in notices), *fit.notes, *notes],
    )
    return PointFit(description, estimates, source)


@one_blas_thread()
def refit(
    fitted: PointFit, cov_type: str | None, cov_kwds: Mapping[str, Any] | None, use_t: bool | None = None
) -> PointFit:
    require_support("refit", fitted)
    source = needs_data(fitted.source, "refit")
    if cov_type in ("HC0", "HC1", "survey"):
        require_support("fit with cov_type='HC0', 'HC1' or 'survey'", fitted.description, f"cov_type={cov_type!r}")
    request = read_covariance_options(source.training, fitted.description.setup, cov_type, cov_kwds, use_t, source)
    problem = source.problem.pooled()
    procedure = ConstrainedProcedure(
        *support_constraints(problem, source.fit.terms(problem), source.fit.solution.params)
    )
    refitted = replace(
        source,
        # A fold needs no standard errors, and may lack the clusters for them.
        recipe=source.recipe.then("refit", cov_type="nonrobust" if problem.sample.frequencies else "HC0"),
        clusters=request.clusters or source.clusters,
        problem=problem,
        fit=procedure(problem),
        procedure=procedure,
        covariance=request,
    )
    selected = fitted.estimates.penalised or fitted.is_refit
    description, prevalence = fitted.description, fitted.description.setup.prevalence
    if prevalence is not None:
        description = replace(description, setup=replace(description.setup, prevalence=None))
    found = assemble(description, refitted, selection="refit" if selected else "")
    return found if prevalence is None else with_prevalence(found, prevalence)


def fit_again(fitted: PointFit, model: Any, notes: tuple[str, ...] = ()) -> PointFit:
    """The same fit, with its zeros, ties and prevalence, of a `model` that has other rows or other knots."""
    source = needs_data(fitted.source, "Fitting again")
    prepared = model._prepared
    problem = prepared.problem.pooled() if fitted.is_refit or fitted.estimates.smooths else prepared.problem
    if problem.random is not None and source.problem.random is not None:
        random = replace(problem.random, correlated=problem.random.correlated and source.problem.random.correlated)
        problem = problem.with_intercepts(random=random, n_quad=source.problem.sample.n_quad)
    source = replace(source, model=model, training=prepared.training, problem=problem, fit=source.procedure(problem))
    found = assemble(prepared.description, source, notes, selection=fitted.estimates.selection, quiet=True)
    prevalence = fitted.description.setup.prevalence
    return found if prevalence is None else with_prevalence(found, prevalence)
