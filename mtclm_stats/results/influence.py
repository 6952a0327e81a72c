"""`Influence`, the results of `get_influence`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.exceptions import require_count
from mtclm_stats.fitted.display_names import DisplayNames
from mtclm_stats.fitted.fitted import needs_data
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.inference.deletion import deletion_diagnostics


@documented
class Influence:
    """How far each row moves the estimates, by one Newton step in place of a fit without it.

    A row with a weight is dropped whole.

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
        index = needs_data(fitted.source, "get_influence").training.rows.index
        self._description = fitted.description
        self.dfbetas = pd.DataFrame(
            changes / fitted.parameter_estimates().se, index, fitted.description.param_names.view()
        )
        self.cooks_distance = pd.Series(distances, index, name="cooks_distance")

    def plot(self, ax: Any = None, *, top: int = 15, labels: Mapping[str, Any] | None = None) -> Any:
        """Draw each slope's `dfbetas`, and name the row that moves it most.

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

        description = DisplayNames(self._description, labels).description
        slopes = self.dfbetas.set_axis(description.param_names, axis=1).iloc[:, description.user_slopes]
        return plot_dfbetas(slopes.dropna(axis=1, how="all"), ax, require_count("top", top, 1))

    def __repr__(self) -> str:
        return f"<Influence of {len(self.dfbetas):,} rows; see .dfbetas, .cooks_distance and .plot()>"
