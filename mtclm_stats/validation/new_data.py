"""From a user's rows, and what the call says about their sampling, to scored rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.data.frames import RowsUsed, aligned, subset_mask
from mtclm_stats.design.design import DesignRows
from mtclm_stats.design.grouping import cluster_codes
from mtclm_stats.design.inputs import read_weights
from mtclm_stats.design.outcome import outcome_values
from mtclm_stats.exceptions import DataError, DataWarning, require_number, require_option, warn
from mtclm_stats.fitted import study_options
from mtclm_stats.fitted.description import Setup
from mtclm_stats.fitted.earlier_visits import NO_ROWS, given_history
from mtclm_stats.fitted.fitted import Fitted, Predictor, SeenRows, needs_data
from mtclm_stats.fitted.prediction import label_and_healthy_logs, new_rows
from mtclm_stats.fitted.study import Clusters, Labels, Study, labels_of
from mtclm_stats.validation.scored import APPARENT, GIVEN_ROWS, Scored, filled_label_logs, origin_of

_SURELY_PRESENT = 7  # Rows. Where so many are expected, chance gives none once in a thousand times.


@dataclass(frozen=True)
class StudyOptions:
    """A call's options on the sampling of the rows to score. None leaves one to the fit."""

    weights: Any = None
    weight_type: str | None = None
    groups: Any = None
    strata: Any = None
    prevalence: float | None = None
    subset: Any = None
    also_required: frozenset[str] = frozenset()  # By the other fits of a comparison, so that all lose the same rows.
    history: Any = None  # Other visits of the rows' clusters.


def _scored(
    fitted: Predictor, rows: RowsUsed, design_rows: DesignRows, levels: Ints, study: Study, origin: str
) -> Scored:
    logs, log_healthy = label_and_healthy_logs(fitted, design_rows)
    return Scored(
        rows=rows,
        study=study,
        positions=np.arange(levels.size),
        counts=study.counts,
        levels=levels,
        logs=logs,
        log_healthy=log_healthy,
        n_healthy=fitted.description.n_healthy,
        filled_logs=filled_label_logs(fitted, design_rows, logs),
        complete=design_rows.complete,
        ordered=fitted.description.structure.is_ordered,
        origin=origin,
    )


def score_training(fitted: Fitted) -> Scored:
    training = needs_data(fitted.source, "Scoring without new data", "Pass rows with their outcomes.").training
    origin = GIVEN_ROWS if fitted.is_given else APPARENT
    return _scored(fitted, training.rows, training.design_rows, training.levels, fitted.study, origin)


def _fingerprints(seen: SeenRows, columns: Ints) -> pd.Series:
    """Equal for rows with the same outcome, the same count, and the same values in a few columns."""
    rows, levels, study, index = seen
    with np.errstate(over="ignore"):
        values = np.column_stack([levels, study.counts * study.frequencies, rows.x.columns(columns)]).astype(np.float32)
    return pd.util.hash_pandas_object(pd.DataFrame(values), index=False).set_axis(index)


def _recognised(given: pd.Series, own: pd.Series) -> Bools:
    """Which fingerprints are those of the fit's own rows; none, unless more are than chance explains."""

    def with_labels(fingerprints: pd.Series) -> Bools:
        return pd.util.hash_pandas_object(given).isin(pd.util.hash_pandas_object(fingerprints)).to_numpy()

    if np.array_equal(given, own):
        return np.ones(len(given), dtype=bool)
    by_label = with_labels(own)
    under_other_labels = with_labels(own.sample(frac=1, random_state=0).set_axis(own.index))
    excess = by_label.sum() - under_other_labels.sum()
    # Rows in a like order share more labels than shuffled ones do, so a large part of all that can match must.
    if excess > 3 and excess > 0.5 * (given.index.isin(own.index).sum() - under_other_labels.sum()):
        return by_label
    by_value = given.isin(own).to_numpy()
    # Values that repeat among the fit's rows recur in new ones too.
    return by_value & (by_value.mean() > 4 * own.duplicated().mean())


def _seen_by_fit(fitted: Fitted, given: SeenRows) -> Bools | None:
    """None if that is unknown: for a loaded fit, given parameters, a lost file of markers, or too few columns."""
    x, sets = given.rows.x, fitted.seen_rows()
    columns = np.union1d(np.arange(0, x.n_columns, x.n_columns // 20 + 1), np.flatnonzero(fitted.acting)[:5])
    has_gaps = np.isnan(x.columns(columns)).any(axis=0)  # The rows may lack those that are not used.
    seen, is_certain = np.zeros(given.levels.size, dtype=bool), all(sets)
    for rows in filter(None, sets):
        try:
            lacking = has_gaps | np.isnan(rows.rows.x.columns(columns)).all(axis=0)
            own = _fingerprints(rows, columns[~lacking])
        except OSError:
            return None
        theirs = _fingerprints(given, columns[~lacking])
        if lacking.any() and own.duplicated().mean() > 0.2 and not own.equals(theirs):
            is_certain = False
        else:
            seen |= _recognised(theirs, own)
    return seen if is_certain or origin_of(seen) == APPARENT else None


def _new_weights(setup: Setup, frame: pd.DataFrame, options: StudyOptions, by_label: bool) -> Floats | None:
    weights = options.weights
    if weights is None and setup.weights_column in frame.columns:
        weights = setup.weights_column
    if weights is not None:
        return read_weights(weights, frame, by_label)
    if options.weight_type == "sampling":
        raise ValueError("weight_type='sampling' describes the weights; give weights= too.")
    return None


def _warn_of_lost_weights(setup: Setup) -> None:
    if setup.weight_type == "sampling":
        where = "" if setup.weights_column is None else f" (column {setup.weights_column!r})"
        warn(
            f"The fit has sampling weights{where}, but these rows have none and count alike. Give theirs in "
            "weights=; if they need none, weights of 1 end this warning.",
            DataWarning,
        )


def read_outcomes(
    fitted: Fitted, new: Any, endog: Any, options: StudyOptions, *, screening_only: bool, uses_weights: bool = True
) -> tuple[RowsUsed, SeenRows]:
    """Those of the new rows that have an outcome, a weight and the first task's columns."""
    require_option("weight_type", options.weight_type, (None, "frequency", "sampling"))
    description = fitted.description
    design, outcome = fitted.reader, description.outcome
    if not options.also_required <= fitted.required:
        design = description.design.reading_only(fitted.required | options.also_required)
    frame, markers, by_label = design.table(new)
    if endog is None and design.formula is None and outcome.source not in frame.columns:
        raise DataError(f"The outcome is missing: pass endog=, or include the column {outcome.name!r}.")
    levels = outcome.encode(
        outcome_values(outcome.source, frame) if endog is None else aligned(endog, frame, "endog", by_label)
    )
    weights = _new_weights(description.setup, frame, options, by_label)
    frequencies = weights is None or (options.weight_type or description.setup.weight_type) == "frequency"
    if weights is None:
        weights = np.ones(len(frame))
        if uses_weights:
            _warn_of_lost_weights(description.setup)
    known = (levels >= 0) & (weights > 0)
    needed = description.seen_by(levels) & known[:, None]
    needed[:, 1:] &= not screening_only
    rows = new_rows(fitted, design, frame, needed, markers)
    kept = np.flatnonzero(known & rows.complete[:, 0])
    wanted = np.count_nonzero(weights)
    if not kept.size:
        raise DataError("No rows are left to score: none has both an outcome and all predictors.")
    if kept.size < wanted:
        warn(f"{wanted - kept.size} of {wanted} rows have missing values and are not scored.", DataWarning)
    if partial := np.count_nonzero((needed & ~rows.complete)[kept].any(axis=1)):
        warn(
            f"{partial} of {wanted} rows lack a column of a later task. They count for screening only, in log_loss "
            "too, and the measures that need every level's probability are NaN.",
            DataWarning,
        )
    study = Study(
        counts=weights[kept] if frequencies else weights[kept] / weights[kept].mean(),
        frequencies=frequencies,
        diseased=levels[kept] >= description.n_healthy,
    )
    design_rows = rows if kept.size == len(frame) else rows.take(kept)
    return RowsUsed(frame, kept, by_label), SeenRows(design_rows, levels[kept], study, frame.index[kept])


def refuse_options_of_new_rows(endog: Any, options: StudyOptions) -> None:
    if options.history is not None:
        raise ValueError(NO_ROWS)
    for name, value in ("endog", endog), ("weights", options.weights), ("weight_type", options.weight_type):
        if value is not None:
            raise ValueError(f"{name}= describes new rows; pass those rows too, or leave it out.")


def score_rows(
    fitted: Fitted,
    new: Any,
    endog: Any,
    options: StudyOptions,
    *,
    screening_only: bool = False,
    uses_weights: bool = True,
) -> Scored:
    """New rows, or without them the fit's own, with their weights. That serves measures without intervals."""
    if new is not None:
        rows, given = read_outcomes(
            fitted, new, endog, options, screening_only=screening_only, uses_weights=uses_weights
        )
        seen = _seen_by_fit(fitted, given)
        predictor: Predictor = fitted
        if options.history is not None:
            predictor = given_history(fitted, options.history, rows.frame.iloc[rows.kept], given.levels)
        scored = replace(_scored(predictor, rows, given.rows, given.levels, given.study, origin_of(seen)), seen=seen)
    else:
        refuse_options_of_new_rows(endog, options)
        scored = score_training(fitted)
    return weighted_to(scored, options.prevalence)


def weighted_to(scored: Scored, prevalence: float | None) -> Scored:
    if prevalence is None:
        return scored
    return replace(scored, study=replace(scored.study, prevalence=require_number("prevalence", prevalence, 0.0, 1.0)))


def _clusters(
    scored: Scored, options: StudyOptions, of_fit: tuple[Labels, Labels], setups: Sequence[Setup]
) -> Clusters | None:
    rows, study = scored.rows, scored.study
    groups, strata = study_options.completed(rows, options.groups, options.strata, *of_fit)
    if strata is not None and groups is None and study.frequencies and (study.counts != 1).any():
        raise ValueError(
            "strata describe a survey, but the weights are frequencies. Give weight_type='sampling' where you gave "
            "the weights."
        )
    clusters = study_options.read_clusters(rows, groups, strata, survey=not study.frequencies)
    return study_options.with_lonely_psu(rows, clusters, setups)


def with_training_clusters(scored: Scored, setup: Setup, options: StudyOptions) -> Scored:
    """A fit's own rows, with the clusters and strata that the call names."""
    if options.groups is None and options.strata is None:
        return scored
    clusters = _clusters(scored, options, labels_of(scored.study.clusters), [setup])
    return replace(scored, study=replace(scored.study, clusters=clusters))


def with_new_clusters(scored: Scored, setups: Sequence[Setup], options: StudyOptions) -> Scored:
    """New rows, with the clusters and strata that the call names, or else that any of these fits did."""
    frame, study = scored.rows.frame, scored.study
    if options.weight_type is None and not any(setup.weighted for setup in setups) and (study.counts % 1 != 0).any():
        warn(
            "The weights are fractional, but the intervals take them as counts of individuals. Give "
            "weight_type='sampling' if they are sampling weights, or 'frequency' to confirm.",
            DataWarning,
        )
    groups = study_options.named_column(frame, [setup.groups_column for setup in setups], "groups", options.groups)
    strata = study_options.named_column(frame, [setup.strata_column for setup in setups], "strata", options.strata)
    if options.groups is None:
        study_options.warn_of_lost_design(setups, groups, strata if options.strata is None else options.strata)
    of_fit: Labels = groups
    if groups is not None and any(setup.random for setup in setups):  # A row may then lack its label.
        of_fit = cluster_codes(aligned(groups, frame, "groups"))[0].astype(float)
    clusters = _clusters(scored, options, (of_fit, strata), setups)
    if clusters is not None and clusters.strata.size == 1 and options.groups is None:
        return _as_independent(scored)
    return replace(scored, study=replace(study, clusters=clusters))


def _follows_outcome(scored: Scored, chosen: Bools) -> bool:
    """Whether some rows lack a level that both their predictions and its share of all rows make all but certain."""
    levels, n_labels = scored.true_levels, scored.logs.shape[1]
    lacking = np.setdiff1d(levels[levels < n_labels], levels[chosen])
    if not np.isin(levels[chosen], levels[~chosen]).any():  # The level alone decides.
        return bool(lacking.size)
    predicted = np.nansum(scored.counts[chosen] @ np.exp(scored.filled_logs[np.ix_(chosen, lacking)]))
    by_shares = scored.counts[chosen].sum() * np.average(np.isin(levels, lacking), weights=scored.counts)
    return bool(min(predicted, by_shares) > _SURELY_PRESENT)


def in_subset(scored: Scored, subset: Any) -> Scored:
    if subset is None:
        return scored
    chosen = subset_mask(subset, scored.rows.frame)[scored.rows.kept][scored.positions]
    if not chosen.any():
        raise DataError("subset keeps none of the rows that can be scored. Widen it.")
    study = scored.study
    scored = replace(
        scored.take(chosen), chosen_by_outcome=scored.chosen_by_outcome or _follows_outcome(scored, chosen)
    )
    if study.clusters is None or study.clusters.count(scored.positions)[0] > 1:
        return scored
    return _as_independent(scored)


def _as_independent(scored: Scored) -> Scored:
    """Rows of a single cluster, such as one centre, are judged on their own."""
    clusters = study_options.read_clusters(scored.rows, None, None, survey=not scored.study.frequencies)
    return replace(scored, study=replace(scored.study, clusters=clusters))


def score_study(fitted: Fitted, new: Any, endog: Any, options: StudyOptions, *, screening_only: bool = False) -> Scored:
    """All rows of the study, with all of its design. Intervals need this."""
    scored = score_rows(fitted, new, endog, options, screening_only=screening_only)
    setup = fitted.description.setup
    return (
        with_training_clusters(scored, setup, options) if new is None else with_new_clusters(scored, [setup], options)
    )
