"""Validation without new data: cross-validation of every step that saw the outcome.

The optimism bootstrap scores each refit on rows that it has mostly seen, and with more columns than rows it stays
far too hopeful. Here no row is ever scored by a fit that saw it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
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
from mtclm_stats.fitted.fitted import Predictor, needs_data
from mtclm_stats.fitted.source import Origin, Source
from mtclm_stats.parallel import run_jobs
from mtclm_stats.tuning.folds import Split, count_units, counts_individuals, generator, make_splits
from mtclm_stats.validation.measures import RANGES, Folds, all_measures, log_odds_above, measures_table
from mtclm_stats.validation.overfitting import widening
from mtclm_stats.validation.scoring import Scored, predict_held_out, score_training
from mtclm_stats.validation.study import Study
from mtclm_stats.validation.uncertainty import Estimate, Interval, Sampling, wald_interval

_ROWS_PER_COLUMN = 10  # Of the healthy or the diseased, whichever are fewer.
_PLENTY = 2_500


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """What the user said about the resampling."""

    cv: Any = None
    n_repeats: int | None = None
    random_state: Any = 0
    n_jobs: int | None = None
    progress: bool | None = None


class _HeldOut(NamedTuple):
    split: Split
    levels: Ints
    logs: Floats
    trouble: str  # The fit's first warning that bears on its predictions.


def _default_folds(scored: Scored, source: Origin) -> int:
    """Many folds where the fit would miss the held-out rows, and fewer where it would not."""
    individuals = scored.counts if counts_individuals(scored.counts, scored.frequencies) else None
    rarer = np.bincount(scored.diseased, individuals).min()
    if rarer >= _ROWS_PER_COLUMN * source.training.x.shape[1]:
        return 5 if rarer >= _PLENTY else 10
    # A list that charges for each variable can lose several when it loses a few rows.
    strict = any(step.method in ("fit_select", "fit_ic") for step in source.recipe.steps)
    return int(np.clip(rarer, 20, 40)) if strict else 20


def _splits(study: Study, source: Origin, scheme: Scheme, rng: np.random.Generator) -> list[Split]:
    scored, cv = study.scored, scheme.cv
    if scored.diseased.all() or not scored.diseased.any():
        raise DataError("validate() needs healthy and diseased rows. Leave levels without rows out of levels=.")
    n_units = count_units(scored.counts, study.groups, scored.frequencies)
    if n_units < 2:
        raise DataError("All rows are in one group, so none can be held out. Leave out groups, or pass new data.")
    if cv is None:
        cv = min(_default_folds(scored, source), n_units)
    n_repeats = 1 if scheme.n_repeats is None else require_count("n_repeats", scheme.n_repeats, 1)
    if n_repeats > 1 and not (isinstance(cv, int | np.integer) and cv != n_units):
        raise ValueError("n_repeats needs random folds, and these would be the same each time. Leave it out.")
    return [
        split
        for _ in range(n_repeats)
        for split in make_splits(
            cv,
            x=source.training.x,
            codes=scored.levels,
            groups=study.groups,
            kept=scored.rows.kept,
            n_given=len(scored.rows.frame),
            random_state=rng,
            weights=scored.counts,
            frequencies=scored.frequencies,
        )
        if split.test.size
    ]


def _repeat(model: Any, recipe: Any, split: Split, seed: int) -> _HeldOut | DataError:
    with collect_warnings() as notices:
        try:
            fitted = recipe(model._on_rows(split.train, split.train_weights), seed)._fitted
        except DataError as error:
            return error
        levels, logs = predict_held_out(fitted, model._prepared.training, split.test)
    serious = (message for message, category in notices if issubclass(category, ConvergenceWarning | CrossingWarning))
    return _HeldOut(split, levels, logs, next(serious, ""))


def _report(outcomes: list[_HeldOut | DataError], study: Study, labels: tuple[Any, ...]) -> None:
    failures = [own for own in outcomes if isinstance(own, DataError)]
    done = [own for own in outcomes if isinstance(own, _HeldOut)]
    if len(failures) >= len(done):
        raise DataError(f"{len(failures)} of the {len(outcomes)} repeated fits failed. The first: {failures[0]}")
    if failures:
        warn(
            f"{len(failures)} of the {len(outcomes)} repeated fits failed and are left out, which may flatter the "
            f"estimates. The first: {failures[0]}",
            TuningWarning,
        )
    if troubles := [own.trouble for own in done if own.trouble]:
        warn(
            f"{len(troubles)} of the {len(outcomes)} repeated fits warned. They are scored as they are, and one that "
            f"diverges dominates log_loss and the calibration. The first: {troubles[0]}",
            TuningWarning,
        )
    truths = [(study.scored.levels[own.split.test], own.levels) for own in done]
    unseen = np.unique(np.concatenate([true[true != scored] for true, scored in truths]))
    if unseen.size:
        warn(
            f"Some folds' training rows lack the outcome level {listing(labels[k] for k in unseen)}; for brier and "
            "log_loss it counts as its nearest level there. Consider merging it with a neighbour.",
            TuningWarning,
        )


def _folds(own: Scored, done: list[_HeldOut], rows: Ints, moved: bool) -> Folds:
    n_labels, parts = own.logs.shape[1], [held.split for held in done]
    totals = np.array([np.bincount(own.levels[part.train], part.train_weights, n_labels + 1) for part in parts])
    share = np.average(own.diseased, weights=own.counts)
    odds = totals[:, own.n_healthy :].sum(axis=1) / totals[:, : own.n_healthy].sum(axis=1)
    with np.errstate(divide="ignore"):
        severity_base = log_odds_above(np.log(totals[:, own.n_healthy : n_labels]))
    return Folds(
        number=np.repeat(np.arange(len(parts)), [part.test.size for part in parts]),
        levels=own.levels[rows],
        # Fits that were moved to one prevalence have lost their training rows' share of cases.
        disease_shift=np.zeros(len(parts)) if moved else np.log(odds * (1 - share) / share),
        severity_base=severity_base,
    )


def _held_out_measures(own: Scored, done: list[_HeldOut], moved: bool) -> dict[str, Estimate]:
    """The measures of all held-out predictions together, with each row's repeats added up."""
    rows = np.concatenate([held.split.test for held in done])
    counts = np.concatenate([held.split.test_weights for held in done])
    stacked = replace(
        own,
        rows=replace(own.rows, kept=own.rows.kept[rows]),
        levels=np.concatenate([held.levels for held in done]),
        logs=np.concatenate([held.logs for held in done]),
        counts=counts * own.counts[np.unique(rows)].sum() / counts.sum(),  # An individual counts once.
    )
    measures = all_measures(stacked, _folds(own, done, rows, moved))
    return {name: estimate.gathered(rows, own.levels.size) for name, estimate in measures.items()}


def _interval(estimates: list[Estimate], multiplier: float, sampling: Sampling, alpha: float) -> Interval:
    """One data set's interval, or that of several imputed ones by Rubin's rules."""
    values, m = np.array([own.value for own in estimates]), len(estimates)
    within = multiplier * np.mean([sampling.variance(own) for own in estimates])
    between = (1 + 1 / m) * values.var(ddof=1) if m > 1 and np.isfinite(values).all() else 0.0
    df = (m - 1) * (1 + within / between) ** 2 if between > 1e-9 * within else np.inf
    return wald_interval(float(values.mean()), float(within + between), min(df, sampling.df), alpha)


def _table(
    held_out: list[dict[str, Estimate]], own_rows: list[dict[str, Estimate]], sampling: Sampling, alpha: float
) -> pd.DataFrame:
    validated, apparent = (
        {name: float(np.mean([own[name].value for own in data_sets])) for name in RANGES}
        for data_sets in (held_out, own_rows)
    )
    intervals = {}
    for name in RANGES:
        estimates = [own[name] for own in held_out]
        intervals[name] = _interval(estimates, widening(name, validated, apparent), sampling, alpha)
    # An intercept of 1e-14 would print the whole column with exponents.
    return measures_table(intervals, apparent=[0.0 if abs(value) < 1e-8 else value for value in apparent.values()])


def cross_validate(fitted: Predictor, study: Study, scheme: Scheme, alpha: float) -> pd.DataFrame:
    origin = needs_data(fitted.source, "validate() without new data", "Pass rows with their outcomes.")
    sources: tuple[Origin, ...] = origin.members if isinstance(origin, Source) and origin.members else (origin,)
    for source in sources:
        if source.recipe.obstacle:
            raise ValueError(f"{source.recipe.obstacle} Or validate on new data.")
    for caveat in sources[0].recipe.caveats:
        warn(caveat, TuningWarning)
    rng = generator(scheme.random_state)
    splits = _splits(study, sources[0], scheme, rng)
    seeds = rng.integers(2**31, size=len(splits)).tolist()
    jobs = [(source.model, source.recipe, split, seed) for source in sources for split, seed in zip(splits, seeds)]
    outcomes = run_jobs(_repeat, jobs, scheme.n_jobs, scheme.progress, "validation")
    _report(outcomes, study, fitted.description.outcome.labels)
    if len(sources) > 1:
        warn(
            "The imputation saw the held-out rows' outcomes and cannot be repeated here, so these estimates are "
            "optimistic where much is missing. Validate on new data if you can.",
            DataWarning,
        )
    held_out, apparent, moved = [], [], fitted.description.setup.prevalence is not None
    for i, source in enumerate(sources):
        own = study.scored
        if len(sources) > 1:
            own = replace(score_training(fitted, source.training), prevalence=own.prevalence)
        done = [held for held in outcomes[i * len(splits) : (i + 1) * len(splits)] if isinstance(held, _HeldOut)]
        held_out.append(_held_out_measures(own, done, moved))
        apparent.append(all_measures(own))
    return _table(held_out, apparent, study.sampling, alpha)
