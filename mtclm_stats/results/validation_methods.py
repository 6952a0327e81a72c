"""The methods of results that score their predictions against outcomes."""

from __future__ import annotations

from typing import Any

import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.exceptions import require_number
from mtclm_stats.fitted.fitted import Fitted, needs_data
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.validation.curves import event_of
from mtclm_stats.validation.diagnostics import accuracy_at, confusion_table, quantile_residuals
from mtclm_stats.validation.measures import all_measures, evaluation, measures_table
from mtclm_stats.validation.new_data import StudyOptions, in_subset, score_rows, score_study
from mtclm_stats.validation.without_new_data import FoldOptions, cross_validate


@documented
class ValidationMethods:
    """A part of `BaseResults`."""

    _fitted: Fitted

    def evaluate(self, new: Any = None, endog: Any = None, *, weights: Any = None) -> pd.Series:
        """Score the predictions against known outcomes.

        Parameters
        ----------
        %(new, endog, weights)s

        Returns
        -------
        Series
            For screening: ``auc``, and ``f1`` and ``f1_healthy`` at P(diseased) > 0.5, with the diseased and
            the healthy as the positive class. For the likeliest level: ``accuracy``, ``mae`` and
            ``kendall_tau`` (tau-b). Over all levels: the mean ``log_loss``, and ``brier``, the mean summed
            squared error of the probabilities. Unstaged rows count for screening and ``log_loss`` only, and so do
            rows that lack a predictor of a later task. A measure that these rows leave undefined is NaN.
        """
        return evaluation(score_rows(self._fitted, new, endog, StudyOptions(weights)))

    @one_blas_thread()
    def validate(
        self,
        new: Any = None,
        endog: Any = None,
        *,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
        cv: Any = None,
        n_repeats: int | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Discrimination and calibration of screening and of severity, with intervals.

        Without new data, every step that saw the outcome is repeated in cross-validation: tuning, selection, the
        selection behind a `refit`, the posterior.

        Parameters
        ----------
        new : DataFrame or array, optional
            Rows with their outcomes. By default the fit's own rows are cross-validated.
        %(endog, alpha, study)s
        cv : int, splitter, or list of (train, test), optional
            Without new data: a number of stratified folds, a scikit-learn splitter, or row positions. By default 5 to
            40 folds, more where there are many columns for the rows. They keep `groups` whole.
        n_repeats : int, optional
            How often random folds are drawn; by default once.
        %(random_state, n_jobs, progress)s

        Returns
        -------
        DataFrame
            The columns are ``estimate``, ``lower``, ``upper`` and, without new data, ``apparent``: the fit scored
            on its own rows. For screening: ``auc``, and the ``calibration_intercept`` and ``calibration_slope`` of
            a logistic regression on the predicted log odds, ideally 0 and 1. Over all levels: ``brier`` and
            ``log_loss``, as in `evaluate`. Among the staged diseased: ``severity_c_index`` and
            ``severity_calibration_slope``. A measure that the rows leave undefined is NaN.

        See Also
        --------
        evaluate : More measures, without intervals.
        mtclm_stats.compare_models : Paired differences between models.

        References
        ----------
        .. [1] DeLong, E. R., DeLong, D. M. and Clarke-Pearson, D. L. (1988). Biometrics 44, 837-845.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> sim = datasets.make_scenario("similar", n=200, p=100)
        >>> auc = MtCLM.from_formula("y ~ .", sim.train).fit(l1=0.02).validate().loc["auc"]
        >>> bool(auc["upper"] < auc["apparent"])
        True
        """
        require_number("alpha", alpha, 0.0, 1.0)
        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        if new is None:
            needs_data(self._fitted.source, "validate() without new data", "Pass rows with their outcomes.")
            folds = FoldOptions(cv=cv, n_repeats=n_repeats, random_state=random_state, n_jobs=n_jobs, progress=progress)
            return cross_validate(self._fitted, endog, options, folds, alpha)
        if cv is not None or n_repeats is not None:
            raise ValueError("cv and n_repeats resample the fit's own rows. Leave them out, or leave out the new data.")
        scored = in_subset(score_study(self._fitted, new, endog, options), subset)
        scored.sampling.check()
        measures = all_measures(scored)
        return measures_table({name: scored.sampling.interval(measure, alpha) for name, measure in measures.items()})

    def pred_table(self, new: Any = None, endog: Any = None, *, weights: Any = None) -> pd.DataFrame:
        """Count observed against likeliest labels.

        Parameters
        ----------
        %(new, endog, weights)s

        Returns
        -------
        DataFrame
            Observed labels in the rows, and likeliest ones in the columns. Sampling weights are scaled to a mean of 1.
        """
        scored = score_rows(self._fitted, new, endog, StudyOptions(weights))
        return confusion_table(scored, self._fitted.description.outcome.labels)

    def resid_quantile(self, new: Any = None, endog: Any = None, *, random_state: Any = 0) -> pd.Series:
        """Randomised quantile residuals, which are standard normal if the model is right.

        Parameters
        ----------
        %(new, endog, random_state)s

        Returns
        -------
        Series
            A residual for each row that can be scored.
        """
        scored = score_rows(self._fitted, new, endog, StudyOptions(), uses_weights=False)
        return quantile_residuals(scored, random_state)

    def screening_performance(
        self,
        new: Any = None,
        endog: Any = None,
        *,
        threshold: float = 0.5,
        weights: Any = None,
        prevalence: float | None = None,
    ) -> pd.Series:
        """Sensitivity, specificity and predictive values of calling disease from a risk.

        Parameters
        ----------
        %(new, endog)s
        threshold : float
            Disease is called when P(diseased) is at least this.
        %(weights)s
        prevalence : float, optional
            The share of disease that the predictive values hold for: by default that of `with_prevalence`, or else
            the rows' own.

        Returns
        -------
        Series
            ``sensitivity``, ``specificity``, ``ppv`` and ``npv``.
        """
        options = StudyOptions(
            weights, prevalence=self._fitted.description.setup.prevalence if prevalence is None else prevalence
        )
        scored = score_rows(self._fitted, new, endog, options, screening_only=True)
        return accuracy_at(event_of(scored, "disease", scored.n_healthy), threshold)
