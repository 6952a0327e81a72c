"""A posterior's numbers under the user's names."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.sparse import csc_array

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.bayes.averaged import Averaged
from mtclm_stats.bayes.diagnostics import MEASURES, measure
from mtclm_stats.bayes.draws import learnt_names
from mtclm_stats.bayes.fitting import data_of, find_sets
from mtclm_stats.bayes.lists import LEAST_INCLUSION, SetRule, within_fdr
from mtclm_stats.exceptions import require_count, require_number, require_option
from mtclm_stats.fitted.fitted import needs_data
from mtclm_stats.reporting.estimates import parameter_frame

_DENSE_CELLS = 2_000_000


def _dense_pieces(draws: csc_array, columns: Ints) -> Iterator[tuple[Ints, Floats]]:
    step = max(1, _DENSE_CELLS // draws.shape[0])
    for start in range(0, columns.size, step):
        yield columns[start : start + step], draws[:, columns[start : start + step]].toarray()


def like_coef(averaged: Averaged, values: Floats) -> pd.DataFrame:
    description = averaged.description
    return pd.DataFrame(values, description.design.index.view(), description.predictor_names.view(), copy=True)


def _probability(averaged: Averaged, task: str | None) -> Floats:
    """Each column's probability of being used in a task, in "both", or (None) in any."""
    tasks, findings = list(averaged.description.predictor_names), averaged.findings
    require_option("task", task, [None, *tasks, "both"])
    if task is None:
        return findings.inclusion.sum(axis=1) - findings.in_both
    if task in tasks:
        return findings.inclusion[:, tasks.index(task)]
    return findings.in_both if len(tasks) > 1 else findings.inclusion[:, 0]


def by_unit(averaged: Averaged, task: str | None) -> Floats:
    """`_probability` for each candidate, be it a column or a term."""
    units = averaged.findings.units
    probability = np.zeros(units.max(initial=-1) + 1)
    np.maximum.at(probability, units[units >= 0], _probability(averaged, task)[units >= 0])
    return probability


def listed(averaged: Averaged, task: str | None, fdr: float) -> Bools:
    """The columns of the list. A term counts once, and what is always in is no discovery and dilutes nothing."""
    units = averaged.findings.units
    chosen = np.flatnonzero(within_fdr(by_unit(averaged, task), require_number("fdr", fdr, 0.0, 1.0)))
    return (np.isin(units, chosen) | (units < 0)) & (_probability(averaged, task) > 0)


def listed_by_task(averaged: Averaged, fdr: float) -> Bools:
    return np.column_stack([listed(averaged, task, fdr) for task in averaged.description.predictor_names])


def spread_table(averaged: Averaged, alpha: float) -> pd.DataFrame:
    """Each parameter's posterior standard deviation and equal-tailed interval."""
    tail = require_number("alpha", alpha, 0.0, 1.0) / 2
    draws = averaged.param_draws()
    table = np.zeros((draws.shape[1], 3))
    for columns, values in _dense_pieces(draws, np.flatnonzero(np.diff(draws.indptr))):
        size = np.abs(values).max(axis=0)  # Squares of a column in extreme units would leave the range.
        table[columns, 0] = (values / size).std(axis=0, ddof=1) * size
        table[columns, 1:] = np.quantile(values, [tail, 1 - tail], axis=0).T
    return pd.DataFrame(table, averaged.description.param_names.view(), ["se", "ci_lower", "ci_upper"])


def _per_param(averaged: Averaged, slopes: np.ndarray, threshold: float | bool) -> np.ndarray:
    description = averaged.description
    return np.append(slopes, np.full(description.structure.n_cuts, threshold))[description.order]


def summary_frame(averaged: Averaged, alpha: float, fdr: float) -> pd.DataFrame:
    return parameter_frame(averaged.description, averaged.params).assign(
        **{name: values.to_numpy() for name, values in spread_table(averaged, alpha).items()},
        inclusion=_per_param(averaged, averaged.findings.inclusion, 1.0),
        selected=_per_param(averaged, listed_by_task(averaged, fdr), True),
    )


def odds_ratios(averaged: Averaged, alpha: float) -> pd.DataFrame:
    frame = summary_frame(averaged, alpha, fdr=0.1).iloc[: -averaged.description.structure.n_cuts]
    with np.errstate(over="ignore"):
        ratios = np.exp(frame[["coef", "ci_lower", "ci_upper"]]).set_axis(["odds_ratio", "lower", "upper"], axis=1)
    return ratios.assign(inclusion=frame["inclusion"].to_numpy())


def credible_sets(averaged: Averaged, task: str | None, rule: SetRule) -> pd.DataFrame:
    description, findings = averaged.description, averaged.findings
    require_option("task", task, [None, *description.predictor_names])
    rule = SetRule(
        level=require_number("level", rule.level, LEAST_INCLUSION, 1.0, closed=True),
        min_correlation=require_number("min_correlation", rule.min_correlation, 0.0, 1.0),
        max_size=require_count("max_size", rule.max_size, 1),
    )
    sets = findings.sets
    if rule != SetRule():
        source = needs_data(averaged.source, "credible_sets with other settings", "Use its defaults.")
        sets = find_sets(data_of(source.problem), averaged.draws, findings.inclusion, rule)
    rows = []
    for own in sets:
        if task in (None, description.predictor_names[own.task]):
            units = np.where(findings.inclusion[:, own.task] > 0, findings.units, -1)
            columns = np.concatenate([np.flatnonzero(units == findings.units[j]) for j in own.columns])
            variables = tuple(description.design.index[columns])
            rows.append((description.predictor_names[own.task], variables, own.probability, own.correlation))
    return pd.DataFrame(rows, columns=["task", "variables", "probability", "min_correlation"])


def learnt_draws(averaged: Averaged) -> pd.DataFrame:
    """Draws by the learnt parameters of the prior; none if there was nothing to select."""
    description = averaged.description
    tasks = [description.task_names[t] for t in description.structure.fitted_tasks]
    frame = pd.DataFrame(averaged.draws.learnt, columns=learnt_names(tasks))
    return frame if (averaged.findings.units >= 0).any() else frame.iloc[:, :0]


def diagnostics(averaged: Averaged) -> pd.DataFrame:
    description, draws = averaged.description, averaged.draws
    probable = np.flatnonzero(_per_param(averaged, averaged.findings.inclusion, 1.0) >= LEAST_INCLUSION)
    learnt = learnt_draws(averaged)
    parts = [averaged.findings.mixing.predictors]
    parts += [measure(draws.by_chain(values)) for _, values in _dense_pieces(averaged.param_draws(), probable)]
    parts.append(measure(draws.by_chain(learnt.to_numpy())))
    tasks = [description.task_names[t] for t in description.structure.fitted_tasks]
    names = [f"{task} linear predictors".strip() for task in tasks]
    names += [*description.param_names[probable], *(f"prior: {name}" for name in learnt)]
    return pd.DataFrame(np.vstack(parts), names, MEASURES)
