"""`Posterior`, the results of `fit_bayes`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.fitted.display_names import labelled
from mtclm_stats.fitted.narrowing import narrowed
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.inference.prevalence import posterior_at_prevalence
from mtclm_stats.reporting.posterior_summary import posterior_report
from mtclm_stats.reporting.posterior_tables import (
    credible_sets_table,
    diagnostics,
    like_coef,
    posterior_frame,
    posterior_odds_ratios,
    sharing_table,
    to_arviz,
)
from mtclm_stats.results.base_results import BaseResults
from mtclm_stats.results.effects import PosteriorEffects
from mtclm_stats.results.results import Results
from mtclm_stats.results.summary import Summary
from mtclm_stats.sampler.credible_sets import SetRule
from mtclm_stats.storage.files import write_file
from mtclm_stats.storage.saved_posterior import write_posterior


@documented
class Posterior(BaseResults):
    """A model averaged over lists of variables, as `fit_bayes` returns it, and `load` for one that was saved.

    Estimates are posterior means, and probabilities are averages over the draws.

    See Also
    --------
    Results : The results of a single fit.
    """

    _fitted: PosteriorFit
    _effects_type = PosteriorEffects

    @property
    def model(self) -> Any:
        """The model that was fitted; None for a posterior loaded from a file."""
        return None if self._fitted.source is None else self._fitted.source.model

    @property
    def inclusion(self) -> pd.DataFrame:
        """Like `coef`: the probability that each coefficient is not zero."""
        return like_coef(self._fitted, self._fitted.findings.inclusion)

    @property
    def sharing(self) -> pd.DataFrame:
        """The expected number of candidates that each two columns of `coef` share; on the diagonal, that one uses."""
        return sharing_table(self._fitted)

    def selected_variables(self, task: str | None = None, fdr: float = 0.1) -> list[str]:
        """The longest list whose expected share of false entries is at most `fdr`.

        No entry has an inclusion probability below 0.5. With ``group_by="term"`` a term counts once. `unpenalized`
        columns are listed, and do not count.

        Parameters
        ----------
        %(task/list, fdr)s

        Returns
        -------
        list of str
            Design columns, in the order of `coef`.

        See Also
        --------
        credible_sets : Effects that are spread over correlated columns.
        """
        return self._fitted.description.design.list_names(self._fitted.listed(task, fdr))

    def credible_sets(
        self,
        task: str | None = None,
        *,
        level: float = 0.95,
        min_correlation: float = 0.5,
        max_size: int = 10,
        labels: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Small sets of correlated columns, each of which holds an effect with probability `level` or more.

        They find effects whose probability is spread over columns that the data cannot tell apart. A task's sets
        are disjoint, and a column that is probable enough alone is a set of its own.

        Parameters
        ----------
        task : str, optional
            A column of `coef`; by default all.
        level : float
            The least probability that a set holds an effect.
        min_correlation : float
            Between any two columns of a set, in absolute value, in the task's rows.
        max_size : int
            The most columns in a set. A saved posterior holds the sets for the defaults of these three only.
        %(labels)s

        Returns
        -------
        DataFrame
            A row per set: ``task``, ``variables`` (a tuple, the most probable first), ``probability`` and
            ``min_correlation``.
        """
        rule = SetRule(level=level, min_correlation=min_correlation, max_size=max_size)
        return credible_sets_table(labelled(self._fitted, labels), task, rule)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals. They allow for the selection, and may end at 0.

        Parameters
        ----------
        %(alpha)s

        Returns
        -------
        DataFrame
            A row per parameter, with the limits in columns 0 and 1 as in statsmodels.
        """
        return self._limits(alpha)

    def odds_ratios(self, alpha: float = 0.05, *, labels: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The exponential of each slope's mean and of its credible interval.

        Parameters
        ----------
        %(alpha, labels)s

        Returns
        -------
        DataFrame
            A row per slope: ``odds_ratio``, ``lower``, ``upper`` and ``inclusion``. That of an `unpenalized` column is
            1 because it was forced in, and is no evidence of an effect.
        """
        return posterior_odds_ratios(labelled(self._fitted, labels), alpha)

    @property
    def converged(self) -> bool:
        """Whether the chains have mixed. If not, the fit warned."""
        return self._fitted.findings.mixing.shortfall() <= 1.0

    @property
    def diagnostics(self) -> pd.DataFrame:
        """ArviZ's ``r_hat``, ``ess_bulk`` and ``ess_tail``.

        The first rows have the worst among each task's linear predictors. Then come the coefficients with an
        inclusion probability of 0.5 or more, the thresholds, and what the prior has learnt.
        """
        return diagnostics(narrowed(self._fitted))

    def to_arviz(self, min_inclusion: float = 0.0) -> Any:
        """The draws, for ArviZ. This needs arviz-base.

        Parameters
        ----------
        min_inclusion : float
            Leave out the columns that are less probable than this in every task.

        Returns
        -------
        xarray.DataTree
            Its ``posterior`` has ``coef`` (chain, draw, column, task) and ``thresholds`` in the original units, and
            what the prior has learnt. Its ``log_likelihood``, which ``loo`` needs, has ``y`` for each individual. That
            is left out for a loaded or a pooled posterior, after `with_prevalence`, beyond 100 million values, and with
            a random intercept, where leaving out single rows would flatter the model; use `cross_validate` there.
        """
        return to_arviz(self._fitted, min_inclusion)

    def summary(self, alpha: float = 0.05, fdr: float = 0.1, *, labels: Mapping[str, Any] | None = None) -> Summary:
        """A report with credible intervals, and each task's list of variables.

        Parameters
        ----------
        %(alpha, fdr, labels)s

        Returns
        -------
        %(Summary/returned)s
        """
        return Summary(**vars(posterior_report(self._fitted, alpha, fdr, labels)))

    def summary_frame(
        self, alpha: float = 0.05, fdr: float = 0.1, *, labels: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """The summary's estimates, a row per parameter.

        Parameters
        ----------
        %(alpha, fdr, labels)s

        Returns
        -------
        DataFrame
            ``task``, ``variable``, ``kind`` ("slope" or "threshold"), ``coef``, ``se``, ``ci_lower``, ``ci_upper``,
            ``inclusion``, and ``selected`` for the task's list.
        """
        return posterior_frame(labelled(self._fitted, labels), alpha, fdr)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws, without any data rows, to a JSON file that `load` opens.

        Parameters
        ----------
        %(path)s
        """
        write_file(path, self._fitted, posterior=write_posterior(self._fitted))

    def with_prevalence(self, prevalence: float) -> Posterior:
        """Move a posterior from a case-control sample to a population with another share of disease.

        Every draw's threshold between the healthy and the diseased moves by the same amount.

        Parameters
        ----------
        %(prevalence/population)s

        Returns
        -------
        Posterior
            A new one, which predicts for that population.
        """
        return Posterior(posterior_at_prevalence(self._fitted, prevalence))

    def plot_inclusion(
        self, ax: Any = None, *, top: int = 25, fdr: float = 0.1, labels: Mapping[str, Any] | None = None
    ) -> Any:
        """Draw the inclusion probabilities of the most probable columns; those outside the lists are pale.

        Parameters
        ----------
        %(ax)s
        top : int
            How many columns.
        %(fdr, labels)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.coefficient_plots import plot_inclusion

        return plot_inclusion(labelled(narrowed(self._fitted), labels), ax, top=top, fdr=fdr)

    def __getattr__(self, name: str) -> Any:
        if hasattr(type(self), name):  # A property that this fit cannot give, and which says why.
            return object.__getattribute__(self, name)
        if not name.startswith("_") and hasattr(Results, name):
            raise AttributeError(f"A posterior has no {name}. Use inclusion and conf_int(), or the results of fit().")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __repr__(self) -> str:
        model = self._fitted.description.presentation.model
        draws = len(self._fitted.draws)
        return f"<{model} posterior: {draws} draws, {len(self.selected_variables())} columns listed; see .summary()>"
