"""The summary, standard errors and Wald tests that `Results` and `PooledResults` share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.effects.nonlinearity import nonlinearity
from mtclm_stats.exceptions import optional_property, require_count
from mtclm_stats.fitted.display_names import DisplayNames, labelled
from mtclm_stats.fitted.narrowing import narrowed
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.support import require_support
from mtclm_stats.inference import wald
from mtclm_stats.reporting.equation_steps import equation_sections
from mtclm_stats.reporting.fit_summary import fit_report, summary_frame
from mtclm_stats.results.base_results import BaseResults
from mtclm_stats.results.equation import Equation
from mtclm_stats.results.summary import Summary


@documented
class WaldResults(BaseResults):
    """Results with one set of estimates and, unless they are penalised, their covariance."""

    _fitted: PointFit

    @property
    def df_model(self) -> float:
        """The number of free slopes. A tied pair counts once, and without a penalty a smooth term by its edf."""
        return self._fitted.df_model

    @property
    def converged(self) -> bool:
        """Whether `kkt` is within the tolerance, at an optimum that exists."""
        return self._fitted.estimates.converged

    def summary(self, alpha: float = 0.05, *, labels: Mapping[str, Any] | None = None) -> Summary:
        """A report of the fit, with intervals if it is unpenalised.

        Parameters
        ----------
        %(alpha, labels)s

        Returns
        -------
        %(Summary/returned)s

        See Also
        --------
        summary_frame : Its estimates as a DataFrame.
        get_effects : Odds ratios for a paper.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> res = MtCLM.from_formula("y ~ x1 + x6", data).fit()
        >>> res.summary().title
        'Multi-task Cumulative Logit Results'
        """
        return Summary(**vars(fit_report(labelled(narrowed(self._fitted), labels), alpha)))

    def summary_frame(self, alpha: float = 0.05, *, labels: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The summary's estimates, a row per parameter.

        Parameters
        ----------
        %(alpha, labels)s

        Returns
        -------
        DataFrame
            ``task``, ``variable``, ``kind`` ("slope" or "threshold") and ``coef``; then ``se``, ``z`` (or ``t`` and
            ``df``), ``pvalue``, ``ci_lower`` and ``ci_upper`` where inference is valid, or else ``selected`` and
            ``tied``. After a penalty on slopes by threshold, ``nonparallel`` marks the variables whose slopes differ.
        """
        return summary_frame(labelled(self._fitted, labels), alpha)

    def equation(self, digits: int = 6) -> Equation:
        """The fit written out, so that a reader can compute each probability by hand.

        Parameters
        ----------
        digits : int
            The significant digits of the estimates, and of the constants that were learnt.

        Returns
        -------
        Equation
            It prints as text, and has `as_latex`. A spline or a function of your own is named, but not written out.
        """
        require_support("equation", self._fitted)
        self._fitted.require_estimates("equation")
        return Equation(equation_sections(self._fitted, require_count("digits", digits, 1, 17)))

    @optional_property
    def cov_type(self) -> str:
        """The kind of covariance behind the standard errors."""
        return self._fitted.require_covariance().kind

    @optional_property
    def use_t(self) -> bool:
        """Whether tests and intervals use t and F, rather than the normal and chi-squared."""
        return self._fitted.require_covariance().use_t

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates.

        Returns
        -------
        DataFrame
            Parameters by parameters, without the coefficients that are held at zero.
        """
        return wald.cov_params(self._fitted)

    @optional_property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self.params / self.bse

    @optional_property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: normal, or from t if `use_t`."""
        return self._by_parameter(self._fitted.parameter_estimates().pvalue)

    def odds_ratios(
        self, alpha: float = 0.05, method: str = "wald", *, labels: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """The odds ratio of a worse outcome per unit of each design column.

        Parameters
        ----------
        %(alpha)s
        method : {"wald", "profile"}
            With the second, the limits and p-values come from the likelihood ratio, which is penalised in a fit with
            ``firth=True``. Prefer it in small or separated data.
        %(labels)s

        Returns
        -------
        DataFrame
            A row per slope outside smooth terms: ``odds_ratio``, its limits ``lower`` and ``upper``, and ``pvalue``.

        See Also
        --------
        get_effects : Odds ratios for stated changes, through splines and interactions.
        """
        return wald.odds_ratios(labelled(self._fitted, labels), alpha, method)

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear constraints one by one.

        Parameters
        ----------
        %(r_matrix)s

        Returns
        -------
        ContrastResults
            As in statsmodels.

        See Also
        --------
        wald_test : Their joint test.
        """
        return wald.t_test(self._fitted, r_matrix)

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> Any:
        """Test linear constraints jointly: by chi-squared, or by F if `use_t`.

        Parameters
        ----------
        %(r_matrix)s
        scalar : bool
            Accepted as in statsmodels. The statistic is always a scalar.

        Returns
        -------
        ContrastResults
            As in statsmodels.

        See Also
        --------
        wald_test_terms : A test for each term.
        """
        return wald.wald_test(self._fitted, r_matrix)

    def f_test(self, r_matrix: Any) -> Any:
        """Test linear constraints jointly by F. Unless `use_t`, it is chi-squared over their number, on `df_resid`.

        Parameters
        ----------
        %(r_matrix)s

        Returns
        -------
        ContrastResults
            As in statsmodels.
        """
        return wald.wald_test(self._fitted, r_matrix, use_f=True)

    def wald_test_terms(self, *, labels: Mapping[str, Any] | None = None) -> Any:
        """Test that each term's coefficients are zero: in each task, and in all at once.

        Parameters
        ----------
        %(labels)s

        Returns
        -------
        WaldTestResults
            As in statsmodels. Its ``table`` has rows such as ``screening.C(site)`` and, for both tasks together,
            ``C(site)``.
        """
        return wald.wald_test_terms(labelled(narrowed(self._fitted), labels))

    def test_shared_effects(self, *, labels: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Wald tests that each task's coefficients equal its parent's.

        Columns that are held at zero in either task, or tied, are left out.

        Parameters
        ----------
        %(labels)s

        Returns
        -------
        DataFrame
            A row per term, then ``(joint)``: ``statistic``, ``df``, ``pvalue`` and, for F, ``df_denom``.
            In a tree of three tasks or more, rows such as ``severity.age`` test that task alone against its parent.
        """
        return wald.shared_effects(labelled(self._fitted, labels))

    def test_nonlinearity(self, *, labels: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Wald tests that a variable with a spline or polynomial acts linearly, its interactions included.

        Parameters
        ----------
        %(labels)s

        Returns
        -------
        DataFrame
            A row per variable and task, then ``(joint)``: ``statistic``, ``df``, ``pvalue`` and, for F, ``df_denom``.
            ``linear_in`` says what the line is straight in: for ``bs(np.log(x), df=4)``, that is ``np.log(x)``.
        """
        names = DisplayNames(self._fitted.description, labels)
        return nonlinearity(narrowed(self._fitted)).rename(index=names.variable, level=0)
