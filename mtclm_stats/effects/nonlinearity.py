"""Wald tests that a variable with a spline, a polynomial or other terms of its own acts linearly."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space, orth

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.design.matrix import Design
from mtclm_stats.effects.columns import Inputs, Piece, evaluate
from mtclm_stats.effects.contrasts import slope_gradients, task_names
from mtclm_stats.effects.estimable import Estimability, estimated
from mtclm_stats.effects.splines import Spline
from mtclm_stats.effects.typical import Observed
from mtclm_stats.exceptions import InferenceError
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.inference.distribution import require_covariance
from mtclm_stats.inference.joint import JointTest, joint_table, quiet_test
from mtclm_stats.parallel import one_blas_thread

_POINTS = 100
_ROUNDING = 1e-9  # Relative to a column's variation.
_PRECISION = 2e-15  # Relative to its values.
_OUTSIDE = 1e-6  # What a span may miss of a line that it holds.


class Curves(NamedTuple):
    """A variable's factors along a grid, once for each of some values of the other variables."""

    scales: dict[str, Floats]  # On the grid, what a line might be straight in; the variable itself comes first.
    factors: dict[int, Any]
    plain: Floats


@one_blas_thread()
def nonlinearity(fitted: Fitted) -> pd.DataFrame:
    covariance, description = require_covariance(fitted, "test_nonlinearity"), fitted.description
    tester, predictors = _Tester(fitted), np.unique(description.structure.cut_predictors)
    tests: list[tuple[str, JointTest]] = []
    rows: list[tuple[str, str, str]] = []
    for name, role in description.design.roles.items():
        if role.kind != "number" or not role.factors:
            continue
        found = [(task, *own) for task, q in zip(task_names(description), predictors) for own in tester.of(name, q)]
        if len(found) > 1:
            scales = ", ".join(dict.fromkeys(scale for _, scale, _ in found))
            found.append(("(joint)", scales, np.vstack([gradients for _, _, gradients in found])))
        for task, scale, gradients in found:
            entries = covariance.index[: -description.structure.n_cuts]
            effect = gradients[:, : entries.size] @ fitted.estimates.coef.ravel()[entries]
            tests.append((f"{name}, {task}", quiet_test(fitted, effect, gradients)))
            rows.append((name, task, scale))
    if not tests:
        raise InferenceError(
            "No variable has non-linear terms that contain a straight line, so there is nothing to test. Give one a "
            "spline, as in bs(age, df=4), or a polynomial, as in poly(age, 2)."
        )
    index = pd.MultiIndex.from_tuples([(name, task) for name, task, _ in rows], names=["variable", "task"])
    return joint_table(tests, covariance.use_t).set_axis(index).assign(linear_in=[scale for _, _, scale in rows])


class _Tester:
    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._design = fitted, fitted.description.design
        self._free, self._estimability = estimated(fitted), Estimability(fitted)
        self._observed = None if fitted.source is None else Observed.of(fitted, "test_nonlinearity")

    def of(self, name: str, predictor: int) -> Iterator[tuple[str, Floats]]:
        """If there is a test in this linear predictor: what the line is straight in, and the constraints."""
        design, task = self._design, self._fitted.description.structure.predictor_tasks[predictor]
        piece = Piece(design, [name])
        used = design.uses[piece.columns, task]
        terms = [design.terms[t] for t in np.unique(design.term_of[piece.columns[used]])]
        own = sorted({i for term in terms for i in term.factors if name in design.factors[i].columns})
        has_plain = any(term.column for term in terms) or any(design.factors[i].source == name for i in own)
        if used.sum() < 2 or all(design.factors[i].source == name for i in own):
            return
        repeats = 1 if all(design.factors[i].columns == [name] for i in piece.factors) else 10 * int(used.sum())
        curves = self._curves(name, own, repeats, has_plain)
        if curves is None:
            return
        x = _along_grid(design, piece, name, curves, repeats)[:, :, used]
        known = np.isfinite(x).all(axis=(0, 2))
        if known.sum() < 3:
            return
        x, sizes, noise = _standardised(x[:, known])
        for scale, line in curves.scales.items():
            constraints = _constraints(x, line[known], noise)
            if constraints is not None:
                testable = self._testable(constraints, piece.columns[used], sizes, predictor)
                if len(testable):
                    yield scale, slope_gradients(self._fitted, piece.columns[used], testable, np.array([predictor]))[0]
                return

    def _curves(self, name: str, factors: list[int], repeats: int, has_plain: bool) -> Curves | None:
        design = self._design
        splines = {i: Spline.of(design.factors[i]) for i in factors if design.factors[i].source != name}
        arguments = {spline.argument if spline else None for spline in splines.values()}
        if len(arguments) == 1 and (argument := arguments.pop()) and (argument == name or not has_plain):
            grid = np.unique(np.concatenate([spline.grid() for spline in splines.values() if spline]))
            bases = {i: spline.basis(grid) for i, spline in splines.items() if spline}
            values = {i: np.tile(bases.get(i, grid[:, None]), (repeats, 1)) for i in factors}
            return Curves({argument: grid}, values, grid)
        if all(design.factors[i].levels is not None for i in factors) and not has_plain:
            return None
        if len(factors) == 1 and design.factors[factors[0]].width == 1 and not has_plain:
            return None
        what = f"Testing the terms of {name!r}, which are not one spline or poly(),"
        observed = self._observed or Observed.of(self._fitted, what)
        if observed.is_discrete(name) or not all(design.factors[i].rowwise for i in factors):
            return None
        return _observed_curves(observed, name, factors, repeats)

    def _testable(self, constraints: Floats, columns: Ints, sizes: Floats, predictor: int) -> Floats:
        """The combinations of the constraints that the data determine, on the free slopes in their own units."""
        blind = [own.on(columns) * sizes for own in self._estimability.touching(columns) if own.predictor == predictor]
        if blind and len(constraints):
            overlap = constraints @ (np.array(blind) / np.linalg.norm(blind, axis=1, keepdims=True)).T
            constraints = null_space(np.where(np.abs(overlap) > _OUTSIDE, overlap, 0.0).T, _OUTSIDE).T @ constraints
        return _row_space(constraints * self._free[columns, predictor]) * sizes


def _observed_curves(observed: Observed, name: str, factors: list[int], repeats: int) -> Curves:
    design, distinct, frame = observed.design, observed.distinct(name), observed.rows.frame
    grid = distinct.iloc[np.unique(np.linspace(0, len(distinct) - 1, _POINTS).astype(int))].to_numpy(dtype=float)
    scales, values = {name: grid}, {}
    for i in factors:
        factor, rows = design.factors[i], np.random.default_rng(0).choice(observed.defined(i, name), repeats)
        columns = {
            other: frame[other].take(np.repeat(rows, grid.size)).reset_index(drop=True) for other in factor.columns
        }
        values[i] = evaluate(design, i, columns | {name: pd.Series(np.tile(grid, repeats))}, widened=name)
        if factor.levels is None and factor.width == 1 and factor.columns == [name]:
            scales[factor.name] = values[i][: grid.size, 0]
    return Curves(scales, values, grid)


def _along_grid(design: Design, piece: Piece, name: str, curves: Curves, repeats: int) -> Floats:
    """Repeats by grid points by columns. A term is linear in each other factor, so random values stand for all."""
    rng, values, n_points = np.random.default_rng(0), dict(curves.factors), curves.plain.size
    for i in set(piece.factors) - values.keys():
        factor = design.factors[i]
        if factor.levels is None:
            values[i] = rng.normal(size=(repeats, factor.width)).repeat(n_points, axis=0)
        else:
            values[i] = rng.integers(len(factor.levels), size=repeats).repeat(n_points)
    block = piece.assemble(Inputs(values, {name: np.tile(curves.plain, repeats)}, repeats * n_points))
    return block.x.reshape(repeats, n_points, -1)


def _standardised(x: Floats) -> tuple[Floats, Floats, float]:
    """The curves centred along the grid, with columns of length 1; their lengths before; and their rounding error."""
    centred = x - x[:, :1]
    centred -= centred.mean(axis=1, keepdims=True)
    sizes, errors = np.linalg.norm(centred, axis=(0, 1)), _PRECISION * np.linalg.norm(x, axis=(0, 1))
    varying = sizes > errors
    sizes[~varying] = 1.0
    return centred * varying / sizes, sizes, float((errors / sizes)[varying].max(initial=_ROUNDING))


def _constraints(x: Floats, line: Floats, noise: float) -> Floats | None:
    """What must vanish for standardised curves `x` to be straight in `line`; None if no slopes give such a line."""
    line = _standardised(line[None, :, None])[0].ravel()
    spans = (orth(curves, noise) for curves in x)
    if not any(np.linalg.norm(line - span @ (span.T @ line)) < _OUTSIDE + noise for span in spans):
        return None
    return _row_space((x - line[:, None] * (line @ x)[:, None, :]).reshape(-1, x.shape[2]), noise)


def _row_space(matrix: Floats, noise: float = _ROUNDING) -> Floats:
    if not matrix.size:
        return matrix
    _, singular, rows = np.linalg.svd(matrix, full_matrices=False)
    return np.where(np.abs(rows) > noise, rows, 0.0)[singular > noise]
