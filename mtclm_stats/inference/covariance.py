"""The covariance of unpenalised estimates: from the information, or a sandwich across all tasks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.active_set import ActiveSet, cholesky, solve_with
from mtclm_stats.core.intercepts import dispersion_of
from mtclm_stats.core.matrix import row_chunks
from mtclm_stats.core.probabilities import log_jacobian, log_probabilities
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.core.tasks import Structure
from mtclm_stats.exceptions import DataError, MtCLMWarning, Notice, listing
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.estimates import Covariance
from mtclm_stats.fitted.source import CovarianceOptions
from mtclm_stats.kernels.arrays import RIDGE
from mtclm_stats.solvers.stages import Optimum
from mtclm_stats.solvers.surface import Surface, likelihood_surface, observed_information

_VANISHED = 1e-8  # A sandwich variance below this share of the model's is the solver's rounding.
FEW_CLUSTERS = 30  # Below this, the normal distribution is too narrow.
_FEW_DF = 8  # Below this, t cannot be trusted either.


def count_individuals(sample: Sample, rows: Ints) -> float:
    """Weights that add up to less than the rows are shares, and do not count anybody."""
    return float(max(sample.weights[rows].sum(), rows.size)) if sample.frequencies else float(rows.size)


def correction(request: CovarianceOptions, sample: Sample, rows: Ints, n_params: int) -> float:
    """The factor on the variance of a regression with these rows: statsmodels' for small samples, or a survey's."""
    n = count_individuals(sample, rows)
    spare = max(n - n_params, 1.0)
    if request.kind == "HC1":
        return n / spare
    if request.kind == "survey" and request.clusters is not None:
        return request.clusters.lonely_factor(rows)
    if request.use_correction and request.clusters is not None:
        n_clusters, _ = request.clusters.count(rows)
        return n_clusters / (n_clusters - 1) * (n - 1) / spare
    return 1.0


def score_variance(
    request: CovarianceOptions, sample: Sample, blocks: Iterable[tuple[Ints, Floats]], size: int
) -> Floats:
    """`blocks` hold some rows of the sample, each with its `size` scores before weighting."""
    clusters = request.clusters
    squares = np.zeros((size, size))
    if clusters is None:
        for rows, scores in blocks:
            weights = sample.weights[rows, None]
            # A frequency weight stands for that many independent scores; a sampling weight scales one.
            squares += scores.T @ (scores * (weights if sample.frequencies else weights**2))
        return squares
    weighted = ((rows, scores * sample.weights[rows, None]) for rows, scores in blocks)
    if request.kind == "survey":
        return clusters.variance(weighted, size)
    return sum((totals.T @ totals for _, totals in clusters.totals(weighted, size)), squares)


def _expected_information(problem: Problem, params: Floats, active: ActiveSet) -> Floats:
    """The scores' squares, averaged over every level that a row might have had."""
    subset, structure = problem.layout.subset(active.index), problem.structure
    total = np.zeros((subset.size, subset.size))
    for rows in row_chunks(problem.rows.size, max(subset.size, structure.n_levels * structure.n_thresholds)):
        margins = problem.margins(params, rows)
        x = problem.scaled.columns(subset.columns, rows).T
        by_level = log_jacobian(problem.structure, margins)
        shares = np.exp(log_probabilities(problem.structure, margins)) * problem.weights[rows, None]
        for level in range(problem.structure.n_levels):
            root = subset.gradients(x, by_level[:, level] * np.sqrt(shares[:, [level]]))
            total += root.T @ root
    return total


def uses_expected_information(kind: str, structure: Structure) -> bool:
    return kind == "nonrobust" and all(task.family.expected_information for task in structure.tasks)


def information_matrix(problem: Problem, fit: Optimum, active: ActiveSet, *, expected: bool) -> Floats:
    params = fit.solution.params
    if expected:
        return active.reduce(_expected_information(problem, params, active))
    return observed_information(problem, fit.solution, active)


def _in_dispersion(problem: Problem, params: Floats, matrix: Floats) -> Floats:
    """Carry a covariance, whose last entries are the intercepts' factor, over to their dispersion."""
    if problem.random is None:
        return matrix
    jacobian = np.eye(len(matrix))
    at = slice(-problem.random.size, None)
    jacobian[at, at] = dispersion_of(problem.random.factor(params[problem.layout.extra]))[1] * problem.random.free
    return jacobian @ matrix @ jacobian.T


def _degrees_of_freedom(
    problem: Problem, request: CovarianceOptions, task_rows: list[Ints], task_sizes: list[int]
) -> tuple[list[float], list[tuple[int, int]]]:
    """By task; and if the request has clusters, how many of them and of strata hold each task's rows."""
    if request.clusters is not None:
        counts = [request.clusters.count(rows) for rows in task_rows]
        if request.kind == "cluster":  # These errors know no strata.
            counts = [(n_units, min(n_strata, 1)) for n_units, n_strata in counts]
        task_df = [float(n_units - n_strata) for n_units, n_strata in counts]
        if not all(task_df[t] for t in problem.structure.fitted_tasks):
            raise DataError(_too_few_units(request.kind))
        return task_df, counts
    if problem.random is not None:
        clusters = dict(zip(problem.random.tasks, problem.random.n_clusters))
        return [max(clusters.get(t, n) - 1.0, 0.0) for t, n in enumerate(problem.task_weights.tolist())], []
    return [max(count_individuals(problem.sample, rows) - size, 0.0) for rows, size in zip(task_rows, task_sizes)], []


def _sandwich(bread: Floats, meat: Floats, mean_weight: float) -> Floats:
    """Where the scores cancel within every cluster, the variance is exactly 0, and is reported as unknown."""
    matrix = bread @ meat @ bread
    known = matrix.diagonal() > _VANISHED * min(mean_weight, 1.0) * bread.diagonal()
    return matrix * np.outer(known, known)


class Sandwich:
    """A covariance and its parts, in the scaled variables of a fit's active set.

    It is 0 in the tasks that are `left_out`, which may have no ties to the others.

    Attributes
    ----------
    ridge : the curves' prior precisions
    bread : the inverse of the information plus those, which is the model's own covariance
    """

    def __init__(
        self, problem: Problem, fit: Optimum, request: CovarianceOptions, left_out: Sequence[int] = ()
    ) -> None:
        self._problem, self._solution, self._request = problem, fit.solution, request
        self.active = active = fit.active_set(problem)
        self._tasks = problem.layout.tasks[active.index]
        self._task_rows = [problem.rows[problem.task_rows(t)] for t in range(len(problem.structure.tasks))]
        # A curve's many columns are shrunk to few parameters.
        is_counted = ~problem.layout.pack(problem.sample.curves[:, None], False)[active.index]
        self._task_sizes = np.bincount(self._tasks[is_counted], minlength=len(self._task_rows)).tolist()
        self.ridge: Floats = np.zeros(active.size)
        if fit.last_terms is not None:
            self.ridge = active.reduce(fit.last_terms.table[RIDGE, active.index]) * problem.nobs
        expected = uses_expected_information(request.kind, problem.structure)
        information = information_matrix(problem, fit, active, expected=expected) + np.diag(self.ridge)
        known = active.reduce(1.0 * np.isin(self._tasks, left_out)) == 0
        block = np.ix_(known, known)
        self.bread: Floats = np.zeros(information.shape)
        self.bread[block] = solve_with(cholesky(information[block]), np.eye(known.sum()))

    @cached_property
    def _surface(self) -> Surface:
        return likelihood_surface(self._problem, self.active, self._solution.n_quad)

    def meat(self, x: Floats, combinations: Floats | None = None) -> Floats:
        """The variance of the score at `x`, or of some linear `combinations` of it, which are columns."""
        sample, active = self._problem.sample, self.active
        factors = np.ones(active.index.size)
        for t in self._problem.structure.fitted_tasks:  # As if each task were fitted alone.
            factors[self._tasks == t] = np.sqrt(
                correction(self._request, sample, self._task_rows[t], self._task_sizes[t])
            )
        self._surface.adapt(x)
        blocks = ((rows, active.sum_ties(scores * factors, axis=1)) for rows, scores in self._surface.scores(x))
        if combinations is None:
            return score_variance(self._request, sample, blocks, active.size)
        combined = ((rows, scores @ combinations) for rows, scores in blocks)
        return score_variance(self._request, sample, combined, combinations.shape[1])

    def covariance(self) -> Covariance:
        problem, active, params, request = self._problem, self.active, self._solution.params, self._request
        task_df, counts = _degrees_of_freedom(problem, request, self._task_rows, self._task_sizes)
        matrix = self.bread
        if request.kind != "nonrobust":
            # The ridge adds the curves' bias, with the variance that their prior gives it.
            bias = np.diag(self.ridge * active.variables_of(problem.weight_effects))
            matrix = _sandwich(matrix, self.meat(active.variables_of(params)) + bias, problem.nobs / problem.rows.size)
        matrix = _in_dispersion(problem, params, matrix)
        scales = problem.entry_scales[active.index]
        with np.errstate(over="ignore"):
            matrix = matrix[np.ix_(active.variables, active.variables)] / scales / scales[:, None]
        return Covariance(
            index=active.index,
            matrix=(matrix + matrix.T) / 2,
            kind=request.kind,
            use_t=request.use_t,
            task_df=task_df,
            task_clusters=[n_units for n_units, _ in counts],
            n_strata=max((n_strata for _, n_strata in counts), default=0),
        )


def _too_few_units(kind: str) -> str:
    if kind == "cluster":
        return "Cluster-robust errors need at least two clusters in each task; use cov_type='HC0'."
    return (
        "The design leaves no degrees of freedom: in some task, no stratum has rows in two sampling units. "
        "Merge strata, or widen the subset."
    )


def text_by_task(description: Description, values: Sequence[float]) -> str:
    """One number, or each task's if they differ."""
    named = {description.task_names[t]: values[t] for t in description.structure.fitted_tasks}
    if len(set(named.values())) == 1:
        return f"{values[0]:.10g}"
    return ", ".join(f"{value:.10g} ({name})" for name, value in named.items())


def covariance_warnings(description: Description, covariance: Covariance, left_out: Sequence[int]) -> list[Notice]:
    """The warnings for standard errors that cannot be trusted."""
    messages = []
    tasks = description.structure.fitted_tasks
    if covariance.task_clusters:
        what = "clusters" if covariance.kind == "cluster" else "sampling units"
        few = f"There are only {text_by_task(description, covariance.task_clusters)} {what}"
        df = min(covariance.task_df[t] for t in tasks)
        if df < _FEW_DF:
            advice = "" if covariance.use_t else " use_t=True widens the intervals."
            messages.append(
                f"{few}, which leave {df:g} degrees of freedom. The standard errors are unreliable, and often too "
                f"small.{advice}"
            )
        elif df + 1 < FEW_CLUSTERS and not covariance.use_t:
            messages.append(f"{few}, so normal intervals and p-values are too optimistic. Fit with use_t=True.")
    vanished = covariance.index[covariance.matrix.diagonal() == 0]
    vanished = vanished[vanished < description.layout.extra.start]  # A variance at its boundary has a note.
    vanished = vanished[~np.isin(description.layout.tasks[vanished], left_out)]
    if vanished.size and covariance.kind != "nonrobust":
        names = description.param_names[np.isin(description.order, vanished)]
        messages.append(
            f"The {covariance.kind} variance of {listing(names)} is zero, as when the model has a parameter for "
            "each cluster. Such errors are not valid: drop those columns, or use larger samples of clusters."
        )
    return [Notice(message, MtCLMWarning) for message in messages]


def intercept_notes(description: Description, dispersion: Floats, covariance: Covariance | None) -> list[str]:
    """What the random intercepts' estimates mean for the standard errors."""
    if (random := description.setup.random) is None or covariance is None:
        return []
    notes = [
        f"The random intercept's variance{description.structure.tasks[task].in_words} is estimated as 0: the clusters "
        "differ no more than chance would make them. It has no standard error, and the others take it as known."
        for task, sd in zip(random.tasks, dispersion)
        if sd == 0
    ]
    if random.correlated and abs(dispersion[2]) == 1:
        notes.append(
            f"The correlation is estimated as {dispersion[2]:g}, the boundary of its range, as is common when the "
            "clusters say little about it. It has no standard error, and the others take it as known; fit_bayes() "
            "gives an interval."
        )
    if min(random.n_clusters) < FEW_CLUSTERS and not covariance.use_t:
        notes.append(
            f"With under {FEW_CLUSTERS} clusters, variances tend to be too small, and so do the errors of the "
            "thresholds and of columns that are constant within a cluster. use_t=True or fit_bayes() is safer."
        )
    return notes
