"""Comparing models' predictions, and their selections with a known truth."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.metrics import ratio
from mtclm_stats.exceptions import (
    DataError,
    MtCLMWarning,
    Notice,
    collect_warnings,
    listing,
    require_number,
    require_option,
    warn,
)
from mtclm_stats.fitted.description import Description
from mtclm_stats.models.fits import Folds, splits_of
from mtclm_stats.models.model import Model
from mtclm_stats.models.prepared import Prepared
from mtclm_stats.parallel import run_jobs
from mtclm_stats.tuning.folds import Split
from mtclm_stats.validation.differences import differences_table, fold_measures, paired_measures
from mtclm_stats.validation.scoring import Scored, predict_held_out, score, score_training
from mtclm_stats.validation.study import read_study
from mtclm_stats.validation.uncertainty import Sampling

Recipe = Callable[[Any], Any]


class _Fold(NamedTuple):
    levels: Ints
    logs: Floats
    prevalence: float | None
    apparent: dict[str, float]  # The fit's measures on its own rows.
    notices: list[Notice]


def _is_fitted(candidate: Any) -> bool:
    return hasattr(candidate, "_fitted")


def _tuned(groups: Ints | None, model: Any) -> Any:
    return model.fit_cv(groups=groups, progress=False, n_jobs=1)


def _score_fold(model: Model, recipe: Recipe, split: Split) -> _Fold:
    with collect_warnings() as notices:
        part = model._on_rows(split.train, split.train_weights)
        results = recipe(part)
        if not _is_fitted(results) or getattr(results._fitted.source, "model", None) is not part:
            raise ValueError("A recipe must return a fit of the model that it is given, as in lambda m: m.fit_cv().")
        levels, logs = predict_held_out(results._fitted, model._prepared.training, split.test)
    with collect_warnings():
        own = score_training(results._fitted, part._prepared.training)
    apparent = {name: estimate.value for name, estimate in paired_measures(own).items()}
    return _Fold(levels=levels, logs=logs, prevalence=own.prevalence, apparent=apparent, notices=notices)


def _scored(prepared: Prepared, split: Split, fold: _Fold) -> Scored:
    rows = prepared.training.rows
    return Scored(
        rows=replace(rows, kept=rows.kept[split.test]),
        levels=fold.levels,
        logs=fold.logs,
        n_healthy=prepared.description.n_healthy,
        counts=split.test_weights,
        frequencies=prepared.description.setup.weight_type == "frequency",
        prevalence=fold.prevalence,
    )


def _require_same_outcome(descriptions: dict[Any, Description]) -> None:
    labels = {name: own.outcome.labels for name, own in descriptions.items()}
    if len(set(labels.values())) > 1:
        raise DataError(f"The models have different outcome levels, so their scores are not comparable: {labels}.")
    healthy = {name: own.outcome.labels[: own.n_healthy] for name, own in descriptions.items()}
    if len(set(healthy.values())) > 1:
        raise DataError(f"The models count different levels as healthy, so their scores are not comparable: {healthy}.")


def _on_test_set(
    models: dict[Any, Any], data: Any, endog: Any, study: dict[str, Any], *, reference: Any, alpha: float
) -> pd.DataFrame:
    _require_same_outcome({name: results._fitted.description for name, results in models.items()})
    if data is None:
        raise ValueError(
            "Fitted models are compared on a test set: pass data=. For cross-validation, pass unfitted models."
        )
    weighting = {key: study.get(key) for key in ("weights", "weight_type", "prevalence")}
    scored = {name: score(results._fitted, data, endog, **weighting) for name, results in models.items()}
    first, *others = scored.values()
    if any(not np.array_equal(own.rows.kept, first.rows.kept) for own in others):
        counts = ", ".join(f"{name} {own.levels.size}" for name, own in scored.items())
        raise DataError(f"The models can score different rows ({counts}). Drop the incomplete rows first.")
    if any(not np.array_equal(own.levels, first.levels) for own in others):
        raise DataError("The models read different outcomes from the data. Pass the one to score as endog=.")
    if any(not np.array_equal(own.counts, first.counts) or own.frequencies != first.frequencies for own in others):
        raise DataError("The models weight the test rows differently. Say how with weights= and weight_type=.")
    table = pd.DataFrame({name: own.metrics() for name, own in scored.items()}).T
    if reference is None:
        return table
    with collect_warnings():  # Scoring has just given them.
        sampling = read_study(models[reference]._fitted, data, endog, **study).sampling
    measures = {name: paired_measures(own) for name, own in scored.items()}
    return table.join(differences_table(measures, reference, sampling, alpha))


def _by_cross_validation(
    pairs: dict[Any, tuple[Model, Recipe | None]],
    folds: Folds,
    *,
    reference: Any,
    alpha: float,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    prepared = {name: model._prepared for name, (model, _) in pairs.items()}
    _require_same_outcome({name: own.description for name, own in prepared.items()})
    first = next(iter(prepared.values()))
    weight_type = first.description.setup.weight_type
    for name, own in prepared.items():
        if not first.training.same_rows(own.training) or own.description.setup.weight_type != weight_type:
            raise DataError(
                f"Model {name!r} uses other rows or weights than the first. Drop the incomplete rows first, and give "
                "all models the same weights."
            )
    splits, groups = splits_of(first, folds)
    splits = [split for split in splits if split.test.size]
    jobs = [
        (model, recipe or partial(_tuned, None if groups is None else groups[split.train]), split)
        for model, recipe in pairs.values()
        for split in splits
    ]
    done = iter(run_jobs(_score_fold, jobs, n_jobs, progress, "comparing models"))
    scored, apparent = {}, {}
    for name in pairs:
        own_folds = [next(done) for _ in splits]
        scored[name] = [_scored(prepared[name], split, fold) for split, fold in zip(splits, own_folds)]
        apparent[name] = pd.DataFrame([fold.apparent for fold in own_folds]).mean().to_dict()
        if messages := [notice.message for fold in own_folds for notice in fold.notices]:
            warn(f"{name}: {len(messages)} warnings in the folds. The first: {messages[0]}", MtCLMWarning)
    prevalences = {own.prevalence for parts in scored.values() for own in parts}
    if len(prevalences) > 1:
        raise DataError("The recipes move their fits to different prevalences, so their scores are not comparable.")
    by_fold = {name: pd.DataFrame([own.metrics() for own in parts]) for name, parts in scored.items()}
    summaries = {name: pd.concat([own.mean(), own.sem().add_suffix("_se")]) for name, own in by_fold.items()}
    table = pd.DataFrame(summaries).T
    if reference is None:
        return table
    weights, levels = first.training.weights, first.training.levels
    units = np.arange(weights.size) if groups is None and weight_type == "sampling" else groups
    cases = None if None in prevalences else (levels >= first.description.n_healthy).astype(np.int64)
    measures = {name: fold_measures(parts, splits, weights.size) for name, parts in scored.items()}
    return table.join(differences_table(measures, reference, Sampling(weights, units, cases=cases), alpha, apparent))


def compare_models(
    models: Mapping[str, Any] | list[Any],
    data: Any = None,
    endog: Any = None,
    *,
    reference: Any = None,
    alpha: float = 0.05,
    weights: Any = None,
    weight_type: str | None = None,
    strata: Any = None,
    prevalence: float | None = None,
    cv: Any = 5,
    groups: Any = None,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """One table of the `evaluate` metrics, a row per model.

    Parameters
    ----------
    models : dict or list
        Either fitted results of any kind, to score on `data`; or unfitted models of the same rows, to cross-validate.
        An unfitted model is tuned by ``fit_cv()`` inside each training fold, so the validation is nested. A pair
        ``(model, recipe)`` is fitted by ``recipe(model_on_the_fold)`` instead.
    data, endog
        The test set for fitted results, as in `evaluate`.
    reference : str, optional
        The name of a model ("model 1" is a list's first), to add each model's paired differences from it.
    alpha : float
        One minus the level of their intervals.
    weights, weight_type, strata, prevalence
        How the test set was sampled, as in `validate`.
    cv, groups, random_state, n_jobs, progress
        The outer folds, which all models share, as in `fit_cv`. The default inner folds and the intervals respect
        `groups` too.

    Returns
    -------
    DataFrame
        With folds, each metric is their mean, and a column such as ``auc_se`` holds its standard error.
        `reference` adds ``auc_diff``, ``auc_diff_lower``, ``auc_diff_upper`` and ``auc_diff_pvalue``, and the same
        for ``log_loss``, ``brier`` and ``severity_c_index``.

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
    if not named or not (fitted or all(len(pair) == 2 and isinstance(pair[0], Model) for pair in pairs.values())):
        raise ValueError("models must be all fitted results, or all unfitted models or (model, recipe) pairs.")
    require_option("reference", reference, (None, *named))
    require_number("alpha", alpha, 0.0, 1.0)
    study = {"weights": weights, "weight_type": weight_type, "strata": strata, "prevalence": prevalence}
    if fitted:
        table = _on_test_set(named, data, endog, study | {"groups": groups}, reference=reference, alpha=alpha)
    elif given := [name for name, value in {"data": data, "endog": endog, **study}.items() if value is not None]:
        raise ValueError(
            f"Unfitted models are cross-validated on their own rows; leave out {listing(given)}, or fit them first."
        )
    else:
        folds = Folds(cv=cv, groups=groups, random_state=random_state)
        table = _by_cross_validation(pairs, folds, reference=reference, alpha=alpha, n_jobs=n_jobs, progress=progress)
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
    coef = estimated.coef if _is_fitted(estimated) else estimated
    if hasattr(estimated, "inclusion") and _is_fitted(estimated):  # Posterior means are hardly ever zero.
        coef = pd.DataFrame({own: coef.index.isin(estimated.selected_variables(own)) for own in coef}, coef.index)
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
