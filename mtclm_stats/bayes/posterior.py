"""What a user can do with a posterior."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from mtclm_stats.bayes import export, storage, summary, tables
from mtclm_stats.bayes.averaged import Averaged, with_prevalence
from mtclm_stats.bayes.lists import SetRule
from mtclm_stats.bayes.predictions import PosteriorPrediction
from mtclm_stats.reporting.tables import Summary
from mtclm_stats.results.results import Results
from mtclm_stats.storage import files


class Posterior:
    """A model averaged over lists of variables, as returned by `fit_bayes`, and by `load` for one that was saved."""

    def __init__(self, averaged: Averaged) -> None:
        self._fitted = averaged

    @property
    def model(self) -> Any:
        """The model that was fitted; None for a posterior loaded from a file."""
        return None if self._fitted.source is None else self._fitted.source.model

    @property
    def nobs(self) -> float:
        """The number of rows used, or the sum of their weights."""
        return self._fitted.nobs

    # Which variables

    @property
    def inclusion(self) -> pd.DataFrame:
        """Like `coef`: the probability that each coefficient is not zero."""
        return tables.like_coef(self._fitted, self._fitted.findings.inclusion)

    def selected_variables(self, task: str | None = None, fdr: float = 0.1) -> list[str]:
        """The longest list whose expected share of false entries is at most `fdr`.

        No entry has an inclusion probability below 0.5. With ``group_by="term"`` a term counts once. `unpenalized`
        columns are listed, and do not count.

        Parameters
        ----------
        task : str, optional
            A column of `coef`, such as "screening"; "both" for the columns that are used in both tasks; or None
            for those that are used in either.
        fdr : float
            The expectation is under the model and its prior, so it is no frequentist guarantee.
        """
        return list(self._fitted.description.design.index[tables.listed(self._fitted, task, fdr)])

    def credible_sets(
        self, task: str | None = None, *, level: float = 0.95, min_correlation: float = 0.5, max_size: int = 10
    ) -> pd.DataFrame:
        """Small sets of correlated columns, each of which holds an effect with probability `level` or more.

        They find effects whose probability is spread over columns that the data cannot tell apart. A task's sets
        are disjoint, and a column that is probable enough alone is a set of its own.

        Parameters
        ----------
        task : str, optional
            A column of `coef`; by default all.
        level : float
        min_correlation : float
            Between any two columns of a set, in absolute value, in the task's rows.
        max_size : int
            A saved posterior holds the sets for the defaults of these three only.

        Returns
        -------
        DataFrame
            A row per set: ``task``, ``variables`` (a tuple, the most probable first), ``probability`` and
            ``min_correlation``.
        """
        rule = SetRule(level=level, min_correlation=min_correlation, max_size=max_size)
        return tables.credible_sets(self._fitted, task, rule)

    # How large

    @property
    def coef(self) -> pd.DataFrame:
        """The slopes' posterior means in the original units, zeros included: a row per column, a column per task."""
        return tables.like_coef(self._fitted, self._fitted.slopes)

    @property
    def thresholds(self) -> pd.Series:
        """The cut points' posterior means, task by task."""
        return self.params.iloc[-self._fitted.description.structure.n_cuts :]

    @property
    def params(self) -> pd.Series:
        """The posterior means of all slopes, task by task, then of the thresholds."""
        return pd.Series(self._fitted.params, self._fitted.description.param_names.view())

    @property
    def bse(self) -> pd.Series:
        """Posterior standard deviations."""
        return tables.spread_table(self._fitted, alpha=0.05)["se"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals, in columns 0 and 1. They allow for the selection, and may end at 0."""
        return tables.spread_table(self._fitted, alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponential of each slope's mean and of its credible interval, with its inclusion probability.

        That of an `unpenalized` column is 1 because it was forced in, and is no evidence of an effect.
        """
        return tables.odds_ratios(self._fitted, alpha)

    get_effects = Results.get_effects
    get_margeff = Results.get_margeff

    # The chains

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
        return tables.diagnostics(self._fitted)

    def to_arviz(self, min_inclusion: float = 0.0) -> Any:
        """The draws as an ``xarray.DataTree``, for ArviZ. This needs arviz-base.

        Its ``posterior`` has ``coef`` (chain, draw, column, task) and ``thresholds`` in the original units, and
        what the prior has learnt. `min_inclusion` leaves out the columns that are less probable in every task.
        """
        return export.to_arviz(self._fitted, min_inclusion)

    # Reports

    def summary(self, alpha: float = 0.05, fdr: float = 0.1) -> Summary:
        """A report with ``1 - alpha`` credible intervals, and each task's list at `fdr`."""
        return summary.summary(self._fitted, alpha, fdr)

    def summary_frame(self, alpha: float = 0.05, fdr: float = 0.1) -> pd.DataFrame:
        """The summary's estimates, a row per parameter.

        The columns are ``task``, ``variable``, ``kind`` ("slope" or "threshold"), ``coef``, ``se``, ``ci_lower``,
        ``ci_upper``, ``inclusion``, and ``selected`` for the task's list.
        """
        return tables.summary_frame(self._fitted, alpha, fdr)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws, without any data rows, to a JSON file that `load` opens."""
        files.write(path, self._fitted.description, posterior=storage.to_saved(self._fitted))

    # Prediction and validation. Probabilities are averages over the draws.

    def get_prediction(self, new: Any = None, which: str = "prob") -> PosteriorPrediction:
        """Predicted probabilities with credible intervals; `which` is "prob", "cumprob", "severity" or "disease"."""
        return PosteriorPrediction(self._fitted, new, which)

    def with_prevalence(self, prevalence: float) -> Posterior:
        """A new posterior for a population with this share of disease, from a case-control sample.

        Every draw's threshold between the healthy and the diseased moves by the same amount.
        """
        return Posterior(with_prevalence(self._fitted, prevalence))

    predict = Results.predict
    evaluate = Results.evaluate
    validate = Results.validate
    roc_curve = Results.roc_curve
    net_benefit = Results.net_benefit
    calibration_curve = Results.calibration_curve
    pred_table = Results.pred_table
    resid_quantile = Results.resid_quantile
    calibration = Results.calibration
    screening_performance = Results.screening_performance

    # Plots. Each takes `ax` and returns it.

    def plot_inclusion(self, ax: Any = None, *, top: int = 25, fdr: float = 0.1) -> Any:
        """The inclusion probabilities of the `top` most probable columns; those outside the lists are pale."""
        from mtclm_stats.bayes.plots import plot_inclusion

        return plot_inclusion(self._fitted, ax, top=top, fdr=fdr)

    plot_coefficients = Results.plot_coefficients
    plot_tasks = Results.plot_tasks
    plot_probabilities = Results.plot_probabilities
    plot_roc = Results.plot_roc
    plot_calibration = Results.plot_calibration
    plot_decision_curve = Results.plot_decision_curve

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(Results, name):
            raise AttributeError(f"A posterior has no {name}. Use inclusion and conf_int(), or the results of fit().")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __repr__(self) -> str:
        model, draws = self._fitted.description.presentation.model, len(self._fitted.draws)
        return f"<{model} posterior: {draws} draws, {len(self.selected_variables())} columns listed; see .summary()>"
