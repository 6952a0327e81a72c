"""Comparing models' predictions, and their selections with a known truth."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats._typing import Ints
from mtclm_stats.core.metrics import ratio
from mtclm_stats.data.frames import aligned
from mtclm_stats.exceptions import (
    DataError,
    MtCLMWarning,
    Notice,
    ValidationWarning,
    collect_warnings,
    listing,
    require_number,
    require_option,
    warn,
)
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.study import Clusters, groups_of
from mtclm_stats.fitted.study_options import training_study
from mtclm_stats.models.fits import Folds, clusters_of, splits_of
from mtclm_stats.models.model import Model
from mtclm_stats.models.prepared import Prepared
from mtclm_stats.parallel import run_jobs
from mtclm_stats.results.base_results import BaseResults
from mtclm_stats.results.held_out import HeldOut
from mtclm_stats.results.score_table import ScoreTable
from mtclm_stats.tuning.folds import Split, count_units, generator, read_repeats
from mtclm_stats.validation.differences import (
    ModelScores,
    Question,
    differences_table,
    scores_table,
)
from mtclm_stats.validation.measures import NO_ORDER, ORDINAL_MEASURES
from mtclm_stats.validation.new_data import StudyOptions, in_subset, score_rows, score_training, with_new_clusters
from mtclm_stats.validation.scored import (
    APPARENT,
    CROSS_VALIDATED,
    GIVEN_ROWS,
    NEW_ROWS,
    FoldPredictions,
    Scored,
    predict_fold,
    score_folds,
)
from mtclm_stats.validation.scored_sets import CHOSEN_BY_OUTCOME, ScoredSets
from mtclm_stats.validation.unseen_levels import require_seen_levels

FitFunction = Callable[[Any], Any]
_STEADY_ROWS = 3_000  # By default, the folds are drawn until so many rows have been held out.
_MOST_REPEATS = 10


class _Entrant(NamedTuple):
    """One model's predictions for the rows that all models share."""

    scores: ScoredSets  # With one data set.
    apparent: dict[str, float] | None = None  # After cross-validation: the same fits' measures on their own rows.


class _ScoredFold(NamedTuple):
    """One model's predictions for one fold, and what its fit to the other rows showed."""

    predictions: FoldPredictions
    prevalence: float | None
    clustered: bool  # Whether the recipe gave its fit clusters.
    apparent: dict[str, float]  # The fit's measures on its own rows.
    notices: list[Notice]
    caveats: tuple[str, ...]  # Those of its recipe.


def _is_fitted(candidate: Any) -> bool:
    return isinstance(candidate, BaseResults)


def _tuned(groups: Ints | None, model: Any) -> Any:
    if model._prepared.description.setup.random is not None:
        return model.fit(progress=False)
    return model.fit_cv(groups=groups, progress=False, n_jobs=1)


def _apparent(question: Question, description: Description, scored: Scored) -> dict[str, float]:
    return ModelScores(question.measures(description, scored)).values


def _score_fold(model: Model, recipe: FitFunction, split: Split, subset: Any, question: Question) -> _ScoredFold:
    with collect_warnings() as notices:
        part = model._on_rows(split.train, split.train_weights)
        results = recipe(part)
        if not _is_fitted(results) or getattr(results._fitted.source, "model", None) is not part:
            raise ValueError("A recipe must return a fit of the model that it is given, as in lambda m: m.fit_cv().")
        predictions = predict_fold(results._fitted, model._prepared.training, model._prepared.description, split)
    apparent = {}
    with collect_warnings(), suppress(ValueError):  # The training rows may lack the subset, or the event.
        apparent = _apparent(question, results._fitted.description, in_subset(score_training(results._fitted), subset))
    setup = results._fitted.description.setup
    return _ScoredFold(
        predictions, setup.prevalence, setup.clustered, apparent, notices, results._fitted.source.recipe.caveats
    )


def _require_same_outcome(descriptions: dict[Any, Description]) -> None:
    labels = {name: description.outcome.labels for name, description in descriptions.items()}
    if len(set(map(frozenset, labels.values()))) > 1:
        raise DataError(f"The models have different outcome levels, so their scores are not comparable: {labels}.")
    healthy = {name: description.outcome.labels[: description.n_healthy] for name, description in descriptions.items()}
    if len(set(map(frozenset, healthy.values()))) > 1:
        raise DataError(f"The models count different levels as healthy, so their scores are not comparable: {healthy}.")


def _recoded(levels: Ints, description: Description, like: Description) -> Ints:
    """One model's levels, as positions among the labels of another."""
    labels = like.outcome.labels
    return np.array([*map(labels.index, description.outcome.labels), len(labels)])[levels]


def _on_test_set(
    models: dict[Any, Any], data: Any, endog: Any, options: StudyOptions, *, has_intervals: bool
) -> dict[Any, _Entrant]:
    if data is None:
        raise ValueError(
            "Fitted models are compared on a test set: pass data=. For cross-validation, pass unfitted models, "
            "pairs such as (model, lambda m: m.fit_panel(5)), or the results of cross_validate()."
        )
    descriptions = [results._fitted.description for results in models.values()]
    required = frozenset(name for results in models.values() for name in results._fitted.required)
    options = replace(options, also_required=required)
    scored = {name: score_rows(results._fitted, data, endog, options) for name, results in models.items()}
    first = next(iter(scored.values()))
    for other, description in zip(scored.values(), descriptions):
        if not (np.array_equal(other.rows.kept, first.rows.kept) and np.array_equal(other.staged, first.staged)):
            counts = ", ".join(f"{name} {np.count_nonzero(rows.staged)}" for name, rows in scored.items())
            raise DataError(f"The models can score different rows in full ({counts}). Drop the incomplete rows first.")
        if not np.array_equal(_recoded(other.levels, description, descriptions[0]), first.levels):
            raise DataError("The models read different outcomes from the data. Pass the one to score as endog=.")
        if not np.array_equal(other.counts, first.counts) or other.study.frequencies != first.study.frequencies:
            raise DataError("The models weight the test rows differently. Say how with weights= and weight_type=.")
    if has_intervals:
        first = with_new_clusters(first, [description.setup for description in descriptions], options)
    for name, value in ("groups", options.groups), ("strata", options.strata):
        if isinstance(value, str):  # They bear only on the intervals, but a wrong name is still a mistake.
            aligned(value, first.rows.frame, name)
    return {
        name: _Entrant(ScoredSets(description, [in_subset(replace(rows, study=first.study), options.subset)]))
        for (name, rows), description in zip(scored.items(), descriptions)
    }


def _folds_of(scores: ScoredSets, like: Description) -> list[Any]:
    """What two cross-validations must have in common."""
    (scored,) = scores.sets
    assert scored.folds is not None
    clusters = scored.study.clusters
    design = None if clusters is None else clusters.of_rows
    levels = _recoded(scored.true_levels, scores.description, like)
    return [scored.rows.index, scored.positions, scored.folds.number, scored.weights, levels, design]


def _from_held_out(
    models: dict[Any, HeldOut], subset: Any, prevalence: float | None, question: Question
) -> dict[Any, _Entrant]:
    entrants: dict[Any, _Entrant] = {}
    for name, held in models.items():
        scores = held._scores.narrowed(subset, prevalence)
        if len(scores.sets) > 1:
            raise ValueError(f"{name!r} is pooled over imputations. Compare pooled fits on a test set, with data=.")
        entrants[name] = _Entrant(scores, _apparent(question, scores.description, scores.apparent[0]))
        first = next(iter(entrants.values())).scores
        if not all(map(np.array_equal, *(_folds_of(one, first.description) for one in (first, scores)))):
            raise DataError(
                f"{name!r} has other rows, weights, clusters or folds than the first model. Fit all to the same rows, "
                "and give each cross_validate() the same cv=, groups= and random_state=."
            )
    return entrants


def _table(entrants: dict[Any, _Entrant], question: Question, reference: Any, alpha: float) -> ScoreTable:
    models, events = {}, []
    for name, (scores, apparent) in entrants.items():
        (scored,) = scores.sets
        share = 0.0 if scored.folds is None else scored.folds.held_out_share
        models[name] = ModelScores(question.measures(scores.description, scored), apparent, share)
        events.append(question.event(scores.description, scored))
    if not all(np.array_equal(event.happened, events[0].happened) for event in events):
        raise DataError("level= or task= means different rows or events in these models. Give them the same levels.")
    origins = [event.scores.origin for event in events]
    origin = min(origins, key=[APPARENT, GIVEN_ROWS, NEW_ROWS, CROSS_VALIDATED].index)
    sampling = events[0].scores.sets[0].sampling
    if origin == CROSS_VALIDATED or reference is not None:
        sampling.check()
    table = scores_table(models, sampling if origin == CROSS_VALIDATED else None)
    if reference is not None:
        table = table.join(differences_table(models, reference, sampling, alpha))
    notes = [note for entrant in entrants.values() for note in entrant.scores.notes]
    if question.specificity is not None:
        notes.append(
            f"The partial AUC is the area from that specificity to 1, so at most {1 - question.specificity:g}. F1 "
            "calls the event at a risk of 0.5, and accuracy takes the likeliest level."
        )
    about: dict[str, Any] = {
        "event": events[0].name,
        "specificity": question.specificity,
        "threshold": question.threshold,
    }
    about |= {"reference": None if reference is None else str(reference), "alpha": alpha, "measures": question.titles}
    table = ScoreTable(table)
    table.attrs = {"title": "Comparison of models", "origin": origin, "notes": list(dict.fromkeys(notes))}
    table.attrs |= {key: value for key, value in about.items() if value is not None}
    return table


def _require_same_rows(prepared: dict[Any, Prepared]) -> None:
    first = next(iter(prepared.values()))
    for name, other in prepared.items():
        recoded = replace(other.training, levels=_recoded(other.training.levels, other.description, first.description))
        same_type = other.description.setup.weight_type == first.description.setup.weight_type
        if not (first.training.same_rows(recoded) and same_type):
            raise DataError(
                f"Model {name!r} uses other rows or weights than the first. Drop the incomplete rows first, and give "
                "all models the same weights."
            )


def _common_clusters(prepared: list[Prepared], groups: Any, strata: Any) -> Clusters | None:
    """By default those of the models' random intercepts, which must agree."""
    mixed = [one for one in prepared if one.training.grouping is not None]
    if groups is None and not all(mixed[0].training.same_clusters(other.training) for other in mixed):
        raise DataError("The models' random intercepts have different clusters. Give the coarser ones as groups=.")
    return clusters_of((mixed or prepared)[0], groups, strata)


def _repeated_splits(prepared: Prepared, folds: Folds, n_repeats: int | None) -> list[Split]:
    sample = prepared.problem.sample
    n_units = count_units(sample.weights, groups_of(folds.clusters), sample.frequencies)
    default = 1
    if folds.cv is None:
        folds, default = replace(folds, cv=5), min(math.ceil(_STEADY_ROWS / prepared.problem.nobs), _MOST_REPEATS)
    count = read_repeats(n_repeats, folds.cv, n_units, sample.weights.size, default)
    drawn = replace(folds, random_state=generator(folds.random_state)) if count > 1 else folds
    splits = splits_of(prepared, drawn, ValidationWarning)
    with collect_warnings():  # The first draw gave the same ones.
        splits += [split for _ in range(count - 1) for split in splits_of(prepared, drawn, ValidationWarning)]
    return [split for split in splits if split.test.size]


def _by_cross_validation(
    pairs: dict[Any, tuple[Model, FitFunction | None]],
    folds: Folds,
    *,
    n_repeats: int | None,
    subset: Any,
    question: Question,
    n_jobs: int | None,
    progress: bool | None,
) -> dict[Any, _Entrant]:
    prepared = {name: model._prepared for name, (model, _) in pairs.items()}
    _require_same_rows(prepared)
    for one in prepared.values():  # A mistake is refused before the folds are fitted.
        if question.task is None:
            one.description.event_levels(question.level)
        else:
            one.description.event_in_task(one.description.task_number(question.task), question.level)
    splits = _repeated_splits(next(iter(prepared.values())), folds, n_repeats)
    for one in prepared.values():
        require_seen_levels(one.training, splits)
    groups = groups_of(folds.clusters)
    jobs = [
        (model, recipe or partial(_tuned, None if groups is None else groups[split.train]), split, subset, question)
        for model, recipe in pairs.values()
        for split in splits
    ]
    done = run_jobs(
        _score_fold,
        jobs,
        n_jobs,
        progress,
        "comparing models",
        any(one.training.x.is_large for one in prepared.values()),
    )
    if len({fold.prevalence for fold in done}) > 1:
        raise DataError("The recipes move their fits to different prevalences, so their scores are not comparable.")
    if groups is None and any(fold.clustered for fold in done):
        warn("A recipe gives its fit clusters, but the folds divide them. Give compare_models groups=.", MtCLMWarning)
    entrants = {}
    remaining = iter(done)
    for name, model_data in prepared.items():
        fits = list(islice(remaining, len(splits)))
        if messages := [notice.message for fold in fits for notice in fold.notices]:
            warn(f"{name}: {len(messages)} warnings in the folds. The first: {messages[0]}", ValidationWarning)
        caveats = list(dict.fromkeys(caveat for fold in fits for caveat in fold.caveats))
        for caveat in caveats:
            warn(f"{name}: {caveat}", ValidationWarning)
        study = replace(
            training_study(model_data.description, model_data.training, folds.clusters), prevalence=done[0].prevalence
        )
        scored = score_folds(model_data.training, study, model_data.description, [fold.predictions for fold in fits])
        named = [f"{name}: {text}" for text in caveats]
        scores = ScoredSets(model_data.description, [in_subset(scored, subset)], caveats=named)
        entrants[name] = _Entrant(scores, pd.DataFrame([fold.apparent for fold in fits]).mean().to_dict() or None)
    return entrants


def _refuse(options: dict[str, Any], message: str) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(message.format(listing(given)))


@documented
def compare_models(
    models: Mapping[str, Any] | list[Any],
    data: Any = None,
    endog: Any = None,
    *,
    reference: Any = None,
    specificity: float | None = None,
    threshold: float | None = None,
    level: Any = None,
    task: str | None = None,
    alpha: float = 0.05,
    weights: Any = None,
    weight_type: str | None = None,
    strata: Any = None,
    prevalence: float | None = None,
    subset: Any = None,
    cv: Any = None,
    n_repeats: int | None = None,
    groups: Any = None,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """One table of the `evaluate` metrics, a row per model.

    Parameters
    ----------
    models : dict or list
        Fitted results of any kind, to score on `data`; or the results of `cross_validate` on the same folds; or
        unfitted models of the same rows, to cross-validate.
        An unfitted model is tuned by ``fit_cv()`` inside each training fold, so the validation is nested. A pair
        ``(model, recipe)`` is fitted by ``recipe(model_on_the_fold)`` instead. A model with a random intercept gets
        ``fit()``, and the folds keep its clusters whole.
    data : DataFrame or array, optional
        The test set for fitted results, with its outcomes.
    endog : array, optional
        Its outcome, if that is not a column of `data`.
    reference : str, optional
        The name of a model ("model 1" is a list's first), to add each model's paired differences from it.
    specificity : float, optional
        Adds the ``sensitivity`` at this specificity, and the ``partial_auc`` from there to 1, which is not rescaled.
    threshold : float, optional
        Adds the ``net_benefit`` of acting on a risk of at least this.
    %(level, task)s
    %(alpha, weights, weight_type)s
    strata : array or column name, optional
        A survey's strata. Those of a test set are by default the ones that any of the fits names.
    prevalence : float, optional
        Weight a test set that is a case-control sample to this share of disease.
    %(subset)s
    cv : int, splitter, or list of (train, test)
        For unfitted models: the outer folds, which all models share. By default five, drawn as often as it takes to
        hold out 3,000 rows in all, and at most ten times, so that on small data the results do not hang on the seed.
    n_repeats : int, optional
        How often random outer folds are drawn. If you give `cv`, the default is once.
    groups : array or column name, optional
        Clusters or sampling units, which the outer folds and the default inner ones keep whole. Those of a test set
        are by default the ones that any of the fits names.
    %(random_state, n_jobs, progress)s

    Returns
    -------
    DataFrame
        With folds, each metric of `evaluate` is their mean, and a column such as ``auc_se`` holds its standard error
        over samples like this one. The AUC, F1 and the measures that `specificity` and `threshold` add are of the
        event. `reference` adds ``auc_diff``, ``auc_diff_lower``, ``auc_diff_upper`` and ``auc_diff_pvalue``; and the
        same for those added measures, ``log_loss``, ``brier`` and ``severity_c_index``, with that c-index itself. If
        the models put the labels in different orders, as trees may, the measures that depend on the order are NaN:
        ``mae``, ``kendall_tau`` and the c-index.

    See Also
    --------
    Results.validate : One model, with intervals for its calibration too.

    Examples
    --------
    >>> from mtclm_stats import CLM, MtCLM, datasets
    >>> sim = datasets.make_scenario("almost_inverse", n=300, p=10)
    >>> fits = {cls.__name__: cls.from_formula("y ~ .", sim.train).fit(l1=0.01) for cls in (CLM, MtCLM)}
    >>> compare_models(fits, sim.test)["log_loss"].idxmin()
    'MtCLM'
    """
    named = dict(models) if isinstance(models, Mapping) else {f"model {i + 1}": model for i, model in enumerate(models)}
    pairs = {name: model if isinstance(model, tuple) else (model, None) for name, model in named.items()}
    fitted = all(map(_is_fitted, named.values()))
    held_out = all(isinstance(model, HeldOut) for model in named.values())
    unfitted = all(len(pair) == 2 and isinstance(pair[0], Model) for pair in pairs.values())
    if not named or not (fitted or held_out or unfitted):
        raise ValueError(
            "models must be all fitted results, or all unfitted models or (model, recipe) pairs, or all results of "
            "cross_validate()."
        )
    require_option("reference", reference, (None, *named))
    require_number("alpha", alpha, 0.0, 1.0)
    for name, value in ("specificity", specificity), ("threshold", threshold):
        if value is not None:
            require_number(name, value, 0.0, 1.0)
    question = Question(level=level, task=task, specificity=specificity, threshold=threshold)
    descriptions = {
        name: (model._fitted if fitted else model._scores if held_out else model._prepared).description
        for name, (model, _) in pairs.items()
    }
    _require_same_outcome(descriptions)
    of_test_set = {"data": data, "endog": endog, "weights": weights, "weight_type": weight_type}
    if fitted:
        _refuse({"n_repeats": n_repeats}, "Fitted models are compared on a test set; leave out {}.")
        options = StudyOptions(
            weights=weights, weight_type=weight_type, groups=groups, strata=strata, prevalence=prevalence, subset=subset
        )
        entrants = _on_test_set(named, data, endog, options, has_intervals=reference is not None)
    elif held_out:
        of_folds = {"cv": cv, "n_repeats": n_repeats, "groups": groups, "strata": strata}
        _refuse(of_test_set | of_folds, "cross_validate() has set the rows and the folds; leave out {}.")
        entrants = _from_held_out(named, subset, prevalence, question)
    else:
        message = "Unfitted models are cross-validated on their own rows; leave out {}, or fit them first."
        _refuse(of_test_set | {"prevalence": prevalence}, message)
        clusters = _common_clusters([model._prepared for model, _ in pairs.values()], groups, strata)
        folds = Folds(cv=cv, clusters=clusters, random_state=random_state)
        entrants = _by_cross_validation(
            pairs, folds, n_repeats=n_repeats, subset=subset, question=question, n_jobs=n_jobs, progress=progress
        )
    table = _table(entrants, question, reference, alpha)
    if CHOSEN_BY_OUTCOME in table.attrs["notes"]:
        warn(CHOSEN_BY_OUTCOME, ValidationWarning)
    if len({description.outcome.labels for description in descriptions.values()}) > 1:
        table.loc[:, table.columns.str.startswith(ORDINAL_MEASURES)] = np.nan
    if not all(description.structure.is_ordered for description in descriptions.values()):
        table.attrs["notes"].append(NO_ORDER)
    return table.rename_axis("model")


def selection_metrics(estimated: Any, truth: pd.DataFrame, task: str | None = None) -> pd.Series:
    """How well the non-zero coefficients match the true ones, counting each task's coefficient separately.

    Parameters
    ----------
    estimated : results, or a DataFrame like ``res.coef``
        A posterior counts by its lists at ``fdr=0.1``.
    truth : DataFrame
        The true coefficients, such as ``make_scenario(...).coef``. True variables that the model lacks count
        as missed.
    task : str, optional
        Count only this column.

    Returns
    -------
    Series
        ``fdr`` (0 for an empty list), ``power``, ``specificity``, ``f1`` and ``n_selected``.

    Examples
    --------
    >>> truth = pd.DataFrame({"screening": [1.0, 0.0], "severity": [1.0, 0.0]})
    >>> selection_metrics(pd.DataFrame({"screening": [0.7, 0.1], "severity": [0.0, 0.0]}), truth)["fdr"].item()
    0.5
    """
    coef = estimated
    if isinstance(estimated, BaseResults):
        coef = pd.DataFrame(estimated._fitted.selected, estimated.coef.index, estimated.coef.columns)
    if task is not None and task not in truth.columns:
        raise ValueError(f"task={task!r} is not allowed; choose from {listing(truth.columns)}.")
    if list(coef.columns) == ["coef"] and "coef" not in truth.columns:  # One slope serves every task.
        coef = pd.DataFrame(dict.fromkeys(truth.columns, coef["coef"]))
    unknown = [*coef.index.difference(truth.index), *coef.columns.symmetric_difference(truth.columns)]
    if unknown:
        raise ValueError(f"truth must be laid out like res.coef, but only one of them has {listing(unknown)}.")
    tasks = list(truth.columns) if task is None else [task]
    chosen, real = (frame.reindex(truth.index, fill_value=0)[tasks].to_numpy() != 0 for frame in (coef, truth))
    found, false = (chosen & real).sum(), (chosen & ~real).sum()
    return pd.Series(
        {
            "fdr": false / max(chosen.sum(), 1),
            "power": ratio(found, real.sum()),
            "specificity": 1 - ratio(false, (~real).sum()),
            "f1": ratio(2 * found, chosen.sum() + real.sum()),
            "n_selected": chosen.sum(),
        }
    )
