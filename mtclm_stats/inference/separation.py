"""The directions along which a likelihood never falls, found exactly by linear programming."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.core.face import Face
from mtclm_stats.core.problem import Problem

_NONZERO = 1e-6


def edge_moves(problem: Problem, face: Face) -> Floats:
    """How each free variable moves each row's margin at the thresholds beside it, signed so that more is likelier."""
    structure = problem.structure
    columns, slots = np.divmod(face.index[: -structure.n_cuts], structure.width)
    blocks = []
    for k, cut in enumerate(structure.cuts):
        low, middle, high = problem.bounds[[cut.low, cut.middle, cut.high]]
        block = np.zeros((high - low, face.index.size))
        block[:, : columns.size] = -problem.xt[columns, low:high].T * structure.cut_loadings[slots, k]
        block[:, columns.size + k] = 1.0
        block[middle - low :] *= -1
        blocks.append(block)
    return face.sum_ties(np.vstack(blocks), axis=1)


def is_unbounded(moves: Floats, direction: Floats) -> bool:
    """Whether `direction`ᵀθ can grow without end while no row becomes less likely."""
    from scipy.optimize import linprog

    answer = linprog(-direction / np.abs(direction).max(), A_ub=-moves, b_ub=np.zeros(len(moves)), bounds=(-1, 1))
    return bool(answer.success and -answer.fun > _NONZERO)


def separated(moves: Floats) -> Bools:
    """The rows of `moves` that some direction predicts perfectly, at no cost to any other row."""
    from scipy.optimize import linprog

    n, size = moves.shape
    # Each row gains up to 1 from its move. Directions add, so the best one moves all rows that can be moved.
    limits = sparse.hstack([sparse.csr_array(-moves), sparse.eye_array(n)])
    bounds = [(None, None)] * size + [(0, 1)] * n
    answer = linprog(np.append(np.zeros(size), -np.ones(n)), A_ub=limits, b_ub=np.zeros(n), bounds=bounds)
    return np.asarray(answer.x[size:] > 0.5) if answer.success else np.ones(n, dtype=bool)
