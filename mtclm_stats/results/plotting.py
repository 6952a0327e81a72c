"""The plot methods of results. Each takes `ax` and returns it; matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.core.metrics import auc, roc_points
from mtclm_stats.design.labels import suggestion
from mtclm_stats.exceptions import DataError, require_count
from mtclm_stats.results.diagnostics import Diagnostics
from mtclm_stats.results.inference import Inference, critical_value


class Plots(Diagnostics, Inference):
    def _per_deviation(self, standardized: bool) -> tuple[np.ndarray[Any, Any], str]:
        if standardized:
            return self._description.scale[:, None], "log odds ratio per standard deviation"
        return np.ones((len(self._description.scale), 1)), "log odds ratio per unit"

    def plot_coefficients(
        self, ax: Any = None, *, alpha: float = 0.05, top: int = 25, standardized: bool = True
    ) -> Any:
        """The `top` largest coefficients of each task, with intervals if the fit is unpenalised."""
        from mtclm_stats.results.plots.coefficients import forest

        factor, label = self._per_deviation(standardized)
        coef, half = self.coef * factor, None
        if self._estimates.covariance is not None and self._description.setup.kind != "partial":
            half = critical_value(alpha) * self.bse.to_numpy()[: coef.size].reshape(coef.shape[::-1]).T * factor
            label += f", with {1 - alpha:.0%} intervals"
        return forest(coef, half, require_count("top", top, 1), label, ax)

    def plot_tasks(self, ax: Any = None, *, top: int = 12, standardized: bool = True) -> Any:
        """Each column's severity coefficient against its screening coefficient, naming the `top` largest."""
        from mtclm_stats.results.plots.coefficients import task_scatter

        if not self._description.two_tasks:
            raise ValueError("plot_tasks compares an MtCLM's two tasks; for a CLM use plot_coefficients.")
        factor, label = self._per_deviation(standardized)
        return task_scatter(self.coef * factor, require_count("top", top, 0), label, ax)

    def _typical_row(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The training values of the variables, and each one's median or commonest value."""
        training, design = self._needs_data("plot_probabilities").training, self._description.design
        plain = {term.column: training.x[:, design.locate(term.name, "")[0]] for term in design.terms if term.column}
        data = pd.DataFrame({**plain, **training.others})
        typical = {}
        for name, column in data.items():
            if column.dtype.kind == "f":
                typical[name] = np.quantile(column, 0.5, weights=training.weights, method="inverted_cdf")
            else:
                typical[name] = pd.Series(training.weights).groupby(column.astype(object)).sum().idxmax()
        return data, typical

    def plot_probabilities(self, variable: str, ax: Any = None, *, at: Mapping[str, Any] | None = None) -> Any:
        """Each level's probability along one variable, with the others at their median, mode or `at`."""
        from mtclm_stats.results.plots.predictions import probability_curves

        data, typical = self._typical_row()
        for name in (variable, *(at or {})):
            if name not in typical:
                raise DataError(f"{name!r} is not a variable of the model.{suggestion(str(name), typical)}")
        column = data[variable]
        discrete = column.dtype.kind != "f" or column.nunique() <= 2
        discrete |= any(
            f.columns == [variable] and len(f.levels or ()) == column.nunique()
            for f in self._description.design.factors
        )
        values = (
            list(column.drop_duplicates().sort_values()) if discrete else np.linspace(column.min(), column.max(), 200)
        )
        probabilities = self.predict(pd.DataFrame({**typical, **(at or {}), variable: values}))
        return probability_curves(
            probabilities.set_axis(values), variable, self._description.outcome.name, discrete, ax
        )

    def plot_roc(self, new: Any = None, endog: Any = None, ax: Any = None, *, label: str | None = None) -> Any:
        """The ROC curve of screening. Arguments are as in `evaluate`."""
        from mtclm_stats.results.plots.predictions import roc_curve

        scored = self._scored(new, endog)
        arguments = scored.levels > 0, -scored.logs[:, 0], scored.weights
        false, true = roc_points(*arguments)
        if not (false[-1] and true[-1]):
            raise DataError("A ROC curve needs both healthy and diseased rows.")
        return roc_curve(false / false[-1], true / true[-1], auc(*arguments), label, ax)

    def plot_calibration(
        self, new: Any = None, endog: Any = None, ax: Any = None, *, bins: int = 10, level: Any = None
    ) -> Any:
        """The table of `calibration`, against the diagonal."""
        from mtclm_stats.results.plots.predictions import calibration_curve

        event = "disease" if level is None else f"{level} or worse"
        return calibration_curve(self.calibration(new, endog, bins=bins, level=level), event, ax)

    def plot_convergence(self, ax: Any = None) -> Any:
        """The solver's residuals, and the objective's distance from its last value, by iteration."""
        from mtclm_stats.results.plots.tuning import convergence

        if self.history.empty:
            raise ValueError(
                "This fit has no iterations to plot: cvxpy records none, and the start may have been optimal."
            )
        return convergence(self.history, ax)
