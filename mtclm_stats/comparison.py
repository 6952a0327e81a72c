"""Comparing models' predictions, and their selections with a known truth."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from mtclm_stats._typing import Ints
from mtclm_stats.core.metrics import ratio
from mtclm_stats.exceptions import DataError, MtCLMWarning, listing, warn
from mtclm_stats.models.fits import Folds, splits_of
from mtclm_stats.models.model import Model
from mtclm_stats.parallel import run_jobs
from mtclm_stats.results.results import Results
from mtclm_stats.tuning.folds import Split
from mtclm_stats.validation.scoring import score, score_held_out

Recipe = Callable[[Any], Results]


def _tuned(groups: Ints | None, model: Any) -> Results:
    return model.fit_cv(groups=groups, progress=False, n_jobs=1)


def _score_fold(model: Any, recipe: Recipe, split: Split) -> tuple[pd.Series, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MtCLMWarning)
        part = model._on_rows(split.train, split.train_weights)
        results = recipe(part)
        if not isinstance(results, Results) or results.model is not part:
            raise ValueError("A recipe must return a fit of the model that it is given, as in lambda m: m.fit_cv().")
        scores = score_held_out(results._fitted, model._prepared.training, split.test, split.test_weights).metrics()
    return scores, [str(warning.message) for warning in caught if issubclass(warning.category, MtCLMWarning)]


def _on_test_set(models: dict[str, Results], data: Any, endog: Any) -> pd.DataFrame:
    if data is None:
        raise ValueError(
            "Fitted models are compared on a test set: pass data=. For cross-validation, pass unfitted models."
        )
    scored = {name: score(results._fitted, data, endog) for name, results in models.items()}
    first, *others = scored.values()
    if any(not own.index.equals(first.index) for own in others):
        counts = ", ".join(f"{name} {len(own.index)}" for name, own in scored.items())
        raise DataError(f"The models can score different rows ({counts}). Drop the incomplete rows first.")
    return pd.DataFrame({name: own.metrics() for name, own in scored.items()}).T


def compare_models(
    models: Mapping[str, Any] | list[Any],
    data: Any = None,
    endog: Any = None,
    *,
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
        Either fitted results, to score on `data`; or unfitted models of the same rows, to cross-validate. An
        unfitted model is tuned by ``fit_cv()`` inside each training fold, so the validation is nested. A pair
        ``(model, recipe)`` is fitted by ``recipe(model_on_the_fold)`` instead.
    data, endog
        The test set for fitted results, as in `evaluate`.
    cv, groups, random_state, n_jobs, progress
        The outer folds, which all models share, as in `fit_cv`. The default inner folds respect `groups` too.

    Returns
    -------
    DataFrame
        With folds, each metric is their mean, and a column such as ``auc_se`` holds its standard error.

    Examples
    --------
    >>> from mtclm_stats import CLM, MtCLM, datasets
    >>> sim = datasets.make_scenario("almost_inverse", n=300, p=10)
    >>> fits = {cls.__name__: cls.from_formula("y ~ .", sim.train).fit(l1=0.01) for cls in (CLM, MtCLM)}
    >>> compare_models(fits, sim.test)["log_loss"].idxmin()
    'MtCLM'
    """
    named = dict(models) if isinstance(models, Mapping) else {f"model {i + 1}": model for i, model in enumerate(models)}
    fitted = [isinstance(model, Results) for model in named.values()]
    pairs = {name: model if isinstance(model, tuple) else (model, None) for name, model in named.items()}
    if not named or not (all(fitted) or all(len(pair) == 2 and isinstance(pair[0], Model) for pair in pairs.values())):
        raise ValueError("models must be all fitted results, or all unfitted models or (model, recipe) pairs.")
    labels = {
        name: (pair[0]._fitted if all(fitted) else pair[0]._prepared).description.outcome.labels
        for name, pair in pairs.items()
    }
    if len(set(labels.values())) > 1:
        raise DataError(f"The models have different outcome levels, so their scores are not comparable: {labels}.")
    if all(fitted):
        return _on_test_set(named, data, endog).rename_axis("model")
    if data is not None or endog is not None:
        raise ValueError("Unfitted models are cross-validated on their own rows; leave out data, or fit them first.")
    first = next(iter(pairs.values()))[0]
    for name, (model, _) in pairs.items():
        if not first._prepared.training.same_rows(model._prepared.training):
            raise DataError(f"Model {name!r} uses other rows than the first. Drop the incomplete rows first.")
    splits, codes = splits_of(first._prepared, Folds(cv=cv, groups=groups, random_state=random_state))
    jobs = [
        (model, recipe or partial(_tuned, None if codes is None else codes[split.train]), split)
        for model, recipe in pairs.values()
        for split in splits
    ]
    done = run_jobs(_score_fold, jobs, n_jobs, progress, "comparing models")
    owners = [name for name in pairs for _ in splits]
    for name in pairs:
        if messages := [message for owner, (_, own) in zip(owners, done) if owner == name for message in own]:
            warn(f"{name}: {len(messages)} warnings in the folds. The first: {messages[0]}", MtCLMWarning)
    folds = pd.DataFrame([scores for scores, _ in done], pd.Index(owners, name="model")).groupby("model", sort=False)
    return folds.mean().join(folds.sem().add_suffix("_se"))


def selection_metrics(estimated: Results | pd.DataFrame, truth: pd.DataFrame, task: str | None = None) -> pd.Series:
    """How well the non-zero coefficients match the true ones, counting each task's coefficient separately.

    Parameters
    ----------
    estimated : results, or a DataFrame like ``res.coef``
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
    coef = estimated.coef if isinstance(estimated, Results) else estimated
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
