"""Standard errors, intervals and tests of the parameters that users see."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.exceptions import InferenceError, MtCLMWarning, listing, warn
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.inference.constraints import read_constraints
from mtclm_stats.inference.distribution import Reference, delta_errors, reference, require_covariance
from mtclm_stats.inference.joint import independent_rows, joint_test, without_ties


def estimated(fitted: Fitted) -> tuple[Ints, Floats]:
    """The positions in `params` of the estimated parameters, and their gradients."""
    index, description = require_covariance(fitted).index, fitted.description
    structure, gradients = description.structure, np.eye(index.size)
    columns, slots = np.divmod(index[: -structure.n_cuts], structure.width)
    # A threshold for raw columns is the centred one plus the linear predictor at the centre.
    gradients[columns.size :, : columns.size] = description.center[columns] * structure.cut_loadings[slots].T
    places = np.searchsorted(index, description.order)
    positions = np.flatnonzero(index[places] == description.order)
    return positions, gradients[places[positions]]


def per_parameter(fitted: Fitted, positions: Ints, values: Any) -> Floats:
    """The values of the estimated parameters, with NaN for those that are held at zero."""
    out = np.full(fitted.description.order.size, np.nan)
    out[positions] = values
    return out


def cov_params(fitted: Fitted) -> pd.DataFrame:
    positions, gradients = estimated(fitted)
    matrix, names = gradients @ require_covariance(fitted).matrix @ gradients.T, fitted.description.param_names
    return pd.DataFrame((matrix + matrix.T) / 2, names[positions], names[positions])


def _errors(fitted: Fitted) -> tuple[Floats, Reference]:
    positions, gradients = estimated(fitted)
    n_slopes = positions.size - fitted.description.structure.n_cuts
    # A slope's variance is on the diagonal, which spares a product of large matrices.
    slopes = np.sqrt(require_covariance(fitted).matrix.diagonal()[gradients[:n_slopes].argmax(axis=1)])
    se = np.append(np.where(slopes > 0, slopes, np.nan), delta_errors(fitted, gradients[n_slopes:]))
    distribution = reference(fitted, gradients)
    if distribution.name == "t":
        distribution = Reference(per_parameter(fitted, positions, distribution.df))
    return per_parameter(fitted, positions, se), distribution


def standard_errors(fitted: Fitted) -> pd.Series:
    se, _ = _errors(fitted)
    return pd.Series(se, fitted.description.param_names.view())


def pvalues(fitted: Fitted) -> pd.Series:
    se, distribution = _errors(fitted)
    return pd.Series(distribution.pvalues(fitted.params / se), fitted.description.param_names.view())


def intervals(fitted: Fitted, alpha: float) -> pd.DataFrame:
    """Wald intervals, in columns 0 and 1."""
    se, distribution = _errors(fitted)
    params, half = fitted.params, distribution.critical(alpha) * se
    return pd.DataFrame(np.column_stack([params - half, params + half]), fitted.description.param_names.view())


def wald_table(fitted: Fitted, alpha: float = 0.05) -> pd.DataFrame:
    """A row per parameter: ``se``; ``z``, or ``t`` and ``df``; ``pvalue``, ``ci_lower`` and ``ci_upper``."""
    se, distribution = _errors(fitted)
    params, half = fitted.params, distribution.critical(alpha) * se
    table = {"se": se, distribution.name: params / se}
    if distribution.name == "t":
        table["df"] = distribution.df
    table |= {"pvalue": distribution.pvalues(params / se), "ci_lower": params - half, "ci_upper": params + half}
    return pd.DataFrame(table, fitted.description.param_names.view())


def odds_ratios(fitted: Fitted, alpha: float) -> pd.DataFrame:
    structure = fitted.description.structure
    if not fitted.description.has_odds_ratios:
        raise InferenceError(
            f"Odds ratios need the logit link; with link={structure.link!r}, the exponential of a coefficient is not "
            "one. Use conf_int() for the coefficients, or get_margeff() for effects on the probabilities."
        )
    table = wald_table(fitted, alpha)
    with np.errstate(over="ignore"):
        ratios = np.exp(
            pd.DataFrame({"odds_ratio": fitted.params, "lower": table["ci_lower"], "upper": table["ci_upper"]})
        )
    return ratios.assign(pvalue=table["pvalue"]).iloc[: -structure.n_cuts]


class _Contrast(NamedTuple):
    effect: Floats
    target: Floats
    gradients: Floats


def _contrast(fitted: Fitted, r_matrix: Any) -> _Contrast:
    positions, gradients = estimated(fitted)
    names = fitted.description.param_names
    matrix, target = read_constraints(r_matrix, names)
    held = np.setdiff1d(np.flatnonzero(matrix.any(axis=0)), positions)
    if held.size:
        raise InferenceError(f"{listing(names[held])} is held at zero in this fit, so it cannot be tested.")
    gradients = without_ties(fitted, matrix[:, positions] @ gradients)
    if not gradients.any(axis=1).all():
        raise InferenceError("A constraint holds by construction in this fit (a tie), so it cannot be tested.")
    return _Contrast(matrix @ fitted.params, target, gradients)


def t_test(fitted: Fitted, r_matrix: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    effect, target, gradients = _contrast(fitted, r_matrix)
    se, distribution = delta_errors(fitted, gradients), reference(fitted, gradients)
    if np.isnan(se).any():
        warn(
            f"The variance of constraint {listing(np.flatnonzero(np.isnan(se)))} (counted from 0) is zero, as when a "
            "column varies in only a few rows or clusters. Its test is not valid, and is NaN.",
            MtCLMWarning,
        )
    statistic = (effect - target) / se
    if distribution.name == "t":
        df = distribution.df if np.ptp(distribution.df) else float(distribution.df[0])
        return ContrastResults(effect=effect, t=statistic, sd=se, df_denom=df)
    df_resid = fitted.nobs - fitted.n_params
    return ContrastResults(effect=effect, statistic=statistic, sd=se, df_denom=df_resid, distribution="norm")


def wald_test(fitted: Fitted, r_matrix: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    effect, target, gradients = _contrast(fitted, r_matrix)
    if independent_rows(np.column_stack([gradients, target])).size > independent_rows(gradients).size:
        raise ValueError("The constraints contradict one another; drop one of them.")
    test = joint_test(fitted, effect - target, gradients)
    if require_covariance(fitted).use_t:
        return ContrastResults(F=test.statistic, df_num=test.df, df_denom=test.df_denom)
    return ContrastResults(
        chi2=test.statistic, df_denom=test.df, statistic=test.statistic, distribution="chi2", distargs=(test.df,)
    )
