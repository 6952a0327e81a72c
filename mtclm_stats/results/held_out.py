"""`HeldOut`, the results of `cross_validate`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.results.scores import Scores
from mtclm_stats.results.summary import Summary
from mtclm_stats.validation.held_out_predictions import CrossValidation, held_out_predictions


@documented
class HeldOut(Scores):
    """Each row's prediction by a fit that did not see it, as `cross_validate` returns them.

    Its tables and figures are those of results on new rows. None of them fits again.
    """

    def __init__(self, found: CrossValidation, subset: Any) -> None:
        super().__init__(found.scores.narrowed(subset))
        self._of_all_rows, self._linear_predictors, self._frequencies = found

    @property
    def selection_frequencies(self) -> pd.Series:
        """The share of folds that selected each marker, for those that any fold or the fit itself selected."""
        return self._frequencies.copy()

    def predict(self, which: str = "prob") -> pd.DataFrame | pd.Series:
        """The held-out predictions for the rows of the fit.

        A row that was held out more than once, by repeats or in several imputations, gets its mean. One that no fold
        held out gets missing values.

        Parameters
        ----------
        which : {"prob", "cumprob", "severity", "linpred", "disease", "class", "mean", "branch"}
            As in `Results.predict`.

        Returns
        -------
        DataFrame or Series
            With the index of the rows. "disease", "class" and "mean" give a Series.
        """
        return held_out_predictions(self._of_all_rows, self._linear_predictors, which)

    def summary(self, alpha: float = 0.05, *, labels: Mapping[str, Any] | None = None) -> Summary:
        """The table of `validate` as a report, with its rows and events.

        Parameters
        ----------
        %(alpha, labels)s

        Returns
        -------
        %(Summary/returned)s
        """
        return self.validate(alpha=alpha, labels=labels).summary()

    def __repr__(self) -> str:
        return f"<Held-out predictions for {np.unique(self._scores.sets[0].positions).size:,} rows; see .summary()>"
