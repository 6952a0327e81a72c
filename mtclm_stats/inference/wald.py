"""Standard errors and Wald inference for unpenalised fits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.exceptions import InferenceError, listing, require_number
from mtclm_stats.fitted.estimates import Covariance
from mtclm_stats.fitted.fitted import Fitted


def critical_value(alpha: float) -> float:
    from scipy.special import ndtri

    return float(-ndtri(require_number("alpha", alpha, 0.0, 1.0) / 2))


def two_sided(z: Any) -> Any:
    from scipy.special import ndtr

    return 2 * ndtr(-np.abs(z))


def wald(effect: Floats, covariance: Floats) -> tuple[float, int, float]:
    """The chi-squared statistic, degrees of freedom and p-value; redundant constraints count once."""
    from scipy.special import chdtrc

    spread = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    live = spread > 0
    if not live.any():
        return np.nan, 0, np.nan
    values, vectors = np.linalg.eigh(covariance[np.ix_(live, live)] / spread[live] / spread[live, None])
    kept = values > 1e-12 * values.max()
    statistic = float((((effect[live] / spread[live]) @ vectors[:, kept]) ** 2 / values[kept]).sum())
    return statistic, int(kept.sum()), float(chdtrc(kept.sum(), statistic))


def require_covariance(fitted: Fitted, what: str = "Inference") -> Covariance:
    estimates = fitted.estimates
    if estimates.penalised:
        raise InferenceError(
            f"{what} is not valid for a penalised fit. Use refit() for maximum likelihood on the selected "
            "variables, or bootstrap() for selection frequencies and intervals."
        )
    if estimates.covariance is None:
        raise InferenceError(f"{what} needs a fit that converged. {' '.join(estimates.notes)}")
    return estimates.covariance


def _estimated(fitted: Fitted) -> tuple[Ints, Floats]:
    """The positions in `params` of the estimated parameters, and their covariance."""
    covariance, description = require_covariance(fitted), fitted.description
    structure, matrix = description.structure, covariance.matrix.copy()
    columns, slots = np.divmod(covariance.index[: -structure.n_cuts], structure.width)
    # A threshold for raw columns is the centred one plus the linear predictor at the centre.
    shift = description.center[columns, None] * structure.cut_loadings[slots]
    matrix[:, columns.size :] += matrix[:, : columns.size] @ shift
    matrix[columns.size :] += shift.T @ matrix[: columns.size]
    positions = np.flatnonzero(np.isin(description.order, covariance.index))
    order = np.searchsorted(covariance.index, description.order[positions])
    return positions, matrix[np.ix_(order, order)]


def cov_params(fitted: Fitted) -> pd.DataFrame:
    positions, matrix = _estimated(fitted)
    names = fitted.description.param_names[positions]
    return pd.DataFrame(matrix, names, names)


def standard_errors(fitted: Fitted) -> pd.Series:
    positions, matrix = _estimated(fitted)
    values = np.full(len(fitted.description.param_names), np.nan)
    values[positions] = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    return pd.Series(values, fitted.description.param_names.view())


def wald_table(fitted: Fitted, alpha: float = 0.05) -> pd.DataFrame:
    """A row per parameter: ``se``, ``z``, ``pvalue``, ``ci_lower`` and ``ci_upper``."""
    se, params = standard_errors(fitted), fitted.params
    z, half = params / se, critical_value(alpha) * se
    return pd.DataFrame(
        {"se": se, "z": z, "pvalue": two_sided(z), "ci_lower": params - half, "ci_upper": params + half}
    )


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


def _contrast(fitted: Fitted, constraints: Any, joint: bool) -> tuple[Floats, Floats, Floats]:
    """The constraints' left sides, right sides and covariance."""
    positions, matrix = _estimated(fitted)
    names = fitted.description.param_names
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(constraints)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(f"The constraint cannot be read: {error}\nThe parameters are {listing(names)}.") from None
    held = np.setdiff1d(np.flatnonzero(parsed.coefs.any(axis=0)), positions)
    if held.size:
        raise InferenceError(f"{listing(names[held])} is held at zero in this fit, so it cannot be tested.")
    rows = parsed.coefs[:, positions]
    covariance = rows @ matrix @ rows.T
    if np.linalg.matrix_rank(np.hstack([rows, parsed.constants])) > np.linalg.matrix_rank(rows) and joint:
        raise ValueError("The constraints contradict one another; drop one of them.")
    if (covariance.diagonal() <= 1e-14 * (rows**2 @ matrix.diagonal())).any():
        raise InferenceError("A constraint holds by construction in this fit (a tie), so it cannot be tested.")
    return parsed.coefs @ fitted.params, parsed.constants.ravel(), covariance


def t_test(fitted: Fitted, r_matrix: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    effect, target, covariance = _contrast(fitted, r_matrix, joint=False)
    spread, df_resid = np.sqrt(covariance.diagonal()), fitted.nobs - fitted.n_params
    z = (effect - target) / spread
    return ContrastResults(effect=effect, statistic=z, sd=spread, df_denom=df_resid, distribution="norm")


def wald_test(fitted: Fitted, r_matrix: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    effect, target, covariance = _contrast(fitted, r_matrix, joint=True)
    statistic, df, _ = wald(effect - target, covariance)
    return ContrastResults(chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,))
