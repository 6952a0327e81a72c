"""The methods of results that judge the predicted risk of one event: its curves, as tables and as plots."""

from __future__ import annotations

from typing import Any

import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.exceptions import refusing_unknown_keywords, require_number, require_option
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.validation.curves import (
    Event,
    net_benefit_table,
    read_event,
    read_thresholds,
    roc_table,
    smooth_calibration_table,
)
from mtclm_stats.validation.diagnostics import calibration_bins
from mtclm_stats.validation.new_data import StudyOptions


@documented
class CurveMethods:
    """A part of `BaseResults`."""

    _fitted: Fitted

    def _event(self, new: Any, endog: Any, level: Any, alpha: float, options: StudyOptions) -> Event:
        require_number("alpha", alpha, 0.0, 1.0)
        return read_event(self._fitted, new, endog, level, options)

    @refusing_unknown_keywords
    def roc_curve(
        self,
        new: Any = None,
        endog: Any = None,
        *,
        level: Any = None,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
    ) -> pd.DataFrame:
        """Sensitivity and specificity at every threshold of the predicted risk.

        Parameters
        ----------
        %(new, endog)s
        %(level, alpha, study)s

        Returns
        -------
        DataFrame
            The ``sensitivity`` and ``specificity`` of calling the event when its risk is at least each ``threshold``.
            ``attrs`` holds ``auc``, ``auc_lower`` and ``auc_upper``.

        See Also
        --------
        plot_roc : The same as a figure.
        """
        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        event = self._event(new, endog, level, alpha, options)
        return roc_table(event, alpha)

    @refusing_unknown_keywords
    def net_benefit(
        self,
        new: Any = None,
        endog: Any = None,
        *,
        thresholds: Any = None,
        level: Any = None,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
    ) -> pd.DataFrame:
        """The decision curve: true positives per row, less false positives weighted by the threshold's odds.

        Parameters
        ----------
        %(new, endog, thresholds)s
        %(level, alpha, study)s

        Returns
        -------
        DataFrame
            A row per threshold: the model's ``net_benefit`` with its ``lower`` and ``upper`` limits, ``treat_all`` and
            ``treat_none``.

        See Also
        --------
        plot_decision_curve : The same as a figure.

        References
        ----------
        .. [1] Vickers, A. J. and Elkin, E. B. (2006). Medical Decision Making 26, 565-574.
        """
        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        event = self._event(new, endog, level, alpha, options)
        return net_benefit_table(event, read_thresholds(thresholds), alpha)

    @refusing_unknown_keywords
    def calibration_curve(
        self,
        new: Any = None,
        endog: Any = None,
        *,
        level: Any = None,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
    ) -> pd.DataFrame:
        """The observed rate as a smooth function of the predicted one.

        It is a logistic regression on a restricted cubic spline of the predicted log odds.

        Parameters
        ----------
        %(new, endog)s
        %(level, alpha, study)s

        Returns
        -------
        DataFrame
            ``predicted``, over the middle 98% of the predictions, and ``observed`` with ``lower`` and ``upper`` limits.

        See Also
        --------
        calibration : The same in bins.
        """
        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        event = self._event(new, endog, level, alpha, options)
        return smooth_calibration_table(event, alpha)

    @refusing_unknown_keywords
    def calibration(
        self,
        new: Any = None,
        endog: Any = None,
        *,
        bins: int = 10,
        level: Any = None,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
    ) -> pd.DataFrame:
        """Predicted against observed rates, in bins of about equal size.

        Parameters
        ----------
        %(new, endog)s
        bins : int
            How many. Tied predictions can leave fewer.
        %(level, alpha, study)s

        Returns
        -------
        DataFrame
            A row per bin: ``n``, ``predicted``, ``observed``, and Wilson's limits for that, ``lower`` and ``upper``.

        See Also
        --------
        calibration_curve : The same as a smooth curve.
        """
        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        event = self._event(new, endog, level, alpha, options)
        return calibration_bins(event, bins, alpha)

    @refusing_unknown_keywords
    def plot_roc(
        self,
        new: Any = None,
        endog: Any = None,
        ax: Any = None,
        *,
        label: str | None = None,
        level: Any = None,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
    ) -> Any:
        """Draw the ROC curve, with its AUC in the legend.

        Parameters
        ----------
        %(new, endog, ax, label)s
        %(level, alpha, study)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.performance_plots import draw_roc

        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        event = self._event(new, endog, level, alpha, options)
        return draw_roc(roc_table(event, alpha), ax, label=event.name if label is None and level is not None else label)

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
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
    ) -> Any:
        """Draw the smooth calibration curve against the diagonal.

        Parameters
        ----------
        %(new, endog, ax)s
        bins : int or None
            The number of bins that are drawn beside it; None draws none.
        %(label)s
        %(level, alpha, study)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.performance_plots import draw_calibration

        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        event = self._event(new, endog, level, alpha, options)
        binned = None if bins is None else calibration_bins(event, bins, alpha)
        # Rows that all have the event, or all lack it, have bins but no curve.
        has_curve = binned is None or 0 < event.happened.sum() < event.happened.size
        smooth = smooth_calibration_table(event, alpha) if has_curve else None
        return draw_calibration(smooth, binned, ax, label=label, alpha=alpha)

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
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
    ) -> Any:
        """Draw the net benefit of acting on the predictions, beside treating all and treating none.

        Parameters
        ----------
        %(new, endog, ax, label)s
        band : bool
            Whether to draw its intervals.
        %(thresholds)s
        %(level, alpha, study)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.performance_plots import draw_decision_curve

        options = StudyOptions(weights, weight_type, groups, strata, prevalence, subset)
        event = self._event(new, endog, level, alpha, options)
        require_option("band", band, (True, False))
        table = net_benefit_table(event, read_thresholds(thresholds), alpha)
        label = event.name if label is None and level is not None else label
        return draw_decision_curve(table, ax, label=label, band=band, alpha=alpha)
