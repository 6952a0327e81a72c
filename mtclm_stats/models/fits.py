"""From a user's call to results: a single fit, a path, a tuned fit, a selected list."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mtclm_stats._typing import Ints
from mtclm_stats.console import progress_bar
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem
from mtclm_stats.exceptions import (
    DataError,
    TuningWarning,
    collect_warnings,
    listing,
    refuse_unknown,
    require_count,
    require_option,
    warn,
)
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fit_warnings import fit_warnings
from mtclm_stats.fitted.source import CovarianceOptions, PointSource, Recipe, Step
from mtclm_stats.fitted.study import Clusters, groups_of
from mtclm_stats.fitted.study_options import (
    divides_intercepts,
    intercept_clusters,
    model_clusters,
    require_random_intercepts,
)
from mtclm_stats.fitted.support import Feature, require_support
from mtclm_stats.inference.assembly import assemble
from mtclm_stats.inference.covariance_options import default_covariance_options, read_covariance_options
from mtclm_stats.kernels import expect_many_fits
from mtclm_stats.models.arguments import STAGE_OPTIONS, read_params, read_stages
from mtclm_stats.models.prepared import Prepared
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.results.path import Path
from mtclm_stats.results.results import Results
from mtclm_stats.results.tuning import tuning_of
from mtclm_stats.selection.list_search import SELECTION_NOTE, SelectionProcedure
from mtclm_stats.solvers.fast_path.compiled_path import choose_loop
from mtclm_stats.solvers.firth import firth_optimum
from mtclm_stats.solvers.marginal import MOST_POINTS, POINTS
from mtclm_stats.solvers.options import METHODS, SolverOptions
from mtclm_stats.solvers.path_solver import takes_compiled_loop
from mtclm_stats.solvers.stages import Optimum, PenalisedProcedure, Procedure, StagedSolver, Stages
from mtclm_stats.tuning.criteria import choose_by_criterion
from mtclm_stats.tuning.cross_validation import ScoringOptions, choose_by_validation
from mtclm_stats.tuning.folds import Split, counts_individuals, generator, make_splits
from mtclm_stats.tuning.grid_search import Choice, fit_choice, weak_edges
from mtclm_stats.tuning.paths import LazyFit, PathOptions, fit_grid
from mtclm_stats.tuning.smoothness import SmoothProcedure
from mtclm_stats.validation.unseen_levels import unseen_factor_levels

_FIT_OPTIONS = ("method", "tol", "maxiter", "start_params", "rho", "polish", "cov_type", "cov_kwds", "use_t", "firth")
_MIXED_OPTIONS = ("n_quad", "correlated", "progress")
_MOST_SMOOTH_COLUMNS = 1_000  # Their covariance is inverted some hundred times.
_FIXED_WEIGHTS = (
    "The adaptive weights stay as given in every fold. If they were estimated from any of these rows, the estimates "
    "are far too optimistic: take them from a fit of this model, or use adaptive=True."
)
_OWN_FOLDS = (
    "The folds given to {call} cannot be repeated, so the tuning is repeated on random ones. If they kept clusters "
    "whole, the estimates are wrong: give {call} groups= instead."
)


@dataclass(frozen=True, kw_only=True)
class Folds:
    """The user's options for the folds of `fit_cv` and `compare_models`."""

    cv: Any
    clusters: Clusters | None
    random_state: Any


def clusters_of(prepared: Prepared, groups: Any = None, strata: Any = None) -> Clusters | None:
    if groups is None and (clusters := intercept_clusters(prepared.training)) is not None:
        if strata is None:
            return clusters
        groups = clusters.given_groups
    return model_clusters(prepared.training.rows, prepared.description.setup, groups, strata)


def point_source(
    model: Any,
    recipe: Recipe,
    fit: Optimum,
    procedure: Procedure,
    *,
    clusters: Clusters | None = None,
    covariance: CovarianceOptions | None = None,
) -> PointSource:
    prepared: Prepared = model._prepared
    clusters = clusters or clusters_of(prepared)
    if prepared.problem.random is not None:  # Its likelihood allows for the clusters.
        covariance = covariance or CovarianceOptions()
    if covariance is None and clusters and not fit.penalised and (clusters.stratum_sizes == 1).any():
        clusters = replace(clusters, lonely_psu="adjust")  # Tuning chose no penalty. The summary will say this.
    return PointSource(
        model=model,
        training=prepared.training,
        recipe=recipe,
        problem=prepared.problem,
        fit=fit,
        procedure=procedure,
        clusters=clusters,
        covariance=covariance or default_covariance_options(prepared.description.setup, clusters),
    )


def _first_stage(options: Mapping[str, Any]) -> PointSource | None:
    """The live fit that gives the adaptive weights, if one does."""
    first_stage = options.get("adaptive")
    return first_stage._fitted.source if isinstance(first_stage, Results) else None


def _without_held_out_rows(model: Any, options: Mapping[str, Any]) -> Mapping[str, Any]:
    """In a fold, adaptive weights from a fit of the whole model give way to those of the same fit of the fold."""
    source, prepared = _first_stage(options), model._prepared
    if source is None or not prepared.is_fold or source.model is model or source.recipe.obstacle:
        return options
    is_same_model = source.training.design is prepared.training.design
    return {**options, "adaptive": source.recipe(model)} if is_same_model else options


def _stages_in_fold(model: Any, options: Mapping[str, Any], split: Split) -> Stages:
    """With the adaptive weights that the split's training rows give."""
    description = model._prepared.description
    with collect_warnings():  # The fit to all rows gave the same ones.
        first_stage = (
            options["adaptive"]._fitted.source.recipe(model._on_rows(split.train, split.train_weights))._fitted
        )
    levels = np.searchsorted(description.outcome.observed, first_stage.description.outcome.observed)
    coef = np.zeros(description.exists.shape)
    coef[:, description.structure.slots_among(levels)] = first_stage.estimates.coef
    return read_stages({**options, "adaptive": coef}, description, model._prepared.problem)


def _recipe(model: Any, method: str, options: Mapping[str, Any]) -> Recipe:
    """The recipe of one call. Adaptive weights from a fit of these rows saw the outcome, so they join it."""
    first_stage = options.get("adaptive")
    if first_stage is None or isinstance(first_stage, bool):
        return Recipe(steps=(Step(method, options),))
    source = _first_stage(options)
    if source is None or not source.training.same_rows(model._prepared.training):
        return Recipe(caveats=(_FIXED_WEIGHTS,)).then(method, **options)
    if source.model is model:
        return Recipe(caveats=source.recipe.caveats).then(method, **{**options, "adaptive": source.recipe})
    return Recipe(
        obstacle="The adaptive weights come from another model of these rows, which cannot be refitted with it. "
        "Take them from a fit of this model, or use adaptive=True."
    )


def require_l1(stages: Stages, points: list[Strengths]) -> None:
    if stages.reweights and not any(any(point.l1) for point in points):
        raise ValueError("l1_weights, adaptive and concave act on the L1 penalty; give l1 too.")


def require_paper(prepared: Prepared, penalty: Strengths, stages: Stages, start_params: Any = None) -> None:
    """Refuse a model or a penalty that the paper's algorithms do not have."""
    require_support("fit with method='admm_paper'", prepared.description, "method='admm_paper'")
    if penalty.ridge or (penalty.fused and penalty.group) or stages.describe() or start_params is not None:
        raise ValueError(
            "method='admm_paper' starts at zero, and takes l1 with either fused or group. For ridge, both of those, "
            "start_params, l1_weights, adaptive, concave or relax, use method='admm'."
        )


def _with_quadrature(prepared: Prepared, n_quad: Any, correlated: Any) -> Problem:
    """The model's problem, under the options for its random intercepts."""
    require_option("correlated", correlated, (True, False))
    if n_quad is None and correlated:
        return prepared.problem
    random = require_random_intercepts(prepared.description, "n_quad or correlated")
    return prepared.problem.with_intercepts(
        random=replace(random, correlated=random.correlated and bool(correlated)),
        n_quad=None if n_quad is None else require_count("n_quad", n_quad, POINTS[0], MOST_POINTS),
    )


def _smooth_procedure(description: Description, options: SolverOptions) -> SmoothProcedure:
    if (size := description.exists.sum(axis=0).max()) > _MOST_SMOOTH_COLUMNS:
        raise DataError(
            f"With its smooth terms the model has {size:,} columns, and fit() takes {_MOST_SMOOTH_COLUMNS:,}. Use "
            "fit_cv() or fit_bayes(), which select among them."
        )
    return SmoothProcedure(tuple(smooth.curve for smooth in description.design.smooths), options)


@one_blas_thread()
def fit(
    model: Any,
    given: Mapping[str, Any],
    options: SolverOptions,
    *,
    start_params: Any,
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    use_t: bool | None,
    firth: bool,
    n_quad: int | None,
    correlated: bool,
    progress: bool | None,
) -> Results:
    prepared: Prepared = model._prepared
    problem, description = prepared.problem, prepared.description
    refuse_unknown(given, prepared.penalties.names + STAGE_OPTIONS + _FIT_OPTIONS + _MIXED_OPTIONS)
    penalty = prepared.penalties.read({name: value for name, value in given.items() if name not in STAGE_OPTIONS})
    given = _without_held_out_rows(model, given)
    stages = read_stages(given, description, problem)
    require_l1(stages, [penalty])
    is_penalised = any(penalty.values)
    asked = {
        "fit with a penalty": is_penalised,
        "fit with a robust cov_type": cov_type not in (None, "nonrobust"),
        "fit with cov_type='HC0', 'HC1' or 'survey'": cov_type in ("HC0", "HC1", "survey"),
        "fit with use_t": use_t,
        "fit with rho or polish": options.rho is not None or not options.polish,
        "fit with method='cvxpy'": options.method == "cvxpy",
        "fit with start_params and no penalty": start_params is not None and not is_penalised,
    }
    require_option("firth", firth, (True, False))
    if firth:
        require_support("fit with firth=True", description, "firth=True")
        if any(asked.values()) or options not in (SolverOptions("admm"), SolverOptions("newton")):
            raise ValueError(
                "firth=True has its own penalty, optimiser and standard errors. Leave out the other penalties, "
                "method, tol, maxiter, start_params, cov_type and use_t."
            )
    for call in filter(asked.get, asked):
        require_support(call, description, also=[Feature.PENALISED] if is_penalised else [])
    if options.method == "admm_paper":
        require_paper(prepared, penalty, stages, start_params)
        if penalty.group and isinstance(options.rho, tuple):
            raise ValueError("The paper's algorithm for the group penalty has one step. Give rho as one number.")
    problem = _with_quadrature(prepared, n_quad, correlated)
    request = read_covariance_options(prepared.training, description.setup, cov_type, cov_kwds, use_t)
    again: dict[str, Any] = {}
    procedure: Procedure
    if problem.random is not None:
        again = {"n_quad": n_quad, "correlated": correlated, "progress": False}
    with progress_bar(None, "integrating", progress if problem.random else False) as advance:
        counting = replace(options, advance=advance)
        if firth:
            problem, procedure, again = problem.pooled(), firth_optimum, {"firth": True}
            found = firth_optimum(problem)
        elif description.design.smooths and not is_penalised:
            problem = problem.pooled()
            procedure = smoothing = _smooth_procedure(description, options)
            found = replace(smoothing, options=counting)(problem)
        else:
            fitter, procedure = StagedSolver(problem, counting, stages), PenalisedProcedure(penalty, stages)
            start = None
            if start_params is not None:
                scaled = problem.rescale(*read_params(start_params, description, "start_params"))
                start = fitter.solver.admissible(fitter.terms(penalty), scaled)
            found = fitter.fit(penalty, start)
            again |= {**given, "method": "newton" if is_penalised else "admm"}
    recipe = _recipe(model, "fit", again)
    source = point_source(model, recipe, found, procedure, clusters=request.clusters, covariance=request)
    return Results(assemble(description, replace(source, problem=problem)))


def _plan_paths(
    prepared: Prepared, grid: Any, progress: bool | None, given: Mapping[str, Any], n_paths: int = 1
) -> PathOptions:
    """Check the options of a path or a search, and choose the code that is to run it."""
    require_option("method", given["method"], METHODS)
    if given["method"] == "cvxpy":
        require_support("fit with method='cvxpy'", prepared.description)
    options = SolverOptions(given["method"], given["tol"], given["maxiter"])
    stages = read_stages(given, prepared.description, prepared.problem)
    points = prepared.penalties.read_grid(grid)
    if not isinstance(points, str):
        require_l1(stages, points)
    expect_many_fits()
    if takes_compiled_loop(prepared.problem, options):
        n_fits = n_paths * (100 if isinstance(points, str) else len(points))  # A search scores about so many points.
        options = replace(options, compiled_loop=choose_loop(prepared.training.x.size, n_fits))
    return PathOptions(grid=points, options=options, stages=stages, progress=progress)


def _repeatable_grid(prepared: Prepared, plan: PathOptions) -> Any:
    return plan.grid if isinstance(plan.grid, str) else [prepared.penalties.keywords(point) for point in plan.grid]


def _path_point(model: Any, fits: list[LazyFit], stages: Stages, given: Mapping[str, Any], i: int) -> Results:
    prepared = model._prepared
    optimum = fits[i]()
    penalty = optimum.penalty
    recipe = _recipe(model, "fit", {**given, **prepared.penalties.keywords(penalty)})
    source = point_source(model, recipe, optimum, PenalisedProcedure(penalty, stages))
    return Results(assemble(prepared.description, source, quiet=True))


def fit_path(model: Any, grid: Any, progress: bool | None, given: Mapping[str, Any]) -> Path:
    prepared: Prepared = model._prepared
    require_support("fit_path", prepared.description)
    given = _without_held_out_rows(model, given)
    plan = _plan_paths(prepared, grid, progress, given)
    points, fits = fit_grid(prepared.problem, plan)
    by_category: dict[type, list[str]] = {}
    for optimum in fits:
        for message, category in fit_warnings(prepared.description, optimum()):
            by_category.setdefault(category, []).append(message)
    for category, messages in by_category.items():
        warn(f"At {len(messages)} of the path's {len(fits)} points: {messages[0]}", category)
    results = partial(_path_point, model, fits, plan.stages, given)
    return Path(prepared.description, points, results, keeps=not prepared.training.x.is_large)


def splits_of(prepared: Prepared, folds: Folds, category: type[TuningWarning]) -> list[Split]:
    rows, sample, outcome = prepared.training.rows, prepared.problem.sample, prepared.description.outcome
    splits = make_splits(
        folds.cv,
        x=sample.x,
        codes=sample.codes,
        ordered=sample.structure.is_ordered,
        groups=groups_of(folds.clusters),
        kept=rows.kept,
        n_given=len(rows.frame),
        random_state=folds.random_state,
        weights=sample.weights,
        frequencies=sample.frequencies,
        adapt=prepared.is_fold,
    )
    individuals = sample.weights if counts_individuals(sample.weights, sample.frequencies) else None
    n_levels = sample.structure.n_levels
    counts = np.bincount(sample.codes, individuals)[:n_levels].astype(np.int64)
    rare = counts < min(len(splits), 10)
    for split in splits:
        rare |= np.bincount(sample.codes[split.train], minlength=n_levels)[:n_levels] == 0
    if rare.any():
        warn(
            f"The outcome level {listing(outcome.labels[k] for k in outcome.observed[rare])} has too few rows "
            f"({listing(counts[rare])}) to appear in every fold. Where a fold's training rows lack a level, it is "
            "scored as its nearest level. Consider merging it with a neighbour.",
            category,
        )
    return splits


def groups_by_given_row(prepared: Prepared, groups: Ints | None) -> Ints | None:
    """For a recipe: a model of some of the rows takes its groups for every row of the data."""
    if groups is None:
        return None
    given = np.zeros(len(prepared.training.rows.frame), dtype=np.int64)
    given[prepared.training.rows.kept] = groups
    return given


def fold_caveats(folds: Folds, call: str = "fit_cv") -> tuple[str, ...]:
    """A recipe tunes on random folds, whatever those of the first fit were."""
    were_random = isinstance(folds.cv, int | np.integer) or getattr(folds.cv, "shuffle", False)
    return () if were_random or groups_of(folds.clusters) is not None else (_OWN_FOLDS.format(call=call),)


def _tuned(model: Any, plan: PathOptions, choice: Choice, recipe: Recipe, clusters: Clusters | None = None) -> Results:
    prepared: Prepared = model._prepared
    description = prepared.description
    notes = [choice.note]
    at_edge = Strengths.of(weak_edges(choice.grid, choice.best).tolist())
    if edges := [name for name, edge in description.named_strengths(at_edge).items() if edge]:
        notes.append(
            f"The best point lies on the grid's weak-penalty edge, in {listing(edges)}, so a weaker penalty "
            "may do better. Extend the grid, or with few columns try fit() without a penalty."
        )
        warn(notes[-1], TuningWarning)
    best = fit_choice(prepared.problem, plan, choice)
    source = point_source(model, recipe, best, PenalisedProcedure(best.penalty, plan.stages), clusters=clusters)
    return Results(assemble(description, source, tuple(notes)), tuning_of(description, choice))


def fit_cv(
    model: Any,
    grid: Any,
    folds: Folds,
    given: Mapping[str, Any],
    *,
    rule: str,
    scoring: str,
    n_jobs: int | None,
    progress: bool | None,
) -> Results:
    prepared: Prepared = model._prepared
    require_support("fit_cv", prepared.description)
    given = _without_held_out_rows(model, given)
    splits = splits_of(prepared, folds, TuningWarning)
    plan = _plan_paths(prepared, grid, progress, given, len(splits) + 1)
    groups = groups_of(folds.clusters)
    if (unseen := unseen_factor_levels(prepared.training, splits)) and unseen.is_most:
        warn(f"{unseen.words} The tuning scores them as if they had another. {unseen.remedy}", TuningWarning)
    if divides_intercepts(prepared.training, groups):
        warn("The groups divide clusters of the random intercept, which favours weak penalties.", TuningWarning)
    first_stage = _first_stage(given)
    is_repeatable = first_stage is not None and first_stage.model is model and not first_stage.recipe.obstacle
    stages_of = partial(_stages_in_fold, model, given) if is_repeatable else None
    validation = ScoringOptions(splits=splits, scoring=scoring, rule=rule, n_jobs=n_jobs, stages_of=stages_of)
    choice = choose_by_validation(prepared.problem, plan, validation)
    if not (is_repeatable or isinstance(given.get("adaptive"), bool | None)):
        choice = replace(choice, note=f"{choice.note} {_FIXED_WEIGHTS}")
        if first_stage is not None and first_stage.training.same_rows(prepared.training):
            warn(_FIXED_WEIGHTS, TuningWarning)
    again: dict[str, Any] = {
        "cv": len(splits) if len(splits) > 1 else 5,
        "groups": groups_by_given_row(prepared, groups),
    }
    again |= {"random_state": 0, "n_jobs": 1, "progress": False}
    options = {**given, **again, "grid": _repeatable_grid(prepared, plan), "rule": rule, "scoring": scoring}
    recipe = _recipe(model, "fit_cv", options)
    recipe = replace(recipe, caveats=recipe.caveats + fold_caveats(folds))
    return _tuned(model, plan, choice, recipe, folds.clusters)


def fit_ic(
    model: Any, grid: Any, given: Mapping[str, Any], *, criterion: str, gamma: float, progress: bool | None
) -> Results:
    prepared: Prepared = model._prepared
    require_support("fit_ic", prepared.description)
    given = _without_held_out_rows(model, given)
    plan = _plan_paths(prepared, grid, progress, given)
    choice = choose_by_criterion(prepared.problem, plan, criterion, gamma)
    options = {**given, "grid": _repeatable_grid(prepared, plan), "criterion": criterion, "gamma": gamma}
    return _tuned(model, plan, choice, _recipe(model, "fit_ic", {**options, "progress": False}))


def fit_select(model: Any, *, random_state: Any, n_jobs: int | None, progress: bool | None) -> Results:
    prepared: Prepared = model._prepared
    require_support("fit_select", prepared.description)
    seed = int(generator(random_state).integers(2**63))
    with one_blas_thread():
        selected = SelectionProcedure(seed, n_jobs, progress)(prepared.problem)
    recipe = Recipe().then("fit_select", random_state=seed, n_jobs=1, progress=False)
    source = point_source(model, recipe, selected, SelectionProcedure(seed))
    return Results(assemble(prepared.description, source, (SELECTION_NOTE,), selection="fit_select"))
