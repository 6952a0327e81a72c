"""The records of arrays that the loop takes. They need no numba, so that `compiled_path` can build them.

A *point* is one penalty of the sequence. The *model* is the quadratic approximation of the loss on the working set.
Its vectors hold the slopes task after task: a slope's *place* is its position there, and its *extent* is its task's.
"""

from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints, Records

LOOP_STATE = np.dtype(
    (
        np.record,
        [  # What the loop carries from one point to the next.
            ("loss", float),
            ("first_violation", float),  # The violation after the last point's first step.
            ("n_entries", np.int64),  # In the working set.
            ("length", np.int64),  # Of a row of its Hessian.
            ("is_slow", bool),  # Whether its last model was large and took many sweeps.
            ("stale", bool),  # Whether the Hessian needs renewing.
        ],
    )
)


class ProblemArrays(NamedTuple):
    """A `Problem`'s tables, and the arrays that its `Likelihood` and `CutLoss` work in."""

    xt: Floats
    offsets: Floats
    spans: Records
    cuts: Records
    weights: Floats
    scales: Floats
    eta: Floats
    edges: Floats
    residual: Floats


class PenaltySequence(NamedTuple):
    """The points of a chain."""

    base: Floats  # The penalty's table at strengths of 1.
    graph: Ints
    strengths: Floats  # Points by rows of that table by slots.
    forecast: Floats  # For each point, the weights of the last three solutions in its prediction.
    tol: float
    pause_below: float  # The loop pauses after a point whose negative log-likelihood is below this.


class PathSolutions(NamedTuple):
    """The solutions. Row k + 3 of `params` is point k's, after the three that lead to the first."""

    params: Floats
    gradients: Floats  # That of row k of `params` is in row k % 3.
    losses: Floats  # Points by thresholds.
    iterations: Ints
    objectives: Floats  # This and the next are points by iterations.
    violations: Floats


class PathWorkspace(NamedTuple):
    """Scratch arrays."""

    table: Floats  # These five span all parameters.
    gradient: Floats
    work: Floats
    member: Bools
    entries: Ints  # The working set.
    set_table: Floats  # The rest span the largest working set.
    set_graph: Ints
    set_work: Floats
    order: Records
    fitted: Floats
    values: Floats
    trial: Floats
    accepted: Floats
    slope: Floats
    capacity: int  # The most slopes that one task may have in it.


class Gram(NamedTuple):
    """The Hessian of a working set. Most arrays have an element or a row for each of its slopes."""

    rows: Floats  # Space for each slope's row of its task's matrix, after the thresholds are eliminated.
    places: Ints  # Where the slope stands when the tasks are laid end to end.
    extent: Records  # Where its task does.
    coupling: Floats  # This and the next are as in `QuadraticArrays`.
    inverse: Floats
    pull: Floats  # The rest is scratch: the thresholds' gradient in their own basis,
    members: Ints  # one task's slopes (unsigned, which spares a test at each use as an index),
    movers: Ints  # those of them that a sweep takes,
    row_scale: Floats  # the root of each row's curvature,
    block: Floats  # some rows of the weighted data,
    square: Floats  # and their cross products.


class SyrkArguments(NamedTuple):
    """The arguments of BLAS's symmetric product, which takes all of them by address."""

    lower: Ints
    transposed: Ints
    order: Ints
    length: Ints
    one: Floats


class Sketch(NamedTuple):
    """The design rounded to 16-bit integers: `xt[j]` is about `steps[j] * values[j]`."""

    values: Ints
    steps: Floats
    error: float  # The most that a gradient from it is off, in steps per unit of Σ|residual|.
    norms: Floats  # For each slope: the length of its column in its task's rows,
    estimates: Floats  # its gradient when it was last looked at,
    error_bounds: Floats  # and the most that this is off at `seen`, the last residuals.
    seen: Floats
    rounded: Floats  # Scratch: the residuals in single precision,
    suspects: Ints  # the columns to look at again,
    slack: Floats  # each task's error in steps,
    drift: Floats  # and how far its residuals have moved.
