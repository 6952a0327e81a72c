"""`ScoredSets`: what new rows, a fit's own rows and cross-validation all give, and every table and curve takes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools
from mtclm_stats.data.frames import aligned
from mtclm_stats.data.labels import identifiers
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError, listing
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.prediction import tasks_deciding
from mtclm_stats.fitted.study import groups_of
from mtclm_stats.fitted.uncertainty import rubins_rules
from mtclm_stats.validation.measures import RANGES, all_measures, auc, calibration_measures
from mtclm_stats.validation.new_data import StudyOptions, in_subset, score_rows, score_study, weighted_to
from mtclm_stats.validation.overfitting import widening
from mtclm_stats.validation.sampling_error import Interval, Measure, wald_interval
from mtclm_stats.validation.scored import Scored

_MOST_SUBGROUPS = 500
CHOSEN_BY_OUTCOME = (
    "The subset lacks some levels of the outcome, as if it were chosen by it. The predictions still expect those "
    "levels, so calibration, losses, net benefit and predictive values are distorted; the AUC, sensitivity and "
    "specificity are not."
)


def require_same_order(trainings: Sequence[Training], given: Mapping[str, Any]) -> None:
    """One vector fits all imputed data sets only if its positions or labels mean the same individuals in each."""
    vectors = {name: value for name, value in given.items() if not isinstance(value, str | None)}
    by_label = all(isinstance(value, pd.Series) for value in vectors.values())
    for other in trainings[1:] if vectors else ():
        in_order = by_label or trainings[0].rows.frame.index.equals(other.rows.frame.index)
        if not (in_order and trainings[0].has_same_individuals(other)):
            raise DataError(
                f"{listing(vectors)} cannot be matched to the rows of all the imputed data sets, which are in "
                "different orders. Give a column's name instead, or for cv a number."
            )


def _as_groups(values: pd.Series) -> pd.Series:
    """Text follows the rules for the labels of clusters."""
    if isinstance(values.dtype, pd.CategoricalDtype) or not any(isinstance(value, str) for value in values.unique()):
        return values
    codes, labels = identifiers(values, "by")
    return pd.Series(np.array([*labels, None], dtype=object)[codes])


@dataclass(frozen=True)
class ScoredSets:
    """Predictions beside outcomes: for one data set, or for each imputation of a pooled fit."""

    description: Description
    sets: Sequence[Scored]
    trainings: Sequence[Training] = ()  # Each set's rows, unless they are new.
    apparent: Sequence[Scored] = ()  # After cross-validation: the fit's predictions for the same rows.
    caveats: Sequence[str] = ()  # And its warnings.
    has_history: bool = False

    @property
    def origin(self) -> str:
        return self.sets[0].origin

    @property
    def chosen_by_outcome(self) -> bool:
        return any(scored.chosen_by_outcome for scored in self.sets)

    @property
    def notes(self) -> list[str]:
        """What every table of these predictions must say."""
        notes = list(self.caveats)
        if self.chosen_by_outcome:
            notes.append(CHOSEN_BY_OUTCOME)
        if (random := self.description.setup.random) is not None and self.has_history:
            notes.append(f"Each prediction is given the history of its {random.grouping}, or else is the average.")
        elif random is not None:
            notes.append(
                f"The predictions are averaged over the random intercept, as for a new {random.grouping}. To "
                "score them given earlier visits, use validate(new, history=...)."
            )
        return notes

    def _mapped(self, change: Callable[[int, Scored], Scored]) -> ScoredSets:
        """`change` takes a set's number and its predictions."""
        sets, apparent = (list(starmap(change, enumerate(each))) for each in (self.sets, self.apparent))
        return replace(self, sets=sets, apparent=apparent)

    def narrowed(self, subset: Any, prevalence: float | None = None) -> ScoredSets:
        """Some of the rows, perhaps weighted to another prevalence."""
        require_same_order(self.trainings, {"subset": subset})
        return self._mapped(lambda _, scored: in_subset(weighted_to(scored, prevalence), subset))

    def among(self, masks: Sequence[Bools]) -> ScoredSets:
        """Some of each set's predictions, which may be chosen by their outcome."""
        kept = [scored.positions[mask] for scored, mask in zip(self.sets, masks)]
        return self._mapped(lambda k, scored: scored.take(np.isin(scored.positions, kept[k])))

    def subgroups(self, by: Any) -> Iterator[tuple[Any, ScoredSets]]:
        """Each value of a column, in order, with its rows."""
        if isinstance(by, list | tuple) and len(by) != len(self.sets[0].rows.frame):
            raise ValueError("by takes one column's name, or a value for each row. To cross columns, join them in one.")
        require_same_order(self.trainings, {"by": by})
        columns = [_as_groups(aligned(by, scored.rows.frame, "by")) for scored in self.sets]
        present = pd.concat(
            [column.iloc[scored.rows.kept[scored.positions]] for column, scored in zip(columns, self.sets)]
        )
        if present.isna().any():
            raise DataError("by is missing in some of the rows. Fill it, or leave those rows out with subset=.")
        values = pd.factorize(present, sort=True)[1]
        if len(values) > _MOST_SUBGROUPS:
            raise DataError(
                f"by has {len(values):,} values; the limit is {_MOST_SUBGROUPS}. Group them, as with pd.cut."
            )
        for value in values:
            yield value, self._where([column.isin([value]).to_numpy() for column in columns], value)

    def _where(self, masks: list[Bools], value: Any) -> ScoredSets:
        if not all(mask[scored.rows.kept[scored.positions]].any() for mask, scored in zip(masks, self.sets)):
            raise DataError(f"by has the value {value!r} in only some imputations. Merge it with another value.")
        return self._mapped(lambda k, scored: in_subset(scored, masks[k]))

    def for_event(self, levels: range, name: str) -> ScoredSets:
        """The same rows, where "diseased" means one of these labels."""
        description = self.description
        if levels == description.event_levels(None):
            return self
        groups = [np.setdiff1d(np.arange(len(description.outcome.labels)), levels).tolist(), list(levels)]
        tasks = tasks_deciding(description, levels)
        return self._mapped(lambda _, scored: scored.regrouped(groups, tasks, f"the event {name!r}"))

    def for_event_in_task(self, t: int, levels: range, name: str) -> ScoredSets:
        """Likewise for one task's rows, with the risks given that a row is one of those."""
        description = self.description
        others = [level for group in description.task_groups(t) for level in group if level not in levels]
        tasks = [u for u in tasks_deciding(description, levels) if u >= t]
        return self._mapped(lambda _, scored: scored.regrouped([others, list(levels)], tasks, f"the event {name!r}"))

    def in_groups_of_task(self, t: int) -> ScoredSets:
        """One task's rows, with its groups as their levels. Nobody is healthy, so severity takes all the groups."""
        task, groups = self.description.structure.tasks[t], list(map(list, self.description.task_groups(t)))

        def regrouped(_: int, scored: Scored) -> Scored:
            rows = scored.regrouped(groups, [t], f"the task {task.name!r}")
            return replace(rows, n_healthy=0, ordered=task.family.is_ordered)

        return self._mapped(regrouped)

    def for_task(self, t: int) -> Iterator[tuple[range, ScoredSets, ScoredSets]]:
        """One task's rows, for each branch or else once: an event's labels, and `validation_table`'s inputs."""
        description = self.description
        is_ordered = description.structure.tasks[t].family.is_ordered
        for levels in [description.event_in_task(t, None)] if is_ordered else description.task_groups(t):
            binary = self.for_event_in_task(t, levels, description.name_event(levels))
            yield levels, self.in_groups_of_task(t) if is_ordered else binary, binary

    def pooled(self, values: Sequence[float], variances: Sequence[float]) -> tuple[float, float, float]:
        """By Rubin's rules, from an estimate in each set: their mean, its variance and the degrees of freedom."""
        with np.errstate(invalid="ignore"):  # A loss may be infinite.
            found = rubins_rules(np.array(values)[:, None], np.array(variances)[:, None], np.array([np.inf]))
        df = min(found.df.item(), *(scored.sampling.df for scored in self.sets))
        return found.value.item(), found.se.item() ** 2, df

    def interval(self, measures: Sequence[Measure], alpha: float, multiplier: float, bias: float = 0.0) -> Interval:
        """From a measure in each set. Each variance is widened by `multiplier` and the `bias`."""
        variances = [multiplier * scored.sampling.variance(m) + bias**2 for m, scored in zip(measures, self.sets)]
        return wald_interval(*self.pooled([measure.value for measure in measures], variances), alpha)

    def widening(self, measure: str) -> float:
        """The multiplier on the variance of a measure that follows the AUC; 1 without cross-validation."""
        if not self.apparent:
            return 1.0
        validated, apparent = (
            {"auc": float(np.mean([auc(scored).value for scored in each]))} for each in (self.sets, self.apparent)
        )
        return widening(measure, validated, apparent)


def score_sets(
    fitted: Fitted,
    new: Any,
    endog: Any,
    options: StudyOptions,
    *,
    screening_only: bool = False,
    with_design: bool = True,
) -> ScoredSets:
    """New rows, or else the fit's own. Only intervals need their clusters and strata, which come `with_design`."""
    fits = [fitted] if new is not None else fitted.on_each_data_set()
    score = score_study if with_design else score_rows
    sets = [score(fit, new, endog, options, screening_only=screening_only) for fit in fits]
    trainings = [fit.source.training for fit in fits if new is None and fit.source is not None]
    require_same_order(trainings, {"groups": options.groups, "strata": options.strata})
    return ScoredSets(fitted.description, sets, trainings, has_history=options.history is not None).narrowed(
        options.subset
    )


def _calibration_biases(scored: Scored, of_event: Scored, measures: dict[str, Measure]) -> dict[str, float]:
    """What the differences between the folds' base rates do to calibration, which the one final fit is spared.

    The estimates keep it, since it may be real drift, and the intervals make room for it. It matters with clusters.
    """
    if scored.folds is None or groups_of(scored.study.clusters) is None:
        return {}
    levelled = calibration_measures(scored, of_event, levelled=True)
    return {name: float(np.nan_to_num(measures[name].value - found.value)) for name, found in levelled.items()}


def _mean_values(measures: list[dict[str, Measure]]) -> dict[str, float]:
    return {name: float(np.mean([found[name].value for found in measures])) for name in RANGES}


def validation_table(scores: ScoredSets, events: ScoredSets, alpha: float) -> pd.DataFrame:
    """The table of `validate`; the AUC and the calibration are those of `events`."""
    measures = list(map(all_measures, scores.sets, events.sets))
    values = _mean_values(measures)
    apparent = _mean_values(list(map(all_measures, scores.apparent, events.apparent))) if scores.apparent else values
    biases = pd.DataFrame(map(_calibration_biases, scores.sets, events.sets, measures)).mean()
    rows = []
    for name, bounds in RANGES.items():
        multiplier = scores.widening(name) if name in ("brier", "log_loss") else widening(name, values, apparent)
        found = scores.interval([in_set[name] for in_set in measures], alpha, multiplier, biases.get(name, 0.0))
        rows.append([found.estimate, *np.clip([found.lower, found.upper], *bounds), apparent[name]])
    table = pd.DataFrame(rows, list(RANGES), ["estimate", "lower", "upper", "apparent"])
    # An intercept of 1e-14 would print the whole column with exponents.
    table = table.mask(table.abs() < 1e-8, 0.0)
    with np.errstate(over="ignore"):
        table.loc["observed_expected"] = np.exp(table.loc["observed_expected"])
    return table if scores.apparent else table.drop(columns="apparent")
