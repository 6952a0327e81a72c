"""Validation without new data: cross-validation of every step that saw the outcome.

The optimism bootstrap scores each refit on rows that it has mostly seen, and with more columns than rows it stays
far too hopeful. Here no row is ever scored by a fit that saw it.
"""

from __future__ import annotations

from collections import Counter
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
    ValidationWarning,
    collect_warnings,
    listing,
    require_option,
    warn,
)
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.prediction import (
    KINDS,
    branch_probabilities,
    from_label_logs,
    likeliest_label,
    mean_over_imputations,
)
from mtclm_stats.fitted.source import Source
from mtclm_stats.fitted.study import groups_of
from mtclm_stats.fitted.study_options import divides_intercepts
from mtclm_stats.parallel import run_jobs
from mtclm_stats.tuning.folds import (
    Split,
    count_units,
    counts_individuals,
    generator,
    listed_splits,
    make_splits,
    read_repeats,
)
from mtclm_stats.validation.new_data import StudyOptions, in_subset, score_study
from mtclm_stats.validation.scored import FoldPredictions, Scored, predict_fold, score_folds
from mtclm_stats.validation.scored_sets import ScoredSets, require_same_order
from mtclm_stats.validation.unseen_levels import require_seen_levels

_ROWS_PER_COLUMN = 10  # Of the healthy or the diseased, whichever are fewer.
_PLENTY = 2_500


@dataclass(frozen=True, kw_only=True)
class FoldOptions:
    """The user's options for the folds of `cross_validate`."""

    cv: Any = None
    n_repeats: int | None = None
    random_state: Any = 0
    n_jobs: int | None = None
    progress: bool | None = None


class _Repeat(NamedTuple):
    """The outcome of repeating a fit in one fold."""

    predictions: FoldPredictions
    trouble: str  # The fit's first warning that bears on its predictions.
    chosen: set[str]  # The user's columns in its list of variables.


class CrossValidation(NamedTuple):
    """What `HeldOut` holds."""

    scores: ScoredSets
    linear_predictors: list[pd.DataFrame]  # Each data set's, in the order of its scores.
    frequencies: pd.Series  # Of the columns that any fold chose.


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
            "Cross-validation needs healthy and diseased rows. Build the model without the levels that have no rows."
        )
    n_units = count_units(scored.counts, groups, frequencies)
    if n_units < 2:
        raise DataError("All rows are in one group, so none can be held out. Give other groups, or pass new data.")
    if divides_intercepts(source.training, groups):
        warn("The groups divide clusters of the random intercept, which flatters the fit.", ValidationWarning)
    if cv is None:
        cv = min(_default_folds(scored, source), n_units)
    n_repeats = read_repeats(folding.n_repeats, cv, n_units, scored.counts.size)
    return [
        split
        for _ in range(n_repeats)
        for split in make_splits(
            cv,
            x=source.training.x,
            codes=scored.levels,
            ordered=scored.ordered,
            groups=groups,
            kept=scored.rows.kept,
            n_given=len(scored.rows.frame),
            random_state=rng,
            weights=scored.counts,
            frequencies=frequencies,
        )
        if split.test.size
    ]


def _chosen(fitted: Fitted) -> set[str]:
    """Without what the unpenalised terms read."""
    assert fitted.source is not None
    design, is_free = fitted.description.design, fitted.source.problem.sample.factors == 0
    return design.variables_in(np.asarray(fitted.selected.any(axis=1))) - design.variables_in(is_free)


def _repeat(model: Any, recipe: Any, split: Split, seed: int) -> _Repeat | DataError:
    with collect_warnings() as notices:
        try:
            fitted = recipe(model._on_rows(split.train, split.train_weights), seed)._fitted
        except DataError as error:
            return error
        predictions = predict_fold(fitted, model._prepared.training, model._prepared.description, split)
    serious = (message for message, category in notices if issubclass(category, ConvergenceWarning | CrossingWarning))
    return _Repeat(predictions, next(serious, ""), _chosen(fitted))


def _report_trouble(outcomes: list[_Repeat | DataError]) -> None:
    failures = [outcome for outcome in outcomes if isinstance(outcome, DataError)]
    done = [outcome for outcome in outcomes if isinstance(outcome, _Repeat)]
    if len(failures) >= len(done):
        raise DataError(f"{len(failures)} of the {len(outcomes)} repeated fits failed. The first: {failures[0]}")
    if failures:
        warn(
            f"{len(failures)} of the {len(outcomes)} repeated fits failed and are left out, which may flatter the "
            f"estimates. The first: {failures[0]}",
            ValidationWarning,
        )
    if troubles := [repeat.trouble for repeat in done if repeat.trouble]:
        warn(
            f"{len(troubles)} of the {len(outcomes)} repeated fits warned. They are scored as they are, and one that "
            f"diverges dominates log_loss and the calibration. The first: {troubles[0]}",
            ValidationWarning,
        )


def _report_unseen_levels(held_out: list[Scored], labels: tuple[Any, ...]) -> None:
    truths = [(scored.folds.levels, scored.levels) for scored in held_out if scored.folds is not None]
    unseen = np.unique(np.concatenate([true[true != counted] for true, counted in truths]))
    if unseen.size:
        warn(
            f"Some folds' training rows lack the outcome level {listing(labels[k] for k in unseen)}; for brier and "
            "log_loss it counts as its nearest in the model's levels. Consider merging it with a similar one.",
            ValidationWarning,
        )


def _data_set(fitted: Fitted, options: StudyOptions, folding: FoldOptions) -> _DataSet:
    source = fitted.source
    rng = generator(folding.random_state)
    assert source is not None
    if source.recipe.obstacle:
        raise ValueError(f"{source.recipe.obstacle} Or validate on new data.")
    scored = score_study(fitted, None, None, options)
    splits = _splits(scored, source, folding, rng)
    require_seen_levels(source.training, splits)
    return _DataSet(source, scored, splits, rng.integers(2**31, size=len(splits)).tolist())


def _selection_frequencies(fitted: Fitted, chosen: list[set[str]]) -> pd.Series:
    counts = Counter(name for names in chosen for name in names)
    listed = fitted.in_data_order(counts.keys() | _chosen(fitted))
    shares = pd.Series([counts[name] / len(chosen) for name in listed], pd.Index(listed, name="marker"), dtype=float)
    return shares.sort_values(ascending=False, kind="stable").rename("frequency")


def cross_validate(fitted: Fitted, options: StudyOptions, folding: FoldOptions) -> CrossValidation:
    with collect_warnings() as notices:
        found = _cross_validate(fitted, options, folding)
    for notice in notices:
        warn(*notice)
    caveats = list(dict.fromkeys(notice.message for notice in notices))
    return found._replace(scores=replace(found.scores, caveats=caveats))


def _cross_validate(fitted: Fitted, options: StudyOptions, folding: FoldOptions) -> CrossValidation:
    if isinstance(folding.cv, Iterator):  # Each imputation needs the splits.
        folding = replace(folding, cv=listed_splits(folding.cv, fitted.description.setup.n_rows))
    data_sets = [_data_set(on_set, options, folding) for on_set in fitted.on_each_data_set()]
    trainings = [data.source.training for data in data_sets]
    listed = folding.cv if isinstance(folding.cv, Iterable) or hasattr(folding.cv, "test_fold") else None
    given = {"groups": options.groups, "strata": options.strata, "subset": options.subset, "cv": listed}
    require_same_order(trainings, given)
    with collect_warnings():  # A refusal comes before the wait; a warning comes with the intervals.
        in_subset(data_sets[0].apparent, options.subset).sampling.check()
    for caveat in data_sets[0].source.recipe.caveats:
        warn(caveat, ValidationWarning)
    jobs = [
        (data.source.model, data.source.recipe, split, seed)
        for data in data_sets
        for split, seed in zip(data.splits, data.seeds)
    ]
    outcomes = run_jobs(_repeat, jobs, folding.n_jobs, folding.progress, "validation", trainings[0].x.is_large)
    _report_trouble(outcomes)
    held_out = []
    linear_predictors = []
    remaining = iter(outcomes)
    for data in data_sets:
        folds = [found.predictions for found in islice(remaining, len(data.splits)) if isinstance(found, _Repeat)]
        held_out.append(score_folds(data.source.training, data.apparent.study, fitted.description, folds))
        linear_predictors.append(pd.concat([fold.linear_predictors for fold in folds]))
    _report_unseen_levels(held_out, fitted.description.outcome.labels)
    if len(data_sets) > 1:
        warn(
            "The imputation saw the held-out rows' outcomes and cannot be repeated here, so these estimates are "
            "optimistic where much is missing. Validate on new data if you can.",
            DataWarning,
        )
    apparent = [data.apparent.take(np.unique(scored.positions)) for data, scored in zip(data_sets, held_out)]
    frequencies = _selection_frequencies(fitted, [found.chosen for found in outcomes if isinstance(found, _Repeat)])
    return CrossValidation(
        ScoredSets(fitted.description, held_out, trainings, apparent), linear_predictors, frequencies
    )


def _row_means(values: pd.DataFrame, scored: Scored) -> pd.DataFrame:
    """A row's mean over the folds that held it out, which are several after repeats or with counts."""
    shares = scored.counts / np.bincount(scored.positions, scored.counts)[scored.positions]
    means = np.zeros((scored.rows.kept.size, values.shape[1]))
    np.add.at(means, scored.positions, values.to_numpy() * shares[:, None])
    means[np.bincount(scored.positions, minlength=len(means)) == 0] = np.nan
    return pd.DataFrame(means, scored.rows.index, values.columns)


def held_out_predictions(
    scores: ScoredSets, linear_predictors: list[pd.DataFrame], which: str
) -> pd.DataFrame | pd.Series:
    """Like `predict` for the rows of the fit."""
    require_option("which", which, KINDS)
    description = scores.description
    if which == "class":
        return likeliest_label(held_out_predictions(scores, linear_predictors, "prob"))
    each = []
    for scored, linear in zip(scores.sets, linear_predictors):
        if which == "linpred":
            values = linear
        elif which == "branch":
            by_branch = branch_probabilities(description, scored.filled_logs, scored.complete)
            values = pd.DataFrame(by_branch, columns=list(description.branches))
        elif which == "disease":
            values = pd.Series(scored.risk, name=which)
        else:
            values = from_label_logs(description, scored.logs, pd.RangeIndex(len(scored.logs)), which)
        means = _row_means(pd.DataFrame(values), scored)
        each.append(means if values.ndim == 2 else means[which])
    return mean_over_imputations(scores.trainings, each)
