"""`Influence`, the results of `get_influence`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats._typing import Ints
from mtclm_stats.exceptions import require_count
from mtclm_stats.fitted.display_names import DisplayNames
from mtclm_stats.fitted.fitted import needs_data
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.inference.deletion import change_by_refitting, deletion_diagnostics


@documented
class Influence:
    """How far each row moves the estimates, by one Newton step in place of a fit without it.

    One step finds the influential rows, but may understate a large change several times over; `refit_dfbetas` gives
    those exactly. A row with a weight is dropped whole. With a random intercept, read "cluster" for "row" throughout:
    whole clusters are dropped, and the tables have their labels.

    Attributes
    ----------
    dfbetas : DataFrame
        Rows by parameters: the estimate less that without the row, in the fit's standard errors. It is NaN for a
        coefficient that is held at zero.
    cooks_distance : Series
        For each row, the squared length of that change under the information, per parameter.
    """

    def __init__(self, fitted: PointFit) -> None:
        changes, distances = deletion_diagnostics(fitted)
        training = needs_data(fitted.source, "get_influence").training
        index, self._unit = training.rows.index, "row"
        if (random := fitted.description.setup.random) is not None:
            labels = training.cluster_labels + [np.nan] * (distances.size - len(training.cluster_labels))
            index, self._unit = pd.Index(labels, name=random.grouping, tupleize_cols=False), "cluster"
        self._fitted = fitted
        self.dfbetas = pd.DataFrame(
            changes / fitted.parameter_estimates().se, index, fitted.description.param_names.view()
        )
        self.cooks_distance = pd.Series(distances, index, name="cooks_distance")

    def _most_influential(self, n_rows: int) -> Ints:
        return np.argsort(-self.cooks_distance.to_numpy(), kind="stable")[:n_rows]

    def refit_dfbetas(self, n_rows: int = 10) -> pd.DataFrame:
        """The exact `dfbetas` of the rows with the largest Cook's distances, from a fit without each.

        Parameters
        ----------
        n_rows : int
            How many rows.

        Returns
        -------
        DataFrame
            Those rows by parameters, the most influential first. A row is NaN if without it some parameter has no
            finite estimate.
        """
        rows = self._most_influential(require_count("n_rows", n_rows, 1))
        changes = np.array([change_by_refitting(self._fitted, row) for row in rows])
        errors = self._fitted.parameter_estimates().se
        return pd.DataFrame(changes / errors, self.dfbetas.index[rows], self.dfbetas.columns)

    def plot(self, ax: Any = None, *, top: int = 15, labels: Mapping[str, Any] | None = None) -> Any:
        """Draw each slope's `dfbetas`, and name the row that moves it most.

        The ten most influential rows are drawn at their `refit_dfbetas`.

        Parameters
        ----------
        %(ax)s
        top : int
            Of more slopes than this, those that one row moves most are shown.
        %(labels)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.influence_plot import plot_dfbetas

        description = DisplayNames(self._fitted.description, labels).description
        values = self.dfbetas.to_numpy(copy=True)
        exact = self.refit_dfbetas().to_numpy()
        rows = self._most_influential(len(exact))
        values[rows] = np.where(np.isnan(exact), values[rows], exact)
        slopes = pd.DataFrame(values, self.dfbetas.index, description.param_names).iloc[:, description.user_slopes]
        return plot_dfbetas(slopes.dropna(axis=1, how="all"), ax, require_count("top", top, 1), self._unit)

    def __repr__(self) -> str:
        count = f"{len(self.dfbetas):,} {self._unit}s"
        return f"<Influence of {count}; see .dfbetas, .cooks_distance, .refit_dfbetas() and .plot()>"
