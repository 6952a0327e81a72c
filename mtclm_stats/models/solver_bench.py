"""For people who check solvers: results at their parameters, the cvxpy problem, and all solvers side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.penalty import PenaltyTerms, Strengths
from mtclm_stats.core.problem import Solution
from mtclm_stats.exceptions import DataWarning, listing, refuse_unknown, require_option, warn
from mtclm_stats.fitted.estimates import GIVEN
from mtclm_stats.fitted.source import Recipe
from mtclm_stats.fitted.support import require_support
from mtclm_stats.inference.assembly import assemble
from mtclm_stats.models.arguments import read_params, read_stages
from mtclm_stats.models.fits import point_source, require_l1, require_paper
from mtclm_stats.models.prepared import Prepared
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.results.conic_model import ConicModel
from mtclm_stats.results.results import Results
from mtclm_stats.results.solver_table import SolverTable, race_solvers
from mtclm_stats.solvers.options import FIT_TOL, METHODS, SolverOptions
from mtclm_stats.solvers.stages import Optimum, PenalisedProcedure, StagedSolver, Stages

_NOT_REPEATABLE = "The parameters were given, so there is no fit to repeat on other rows."


def _read_penalty(prepared: Prepared, given: Mapping[str, Any]) -> tuple[Strengths, Stages, PenaltyTerms]:
    refuse_unknown(given, (*prepared.penalties.names, "l1_weights"))
    penalty = prepared.penalties.read({name: value for name, value in given.items() if name != "l1_weights"})
    stages = read_stages(given, prepared.description, prepared.problem)
    require_l1(stages, [penalty])
    return penalty, stages, StagedSolver(prepared.problem, SolverOptions(), stages).terms(penalty)


@one_blas_thread()
def results_at(model: Any, params: Any, given: Mapping[str, Any]) -> Results:
    prepared: Prepared = model._prepared
    description, problem = prepared.description, prepared.problem
    require_support("results_at", description)
    penalty, stages, terms = _read_penalty(prepared, given)
    params = pd.Series(params) if isinstance(params, Mapping) else params
    names = params.index if isinstance(params, pd.Series) and not isinstance(params.index, pd.RangeIndex) else ()
    if unknown := [name for name in names if name not in description.param_names]:
        wanted = [name for name in description.param_names if name not in names]
        instead = f" It has {listing(wanted)}." if wanted else ""
        raise ValueError(
            f"params has {listing(unknown)}, but the model does not.{instead} It has only the levels and labels that "
            "are in its rows: to validate on a cohort that lacks one, build it on rows that have them all."
        )
    x = problem.rescale(*read_params(params, description, "params"))
    likelihood = Likelihood(problem)
    loss, gradient = likelihood.at(x)
    if not np.isfinite(loss):
        raise ValueError(
            "The likelihood is zero at these params. Each task's thresholds must increase; if they do, a row's "
            "cumulative curves cross, or its probability is too small to hold."
        )
    if x[terms.pinned & ~problem.terms().pinned].any():
        raise ValueError("params is not 0 where an infinite l1_weights excludes a coefficient. Change one of them.")
    # In a column that is constant here, a slope only moves the thresholds, and the solvers hold it at 0.
    free = np.where(terms.pinned, 0.0, x)
    kkt = terms.kkt(free, gradient)
    solution = Solution(x, loss + terms.value(free), likelihood.task_losses(), kkt, kkt <= FIT_TOL, 0, GIVEN, {})
    point = Optimum(penalty, solution, penalised=True, last_terms=terms if stages.reweights else None)
    source = point_source(model, Recipe(obstacle=_NOT_REPEATABLE), point, PenalisedProcedure(penalty, stages))
    notes = []
    if learnt := [f.name for f in description.design.factors if not isinstance(f.source, str) and f.source.states]:
        notes.append(
            f"{listing(learnt)} learnt its centre, scale or knots from these rows. Parameters from other rows then "
            "mean something else: write their constants into the formula, as in I(age - 60)."
        )
        warn(notes[0], DataWarning)
    return Results(assemble(description, source, tuple(notes)))


def to_cvxpy(prepared: Prepared, given: Mapping[str, Any]) -> ConicModel:
    import cvxpy as cp

    from mtclm_stats.solvers.conic import conic_programme

    description, problem = prepared.description, prepared.problem
    penalty, _, terms = _read_penalty(prepared, given)
    require_support("to_cvxpy", description)
    if not any(penalty.values):
        require_support("to_cvxpy without a penalty", description)
    objective, constraints, scaled = conic_programme(problem, terms)
    structure, layout = problem.structure, problem.layout
    slopes = cp.multiply(1.0 / np.repeat(problem.scaled.scale, structure.width), scaled[layout.slopes])
    by_slot = cp.reshape(slopes, (layout.n_columns, structure.width), order="C")
    centring = sparse.kron(problem.scaled.center[None, :], structure.threshold_loadings.T)
    thresholds = scaled[layout.thresholds] + centring @ slopes if layout.n_slopes else scaled[layout.thresholds]
    return ConicModel(
        problem=cp.Problem(objective, constraints),
        coef=by_slot @ structure.loadings.T,
        thresholds=thresholds,
        params=cp.hstack([slopes, thresholds])[description.order],
    )


@one_blas_thread()
def compare_solvers(prepared: Prepared, given: Mapping[str, Any], methods: Any, tol: float) -> SolverTable:
    require_support("compare_solvers", prepared.description)
    penalty = prepared.penalties.read(given)
    methods = [methods] if isinstance(methods, str) else list(methods)
    for method in methods:
        require_option("methods", method, (*METHODS, "admm_paper"))
    if "admm_paper" in methods:
        require_paper(prepared, penalty, Stages())
    return race_solvers(prepared.problem, penalty, methods, tol)
