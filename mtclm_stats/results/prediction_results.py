"""Predicted probabilities with their uncertainty."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.fitted.uncertainty import Estimate


@documented
@dataclass(frozen=True)
class PredictionResults:
    """Predicted probabilities with their uncertainty, as `get_prediction` returns them.

    Attributes
    ----------
    predicted, se : DataFrame or Series
        The probabilities and their standard errors, or posterior standard deviations; shaped like `predict`'s output.
    """

    predicted: pd.DataFrame | pd.Series
    se: pd.DataFrame | pd.Series
    _estimate: Estimate = field(repr=False)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The probabilities with their intervals.

        Confidence intervals are symmetric on the logit scale, so they stay inside [0, 1]. Credible intervals are
        equal-tailed.

        Parameters
        ----------
        %(alpha)s

        Returns
        -------
        DataFrame
            A row per input row and level: ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.
        """
        index, estimate = self.predicted.index, self._estimate
        if isinstance(self.predicted, pd.DataFrame):
            pairs = [index.to_flat_index(), self.predicted.columns]
            index = pd.MultiIndex.from_product(pairs, names=[index.name, "level"])
        lower, upper = estimate.probability_limits(alpha)
        return pd.DataFrame(
            {"predicted": estimate.value, "se": estimate.se, "ci_lower": lower, "ci_upper": upper}, index
        )
