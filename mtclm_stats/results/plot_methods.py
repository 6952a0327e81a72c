"""The methods of results that draw their coefficients, probabilities and effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from mtclm_stats._docstrings import documented
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.narrowing import narrowed


@documented
class PlotMethods:
    """A part of `BaseResults`."""

    _fitted: Fitted

    def plot_coefficients(
        self,
        ax: Any = None,
        *,
        alpha: float | None = 0.05,
        top: int = 25,
        standardized: bool = True,
        odds_ratios: bool = False,
        labels: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw a forest plot of each task's coefficients, with their numbers beside it.

        The pieces of a spline are left out; `plot_effect` draws its curve.

        Parameters
        ----------
        %(ax)s
        alpha : float or None
            Draws ``1 - alpha`` intervals where they are valid; None draws none.
        top : int
            With more columns than this, only the largest are shown.
        %(standardized)s
        odds_ratios : bool
            Odds ratios on a logarithmic axis; needs the logit link.
        %(labels)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.coefficient_plots import plot_coefficients

        return plot_coefficients(
            narrowed(self._fitted),
            ax,
            alpha=alpha,
            top=top,
            standardized=standardized,
            odds_ratios=odds_ratios,
            labels=labels,
        )

    def plot_tasks(
        self,
        ax: Any = None,
        *,
        top: int | None = None,
        standardized: bool = True,
        tasks: Sequence[str] | None = None,
        labels: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw each column's coefficient in one task against that in another.

        Parameters
        ----------
        %(ax)s
        top : int, optional
            How many of the largest to name: by default every selected column, or of more than 150, the 25 largest.
        %(standardized)s
        tasks : pair of str, optional
            By default the first two.
        %(labels)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.coefficient_plots import plot_tasks

        return plot_tasks(narrowed(self._fitted), ax, top=top, standardized=standardized, tasks=tasks, labels=labels)

    def plot_probabilities(
        self,
        variable: str,
        ax: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        which: str = "prob",
        alpha: float | None = 0.05,
        values: Any = None,
        log: bool | None = None,
        rug: bool = True,
        labels: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw predicted probabilities along one variable, with the others held.

        Parameters
        ----------
        variable : str
            A column of the data.
        %(ax)s
        at : dict, optional
            Values for other variables, which are otherwise at their median or mode. With a list of values, each gets
            its own lines, as does a further call on the same axes.
        which : {"prob", "cumprob", "severity", "disease", "branch"}
            As in `predict`.
        alpha : float or None
            Draws ``1 - alpha`` bands where they are valid; None draws none.
        values : list, optional
            Where to predict; by default over the training range. A loaded fit needs these, and a full `at`.
        %(log, rug, labels)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.probability_plots import plot_probabilities

        return plot_probabilities(
            narrowed(self._fitted, variable, at),
            variable,
            ax,
            at=at,
            which=which,
            alpha=alpha,
            values=values,
            log=log,
            rug=rug,
            labels=labels,
        )

    def plot_effect(
        self,
        variable: str,
        ax: Any = None,
        *,
        reference: Any = None,
        at: Mapping[str, Any] | None = None,
        alpha: float | None = 0.05,
        values: Any = None,
        log: bool | None = None,
        rug: bool = True,
        labels: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw each task's odds ratio along one variable, through whatever terms it enters.

        Parameters
        ----------
        variable : str
            A column of numbers or dates.
        %(ax)s
        reference : number or date, optional
            Where the odds ratio is 1; by default the median.
        at : dict, optional
            As in `get_effects`: values for the variables that it interacts with. Each of a list gets its own lines.
        alpha : float or None
            Draws ``1 - alpha`` bands where they are valid; None draws none.
        values : list, optional
            Where to evaluate it; by default over the training range. A loaded fit needs these, and `reference`.
        %(log, rug, labels)s

        Returns
        -------
        %(Axes/returned)s

        See Also
        --------
        get_effects : The same numbers for stated changes.
        """
        from mtclm_stats.plotting.effect_curves import plot_effect

        return plot_effect(
            narrowed(self._fitted, variable, at),
            variable,
            ax,
            reference=reference,
            at=at,
            alpha=alpha,
            values=values,
            log=log,
            rug=rug,
            labels=labels,
        )
