"""The likelihood-ratio test of nested fits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.exceptions import InferenceError
from mtclm_stats.fitted.faults import refuse_sampling_weights
from mtclm_stats.fitted.fitted import Fitted, needs_data
from mtclm_stats.inference.distribution import require_covariance


class LikelihoodRatio(NamedTuple):
    statistic: float
    pvalue: float
    df: int


def likelihood_ratio(fitted: Fitted, restricted: Fitted) -> LikelihoodRatio:
    from scipy.special import chdtrc

    for fit in fitted, restricted:
        refuse_sampling_weights(fit.description, "A likelihood-ratio test", "Use wald_test() or wald_test_terms().")
    if {require_covariance(fit, "A likelihood-ratio test").kind for fit in (fitted, restricted)} != {"nonrobust"}:
        raise InferenceError("A likelihood-ratio test ignores robust covariances; use wald_test() instead.")
    mine, theirs = (needs_data(fit.source, "compare_lr_test").training for fit in (fitted, restricted))
    if not mine.same_rows(theirs):
        raise InferenceError(
            f"The fits use different rows, outcomes or weights ({len(mine.x)} and {len(theirs.x)} rows). Drop "
            "the incomplete rows first, and fit both on what is left."
        )
    df = fitted.estimates.df_model - restricted.estimates.df_model
    if df <= 0 or not _contains(fitted, restricted):
        raise InferenceError("The restricted fit is not nested in this one. Call it on the larger fit, or compare AIC.")
    statistic = max(2 * (fitted.estimates.llf - restricted.estimates.llf), 0.0)
    return LikelihoodRatio(statistic, float(chdtrc(df, statistic)), df)


def _directions(fitted: Fitted) -> tuple[Floats, Floats]:
    """How each free parameter moves the margins of each row, and their offsets, with all thresholds stacked."""
    source = needs_data(fitted.source, "compare_lr_test")
    problem, face = source.problem, source.fit.face(source.problem)
    structure, rows = problem.structure, np.argsort(problem.rows)
    columns, slots = np.divmod(face.index[: -structure.n_cuts], structure.width)
    loads, blocks, offsets = structure.cut_loadings[slots], [], []
    for k, cut in enumerate(problem.cuts):
        own = rows[(rows >= cut.low) & (rows < cut.high)]
        thresholds = np.tile(np.eye(structure.n_cuts)[k], (own.size, 1))
        blocks.append(np.hstack([problem.xt[np.ix_(columns, own)].T * loads[:, k], thresholds]))
        offsets.append(problem.offsets[cut.predictor, own] if len(problem.offsets) else np.zeros(own.size))
    return face.sum_ties(np.vstack(blocks), axis=1), np.concatenate(offsets)


def _contains(fitted: Fitted, other: Fitted) -> bool:
    """Whether this fit can reproduce a generic point of the other, whatever their columns are called."""
    structures = fitted.description.structure, other.description.structure
    if len({(own.link, tuple(split.bounds for split in own.splits)) for own in structures}) > 1:
        return False
    (mine, my_offsets), (theirs, their_offsets) = _directions(fitted), _directions(other)
    target = theirs @ np.cos(np.arange(theirs.shape[1])) + their_offsets - my_offsets
    return bool(np.linalg.norm(target - mine @ np.linalg.lstsq(mine, target)[0]) < 1e-6 * np.linalg.norm(target))
