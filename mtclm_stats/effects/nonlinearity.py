"""Wald tests that a variable with a spline, a polynomial or other terms of its own acts linearly."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import null_space, orth

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.design.design import Design
from mtclm_stats.effects.contrasts import effect_headings
from mtclm_stats.effects.estimability import Estimability
from mtclm_stats.effects.term_subset import TermInputs, TermSubset, evaluate_factor
from mtclm_stats.effects.typical import ObservedVariables
from mtclm_stats.exceptions import InferenceError
from mtclm_stats.fitted.estimates import JointTest
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.formula.expression import Expression
from mtclm_stats.formula.factors import Factor
from mtclm_stats.formula.language.splines import poly
from mtclm_stats.formula.parser import quoted_name
from mtclm_stats.inference.joint import joint_table
from mtclm_stats.inference.wald import slopes_test
from mtclm_stats.parallel import one_blas_thread

_STAND_IN = "spline_argument"
_POINTS = 100
_ROUNDING = 1e-9  # Relative to a column's variation.
_PRECISION = 2e-15  # Relative to its values.
_OUTSIDE = 1e-6  # What a span may miss of a line that it holds.


@dataclass(frozen=True)
class Spline:
    """A spline or polynomial basis as a function of its own argument, which needs no data."""

    argument: str  # Such as "np.log(marker)"; for a bare column, its name.
    expression: Expression  # The same call, on a stand-in for the argument.
    width: int

    @classmethod
    def of(cls, factor: Factor) -> Spline | None:
        """None unless the factor is a call of bs, cr, cc or poly on a function of one variable."""
        source = factor.source
        if isinstance(source, str) or len(factor.columns) > 1:
            return None
        match source.tree.body:
            case ast.Call(func=ast.Name(id=function), args=[first, *options], keywords=keywords):
                if not any(source.scope.get(function) is known for known in (patsy.bs, patsy.cr, patsy.cc, poly)):
                    return None
            case _:
                return None
        call = ast.Call(ast.Name(function), [ast.Name(_STAND_IN), *options], keywords)
        expression = Expression(
            code=ast.unparse(call),
            columns={_STAND_IN: _STAND_IN},
            scope=source.scope,
            states=source.states[-1:],
            restricted=source.restricted,
        )
        is_bare = isinstance(first, ast.Name) or quoted_name(first) is not None
        return cls(factor.columns[0] if is_bare else ast.unparse(first), expression, factor.width)

    def grid(self) -> Floats:
        """Enough points to tell its columns apart."""
        (state,) = self.expression.states
        if "knots" in state:
            knots = np.unique(state["knots"])
            return np.linspace(knots[:-1], knots[1:], state.get("degree", 3) + 2).ravel()
        points = np.linspace(-2.0, 2.0, 4 * self.width)
        return state["shifts"][0] + state["norms"][1] * points if state else points

    def basis(self, grid: Floats) -> Floats:
        value = self.expression.evaluate({_STAND_IN: pd.Series(grid)}, width=self.width).value
        return np.asarray(value.with_holes(), dtype=float).reshape(grid.size, self.width)


class Curves(NamedTuple):
    """A variable's factors along a grid, once for each of some values of the other variables."""

    scales: dict[str, Floats]  # On the grid, what a line might be straight in; the variable itself comes first.
    factors: dict[int, Any]
    plain: Floats


@one_blas_thread()
def nonlinearity(fitted: PointFit) -> pd.DataFrame:
    covariance = fitted.require_covariance("test_nonlinearity")
    description = fitted.description
    tester = _Tester(fitted)
    predictors = description.structure.fitted_predictors
    tests: list[tuple[str, JointTest]] = []
    rows: list[tuple[str, str, str]] = []
    for name, task, scale, test in _smooth_rows(fitted):
        tests.append((f"{name}, {task}", test))
        rows.append((name, task, scale))
    for name, role in description.design.roles.items():
        if role.kind != "number" or not role.factors:
            continue
        if any(
            description.design.factors[i].has_smooth and description.design.factors[i].width > 1 for i in role.factors
        ):
            continue
        found = [
            (task, *test) for task, q in zip(effect_headings(description), predictors) for test in tester.of(name, q)
        ]
        if len(found) > 1:
            scales = ", ".join(dict.fromkeys(scale for _, scale, _ in found))
            found.append(("(joint)", scales, np.vstack([gradients for _, _, gradients in found])))
        for task, scale, gradients in found:
            tests.append((f"{name}, {task}", slopes_test(fitted, gradients)))
            rows.append((name, task, scale))
    if not tests:
        raise InferenceError(
            "No variable has non-linear terms that contain a straight line, so there is nothing to test. Give one a "
            "spline, as in s(age) or bs(age, df=4), or a polynomial, as in poly(age, 2)."
        )
    index = pd.MultiIndex.from_tuples([(name, task) for name, task, _ in rows], names=["variable", "task"])
    return joint_table(tests, covariance.use_t).set_axis(index).assign(linear_in=[scale for _, _, scale in rows])


def _smooth_rows(fitted: PointFit) -> Iterator[tuple[str, str, str, JointTest]]:
    """The name, the task, the argument and the test of each curve of s().

    It stands under its variable's name if that is all there is to the variable, and otherwise under its own.
    """
    description = fitted.description
    design = description.design
    for test in fitted.estimates.smooths:
        term = design.terms[design.term_of[design.smooths[test.smooth].line]]
        variable, *others = design.term_variables(term)
        name = term.name if others or len(design.roles[variable].terms) > 1 else variable
        task = "(joint)" if test.slot is None else description.slot_names[test.slot]
        if description.structure.width == 1:
            (task,) = effect_headings(description)
        yield name, task, term.name[term.name.index("(") + 1 : -1], test.curve


class _Tester:
    """Finds the constraints on the slopes under which a variable acts linearly."""

    def __init__(self, fitted: PointFit) -> None:
        self._fitted, self._design = fitted, fitted.description.design
        self._free = fitted.free
        self._estimability = Estimability(fitted)
        self._observed = None if fitted.source is None else ObservedVariables.of(fitted, "test_nonlinearity")

    def of(self, name: str, predictor: int) -> Iterator[tuple[str, Floats]]:
        """If there is a test in this linear predictor: what the line is straight in, and the constraints."""
        design = self._design
        task = self._fitted.description.structure.predictor_tasks[predictor]
        subset = TermSubset(design, [name])
        used = design.uses[subset.columns, task]
        terms = [design.terms[t] for t in np.unique(design.term_of[subset.columns[used]])]
        readers = sorted({i for term in terms for i in term.factors if name in design.factors[i].columns})
        has_plain = any(term.column for term in terms) or any(design.factors[i].source == name for i in readers)
        if used.sum() < 2 or all(design.factors[i].source == name for i in readers):
            return
        repeats = 1 if all(design.factors[i].columns == [name] for i in subset.factors) else 10 * int(used.sum())
        curves = self._curves(name, readers, repeats, has_plain)
        if curves is None:
            return
        x = _along_grid(design, subset, name, curves, repeats)[:, :, used]
        known = np.isfinite(x).all(axis=(0, 2))
        if known.sum() < 3:
            return
        x, sizes, noise = _standardised(x[:, known])
        for scale, line in curves.scales.items():
            constraints = _constraints(x, line[known], noise)
            if constraints is not None:
                testable = self._testable(constraints, subset.columns[used], sizes, predictor)
                if len(testable):
                    gradients = self._fitted.estimated.slope_gradients(
                        subset.columns[used], testable, np.array([predictor])
                    )
                    yield scale, gradients[:, 0]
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
        observed = self._observed or ObservedVariables.of(self._fitted, what)
        if observed.is_discrete(name) or not all(design.factors[i].rowwise for i in factors):
            return None
        return _observed_curves(observed, name, factors, repeats)

    def _testable(self, constraints: Floats, columns: Ints, sizes: Floats, predictor: int) -> Floats:
        """The combinations of the constraints that the data determine, on the free slopes in their own units."""
        blind = [
            found.on(columns) * sizes for found in self._estimability.touching(columns) if found.predictor == predictor
        ]
        if blind and len(constraints):
            overlap = constraints @ (np.array(blind) / np.linalg.norm(blind, axis=1, keepdims=True)).T
            constraints = null_space(np.where(np.abs(overlap) > _OUTSIDE, overlap, 0.0).T, _OUTSIDE).T @ constraints
        return _row_space(constraints * self._free[columns, predictor]) * sizes


def _observed_curves(observed: ObservedVariables, name: str, factors: list[int], repeats: int) -> Curves:
    design = observed.design
    distinct = observed.distinct(name)
    frame = observed.rows.frame
    grid = distinct.iloc[np.unique(np.linspace(0, len(distinct) - 1, _POINTS).astype(int))].to_numpy(dtype=float)
    scales = {name: grid}
    values = {}
    for i in factors:
        factor = design.factors[i]
        rows = np.random.default_rng(0).choice(observed.defined(i, name), repeats)
        columns = {
            other: frame[other].take(np.repeat(rows, grid.size)).reset_index(drop=True) for other in factor.columns
        }
        values[i] = evaluate_factor(design, i, columns | {name: pd.Series(np.tile(grid, repeats))}, widened=name)
        if factor.levels is None and factor.width == 1 and factor.columns == [name]:
            scales[factor.name] = values[i][: grid.size, 0]
    return Curves(scales, values, grid)


def _along_grid(design: Design, subset: TermSubset, name: str, curves: Curves, repeats: int) -> Floats:
    """Repeats by grid points by columns. A term is linear in each other factor, so random values stand for all."""
    rng = np.random.default_rng(0)
    values = dict(curves.factors)
    n_points = curves.plain.size
    for i in set(subset.factors) - values.keys():
        factor = design.factors[i]
        if factor.levels is None:
            values[i] = rng.normal(size=(repeats, factor.width)).repeat(n_points, axis=0)
        else:
            values[i] = rng.integers(len(factor.levels), size=repeats).repeat(n_points)
    block = subset.assemble(TermInputs(values, {name: np.tile(curves.plain, repeats)}, repeats * n_points))
    return block.x.reshape(repeats, n_points, -1)


def _standardised(x: Floats) -> tuple[Floats, Floats, float]:
    """The curves centred along the grid, with columns of length 1; their lengths before; and their rounding error."""
    centred = x - x[:, :1]
    centred -= centred.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(centred, axis=(0, 1))
    errors = _PRECISION * np.linalg.norm(x, axis=(0, 1))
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
