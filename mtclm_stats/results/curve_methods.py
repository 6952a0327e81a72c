"""The methods of results that judge the predicted risk of one event: its accuracy and its curves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mtclm_stats._docstrings import documented
from mtclm_stats.exceptions import refusing_unknown_keywords
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.prediction import tasks_deciding
from mtclm_stats.results.score_table import ScoreTable, SensitivityTable
from mtclm_stats.results.scores import Scores
from mtclm_stats.validation.new_data import StudyOptions
from mtclm_stats.validation.scored_sets import score_sets


@documented
class CurveMethods:
    """A part of `BaseResults`."""

    _fitted: Fitted

    def _of_event(self, new: Any, endog: Any, level: Any, task: str | None, options: StudyOptions) -> Scores:
        """The risk of disease, or of a branch of the first task, needs no column of a later task."""
        description = self._fitted.description
        is_first = task is None or description.task_number(task) == 0
        screening_only = is_first and tasks_deciding(description, description.event_levels(level)) == [0]
        return Scores(score_sets(self._fitted, new, endog, options, screening_only=screening_only))

    @refusing_unknown_keywords
    def accuracy(
        self,
        new: Any = None,
        endog: Any = None,
        *,
        threshold: float | None = None,
        sensitivity: float | None = None,
        specificity: float | None = None,
        level: Any = None,
        task: str | None = None,
        by: Any = None,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> ScoreTable:
        """Sensitivity, specificity and predictive values, with intervals.

        Parameters
        ----------
        %(new, endog, threshold, level, task, by, alpha, study, labels)s

        Returns
        -------
        %(ScoreTable/accuracy)s

        See Also
        --------
        cross_validate : The same from held-out predictions.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> sim = datasets.make_scenario("similar", n=300, p=20)
        >>> table = MtCLM.from_formula("y ~ .", sim.train).fit().accuracy(sim.test, sensitivity=0.9)
        >>> bool(table.loc["sensitivity", "estimate"] >= 0.9)
        True
        """
        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        return self._of_event(new, endog, level, task, options).accuracy(
            threshold=threshold,
            sensitivity=sensitivity,
            specificity=specificity,
            level=level,
            task=task,
            by=by,
            alpha=alpha,
            labels=labels,
        )

    @refusing_unknown_keywords
    def sensitivity_table(
        self,
        new: Any = None,
        endog: Any = None,
        *,
        specificity: float | None = None,
        threshold: float | None = None,
        by: Any = None,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> SensitivityTable:
        """The sensitivity for each level or disease, at one threshold and against the same controls.

        Parameters
        ----------
        %(new, endog, specificity/table, threshold/table, by/cases, alpha)s
        %(weights, weight_type, groups, strata, subset, labels)s

        Returns
        -------
        %(SensitivityTable/returned)s

        See Also
        --------
        cross_validate : The same from held-out predictions.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> sim = datasets.make_scenario("similar", n=300, p=20)
        >>> res = MtCLM.from_formula("y ~ .", sim.train).fit()
        >>> res.sensitivity_table(sim.test, specificity=0.95).index.tolist()
        [1, 2, 3, 'all']
        """
        options = StudyOptions(weights, weight_type, groups, strata, subset=subset)
        return self._of_event(new, endog, None, None, options).sensitivity_table(
            specificity=specificity, threshold=threshold, by=by, alpha=alpha, labels=labels
        )

    @refusing_unknown_keywords
    def roc_curve(
        self,
        new: Any = None,
        endog: Any = None,
        *,
        level: Any = None,
        task: str | None = None,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> ScoreTable:
        """Sensitivity and specificity at every threshold of the predicted risk.

        Parameters
        ----------
        %(new, endog)s
        %(level, task, alpha, study, labels)s

        Returns
        -------
        %(ScoreTable/roc)s

        See Also
        --------
        plot_roc : The same as a figure.
        """
        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        return self._of_event(new, endog, level, task, options).roc_curve(
            level=level, task=task, alpha=alpha, labels=labels
        )

    @refusing_unknown_keywords
    def net_benefit(
        self,
        new: Any = None,
        endog: Any = None,
        *,
        thresholds: Any = None,
        level: Any = None,
        task: str | None = None,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> ScoreTable:
        """The decision curve: true positives per row, less false positives weighted by the threshold's odds.

        Parameters
        ----------
        %(new, endog, thresholds)s
        %(level, task, alpha, study, labels)s

        Returns
        -------
        %(ScoreTable/benefit)s

        See Also
        --------
        plot_decision_curve : The same as a figure.

        References
        ----------
        .. [1] Vickers, A. J. and Elkin, E. B. (2006). Medical Decision Making 26, 565-574.
        """
        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        return self._of_event(new, endog, level, task, options).net_benefit(
            thresholds=thresholds, level=level, task=task, alpha=alpha, labels=labels
        )

    @refusing_unknown_keywords
    def calibration_curve(
        self,
        new: Any = None,
        endog: Any = None,
        *,
        level: Any = None,
        task: str | None = None,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> ScoreTable:
        """The observed rate as a smooth function of the predicted one.

        It is a logistic regression on a restricted cubic spline of the predicted log odds.

        Parameters
        ----------
        %(new, endog)s
        %(level, task, alpha, study, labels)s

        Returns
        -------
        %(ScoreTable/curve)s

        See Also
        --------
        calibration : The same in bins.
        """
        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        return self._of_event(new, endog, level, task, options).calibration_curve(
            level=level, task=task, alpha=alpha, labels=labels
        )

    @refusing_unknown_keywords
    def calibration(
        self,
        new: Any = None,
        endog: Any = None,
        *,
        bins: int = 10,
        level: Any = None,
        task: str | None = None,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> ScoreTable:
        """Predicted against observed rates, in bins of about equal size.

        Parameters
        ----------
        %(new, endog)s
        %(bins)s
        %(level, task, alpha, study, labels)s

        Returns
        -------
        %(ScoreTable/bins)s

        See Also
        --------
        calibration_curve : The same as a smooth curve.
        """
        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        return self._of_event(new, endog, level, task, options).calibration(
            bins=bins, level=level, task=task, alpha=alpha, labels=labels
        )

    @refusing_unknown_keywords
    def plot_roc(
        self,
        new: Any = None,
        endog: Any = None,
        ax: Any = None,
        *,
        label: str | None = None,
        level: Any = None,
        task: str | None = None,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw the ROC curve, with its AUC in the legend.

        Parameters
        ----------
        %(new, endog, ax, label)s
        %(level, task, alpha, study, labels)s

        Returns
        -------
        %(Axes/returned)s
        """
        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        return self._of_event(new, endog, level, task, options).plot_roc(
            ax, label=label, level=level, task=task, alpha=alpha, labels=labels
        )

    @refusing_unknown_keywords
    def plot_calibration(
        self,
        new: Any = None,
        endog: Any = None,
        ax: Any = None,
        *,
        bins: int | None = 10,
        label: str | None = None,
        level: Any = None,
        task: str | None = None,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw the smooth calibration curve against the diagonal, above the distribution of the risks.

        Parameters
        ----------
        %(new, endog, ax)s
        %(bins/plot, label)s
        %(level, task, alpha, study, labels)s

        Returns
        -------
        %(Axes/returned)s
        """
        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        return self._of_event(new, endog, level, task, options).plot_calibration(
            ax, bins=bins, label=label, level=level, task=task, alpha=alpha, labels=labels
        )

    @refusing_unknown_keywords
    def plot_decision_curve(
        self,
        new: Any = None,
        endog: Any = None,
        ax: Any = None,
        *,
        label: str | None = None,
        band: bool = False,
        thresholds: Any = None,
        level: Any = None,
        task: str | None = None,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw the net benefit of acting on the predictions, beside treating all and treating none.

        Parameters
        ----------
        %(new, endog, ax, label)s
        %(band, thresholds/plot)s
        %(level, task, alpha, study, labels)s

        Returns
        -------
        %(Axes/returned)s
        """
        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        return self._of_event(new, endog, level, task, options).plot_decision_curve(
            ax, label=label, band=band, thresholds=thresholds, level=level, task=task, alpha=alpha, labels=labels
        )
