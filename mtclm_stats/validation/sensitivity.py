"""Each group of cases against the same controls, at one threshold."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.exceptions import DataError
from mtclm_stats.fitted.display_names import DisplayNames
from mtclm_stats.validation.accuracy import Cutoff, combined, stated_threshold
from mtclm_stats.validation.events import Event
from mtclm_stats.validation.scored_sets import ScoredSets

ALL = "all"
COLUMNS = ["n", "detected", "sensitivity", "lower", "upper", "auc", "auc_lower", "auc_upper"]
# A group's name, and for each data set, which of its scored rows are in it.
Groups = Iterator[tuple[Any, list[Bools]]]


def cases_by_level(scores: ScoredSets, names: DisplayNames) -> Groups:
    labels = [*names.description.outcome.labels, "unstaged"]
    for level in np.unique(np.concatenate([scored.true_levels[scored.diseased] for scored in scores.sets])):
        yield labels[level], [scored.true_levels == level for scored in scores.sets]


def cases_by_column(scores: ScoredSets, by: Any, column: str, names: DisplayNames) -> Groups:
    """The controls need no value there."""
    for value, cases in scores.among([scored.diseased for scored in scores.sets]).subgroups(by):
        masks = [np.isin(scored.positions, own.positions) for scored, own in zip(scores.sets, cases.sets)]
        yield names.level(column, value), masks


def _area(event: Event, masks: list[Bools], alpha: float) -> Floats:
    """The AUC of some cases. Its limits are set on the logit scale, since a group may be small and its AUC near 1."""
    from scipy.special import expit, logit

    rows = event.scores.among([mask | ~scored.diseased for mask, scored in zip(masks, event.scores.sets)])
    area, lower, upper, _ = Event(event.name, rows).area_under_curve(alpha)
    if not 0 < area < 1:
        return np.array([area, np.nan, np.nan])
    return np.append(area, expit(logit(area) + (np.array([lower, upper]) - area) / (area * (1 - area))))


def sensitivity_table(event: Event, groups: Groups, cutoff: Cutoff, alpha: float) -> pd.DataFrame:
    """A row for each group, and one for all cases. Its ``attrs`` hold the threshold and the controls' results."""
    threshold = cutoff.value
    other_thresholds: Floats = np.empty(0)
    if cutoff.name == "specificity":
        threshold, other_thresholds, *_ = stated_threshold(event, cutoff, alpha)
    called, controls = event.called(threshold), ~event.happened
    names, rows = [], []
    for name, masks in [*groups, (ALL, [scored.diseased for scored in event.scores.sets])]:
        if name in names:
            raise DataError(f"Two rows of the table would be called {name!r}. Rename that group, or give labels=.")
        cases = np.concatenate(masks)
        rate = event.rate(called, cases, alpha)
        if others := [np.average(event.called(t)[cases], weights=event.weights[cases]) for t in other_thresholds]:
            rate = combined(rate[0], [rate[1:], np.array(others)])
        names.append(name)
        rows.append([event.count(cases), event.count(cases & called), *rate, *_area(event, masks, alpha)])
    table = pd.DataFrame(rows, pd.Index(names, dtype=object), COLUMNS)
    if (table[["n", "detected"]] % 1 == 0).all(axis=None):
        table = table.astype({"n": int, "detected": int})
    table.attrs.update(threshold=float(threshold), n_controls=event.count(controls))
    table.attrs.update(n_false_positives=event.count(controls & called))
    table.attrs.update(specificity=float(np.average(~called[controls], weights=event.weights[controls])))
    return table
