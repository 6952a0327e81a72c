"""`fit_panel`: the full model, what a panel imitates of it, and the choice among sizes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.console import tracked
from mtclm_stats.core import probabilities
from mtclm_stats.core.history import History
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Solution
from mtclm_stats.data.markers import is_large
from mtclm_stats.exceptions import (
    ConvergenceWarning,
    TuningWarning,
    collect_warnings,
    listing,
    require_count,
    require_option,
    warn,
)
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.narrowing import columns_to_keep
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.fitted.prediction import filled
from mtclm_stats.fitted.source import Recipe
from mtclm_stats.fitted.study import Clusters, groups_of
from mtclm_stats.fitted.study_options import training_study
from mtclm_stats.fitted.support import require_support
from mtclm_stats.inference.assembly import assemble
from mtclm_stats.models.bayes import can_sample
from mtclm_stats.models.candidates import candidates_of, require_markers
from mtclm_stats.models.fits import Folds, fold_caveats, groups_by_given_row, point_source, splits_of
from mtclm_stats.models.prepared import Prepared
from mtclm_stats.parallel import one_blas_thread, run_jobs
from mtclm_stats.results.results import Results
from mtclm_stats.results.tuning import Tuning
from mtclm_stats.selection.panel_search import Panel, PanelSearch, fit_within_clusters
from mtclm_stats.solvers.options import FIT_TOL
from mtclm_stats.solvers.stages import ConstrainedProcedure, Optimum
from mtclm_stats.tuning.folds import Split, generator
from mtclm_stats.validation.differences import comparison_measures
from mtclm_stats.validation.scored import predict_fold, score_folds
from mtclm_stats.validation.unseen_levels import require_seen_levels

_MOST_SAMPLED = 5_000  # Individuals. The sampler's time grows with them, and its lead over fit_cv shrinks.
_SHORTLIST = 500  # The plain columns that are searched: those that matter most to the full model.
_SHORT = "There are fewer markers than asked for: the full model needs no others, or its next term needs several."
_WITHIN_CLUSTERS = "The search imitates averaged probabilities. Its markers were then fitted with the random intercept."
_MEASURES = ["log_loss", "auc", "severity_c_index"]


@dataclass(frozen=True, kw_only=True)
class _Reference:
    """How to fit the full model, to all rows or to some."""

    method: str
    groups: Ints | None  # For every row of the data.
    seed: int
    n_jobs: int | None = 1
    progress: bool | None = False

    def fit(self, model: Any) -> tuple[Fitted, list[str]]:
        """With a note if it did not converge. Its other warnings are about estimates that the user never sees."""
        options = {"groups": self.groups} if self.method == "fit_cv" else {}
        with collect_warnings() as notices:
            fit = getattr(model, self.method)
            full = fit(**options, random_state=self.seed, n_jobs=self.n_jobs, progress=self.progress)._fitted
        other = "fit_bayes" if self.method == "fit_cv" else "fit_cv"
        note = f"The full model did not converge, which may spoil the panel. Compare it with reference={other!r}."
        has_failed = any(issubclass(category, ConvergenceWarning) for _, category in notices)
        return full, [note] if has_failed else []


def _left_out_logs(posterior: PosteriorFit, prepared: Prepared) -> Floats:
    """Each row's log probabilities without its own outcome, by truncated importance sampling (Ionides 2008).

    Among many columns, a posterior nearly reproduces the outcomes, and a panel would imitate their noise.
    """
    structure, codes = posterior.description.structure, prepared.problem.sample.codes
    parts: list[Floats] = []
    for margins in posterior.margin_draws(filled(prepared.training.design_rows)):
        draws = np.exp(probabilities.log_probabilities(structure, margins)).clip(min=1e-200)
        unstaged = draws[:, :, structure.n_healthy :].sum(axis=2)
        own = codes[sum(map(len, parts)) :][: draws.shape[1]]
        weights = 1 / np.dstack([draws, unstaged])[:, np.arange(own.size), own]
        weights = np.minimum(weights, weights.mean(axis=0) * np.sqrt(len(weights)))
        parts.append(np.einsum("si,sik->ik", weights / weights.sum(axis=0), draws))
    return np.log(np.concatenate(parts))


def _task_shares(full: Fitted, prepared: Prepared) -> list[Floats]:
    """For each task, its rows' probabilities of its groups."""
    if isinstance(full, PosteriorFit):
        logs = _left_out_logs(full, prepared)
    else:
        with collect_warnings():  # Curves that cross are sorted.
            logs = full.log_probabilities(filled(prepared.training.design_rows))
    problem, structure = prepared.problem, full.description.structure
    shares = []
    for t in structure.fitted_tasks:
        *starts, end = structure.tasks[t].bounds
        by_group = np.logaddexp.reduceat(logs[problem.rows[problem.task_rows(t)], :end], starts, axis=1)
        shares.append(np.exp(by_group - np.logaddexp.reduce(by_group, axis=1, keepdims=True)))
    return shares


def _search(prepared: Prepared, full: Fitted, size: int, progress: bool | None) -> list[Panel]:
    importance = np.abs(full.slopes).sum(axis=1) * prepared.description.scale
    length = max(_SHORTLIST, size)
    shortlist = np.argsort(-importance, kind="stable")[:length]
    if importance.size > length:
        shortlist = shortlist[importance[shortlist] > 0]
    columns = columns_to_keep(prepared.description, shortlist, always=True)
    search = PanelSearch(prepared.problem, _task_shares(full, prepared), candidates_of(prepared, columns))
    return list(tracked(search.panels(size), size + 1, "panel", progress))


def _history(panels: list[Panel], nobs: float) -> dict[str, list[Any]]:
    """A row for each marker."""
    history = History("marker", "gain_kept")
    for panel in panels:
        kept = 1 - panel.divergence / panels[0].divergence if panel.markers else 0.0
        for marker in panel.markers[len(history) :]:
            history.add(objective=panel.divergence / nobs, kkt=panel.kkt, marker=marker, gain_kept=kept)
    return history.columns | {"seconds": [np.nan] * len(history)}


def _panel_fit(
    model: Any,
    panels: list[Panel],
    size: int,
    recipe: Recipe,
    clusters: Clusters | None = None,
    notes: Iterable[str] = (),
) -> PointFit:
    """At the last of the `panels` that keeps to `size`."""
    problem = model._prepared.problem
    panels = [panel for panel in panels if len(panel.markers) <= size]
    params, kkt = panels[-1].params, panels[-1].kkt
    index = problem.layout.with_thresholds(params != 0)
    held = ~np.isin(np.arange(params.size), index)
    if problem.random is None:
        likelihood = Likelihood(problem)
        loss = likelihood.move_to(index, params[index])[0]
        solution = Solution(params, loss, likelihood.task_losses(), kkt, kkt <= FIT_TOL, 0, "newton", {})
    else:
        solution = fit_within_clusters(problem, held)
    solution = solution._replace(iterations=len(panels) - 1, history=_history(panels, problem.nobs))
    none = Strengths.none(len(problem.structure.tasks))
    optimum = Optimum(none, solution, penalised=True, last_terms=problem.terms().constrain(held))
    unused = ConstrainedProcedure(held, np.zeros(held.size, dtype=bool))  # The calls that repeat one refuse a panel.
    source = point_source(model, recipe, optimum, unused, clusters=clusters)
    return assemble(model._prepared.description, source, tuple(notes), selection="fit_panel")


def _score_fold(model: Any, reference: _Reference, sizes: list[int], split: Split, folds: Folds) -> Floats:
    """The sizes, and then the full model, by `_MEASURES`."""
    training, description = model._prepared.training, model._prepared.description
    study = training_study(description, training, folds.clusters)
    table = []
    with collect_warnings():  # They are about the data, and the fit to all rows gives the same ones.
        part = model._on_rows(split.train, split.train_weights)
        full, troubles = reference.fit(part)
        panels = _search(part._prepared, full, sizes[-1], progress=False)
        fits: list[Fitted] = []
        for size in sizes:
            # Where a term of several markers stepped over this size, a search that stops here takes another.
            is_passed = size < len(panels[-1].markers) and all(len(panel.markers) != size for panel in panels)
            own = _search(part._prepared, full, size, progress=False) if is_passed else panels
            fits.append(_panel_fit(part, own, size, Recipe()))
        for fitted in *fits, full:
            scored = score_folds(training, study, description, [predict_fold(fitted, training, description, split)])
            measures = comparison_measures(scored.as_one_fit())
            table.append([measures[name].value for name in _MEASURES])
    for trouble in troubles:
        warn(f"In a fold: {trouble}", ConvergenceWarning)
    return np.array(table)


def _tune(model: Any, reference: _Reference, sizes: list[int], splits: list[Split], folds: Folds, rule: str) -> Tuning:
    training = model._prepared.training
    require_seen_levels(training, splits)
    jobs = [(model, replace(reference, n_jobs=1, progress=False), sizes, split, folds) for split in splits]
    by_fold = np.array(run_jobs(_score_fold, jobs, reference.n_jobs, reference.progress, "sizes", training.x.is_large))
    *own, full = np.ma.masked_invalid(by_fold).mean(axis=0).filled(np.nan)
    table = pd.DataFrame(own, columns=_MEASURES).assign(**{f"full_{name}": v for name, v in zip(_MEASURES, full)})
    table.insert(0, "size", sizes)
    table = table.assign(score=table["log_loss"], score_se=pd.DataFrame(by_fold[:, :-1, 0]).sem())
    best = int(table["score"].argmin())
    allowance = np.nan_to_num(table["score_se"][best]) if rule == "1se" else 0.0
    return Tuning(table, "log_loss", best, int((table["score"] <= table["score"][best] + allowance).argmax()))


def _default_reference(prepared: Prepared) -> str:
    x = prepared.training.x
    is_affordable = not is_large(x.n_rows, x.n_columns) and prepared.problem.nobs <= _MOST_SAMPLED
    return "fit_bayes" if is_affordable and can_sample(prepared.description, prepared.problem) else "fit_cv"


def _read_sizes(given: list[Any]) -> list[int]:
    remedy = "Give a whole number of markers from 1, or several, as in range(1, 11)."
    try:
        sizes = sorted({require_count("size", size, 1) for size in given})
    except ValueError as error:
        raise ValueError(f"The size {listing(given)} is not allowed. {remedy}") from error
    if not sizes:
        raise ValueError(f"size is empty. {remedy}")
    return sizes


def fit_panel(
    model: Any, size: Any, method: str | None, folds: Folds, *, rule: str, n_jobs: int | None, progress: bool | None
) -> Results:
    prepared: Prepared = model._prepared
    require_support("fit_panel", prepared.description)
    require_option("reference", method, (None, "fit_bayes", "fit_cv"))
    require_option("rule", rule, ("min", "1se"))
    is_tuned = pd.api.types.is_list_like(size)
    sizes = _read_sizes(list(size) if is_tuned else [size])
    require_markers(prepared)
    seed = folds.random_state
    reference = _Reference(
        method=method or _default_reference(prepared),
        groups=groups_by_given_row(prepared, groups_of(folds.clusters)),
        seed=seed if isinstance(seed, int) else int(generator(seed).integers(2**31)),
        n_jobs=n_jobs,
        progress=progress,
    )
    again: dict[str, Any] = {"reference": reference.method, "groups": reference.groups, "random_state": reference.seed}
    again |= {"size": sizes[0], "n_jobs": 1, "progress": False}
    tuning, chosen, tuned = None, sizes[0], []
    if is_tuned:
        splits = [split for split in splits_of(prepared, folds, TuningWarning) if split.test.size]
        tuning = _tune(model, reference, sizes, splits, folds, rule)
        chosen = sizes[tuning.chosen]
        again |= {"size": sizes, "cv": len(splits) if len(splits) > 1 else 5, "rule": rule}
        tuned = [f"The size {chosen} was chosen by {len(splits)}-fold cross-validation (rule {rule!r}); see tuning."]
    recipe = Recipe(caveats=fold_caveats(folds, "fit_panel") if is_tuned else ()).then("fit_panel", **again)
    full, troubles = reference.fit(model)
    for trouble in troubles:
        warn(trouble, ConvergenceWarning)
    with one_blas_thread():
        panels = _search(prepared, full, chosen, progress)
        note = (
            f"The markers were chosen one at a time to imitate the probabilities of {reference.method}(), the full "
            "model, and are lightly shrunk. 'gain kept' is the share of its gain over a model without markers. It does "
            "not show that there is any gain: cross_validate() does, and says how often each marker is chosen."
        )
        within = [_WITHIN_CLUSTERS] if prepared.problem.random else []
        short = [_SHORT] if len(panels[-1].markers) < chosen else []
        return Results(
            _panel_fit(model, panels, chosen, recipe, folds.clusters, [note, *within, *short, *tuned, *troubles]),
            tuning,
        )
