"""Whether each variable is absent, straight or curved in each task."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.design.design import Design
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.narrowing import narrowed
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.posterior_fit import PosteriorFit

SHAPES = np.array(["none", "linear", "smooth"], dtype=object)
_LEAST_EDF = 0.5  # Without a penalty no curve is exactly 0, and one with fewer degrees of freedom counts as absent.


def _slopes_in_use(fitted: Fitted) -> Sequence[csr_array]:
    """For each linear predictor, draws by columns: not 0 where a slope is used. A point fit is a single draw."""
    if isinstance(fitted, PosteriorFit):
        return fitted.draws.slopes
    assert isinstance(fitted, PointFit)
    description = fitted.description
    coef = fitted.estimates.coef != 0
    for test in fitted.estimates.smooths:
        if test.slot is not None and test.edf < _LEAST_EDF:
            coef[description.design.smooths[test.smooth].curve, test.slot] = False
    return [csr_array(used[None]) for used in description.structure.loadings @ coef.T]


def any_used(slopes: Sequence[csr_array], sets: Sequence[Ints]) -> Bools:
    """Draws by sets of columns by linear predictors."""
    columns = np.concatenate([np.empty(0, dtype=np.int64), *sets])
    owners = np.repeat(np.arange(len(sets)), [members.size for members in sets])
    membership = csr_array((np.ones(columns.size), (columns, owners)), shape=(slopes[0].shape[1], len(sets)))
    return np.stack([(abs(draws) @ membership > 0).toarray() for draws in slopes], axis=2)


def _bending(design: Design) -> Bools:
    """The columns of curves, of fixed splines, and of a function such as I(x ** 2) beside another term of x alone."""
    bends = design.in_curve.copy()
    for t, term in enumerate(design.split_terms.leading):
        factors = [design.factors[i] for i in term.factors]
        if not factors or any(factor.has_smooth for factor in factors):
            continue
        variables = design.term_variables(term)
        alike = [u for u in design.roles[min(variables)].terms if design.term_variables(design.terms[u]) == variables]
        is_further = len(variables) == 1 and len(alike) > 1 and not isinstance(factors[0].source, str)
        bends[design.columns_of_term(t)] = is_further or any(factor.is_basis for factor in factors)
    return bends


def shape_shares(fitted: Fitted, sets: Sequence[Ints]) -> Floats:
    """`SHAPES` by sets of columns by linear predictors: their probabilities, which for a point fit are 0 or 1."""
    bends = _bending(fitted.description.design)
    slopes = _slopes_in_use(fitted)
    used = any_used(slopes, sets).mean(axis=0)
    curved = any_used(slopes, [columns[bends[columns]] for columns in sets]).mean(axis=0)
    return np.array([1.0 - used, used - curved, curved])


def likeliest_shapes(shares: Floats) -> np.ndarray:
    """Absent if that is more likely than not; otherwise the likelier of the other two."""
    return SHAPES[np.where(shares[0] > 0.5, 0, 1 + (shares[2] > shares[1]))]


def shapes(fitted: Fitted) -> pd.DataFrame:
    whole = fitted.description.design
    fitted = narrowed(fitted)
    design = fitted.description.design
    sets = {
        name: np.concatenate([design.columns_of_term(t) for t in role.terms])
        for name, role in design.roles.items()
        if role.terms
    }
    found = likeliest_shapes(shape_shares(fitted, list(sets.values())))
    table = pd.DataFrame(found, pd.Index(list(sets), dtype=object), fitted.description.predictor_names.view())
    if design is whole:
        return table
    markers = pd.Index(whole.split_terms.columns, dtype=object)
    return table.reindex(table.index.difference(markers, sort=False).append(markers), fill_value=SHAPES[0])
