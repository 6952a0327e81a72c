"""Validation without new data: cross-validation of every step that saw the outcome.

The optimism bootstrap scores each refit on rows that it has mostly seen, and with more columns than rows it stays
far too hopeful. Here no row is ever scored by a fit that saw it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats.exceptions import (
    ConvergenceWarning,
    CrossingWarning,
    DataError,
    DataWarning,
    TuningWarning,
    collect_warnings,
    listing,
    require_count,
    warn,
)
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.source import Source
from mtclm_stats.fitted.study import groups_of
from mtclm_stats.fitted.uncertainty import rubins_rules
from mtclm_stats.parallel import run_jobs
from mtclm_stats.tuning.folds import (
    Split,
    count_units,
    counts_individuals,
    generator,
    listed_splits,
    make_splits,
    most_splits,
)
from mtclm_stats.validation.measures import RANGES, all_measures, calibration_measures, measures_table
from mtclm_stats.validation.new_data import StudyOptions, in_subset, score_study
from mtclm_stats.validation.overfitting import widening
from mtclm_stats.validation.sampling_error import Interval, Measure, SamplingError, wald_interval
from mtclm_stats.validation.scored import FoldPredictions, Scored, predict_fold, score_folds

_ROWS_PER_COLUMN = 10  # Of the healthy or the diseased, whichever are fewer.
_PLENTY = 2_500


@dataclass(frozen=True, kw_only=True)
class FoldOptions:
    """The user's options for the folds of `validate`."""

    cv: Any = None
    n_repeats: int | None = None
    random_state: Any = 0
    n_jobs: int | None = None
    progress: bool | None = None


class _Repeat(NamedTuple):
    """The outcome of repeating a fit in one fold."""

    predictions: FoldPredictions
    trouble: str  # The fit's first warning that bears on its predictions.


class _DataSet(NamedTuple):
    """The rows of a fit, or one imputation's rows of pooled results."""

    source: Source
    apparent: Scored
    splits: list[Split]
    seeds: list[int]


def _default_folds(scored: Scored, source: Source) -> int:
    """Many folds where the fit would miss the held-out rows, and fewer where it would not."""
    individuals = scored.counts if counts_individuals(scored.counts, scored.study.frequencies) else None
    rarer = np.bincount(scored.diseased, individuals).min()
    if rarer >= _ROWS_PER_COLUMN * source.training.x.n_columns:
        return 5 if rarer >= _PLENTY else 10
    # A list that charges for each variable can lose several when it loses a few rows.
    strict = any(step.method in ("fit_select", "fit_ic") for step in source.recipe.steps)
    return int(np.clip(rarer, 20, 40)) if strict else 20


def _splits(scored: Scored, source: Source, folding: FoldOptions, rng: np.random.Generator) -> list[Split]:
    cv = folding.cv
    groups = groups_of(scored.study.clusters)
    frequencies = scored.study.frequencies
    if scored.diseased.all() or not scored.diseased.any():
        raise DataError(
            "validate() needs healthy and diseased rows. Build the model without the levels that have no rows."
        )
    n_units = count_units(scored.counts, groups, frequencies)
    if n_units < 2:
        raise DataError("All rows are in one group, so none can be held out. Give other groups, or pass new data.")
    if cv is None:
        cv = min(_default_folds(scored, source), n_units)
    n_repeats = 1 if folding.n_repeats is None else require_count("n_repeats", folding.n_repeats, 1)
    if n_repeats > 1 and not (isinstance(cv, int | np.integer) and cv != n_units):
        raise ValueError("n_repeats needs random folds, and these would be the same each time. Leave it out.")
    if n_repeats > 1:
        require_count("n_repeats", n_repeats, 1, most_splits(scored.counts.size) // require_count("cv", cv, 2))
    return [
        split
        for _ in range(n_repeats)
        for split in make_splits(
            cv,
            x=source.training.x,
            codes=scored.levels,
            groups=groups,
            kept=scored.rows.kept,
            n_given=len(scored.rows.frame),
            random_state=rng,
            weights=scored.counts,
            frequencies=frequencies,
        )
        if split.test.size
    ]


def _repeat(model: Any, recipe: Any, split: Split, seed: int) -> _Repeat | DataError:
    with collect_warnings() as notices:
        try:
            fitted = recipe(model._on_rows(split.train, split.train_weights), seed)._fitted
        except DataError as error:
            return error
        predictions = predict_fold(fitted, model._prepared.training, model._prepared.description.center, split)
    serious = (message for message, category in notices if issubclass(category, ConvergenceWarning | CrossingWarning))
    return _Repeat(predictions, next(serious, ""))


def _report_trouble(outcomes: list[_Repeat | DataError]) -> None:
    failures = [outcome for outcome in outcomes if isinstance(outcome, DataError)]
    done = [outcome for outcome in outcomes if isinstance(outcome, _Repeat)]
    if len(failures) >= len(done):
        raise DataError(f"{len(failures)} of the {len(outcomes)} repeated fits failed. The first: {failures[0]}")
    if failures:
        warn(
            f"{len(failures)} of the {len(outcomes)} repeated fits failed and are left out, which may flatter the "
            f"estimates. The first: {failures[0]}",
            TuningWarning,
        )
    if troubles := [repeat.trouble for repeat in done if repeat.trouble]:
        warn(
            f"{len(troubles)} of the {len(outcomes)} repeated fits warned. They are scored as they are, and one that "
            f"diverges dominates log_loss and the calibration. The first: {troubles[0]}",
            TuningWarning,
        )


def _report_unseen_levels(held_out: list[Scored], labels: tuple[Any, ...]) -> None:
    truths = [(scored.folds.levels, scored.levels) for scored in held_out if scored.folds is not None]
    unseen = np.unique(np.concatenate([true[true != counted] for true, counted in truths]))
    if unseen.size:
        warn(
            f"Some folds' training rows lack the outcome level {listing(labels[k] for k in unseen)}; for brier and "
            "log_loss it counts as its nearest level there. Consider merging it with a neighbour.",
            TuningWarning,
        )


def _interval(
    estimates: list[Measure], samplings: list[SamplingError], multiplier: float, bias: float, alpha: float
) -> Interval:
    """One data set's interval, or that of several imputed ones by Rubin's rules."""
    values = np.array([[estimate.value] for estimate in estimates])
    variances = [
        [multiplier * sampling.variance(estimate) + bias**2] for estimate, sampling in zip(estimates, samplings)
    ]
    with np.errstate(invalid="ignore"):  # A loss may be infinite.
        pooled = rubins_rules(values, np.array(variances), np.array([np.inf]))
    df = min(pooled.df.item(), *(sampling.df for sampling in samplings))
    return wald_interval(pooled.value.item(), pooled.se.item() ** 2, df, alpha)


def _calibration_biases(scored: Scored, measures: dict[str, Measure]) -> dict[str, float]:
    """What the differences between the folds' base rates do to calibration, which the one final fit is spared.

    The estimates keep it, since it may be real drift, and the intervals make room for it. It matters with clusters.
    """
    if groups_of(scored.study.clusters) is None:
        return {}
    levelled = calibration_measures(scored, levelled=True)
    return {name: float(np.nan_to_num(measures[name].value - found.value)) for name, found in levelled.items()}


def _table(held_out: list[Scored], own_rows: list[Scored], alpha: float) -> pd.DataFrame:
    measures = [all_measures(scored) for scored in held_out]
    samplings = [scored.sampling for scored in held_out]
    validated, apparent = (
        {name: float(np.mean([found[name].value for found in data_sets])) for name in RANGES}
        for data_sets in (measures, [all_measures(scored) for scored in own_rows])
    )
    intervals = {}
    biases = pd.DataFrame(map(_calibration_biases, held_out, measures)).mean()
    for name in RANGES:
        estimates = [found[name] for found in measures]
        intervals[name] = _interval(
            estimates, samplings, widening(name, validated, apparent), biases.get(name, 0.0), alpha
        )
    # An intercept of 1e-14 would print the whole column with exponents.
    return measures_table(intervals, apparent=[0.0 if abs(value) < 1e-8 else value for value in apparent.values()])


def _require_same_order(sources: list[Source], options: StudyOptions, folding: FoldOptions) -> None:
    """One vector fits all imputed data sets only if its positions or labels mean the same individuals in each."""
    given = {"groups": options.groups, "strata": options.strata, "subset": options.subset}
    vectors = {name: value for name, value in given.items() if not isinstance(value, str | None)}
    if isinstance(folding.cv, Iterable) or hasattr(folding.cv, "test_fold"):
        vectors["cv"] = folding.cv
    first, *others = (source.training for source in sources)
    by_label = all(isinstance(value, pd.Series) for value in vectors.values())
    for other in others if vectors else ():
        in_order = by_label or first.rows.frame.index.equals(other.rows.frame.index)
        if not (in_order and first.has_same_individuals(other)):
            raise DataError(
                f"{listing(vectors)} cannot be matched to the rows of all the imputed data sets, which are in "
                "different orders. Give a column's name instead, or for cv a number."
            )


def _data_set(fitted: Fitted, endog: Any, options: StudyOptions, folding: FoldOptions) -> _DataSet:
    source = fitted.source
    rng = generator(folding.random_state)
    assert source is not None
    if source.recipe.obstacle:
        raise ValueError(f"{source.recipe.obstacle} Or validate on new data.")
    scored = score_study(fitted, None, endog, options)
    splits = _splits(scored, source, folding, rng)
    return _DataSet(source, scored, splits, rng.integers(2**31, size=len(splits)).tolist())


def cross_validate(
    fitted: Fitted, endog: Any, options: StudyOptions, folding: FoldOptions, alpha: float
) -> pd.DataFrame:
    if isinstance(folding.cv, Iterator):  # Each imputation needs the splits.
        folding = replace(folding, cv=listed_splits(folding.cv, fitted.description.setup.n_rows))
    data_sets = [_data_set(on_set, endog, options, folding) for on_set in fitted.on_each_data_set()]
    _require_same_order([data.source for data in data_sets], options, folding)
    in_subset(data_sets[0].apparent, options.subset).sampling.check()
    for caveat in data_sets[0].source.recipe.caveats:
        warn(caveat, TuningWarning)
    jobs = [
        (data.source.model, data.source.recipe, split, seed)
        for data in data_sets
        for split, seed in zip(data.splits, data.seeds)
    ]
    outcomes = run_jobs(_repeat, jobs, folding.n_jobs, folding.progress, "validation")
    _report_trouble(outcomes)
    held_out = []
    remaining = iter(outcomes)
    for data in data_sets:
        folds = [found.predictions for found in islice(remaining, len(data.splits)) if isinstance(found, _Repeat)]
        scored = score_folds(data.source.training, data.apparent.study, data.apparent.n_healthy, folds)
        held_out.append(in_subset(scored, options.subset))
    _report_unseen_levels(held_out, fitted.description.outcome.labels)
    if len(data_sets) > 1:
        warn(
            "The imputation saw the held-out rows' outcomes and cannot be repeated here, so these estimates are "
            "optimistic where much is missing. Validate on new data if you can.",
            DataWarning,
        )
    return _table(held_out, [in_subset(data.apparent, options.subset) for data in data_sets], alpha)
