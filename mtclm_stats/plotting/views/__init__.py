"""From a fit to the tables that the plots draw. matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.core.metrics import auc, roc_points
from mtclm_stats.design.labels import suggestion
from mtclm_stats.exceptions import DataError, require_count
from mtclm_stats.fitted.fitted import Fitted, Predictor, needs_data
from mtclm_stats.fitted.prediction import predict
from mtclm_stats.inference.wald import critical_value, standard_errors
from mtclm_stats.validation.scoring import Scored


def _scaled_coef(fitted: Predictor, standardized: bool) -> tuple[pd.DataFrame, Floats, str]:
    description = fitted.description
    factor = description.scale[:, None] if standardized else np.ones((len(description.scale), 1))
    label = "log odds ratio per standard deviation" if standardized else "log odds ratio per unit"
    return pd.DataFrame(fitted.slopes * factor, description.design.index, description.predictor_names), factor, label


def plot_coefficients(fitted: Fitted, ax: Any, *, alpha: float, top: int, standardized: bool) -> Any:
    from mtclm_stats.plotting.coefficients import forest

    description, half = fitted.description, None
    coef, factor, label = _scaled_coef(fitted, standardized)
    if fitted.estimates.covariance is not None and coef.shape == description.exists.shape:
        errors = np.full(coef.size + description.structure.n_cuts, np.nan)
        errors[description.order] = standard_errors(fitted)
        half = critical_value(alpha) * description.structure.unpack(errors)[0] * factor
        label += f", with {1 - alpha:.0%} intervals"
    return forest(coef, () if half is None else (coef - half, coef + half), ax, ratios=False, label=label, note="")


def plot_tasks(fitted: Predictor, ax: Any, *, top: int, standardized: bool) -> Any:
    from mtclm_stats.plotting.coefficients import task_scatter

    if len(fitted.description.structure.tasks) == 1:
        raise ValueError("plot_tasks compares an MtCLM's two tasks; for a CLM use plot_coefficients.")
    coef, _, label = _scaled_coef(fitted, standardized)
    return task_scatter(coef.iloc[:, :2], require_count("top", top, 0), ax, unit=label, note="")


def plot_probabilities(fitted: Predictor, variable: str, ax: Any, *, at: Mapping[str, Any] | None) -> Any:
    from mtclm_stats.plotting.predictions import probability_curves

    training, description = needs_data(fitted.source, "plot_probabilities").training, fitted.description
    data, typical = training.variables(), {}
    for name, column in data.items():
        known = column.notna().to_numpy()
        if description.design.roles[name].kind == "number":
            typical[name] = np.quantile(column[known], 0.5, weights=training.weights[known], method="inverted_cdf")
        else:
            typical[name] = pd.Series(training.weights).groupby(column.astype(object)).sum().idxmax()
    for name in (variable, *(at or {})):
        if name not in typical:
            raise DataError(f"{name!r} is not a variable of the model.{suggestion(str(name), typical)}")
    column, role = data[variable].dropna(), description.design.roles[variable]
    discrete = role.kind != "number" or column.nunique() <= 2
    discrete |= any(len(description.design.factors[i].levels or ()) == column.nunique() for i in role.categorical)
    values = list(column.drop_duplicates().sort_values()) if discrete else np.linspace(column.min(), column.max(), 200)
    probabilities = predict(fitted, pd.DataFrame({**typical, **(at or {}), variable: values}), "prob")
    return probability_curves(probabilities.set_axis(values), variable, description.outcome.name, discrete, ax)


def plot_roc(scored: Scored, ax: Any, *, label: str | None) -> Any:
    from mtclm_stats.plotting.predictions import roc_curve

    arguments = scored.diseased, -scored.log_healthy, scored.weights
    false, true = roc_points(*arguments)
    if not (false[-1] and true[-1]):
        raise DataError("A ROC curve needs both healthy and diseased rows.")
    return roc_curve(false / false[-1], true / true[-1], auc(*arguments), label, ax)


def plot_calibration(table: pd.DataFrame, ax: Any, *, level: Any) -> Any:
    from mtclm_stats.plotting.predictions import calibration_curve

    return calibration_curve(table, "disease" if level is None else f"{level} or worse", ax)


def plot_convergence(history: pd.DataFrame, ax: Any) -> Any:
    from mtclm_stats.plotting.convergence import convergence

    if history.empty:
        raise ValueError("This fit has no iterations to plot: cvxpy records none, and the start may have been optimal.")
    return convergence(history, ax)
