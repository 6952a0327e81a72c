"""Whether each variable is absent, straight or curved in each task."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.fitted.fitted import Fitted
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


def shape_shares(fitted: Fitted, sets: Sequence[Ints]) -> Floats:
    """`SHAPES` by sets of columns by linear predictors: their probabilities, which for a point fit are 0 or 1."""
    design = fitted.description.design
    in_basis = np.array([any(design.factors[i].is_basis for i in term.factors) for term in design.terms], dtype=bool)
    bends = np.where(design.in_smooth, design.in_curve, in_basis[design.term_of])
    slopes = _slopes_in_use(fitted)
    used = any_used(slopes, sets).mean(axis=0)
    curved = any_used(slopes, [columns[bends[columns]] for columns in sets]).mean(axis=0)
    return np.array([1.0 - used, used - curved, curved])


def likeliest_shapes(shares: Floats) -> np.ndarray:
    """Absent if that is more likely than not; otherwise the likelier of the other two."""
    return SHAPES[np.where(shares[0] > 0.5, 0, 1 + (shares[2] > shares[1]))]


def shapes(fitted: Fitted) -> pd.DataFrame:
    design = fitted.description.design
    starts = np.searchsorted(design.term_of, np.arange(len(design.terms) + 1))
    sets = {
        name: np.concatenate([np.arange(starts[t], starts[t + 1]) for t in role.terms])
        for name, role in design.roles.items()
        if role.terms
    }
    found = likeliest_shapes(shape_shares(fitted, list(sets.values())))
    return pd.DataFrame(found, pd.Index(list(sets), dtype=object), fitted.description.predictor_names.view())
