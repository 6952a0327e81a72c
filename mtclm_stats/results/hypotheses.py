"""Tests of whole terms, of nested fits, and of the model's own assumptions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.penalty import Penalty
from mtclm_stats.core.probabilities import sigmoid
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.exceptions import InferenceError
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.results.inference import Inference, wald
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
    for k in range(sample.codes.max()):
        problem = Problem(replace(sample, codes=(sample.codes > k).astype(np.int64)))
        solution = Solver(problem, Options()).solve(problem.terms(Penalty()))
        if not solution.converged or solution.aliased:
            raise InferenceError(
                f"Brant's test fits a logistic regression at each threshold, and number {k + 1} is separated. "
                "Merge rare levels, or use fewer predictors."
            )
        x = np.column_stack([(sample.x - problem.center) / problem.scale, -np.ones(len(sample.x))])
        risk = sigmoid(x @ solution.params)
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


class Hypotheses(Inference):
    def _free(self, slot: int) -> Ints:
        """The design columns whose coefficient number `slot` is estimated."""
        structure = self._description.structure
        columns, slots = np.divmod(self._covariance().index[: -structure.n_cuts], structure.width)
        return columns[slots == slot]

    def _by_term(self, columns: Ints) -> Iterator[tuple[str, Ints]]:
        """Each term among `columns`, with its positions in them."""
        design = self._description.design
        for term in np.unique(design.term_of[columns]):
            yield design.terms[term].name, np.flatnonzero(design.term_of[columns] == term)

    def _term_table(self, columns: Ints, effect: Floats, covariance: Floats) -> pd.DataFrame:
        groups = [*self._by_term(columns), ("(joint)", np.arange(columns.size))]
        tests = [wald(effect[at], covariance[np.ix_(at, at)]) for _, at in groups]
        return pd.DataFrame(tests, [name for name, _ in groups], _COLUMNS)

    def wald_test_terms(self) -> Any:
        """Test that each term's coefficients are zero: in each task, and in all at once.

        Returns statsmodels' ``WaldTestResults``, whose ``table`` has rows such as ``screening.C(site)`` and,
        for both tasks together, ``C(site)``.
        """
        from statsmodels.stats.contrast import WaldTestResults

        covariance, description = self._covariance(), self._description
        entries = covariance.index[: -description.structure.n_cuts]
        columns, slots = np.divmod(entries, description.structure.width)
        names, tests = [], []
        for term, at in self._by_term(columns):
            parts = [(f"{description.slot_names[t]}.{term}", at[slots[at] == t]) for t in np.unique(slots[at])]
            for name, own in [*(parts if description.structure.width > 1 else []), (term, at)]:
                names.append(name)
                tests.append(wald(self._estimates.coef.ravel()[entries[own]], covariance.matrix[np.ix_(own, own)]))
        table = pd.DataFrame(tests, names, ["statistic", "df_constraint", "pvalue"])
        return WaldTestResults(None, "chi2", None, table=table[["statistic", "pvalue", "df_constraint"]])

    def test_shared_effects(self) -> pd.DataFrame:
        """Wald tests that the screening and severity coefficients are equal: per term, then ``(joint)``.

        Columns that are held at zero in either task, or tied, are left out.
        """
        covariance = self._covariance("test_shared_effects")
        if not self._description.two_tasks:
            raise InferenceError("test_shared_effects compares an MtCLM's two tasks; a CLM has one.")
        columns = np.setdiff1d(np.intersect1d(self._free(0), self._free(1)), self._estimates.tied)
        if not columns.size:
            raise InferenceError("No column has two freely estimated coefficients, so there is nothing to compare.")
        first = np.searchsorted(covariance.index, 2 * columns)
        difference = covariance.matrix[first] - covariance.matrix[first + 1]
        effect = self._estimates.coef[columns] @ np.array([1.0, -1.0])
        return self._term_table(columns, effect, difference[:, first] - difference[:, first + 1])

    def test_proportional_odds(self) -> pd.DataFrame:
        """Brant's test that the severity slopes are the same at every threshold: per term, then ``(joint)``.

        For a `CLM` it covers all levels. With a robust `cov_type`, the test is robust too.
        """
        kind, description = self._covariance("test_proportional_odds").kind, self._description
        source, slot = self._needs_data("test_proportional_odds"), int(description.two_tasks)
        sample, columns = source.problem.sample, self._free(slot)
        n_cuts = description.structure.n_cuts - slot
        if n_cuts < 2 or not columns.size or not description.structure.parallel:
            raise InferenceError(
                "Brant's test needs a proportional-odds task with a predictor and at least three levels "
                "(for an MtCLM, three diseased levels)."
            )
        rows, m = sample.codes >= slot, columns.size
        own = Sample(
            sample.x[np.ix_(rows, columns)],
            sample.codes[rows] - slot,
            sample.weights[rows],
            "parallel",
            np.ones(m),
            np.arange(m),
        )
        groups = source.covariance.groups
        slopes, covariance = _brant(own, kind != "nonrobust", None if groups is None else groups[rows])
        contrast = np.kron(np.diff(np.eye(n_cuts), axis=0), np.eye(m))
        return self._term_table(
            np.tile(columns, n_cuts - 1), contrast @ slopes.ravel(), contrast @ covariance @ contrast.T
        )

    def compare_lr_test(self, restricted: Hypotheses) -> LikelihoodRatio:
        """The likelihood-ratio test against a nested fit on the same rows: (statistic, pvalue, df)."""
        from scipy.special import chdtrc

        if not isinstance(restricted, Hypotheses):
            raise ValueError("compare_lr_test takes the results of the smaller model: call its fit() first.")
        if {fit._covariance("A likelihood-ratio test").kind for fit in (self, restricted)} != {"nonrobust"}:
            raise InferenceError("A likelihood-ratio test ignores robust covariances; use wald_test() instead.")
        mine, theirs = (fit._needs_data("compare_lr_test").training for fit in (self, restricted))
        if not mine.same_rows(theirs):
            raise InferenceError(
                f"The fits use different rows, outcomes or weights ({len(mine.x)} and {len(theirs.x)} rows). Drop "
                "the incomplete rows first, and fit both on what is left."
            )
        df = self.df_model - restricted.df_model
        if (
            df <= 0
            or self._description.two_tasks != restricted._description.two_tasks
            or not self._contains(restricted)
        ):
            raise InferenceError(
                "The restricted fit is not nested in this one. Call it on the larger fit, or compare AIC."
            )
        statistic = max(2 * (self.llf - restricted.llf), 0.0)
        return LikelihoodRatio(statistic, float(chdtrc(df, statistic)), df)

    def _directions(self) -> Floats:
        """How each free parameter moves the margins of each row, with all thresholds stacked."""
        source = self._needs_data("compare_lr_test")
        problem, face = source.problem, source.fit.face(source.problem)
        structure, rows = problem.structure, np.argsort(problem.rows)
        columns, slots = np.divmod(face.index[: -structure.n_cuts], structure.width)
        loads, blocks = structure.cut_loadings[slots], []
        for k, cut in enumerate(structure.cuts):
            own = rows[(rows >= problem.bounds[cut.low]) & (rows < problem.bounds[cut.high])]
            thresholds = np.tile(np.eye(structure.n_cuts)[k], (own.size, 1))
            blocks.append(np.hstack([problem.xt[np.ix_(columns, own)].T * loads[:, k], thresholds]))
        return np.add.reduceat(np.vstack(blocks), face.leaders, axis=1)

    def _contains(self, other: Hypotheses) -> bool:
        """Whether this fit can reproduce a generic point of the other, whatever their columns are called."""
        mine, theirs = self._directions(), other._directions()
        target = theirs @ np.cos(np.arange(theirs.shape[1]))
        return bool(np.linalg.norm(target - mine @ np.linalg.lstsq(mine, target)[0]) < 1e-6 * np.linalg.norm(target))
