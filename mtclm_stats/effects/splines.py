"""A spline or polynomial basis as a function of its own argument, which needs no data."""

from __future__ import annotations

import ast
from dataclasses import dataclass

import numpy as np
import pandas as pd
import patsy

from mtclm_stats._typing import Floats
from mtclm_stats.design.expression import Expression
from mtclm_stats.design.factors import Factor
from mtclm_stats.design.formula import quoted_name
from mtclm_stats.design.language.splines import poly

_STAND_IN = "spline_argument"


@dataclass(frozen=True)
class Spline:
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
