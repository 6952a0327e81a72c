"""The methods for a model with random intercepts."""

from __future__ import annotations

from typing import Any

import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.exceptions import optional_property
from mtclm_stats.fitted.cluster_effects import cluster_effects
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.inference.variance_components import covariance_of_intercepts, variance_components


@documented
class ClusterMethods:
    """Each raises an `InferenceError` if the model has no random intercept."""

    _fitted: Fitted

    @optional_property
    def cov_re(self) -> pd.DataFrame:
        """The random intercepts' covariance, for the tasks that have one, from the estimates in the summary."""
        return covariance_of_intercepts(self._fitted)

    @optional_property
    def random_effects(self) -> pd.DataFrame:
        """Clusters by tasks: the mean of each intercept, given the cluster's rows. A saved file does not hold them."""
        return cluster_effects(self._fitted)[0]

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """The random intercepts' standard deviations, their correlation, and the intraclass correlations.

        An intraclass correlation is the intercept's share of the variance on the latent scale. Confidence intervals
        are symmetric in the log of a standard deviation and in Fisher's z; an estimate at its boundary has none.
        A posterior's are equal-tailed.

        Parameters
        ----------
        %(alpha)s

        Returns
        -------
        DataFrame
            Rows such as ``screening.sd``, ``correlation`` and ``screening.icc``: ``estimate``, ``se``, ``ci_lower``
            and ``ci_upper``.

        See Also
        --------
        Results.compare_lr_test : Tests a variance or the correlation.
        """
        return variance_components(self._fitted, alpha)

    def plot_random_effects(self, ax: Any = None, *, task: str | None = None, alpha: float = 0.05) -> Any:
        """Draw the clusters' intercepts: one task's in order with intervals, or two tasks' against each other.

        Parameters
        ----------
        %(ax)s
        task : str, optional
            A column of `random_effects`; by default all that there are.
        %(alpha)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.cluster_plot import plot_random_effects

        return plot_random_effects(self._fitted, ax, task=task, alpha=alpha)
