"""Tests of whole terms, of nested fits, and of the model's own assumptions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.probabilities import sigmoid
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.core.tasks import Structure, Task
from mtclm_stats.exceptions import InferenceError, listing, require_option
from mtclm_stats.fitted.fitted import Fitted, needs_data
from mtclm_stats.inference.wald import require_covariance, wald
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.solvers.driver import Solver
from mtclm_stats.solvers.options import Options

_COLUMNS = ["statistic", "df", "pvalue"]


class LikelihoodRatio(NamedTuple):
    statistic: float
    pvalue: float
    df: int


@one_blas_thread()
def _brant(sample: Sample, robust: bool, groups: Ints | None) -> tuple[Floats, Floats]:
    """Slopes of a binary logit at each threshold (thresholds by columns), and their joint covariance."""
    slopes, risks, levers = [], [], []
    weights = sample.weights
    for k in range(sample.structure.n_cuts):
        problem = Problem(
            replace(sample, codes=(sample.codes > k).astype(np.int64), structure=Structure((Task("", (0, 1, 2)),)))
        )
        solution = Solver(problem, Options()).solve(problem.terms())
        if not solution.converged or solution.aliased:
            raise InferenceError(
                f"Brant's test fits a logistic regression at each threshold, and number {k + 1} is separated. "
                "Merge rare levels, or use fewer predictors."
            )
        x = np.column_stack([(sample.x - problem.center) / problem.scale, -np.ones(len(sample.x))])
        risk = sigmoid(x @ solution.params + (0.0 if sample.offsets is None else sample.offsets[:, 0]))
        slopes.append(solution.params[:-1])
        risks.append(risk)
        levers.append(np.linalg.solve(x.T @ (x * (weights * risk * (1 - risk))[:, None]), x.T)[:-1].T)
    if not robust:
        covariance = [
            [a.T @ (b * (weights * risks[max(k, m)] * (1 - risks[min(k, m)]))[:, None]) for m, b in enumerate(levers)]
            for k, a in enumerate(levers)
        ]
        return np.array(slopes), np.block(covariance)
    influence = np.hstack([lever * ((sample.codes > k) - risks[k])[:, None] for k, lever in enumerate(levers)])
    if groups is None:
        return np.array(slopes), influence.T @ (influence * weights[:, None])
    sums = np.zeros((groups.max() + 1, influence.shape[1]))
    np.add.at(sums, groups, influence * weights[:, None])
    return np.array(slopes), sums.T @ sums


def _free(fitted: Fitted, slot: int) -> Ints:
    """The design columns whose coefficient in `slot` is estimated."""
    structure = fitted.description.structure
    columns, slots = np.divmod(require_covariance(fitted).index[: -structure.n_cuts], structure.width)
    return columns[slots == slot]


def _by_term(fitted: Fitted, columns: Ints) -> Iterator[tuple[str, Ints]]:
    """Each term among `columns`, with its positions in them."""
    design = fitted.description.design
    for term in np.unique(design.term_of[columns]):
        yield design.terms[term].name, np.flatnonzero(design.term_of[columns] == term)


def _term_table(fitted: Fitted, columns: Ints, effect: Floats, covariance: Floats) -> pd.DataFrame:
    groups = [*_by_term(fitted, columns), ("(joint)", np.arange(columns.size))]
    tests = [wald(effect[at], covariance[np.ix_(at, at)]) for _, at in groups]
    return pd.DataFrame(tests, [name for name, _ in groups], _COLUMNS)


def wald_test_terms(fitted: Fitted) -> Any:
    from statsmodels.stats.contrast import WaldTestResults

    covariance, description = require_covariance(fitted), fitted.description
    entries = covariance.index[: -description.structure.n_cuts]
    columns, slots = np.divmod(entries, description.structure.width)
    names, tests = [], []
    for term, at in _by_term(fitted, columns):
        parts = [(f"{description.slot_names[t]}.{term}", at[slots[at] == t]) for t in np.unique(slots[at])]
        for name, own in [*(parts if description.structure.width > 1 else []), (term, at)]:
            names.append(name)
            tests.append(wald(fitted.estimates.coef.ravel()[entries[own]], covariance.matrix[np.ix_(own, own)]))
    table = pd.DataFrame(tests, names, ["statistic", "df_constraint", "pvalue"])
    return WaldTestResults(None, "chi2", None, table=table[["statistic", "pvalue", "df_constraint"]])


def shared_effects(fitted: Fitted) -> pd.DataFrame:
    covariance, structure = require_covariance(fitted, "test_shared_effects"), fitted.description.structure
    if len(structure.tasks) == 1:
        raise InferenceError("test_shared_effects compares an MtCLM's two tasks; a CLM has one.")
    firsts, seconds = [], []
    for parent, slot in structure.fused_pairs:
        columns = np.intersect1d(_free(fitted, parent), _free(fitted, slot))
        entries = np.setdiff1d(columns * structure.width + slot, fitted.estimates.tied)
        firsts.append(entries - slot + parent)
        seconds.append(entries)
    first, second = np.concatenate(firsts), np.concatenate(seconds)
    if not first.size:
        raise InferenceError("No column has two freely estimated coefficients, so there is nothing to compare.")
    a, b, coef = (
        np.searchsorted(covariance.index, first),
        np.searchsorted(covariance.index, second),
        fitted.estimates.coef.ravel(),
    )
    difference = covariance.matrix[a] - covariance.matrix[b]
    return _term_table(
        fitted, first // structure.width, coef[first] - coef[second], difference[:, a] - difference[:, b]
    )


def proportional_odds(fitted: Fitted, task: str | None) -> pd.DataFrame:
    kind, description = require_covariance(fitted, "test_proportional_odds").kind, fitted.description
    source, structure = needs_data(fitted.source, "test_proportional_odds"), description.structure
    require_option("task", task, [None, *filter(None, description.task_names)])
    testable = [t for t, own in enumerate(structure.tasks) if own.n_cuts > 1 and task in (None, own.name)]
    if len(testable) > 1:
        names = listing(description.task_names[t] for t in testable)
        raise InferenceError(f"Several tasks have three groups or more; choose task= from {names}.")
    if not testable or not structure.plain or structure.link != "logit" or not _free(fitted, testable[0]).size:
        raise InferenceError(
            "Brant's test needs a proportional-odds task with a predictor and at least three levels "
            "(for an MtCLM, three diseased levels)."
        )
    (t,) = testable
    sample, columns, bounds = source.problem.sample, _free(fitted, t), structure.tasks[t].bounds
    rows, m, n_cuts = (sample.codes >= bounds[0]) & (sample.codes < bounds[-1]), columns.size, len(bounds) - 2
    own = Sample(
        x=sample.x[np.ix_(rows, columns)],
        codes=np.searchsorted(bounds, sample.codes[rows], side="right") - 1,
        weights=sample.weights[rows],
        structure=Structure((Task("", tuple(range(len(bounds)))),)),
        uses=np.ones((m, 1), dtype=bool),
        factors=np.ones(m),
        blocks=np.arange(m),
        offsets=None if sample.offsets is None else sample.offsets[rows][:, [t]],
    )
    groups = source.covariance.groups
    slopes, covariance = _brant(own, kind != "nonrobust", None if groups is None else groups[rows])
    contrast = np.kron(np.diff(np.eye(n_cuts), axis=0), np.eye(m))
    return _term_table(
        fitted, np.tile(columns, n_cuts - 1), contrast @ slopes.ravel(), contrast @ covariance @ contrast.T
    )


def likelihood_ratio(fitted: Fitted, restricted: Fitted) -> LikelihoodRatio:
    from scipy.special import chdtrc

    if {require_covariance(fit, "A likelihood-ratio test").kind for fit in (fitted, restricted)} != {"nonrobust"}:
        raise InferenceError("A likelihood-ratio test ignores robust covariances; use wald_test() instead.")
    mine, theirs = (needs_data(fit.source, "compare_lr_test").training for fit in (fitted, restricted))
    if not mine.same_rows(theirs):
        raise InferenceError(
            f"The fits use different rows, outcomes or weights ({len(mine.x)} and {len(theirs.x)} rows). Drop "
            "the incomplete rows first, and fit both on what is left."
        )
    df = fitted.estimates.df_model - restricted.estimates.df_model
    if df <= 0 or not _contains(fitted, restricted):
        raise InferenceError("The restricted fit is not nested in this one. Call it on the larger fit, or compare AIC.")
    statistic = max(2 * (fitted.estimates.llf - restricted.estimates.llf), 0.0)
    return LikelihoodRatio(statistic, float(chdtrc(df, statistic)), df)


def _directions(fitted: Fitted) -> tuple[Floats, Floats]:
    """How each free parameter moves the margins of each row, and their offsets, with all thresholds stacked."""
    source = needs_data(fitted.source, "compare_lr_test")
    problem, face = source.problem, source.fit.face(source.problem)
    structure, rows = problem.structure, np.argsort(problem.rows)
    columns, slots = np.divmod(face.index[: -structure.n_cuts], structure.width)
    loads, blocks, offsets = structure.cut_loadings[slots], [], []
    for k, cut in enumerate(problem.cuts):
        own = rows[(rows >= cut.low) & (rows < cut.high)]
        thresholds = np.tile(np.eye(structure.n_cuts)[k], (own.size, 1))
        blocks.append(np.hstack([problem.xt[np.ix_(columns, own)].T * loads[:, k], thresholds]))
        offsets.append(problem.offsets[cut.predictor, own] if len(problem.offsets) else np.zeros(own.size))
    return face.sum_ties(np.vstack(blocks), axis=1), np.concatenate(offsets)


def _contains(fitted: Fitted, other: Fitted) -> bool:
    """Whether this fit can reproduce a generic point of the other, whatever their columns are called."""
    structures = fitted.description.structure, other.description.structure
    if len({(own.link, tuple(split.bounds for split in own.splits)) for own in structures}) > 1:
        return False
    (mine, my_offsets), (theirs, their_offsets) = _directions(fitted), _directions(other)
    target = theirs @ np.cos(np.arange(theirs.shape[1])) + their_offsets - my_offsets
    return bool(np.linalg.norm(target - mine @ np.linalg.lstsq(mine, target)[0]) < 1e-6 * np.linalg.norm(target))
