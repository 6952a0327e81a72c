"""Predictions against outcomes, and a solver's history, for plots."""

from __future__ import annotations

from typing import Any

import pandas as pd

from mtclm_stats.exceptions import collect_warnings, require_option, warn
from mtclm_stats.fitted.fitted import Predictor
from mtclm_stats.plotting.views.results import level_of
from mtclm_stats.validation import api


def plot_roc(fitted: Predictor, new: Any, endog: Any, ax: Any, *, label: str | None, **options: Any) -> Any:
    from mtclm_stats.plotting.performance import roc_curve

    table = api.roc_curve(fitted, new, endog, **options)
    if label is None and options.get("level") is not None:
        label = table.attrs["event"]
    return roc_curve(table, ax, label=label)


def plot_calibration(
    fitted: Predictor,
    new: Any,
    endog: Any,
    ax: Any,
    *,
    bins: int | None,
    label: str | None,
    alpha: float = 0.05,
    **options: Any,
) -> Any:
    from mtclm_stats.plotting.performance import calibration_curve

    smooth = binned = None
    with collect_warnings() as notices:
        if bins is not None:
            binned = api.calibration(fitted, new, endog, bins=bins, alpha=alpha, **options)
        # Rows that all have the event, or all lack it, have bins but no curve.
        if binned is None or (binned["observed"].max() > 0 and binned["observed"].min() < 1):
            smooth = api.calibration_curve(fitted, new, endog, alpha=alpha, **options)
    for notice in dict.fromkeys(notices):
        warn(*notice)
    parts = [name for name, table in (("a smooth curve", smooth), ("bins", binned)) if table is not None]
    shown = " and ".join(parts).capitalize()
    return calibration_curve(smooth, binned, ax, label=label, note=f"{shown}, with {level_of(alpha)} intervals.")


def plot_decision_curve(
    fitted: Predictor,
    new: Any,
    endog: Any,
    ax: Any,
    *,
    label: str | None,
    band: bool,
    alpha: float = 0.05,
    **options: Any,
) -> Any:
    from mtclm_stats.plotting.performance import decision_curve

    require_option("band", band, (True, False))
    table = api.net_benefit(fitted, new, endog, alpha=alpha, **options)
    if label is None and options.get("level") is not None:
        label = table.attrs["event"]
    note = f"Bands: {level_of(alpha)} intervals." if band else ""
    return decision_curve(table, ax, label=label, band=band, note=note)


def plot_convergence(history: pd.DataFrame, ax: Any) -> Any:
    from mtclm_stats.plotting.convergence import convergence

    if history.empty:
        raise ValueError("This fit has no iterations to plot: cvxpy records none, and the start may have been optimal.")
    return convergence(history, ax)
