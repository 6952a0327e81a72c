"""The methods of results that score their predictions against outcomes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.exceptions import refusing_unknown_keywords, require_number
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.prediction import require_one_data_set
from mtclm_stats.fitted.support import require_support
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.results.held_out import HeldOut
from mtclm_stats.results.score_table import ScoreTable
from mtclm_stats.results.scores import Scores
from mtclm_stats.validation.diagnostics import quantile_residuals
from mtclm_stats.validation.held_out_predictions import FoldOptions, cross_validate
from mtclm_stats.validation.new_data import StudyOptions, refuse_options_of_new_rows, score_rows
from mtclm_stats.validation.scored_sets import score_sets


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
            Without `new`, its name is "apparent"; pooled results then average over the imputations.
        """
        return Scores(score_sets(self._fitted, new, endog, StudyOptions(weights), with_design=False)).evaluate()

    @refusing_unknown_keywords
    @one_blas_thread()
    def cross_validate(
        self,
        *,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
        cv: Any = None,
        n_repeats: int | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HeldOut:
        """Predict each row by a fit that did not see it, for tables and curves that are not apparent.

        Each fold repeats every step that saw the outcome: tuning, selection, the selection behind a `refit`, the
        posterior.

        Parameters
        ----------
        %(groups, strata, rows, cv/validation, n_repeats, random_state, n_jobs, progress)s

        Returns
        -------
        HeldOut
            With `predict`, `validate`, `accuracy`, the curves and their plots.

        See Also
        --------
        validate : Its first table, in one call.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> held = MtCLM.from_formula("y ~ .", data).fit(l1=0.02).cross_validate()
        >>> held.roc_curve().attrs["origin"]
        'cross-validated'
        """
        require_support("cross_validate", self._fitted, "Validation without new data")
        options = StudyOptions(groups=groups, strata=strata, prevalence=prevalence, subset=subset)
        folds = FoldOptions(cv=cv, n_repeats=n_repeats, random_state=random_state, n_jobs=n_jobs, progress=progress)
        return HeldOut(cross_validate(self._fitted, options, folds), subset)

    @one_blas_thread()
    def validate(
        self,
        new: Any = None,
        endog: Any = None,
        *,
        level: Any = None,
        task: str | None = None,
        history: Any = None,
        by: Any = None,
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
        labels: Mapping[str, Any] | None = None,
    ) -> ScoreTable:
        """Discrimination and calibration of screening and of severity, with intervals.

        Without new data, it is ``cross_validate().validate()``.

        Parameters
        ----------
        new : DataFrame or array, optional
            Rows with their outcomes. By default the fit's own rows are cross-validated.
        %(endog, level, task/validation, history, by, alpha, study)s
        %(cv/validation, n_repeats, random_state, n_jobs, progress, labels)s

        Returns
        -------
        %(ScoreTable/validate)s

        See Also
        --------
        cross_validate : Held-out predictions, for curves and accuracy too.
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
        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset, history=history)
        self._fitted.description.event_levels(level)  # A mistake is refused before the folds are fitted.
        if new is None:
            refuse_options_of_new_rows(endog, options)
            scores: Scores = self.cross_validate(
                groups=groups,
                strata=strata,
                prevalence=prevalence,
                subset=subset,
                cv=cv,
                n_repeats=n_repeats,
                random_state=random_state,
                n_jobs=n_jobs,
                progress=progress,
            )
        elif cv is not None or n_repeats is not None:
            raise ValueError("cv and n_repeats resample the fit's own rows. Leave them out, or leave out the new data.")
        else:
            scores = Scores(score_sets(self._fitted, new, endog, options))
        return scores.validate(level=level, task=task, by=by, alpha=alpha, labels=labels)

    def pred_table(
        self, new: Any = None, endog: Any = None, *, weights: Any = None, labels: Mapping[str, Any] | None = None
    ) -> ScoreTable:
        """Count observed against likeliest labels.

        Parameters
        ----------
        %(new, endog, weights, labels)s

        Returns
        -------
        ScoreTable
            A DataFrame with observed labels in the rows, and likeliest ones in the columns. Sampling weights are
            scaled to a mean of 1.
        """
        scores = score_sets(self._fitted, new, endog, StudyOptions(weights), with_design=False)
        return Scores(scores).pred_table(labels=labels)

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
        require_support("resid_quantile", self._fitted)
        if new is None:
            require_one_data_set(self._fitted)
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
        """Sensitivity, specificity and predictive values for disease at a threshold of risk, without intervals.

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
            ``sensitivity``, ``specificity``, ``ppv`` and ``npv``. Without `new`, its name is "apparent".

        See Also
        --------
        accuracy : The same with intervals, for any level and by subgroup.
        """
        options = StudyOptions(
            weights, prevalence=self._fitted.description.setup.prevalence if prevalence is None else prevalence
        )
        scores = score_sets(self._fitted, new, endog, options, screening_only=True, with_design=False)
        return Scores(scores).screening_performance(threshold=threshold)
