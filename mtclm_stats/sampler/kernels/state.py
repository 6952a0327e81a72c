"""What the sampler's kernels read and write. Importing this does not load numba.

A *candidate* is what enters a task whole: one column, or the columns of a term. Its *use* is the set of tasks that it
is in, as bits. Every candidate has a use and coefficients in all tasks; those that the model lacks meet no data, so
they follow the prior and are left out of the draws.

Here a *task* is one linear predictor. Given its siblings, a branch of a multinomial is a binary task with an offset.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints, Records

UNUSED, FIRST, SECOND, BOTH = 0, 1, 2, 3

# The learnt parameters of the prior, each on an unbounded scale. A task's scale is at SCALE + task.
SHARE, FIRST_ONLY, SECOND_ONLY, CORRELATION, SPREAD, WIDE, SCALE = range(7)
# A tree's prior has SHARE, SPREAD and the scales, and after those each task's loading on what correlates them.
N_LEARNT = SCALE + 2
# With random intercepts, their dispersion follows. A task's log standard deviation is at INTERCEPT_SD + task.
INTERCEPT_SD, INTERCEPT_CORRELATION = N_LEARNT, N_LEARNT + 2

# As arguments of helpers. numba compiles a helper once more for each plain integer literal that it is given.
ZERO: Any = np.int64(0)
ONE: Any = np.int64(1)

BLOCK = 32  # The most coefficients that are drawn jointly, which keeps a sweep linear in the columns.
N_COMPONENTS = 14  # The most that a slab has.
N_OPTIONS = 7  # The spike, and the components that use both tasks.


def _record(fields: list[Any]) -> np.dtype[Any]:
    """Its fields are attributes in plain Python too, as they are in compiled code."""
    return np.dtype((np.record, fields))


# The siblings are the branches of its multinomial, or else the task alone.
TASK = _record(
    [
        (name, np.int64)
        for name in ("first_row", "end_row", "first_cut", "end_cut", "first_sibling", "end_sibling", "predictor")
    ]
)
# A threshold parts the rows middle:top from the rest of low:high. Only a branch has rows beyond `top`.
SAMPLER_CUT = _record(
    [(name, np.int64) for name in ("low", "middle", "top", "high")] + [("weight_below", float), ("weight_above", float)]
)
CANDIDATE = _record([("first", np.int64), ("size", np.int64)])
# One normal part of the slab, over a column's two coefficients b. Its weighted log density is
# log_weight + log_norm + pull·b − b·precision·b / 2. A task outside its use has precision 1 and pull 0.
COMPONENT = _record(
    [
        ("use", np.int64),
        ("log_weight", float),
        ("log_norm", float),
        ("precision", float, (2,)),
        ("cross_precision", float),
        ("pull", float, (2,)),
    ]
)
OPTION = _record([(name, float) for name in ("log_weight", "precision", "pull")])  # Likewise for one coefficient.
# One task's view of a cluster.
CLUSTER = _record(
    [
        ("slope", float),  # The likelihood's, at an intercept of 0,
        ("curvature", float),  # and its curvature.
        ("shared_precision", float),  # In the first task only: the posterior of the normal that the tasks share,
        ("shared_pull", float),
        ("shared", float),  # and its draw.
        ("mean", float),  # Given that, the intercept's prior mean,
        ("variance", float),  # and its posterior variance.
        ("sum", float),  # Of two columns, weighted by the rows' curvatures.
        ("other_sum", float),
    ]
)


class SamplerData(NamedTuple):
    """The rows, as the likelihood needs them."""

    xt: Floats  # Columns by rows, standardised.
    center: Floats  # Tasks by columns. Centring within each task keeps its slopes and thresholds from dragging.
    exists: Bools  # Two or more tasks by columns.
    weights: Floats  # Whole numbers.
    offset: Floats  # Tasks by rows, centred.
    offset_means: Floats
    ones: Floats
    tasks: Records
    cuts: Records
    candidates: Records
    fixed: Ints  # The columns that are always in.
    loadings: Floats  # Columns by the factors that they have in common.
    rivals: Ints  # Tasks by the columns that are strongest on their own, in order; empty unless the design is wide.
    clusters: Ints  # Each row's; empty without random intercepts.


class Prior(NamedTuple):
    """The constants of the prior. Coefficients are per standard deviation of their column."""

    share_rate: float  # The share of used candidates is Beta(1, share_rate).
    is_tree: bool = False  # Whether it is that of `tree_prior`, for branches or over two tasks, and not that of `slab`.
    # A task's signal, its slab's scale times √(1 + the expected number of used candidates), is log-normal.
    signal_median: float = 1.5
    signal_log_sd: float = 0.7
    signal_correlation: float = 0.5
    use_concentration: float = 1.0  # Of the Dirichlet shares of the three uses.
    urn_weight: float = 2.0  # In a tree, of all uses together, per task.
    least_spread: float = 0.3  # The spread is uniform from this to 1, where the slab's two humps merge.
    most_correlation: float = 0.95
    wide_factor: float = 2.5  # The wide part's scale over the slab's.
    wide_rate: float = 12.0  # The wide part's share is Beta(1, wide_rate).
    dominant_factor: float = 16.0  # Likewise for a marker that dwarfs the others,
    dominant_share: float = 0.2  # and its share of the wide part.
    lean_sd: float = 3.0  # Of the slab's mean per unit of a loading, in scales.
    fixed_sd: float = 2.5
    threshold_sd: float = 10.0
    random_tasks: int = 0  # Those with a random intercept, as bits.
    intercept_scale: float = 2.5  # Of their standard deviations, which are half-t on 3 degrees of freedom.
    most_intercept_correlation: float = 0.99  # It is uniform. At ±1, the tasks' intercepts could not move apart.


class ChainState(NamedTuple):
    """Where a chain is, how it moves, and what it has counted."""

    coef: Floats  # Like `SamplerData.exists`.
    thresholds: Floats
    use: Ints
    learnt: Floats
    intercepts: Floats  # Two tasks by clusters.
    lean: Floats  # Two tasks by factors.
    steps: Floats  # The Metropolis step of each learnt parameter from CORRELATION on.
    stretch_steps: Floats  # Tasks by whether the thresholds are stretched too.
    visit_chance: Floats  # That a sweep visits a candidate while it is unused.
    pairs: Ints  # Pairs of correlated one-column candidates, which may trade places.
    inclusion: Floats  # Candidates by uses, or in a tree by tasks: conditional probabilities, summed over the sweeps.


class DrawBuffer(NamedTuple):
    """The state after each step of a run. Of the coefficients, it holds those that are not zero."""

    starts: Ints  # Where each step's coefficients start, and the end.
    entries: Ints  # Positions in the array of tasks by columns.
    values: Floats
    thresholds: Floats
    learnt: Floats


class VariateBatch(NamedTuple):
    """The Pólya–Gamma variates that are being drawn."""

    rows: Ints
    values: Floats
    uniforms: Floats
    normals: Floats


class SamplerWorkspace(NamedTuple):
    """Scratch space. Given the Pólya–Gamma variables, a task is a weighted least squares problem."""

    selected_eta: Floats  # Tasks by rows: the linear predictor's part from used candidates and random intercepts.
    fixed_eta: Floats  # The rest of it.
    margins: Floats  # The linear predictor less one threshold.
    omega: Floats  # The Pólya–Gamma variables of that threshold.
    batch: VariateBatch
    curvature: Floats  # Tasks by rows: the least squares weights.
    residual: Floats  # Tasks by rows: the log-likelihood's derivative in the linear predictor.
    prior_precision: Floats  # Of each used column's coefficient in one task, given the other tasks',
    prior_pull: Floats  # and its mean times that.
    column_slab: Records
    own_slabs: Records  # Two rows: the slab as it leans for a column, and for its partner.
    term_slab: Records
    odds: Floats  # Two rows of log odds, by component.
    options: Records  # Two rows, one for each column of a pair.
    pair_odds: Floats
    odds_factors: Floats  # What multiplies the exponential of each of those log odds.
    visit_hazards: Floats  # The running sum of −log(1 − `visit_chance`).
    visited: Ints  # The candidates that a sweep visits come first.
    used: Ints  # The used candidates come first.
    component: Ints  # Of each used candidate.
    members: Ints  # Columns waiting to be drawn jointly.
    candidate_of: Ints  # Each column's candidate, or −1.
    gram: Floats
    score: Floats
    factor: Floats
    solution: Floats
    clusters: Records  # Two tasks by clusters.


class TreeWorkspace(NamedTuple):
    """What a tree's sweep keeps besides."""

    scales: Floats  # The tasks' learnt parameters, on their own scales.
    task_loadings: Floats
    base_weights: Floats  # What the urn holds of one use before any candidate, by its number of tasks.
    elsewhere: Ints  # The candidates that are in some other task than the current one.
    counts: Ints  # How many those are, and how many are in the current task alone.
    largest: Floats  # By row.
