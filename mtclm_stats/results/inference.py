"""Standard errors and Wald inference for unpenalised fits."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.exceptions import InferenceError, listing, require_number
from mtclm_stats.results.base import ResultsBase
from mtclm_stats.results.records import Covariance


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


class Inference(ResultsBase):
    def _covariance(self, what: str = "Inference") -> Covariance:
        estimates = self._estimates
        if estimates.penalised:
            raise InferenceError(
                f"{what} is not valid for a penalised fit. Use refit() for maximum likelihood on the selected "
                "variables, or bootstrap() for selection frequencies and intervals."
            )
        if estimates.covariance is None:
            raise InferenceError(f"{what} needs a fit that converged. {' '.join(estimates.notes)}")
        return estimates.covariance

    @cached_property
    def _estimated(self) -> tuple[Ints, Floats]:
        """The positions in `params` of the estimated parameters, and their covariance."""
        covariance, description = self._covariance(), self._description
        structure, matrix = description.structure, covariance.matrix.copy()
        columns, slots = np.divmod(covariance.index[: -structure.n_cuts], structure.width)
        # A threshold for raw columns is the centred one plus the linear predictor at the centre.
        shift = description.center[columns, None] * structure.cut_loadings[slots]
        matrix[:, columns.size :] += matrix[:, : columns.size] @ shift
        matrix[columns.size :] += shift.T @ matrix[: columns.size]
        positions = np.argsort(description.order)[covariance.index]
        order = np.argsort(positions)
        return positions[order], matrix[np.ix_(order, order)]

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind the standard errors."""
        return self._covariance().kind

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates. Coefficients that are held at zero are left out."""
        positions, matrix = self._estimated
        names = self._description.param_names[positions]
        return pd.DataFrame(matrix, names, names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a coefficient that is held at zero."""
        positions, matrix = self._estimated
        values = np.full(len(self._description.param_names), np.nan)
        values[positions] = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
        return pd.Series(values, self._description.param_names.view())

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values."""
        return two_sided(self.tvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, in columns 0 and 1 as in statsmodels."""
        half = critical_value(alpha) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The odds ratio of a worse outcome per unit of each column, with its Wald interval and p-value."""
        limits = self.conf_int(alpha)
        with np.errstate(over="ignore"):
            table = np.exp(pd.DataFrame({"odds_ratio": self.params, "lower": limits[0], "upper": limits[1]}))
        return table.assign(pvalue=self.pvalues).iloc[: -self._description.structure.n_cuts]

    def _contrast(self, constraints: Any, joint: bool) -> tuple[Floats, Floats, Floats]:
        """The constraints' left sides, right sides and covariance."""
        positions, matrix = self._estimated
        names = self._description.param_names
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
        return parsed.coefs @ self.params.to_numpy(), parsed.constants.ravel(), covariance

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear constraints one by one, such as ``"screening.age = severity.age"``.

        Takes text, a matrix or a (matrix, values) pair, and returns statsmodels' ``ContrastResults``.
        """
        from statsmodels.stats.contrast import ContrastResults

        effect, target, covariance = self._contrast(r_matrix, joint=False)
        spread = np.sqrt(covariance.diagonal())
        z = (effect - target) / spread
        return ContrastResults(effect=effect, statistic=z, sd=spread, df_denom=self.df_resid, distribution="norm")

    def wald_test(self, r_matrix: Any) -> Any:
        """Test linear constraints jointly, by chi-squared. Arguments and result are as in `t_test`."""
        from statsmodels.stats.contrast import ContrastResults

        effect, target, covariance = self._contrast(r_matrix, joint=True)
        statistic, df, _ = wald(effect - target, covariance)
        return ContrastResults(chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,))
