"""Predicted probabilities with their uncertainty."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.display_names import DisplayNames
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
    _description: Description = field(repr=False)

    def summary_frame(self, alpha: float = 0.05, *, labels: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The probabilities with their intervals.

        Confidence intervals are symmetric on the logit scale, so they stay inside [0, 1]. Credible intervals are
        equal-tailed.

        Parameters
        ----------
        %(alpha, labels)s

        Returns
        -------
        DataFrame
            A row per input row and level: ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.
        """
        index, estimate = self.predicted.index, self._estimate
        names, outcome = DisplayNames(self._description, labels), self._description.outcome.name
        if isinstance(self.predicted, pd.DataFrame):
            pairs = [index.to_flat_index(), [names.level(outcome, label) for label in self.predicted.columns]]
            index = pd.MultiIndex.from_product(pairs, names=[index.name, "level"])
        lower, upper = estimate.probability_limits(alpha)
        return pd.DataFrame(
            {"predicted": estimate.value, "se": estimate.se, "ci_lower": lower, "ci_upper": upper}, index
        )

    def __repr__(self) -> str:
        return f"<Predictions for {len(self.predicted):,} rows; see .predicted, .se and .summary_frame()>"
