"""`descent.descend` on a Hessian, where the penalty has no fused or group term.

The tasks are then separate problems, and each stops when it is solved. A sweep takes only the entries that can move,
four at a time: each allows for the moves of those before it, and the four rows of the Hessian are added in one pass.
"""

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.kernels.arrays import L1, MOST_SWEEPS, RIDGE
from mtclm_stats.kernels.compiler import helper, inlined, pasted
from mtclm_stats.kernels.descent import move_thresholds, random_below, wants_shuffle
from mtclm_stats.kernels.elementary import from_bits, size_bits
from mtclm_stats.kernels.fusion import soft
from mtclm_stats.kernels.vectors import dot, unsigned
from mtclm_stats.solvers.fast_path.simd import add_multiples
from mtclm_stats.solvers.fast_path.workspace import Gram, PathWorkspace

_OVER_RELAXATION = 1.4  # Without blocks, a little more than `descent.OVER_RELAXATION` is faster.

# The rows of `work`, which has a column for each slope of one task.
_VALUE, _LINEAR, _L1, _RIDGE, _STEP_SIZE, _VIOLATION = range(6)


@inlined
def _move(work: Floats, a: int, product: float) -> float:
    """Update an entry, given the Hessian's product with the step so far, and return its change."""
    old, step = work[_VALUE, a], work[_STEP_SIZE, a]
    target = (old - step * (work[_LINEAR, a] + work[_RIDGE, a] * old)) - step * product
    work[_VALUE, a] = soft(target, step * work[_L1, a])
    return work[_VALUE, a] - old


@inlined
def _sweep(hessian: Floats, members: Ints, movers: Ints, work: Floats, fitted: Floats) -> None:
    whole = movers.size & -4  # Rounded down to a multiple of 4.
    for k in range(0, whole, 4):
        a = movers[k]
        b = movers[k + 1]
        c = movers[k + 2]
        d = movers[k + 3]
        row_a, row_b, row_c, row_d = hessian[members[a]], hessian[members[b]], hessian[members[c]], hessian[members[d]]
        da = _move(work, a, fitted[a])
        db = _move(work, b, fitted[b] + da * row_a[b])
        dc = _move(work, c, fitted[c] + da * row_a[c] + db * row_b[c])
        dd = _move(work, d, fitted[d] + da * row_a[d] + db * row_b[d] + dc * row_c[d])
        add_multiples((da, db, dc, dd), (row_a, row_b, row_c, row_d), fitted)
    for a in movers[whole:]:
        add_multiples((_move(work, a, fitted[a]),), (hessian[members[a]],), fitted)


@inlined
def _violations(count: int, work: Floats, fitted: Floats) -> float:
    """Fill `work[_VIOLATION]`, and return its largest."""
    value, linear, l1, ridge, violation = work[_VALUE], work[_LINEAR], work[_L1], work[_RIDGE], work[_VIOLATION]
    largest = 0
    for a in range(count):
        violation[a] = value[a] - soft(value[a] - linear[a] - fitted[a] - ridge[a] * value[a], l1[a])
        largest = max(largest, size_bits(violation[a]))
    return from_bits(largest)


@helper
def _shuffle(items: Ints, state: int) -> int:
    for i in range(1, items.size):
        state, other = random_below(state, i + 1)
        items[i], items[other] = items[other], items[i]
    return state


@pasted
def _load_task(
    hessian: Floats, gram: Gram, table: Floats, x: Floats, gradient: Floats, start: int, work: Floats
) -> int:
    """Fill `work` for the task whose places begin at `start`, and `gram.members` with its slopes. Returns how many."""
    count = 0
    n_thresholds = gram.pull.size
    for v in range(x.size - n_thresholds):
        if gram.extent[v].start != start:
            continue
        linear = gradient[v]
        for k in range(n_thresholds):
            linear -= gram.coupling[v, k] * gram.pull[k]
        gram.members[count] = v
        work[_VALUE, count] = x[v]
        work[_LINEAR, count] = linear
        work[_L1, count], work[_RIDGE, count] = table[L1, v], table[RIDGE, v]
        work[_STEP_SIZE, count] = 1.0 / ((abs(hessian[v, count]) + 1e-12) / _OVER_RELAXATION + table[RIDGE, v])
        count += 1
    return count


@helper
def descend_entrywise(
    hessian: Floats,
    gram: Gram,
    workspace: PathWorkspace,
    table: Floats,
    x: Floats,
    gradient: Floats,
    tol: float,
    is_slow: bool,
    out: Floats,
) -> int:
    """Write the minimiser of the model around `x` to `out`, and return the most sweeps that a task took."""
    work = workspace.set_work
    m = x.size - gram.pull.size
    for k in range(gram.pull.size):
        gram.pull[k] = dot(gram.inverse[k], gradient[m:])
    most_sweeps = 0
    start = 0
    state = m
    n_solved = 0
    while n_solved < m:
        members = gram.members[: _load_task(hessian, gram, table, x, gradient, start, work)]
        stop = gram.extent[members[0]].stop
        fitted = workspace.fitted[: stop - start]
        sweeps = 0
        for i in range(fitted.size):
            fitted[i] = 0.0
        while (_violations(members.size, work, fitted) > tol or sweeps == 0) and sweeps < MOST_SWEEPS:
            n_movers = 0
            sweeps = sweeps + 1
            for a in range(members.size):
                gram.movers[unsigned(n_movers)] = a
                n_movers += (work[_VALUE, a] != 0.0) | (work[_VIOLATION, a] != 0.0)
            if is_slow or wants_shuffle(sweeps, m):
                state = _shuffle(gram.movers[:n_movers], state)
            _sweep(hessian, members, gram.movers[:n_movers], work, fitted)
        for a in range(members.size):
            out[members[a]] = work[_VALUE, a]
        most_sweeps = max(most_sweeps, sweeps)
        start = stop
        n_solved = n_solved + members.size
    move_thresholds(gram.coupling, gram.inverse, gram.pull, x, out)
    return most_sweeps
