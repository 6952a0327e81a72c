"""`Results`, with the methods that only a single fit has."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.exceptions import optional_property, refusing_unknown_keywords, require_option
from mtclm_stats.fitted.display_names import labelled
from mtclm_stats.fitted.fitted import needs_data
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.support import require_support
from mtclm_stats.inference import assembly, brant, likelihood_ratio
from mtclm_stats.inference.prevalence import with_prevalence
from mtclm_stats.inference.profile import profile_intervals
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.reporting.estimate_tables import selected_variables
from mtclm_stats.reporting.fit_summary import describe_fit
from mtclm_stats.results.bootstrap import Bootstrap, bootstrap
from mtclm_stats.results.check import Check, check_solution
from mtclm_stats.results.influence import Influence
from mtclm_stats.results.penalties import Penalty, TreePenalty, public_penalty
from mtclm_stats.results.tuning import Tuning
from mtclm_stats.results.wald_results import WaldResults
from mtclm_stats.solvers.duality import lower_bound
from mtclm_stats.storage.files import write_fit
from mtclm_stats.validation.new_data import StudyOptions
from mtclm_stats.validation.updating import recalibrate


class LikelihoodRatio(NamedTuple):
    """A likelihood-ratio test, as `compare_lr_test` returns it."""

    statistic: float
    pvalue: float
    df: int


@documented
class Results(WaldResults):
    """A fitted model, as `fit`, `fit_cv`, `fit_ic`, `fit_select`, `fit_panel`, `results_at` and `load` return it.

    See Also
    --------
    Posterior : The results of `fit_bayes`.
    PooledResults : Fits to several imputations, combined.
    """

    def __init__(self, fitted: PointFit, tuning: Tuning | None = None) -> None:
        super().__init__(fitted)
        self._tuning = tuning

    @property
    def model(self) -> Any:
        """The model that was fitted; None for results loaded from a file."""
        return None if self._fitted.source is None else self._fitted.source.model

    @property
    def tuning(self) -> Tuning | None:
        """How the penalty or a panel's size was chosen; None if it was given."""
        return self._tuning

    @property
    def penalty(self) -> Penalty | TreePenalty:
        """The strengths of the penalties, for ``fit(penalty=)``. Give `adaptive`, `concave` or `relax` there again."""
        return public_penalty(self._fitted.description, self._fitted.estimates.penalty)

    def selected_variables(self, task: str | None = None, threshold: float = 0.0) -> list[str]:
        """The design columns whose coefficient is not zero.

        Parameters
        ----------
        %(task/list)s
        threshold : float
            Leave out coefficients up to this size, in the units of `coef`.

        Returns
        -------
        list of str
            Their names, in the order of `coef`.
        """
        return selected_variables(self._fitted, task, threshold)

    # Statistics of the fit

    @property
    def objective(self) -> float:
        """The minimised value: the scaled negative log-likelihood plus the penalty."""
        return self._fitted.estimates.objective

    @optional_property
    def llf(self) -> float:
        """The log-likelihood."""
        require_support("llf and llnull", self._fitted, "llf")
        return self._fitted.estimates.llf

    @optional_property
    def llnull(self) -> float:
        """The log-likelihood with thresholds alone."""
        require_support("llf and llnull", self._fitted, "llnull")
        return self._fitted.estimates.llnull

    @optional_property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared."""
        require_support("prsquared and llr", self._fitted, "prsquared")
        return self._fitted.prsquared

    @optional_property
    def llr(self) -> float:
        """The likelihood-ratio statistic against thresholds alone: twice `llf` less `llnull`."""
        require_support("prsquared and llr", self._fitted, "llr")
        return 2 * (self.llf - self.llnull)

    @optional_property
    def llr_pvalue(self) -> float:
        """Its p-value, from chi-squared on `df_model`."""
        from scipy.special import chdtrc

        require_support("llr_pvalue", self._fitted)
        self._fitted.require_covariance("llr_pvalue")
        return float(chdtrc(self.df_model, max(self.llr, 0.0)))

    @property
    def df_resid(self) -> float:
        """`nobs` less the free slopes, the thresholds and any variances and correlation."""
        return self._fitted.nobs - self._fitted.n_params

    @optional_property
    def aic(self) -> float:
        """Akaike's criterion, counting the parameters that `df_resid` does."""
        require_support("AIC or BIC", self._fitted, "AIC")
        return self._fitted.aic

    @optional_property
    def bic(self) -> float:
        """Schwarz's criterion, counting the parameters that `df_resid` does."""
        require_support("AIC or BIC", self._fitted, "BIC")
        return self._fitted.bic

    @property
    def kkt(self) -> float:
        """The largest violation of the optimality conditions on the scaled problem."""
        return self._fitted.estimates.kkt

    @optional_property
    def duality_gap(self) -> float:
        """The `objective` is at most this far above the optimum. It is NaN where that cannot be certified."""
        needs_data(self._fitted.source, "duality_gap")
        return self._duality_gap

    @cached_property
    @one_blas_thread()
    def _duality_gap(self) -> float:
        source = self._fitted.source
        if source is None or source.fit.solution.aliased or self._fitted.is_panel or self._fitted.is_firth:
            return np.nan
        stages = getattr(source.procedure, "stages", None)
        if self._fitted.description.setup.random is not None or (stages is not None and stages.concave):
            return np.nan  # Those objectives are not convex.
        bound = lower_bound(source.problem, source.fit.terms(source.problem), source.fit.solution.params)
        return float(np.maximum(self.objective - bound, 0.0))

    @property
    def method(self) -> str:
        """The algorithm that ran."""
        return self._fitted.estimates.method

    @property
    def iterations(self) -> int:
        """How many iterations it took."""
        return self._fitted.estimates.iterations

    @property
    def history(self) -> pd.DataFrame:
        """A row per iteration: the ``objective``, ``kkt`` and ``seconds``, and whatever else the solver records."""
        frame = pd.DataFrame(self._fitted.estimates.history)
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="iteration"))

    def check(self, coef_tol: float = 1e-4, objective_tol: float = 1e-7) -> Check:
        """Solve the same convex problem with cvxpy, and compare. A fit by cvxpy is compared with ADMM's.

        After adaptive weights, MCP, SCAD, a relaxed refit or `fit_select`, that is the last convex step.

        Parameters
        ----------
        coef_tol : float
            The largest allowed difference in a parameter, on standardised columns.
        objective_tol : float
            The largest allowed difference in the objective.

        Returns
        -------
        Check
            The verdict, which is true if the two agree.

        See Also
        --------
        mtclm_stats.MtCLM.compare_solvers : The solvers side by side.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> MtCLM.from_formula("y ~ .", data).fit(l1=0.05, fused=0.01).check().ok
        True
        """
        require_support("check", self._fitted)
        source = needs_data(self._fitted.source, "check")
        penalty = source.fit.terms(source.problem)
        return check_solution(source.problem, penalty, source.fit.solution, coef_tol, objective_tol)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without any data rows, to a JSON file.

        Parameters
        ----------
        %(path)s

        See Also
        --------
        mtclm_stats.load : Opens it, in this release or any later one.
        """
        tuning = None
        if self._tuning is not None:
            table = self._tuning.table.to_dict("list")
            tuning = {
                "table": table,
                "score": self._tuning.score,
                "best": self._tuning.best,
                "chosen": self._tuning.chosen,
            }
        write_fit(path, self._fitted, tuning)

    # Inference

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals.

        Parameters
        ----------
        %(alpha)s
        method : {"wald", "profile"}
            The second inverts the likelihood-ratio test. It also serves a separated fit, where a limit that does not
            exist is infinite. With ``firth=True`` it profiles the penalised likelihood.

        Returns
        -------
        DataFrame
            A row per parameter, with the limits in columns 0 and 1 as in statsmodels.
        """
        require_option("method", method, ("wald", "profile"))
        return profile_intervals(self._fitted, alpha) if method == "profile" else self._limits(alpha)

    def test_proportional_odds(
        self, task: str | None = None, *, labels: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Brant's test that a task's slopes are the same at every threshold.

        It serves every link and the continuation ratio. With a robust `cov_type`, the test is robust too.

        Parameters
        ----------
        task : str, optional
            Needed if several tasks have three groups or more.
        %(labels)s

        Returns
        -------
        DataFrame
            A row per term, then ``(joint)``: ``statistic``, ``df``, ``pvalue`` and, for F, ``df_denom``.

        References
        ----------
        .. [1] Brant, R. (1990). Biometrics 46, 1171-1178.
        """
        return brant.proportional_odds(labelled(self._fitted, labels), task)

    def get_influence(self) -> Influence:
        """How far each row moves the estimates of an unpenalised fit.

        Returns
        -------
        Influence
            With `dfbetas`, `cooks_distance`, `refit_dfbetas` and `plot`.

        References
        ----------
        .. [1] Pregibon, D. (1981). Annals of Statistics 9, 705-724.
        """
        return Influence(self._fitted)

    def compare_lr_test(self, restricted: Results, *, task: str | None = None) -> LikelihoodRatio:
        """The likelihood-ratio test against a nested fit.

        If that lacks a random intercept, its variance of 0 lies on the boundary, and the p-value comes from a
        mixture of chi-squared distributions.

        Parameters
        ----------
        restricted : Results
            An unpenalised fit of a smaller model to the same rows.
        task : str, optional
            Test only this task, such as "screening", whatever the models' other tasks hold.

        Returns
        -------
        LikelihoodRatio
            The named tuple (statistic, pvalue, df).
        """
        if not isinstance(restricted, Results):
            raise ValueError("compare_lr_test takes the results of the smaller model: call its fit() first.")
        return LikelihoodRatio(*likelihood_ratio.likelihood_ratio(self._fitted, restricted._fitted, task))

    def refit(
        self, cov_type: str | None = None, cov_kwds: Mapping[str, Any] | None = None, use_t: bool | None = None
    ) -> Results:
        """Maximum likelihood with this fit's zeros and ties held. Its p-values ignore the selection.

        What the call leaves out is this fit's, so the groups of `fit_cv` give cluster-robust errors.

        Parameters
        ----------
        cov_type, cov_kwds, use_t : optional
            As in the model's `fit`. By default this fit's; after tuning with groups, cluster-robust errors and t.

        Returns
        -------
        Results
            An unpenalised fit, with standard errors.

        See Also
        --------
        mtclm_stats.MtCLM.fit_bayes : Intervals that allow for the selection.
        """
        return Results(assembly.refit(self._fitted, cov_type, cov_kwds, use_t))

    def bootstrap(
        self,
        n_boot: int = 200,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        *,
        groups: Any = None,
        strata: Any = None,
    ) -> Bootstrap:
        """Repeat the fit on resamples: of whole clusters if it has any, or else within each outcome level.

        A tuned penalty stays as chosen; `fit_select` is repeated whole. With sampling weights and no groups, each row
        is a sampling unit.

        Parameters
        ----------
        n_boot : int
            The number of resamples.
        %(random_state, n_jobs, progress, groups, strata)s

        Returns
        -------
        Bootstrap
            With percentile intervals and selection frequencies.

        References
        ----------
        .. [1] Rao, J. N. K. and Wu, C. F. J. (1988). Journal of the American Statistical Association 83, 231-241.
        """
        return bootstrap(
            self._fitted,
            n_boot=n_boot,
            random_state=random_state,
            n_jobs=n_jobs,
            progress=progress,
            groups=groups,
            strata=strata,
        )

    def with_prevalence(self, prevalence: float) -> Results:
        """Move a fit to a case-control sample to a population with another share of disease.

        Only the threshold between the healthy and the diseased moves. It needs the logit link, and a task that only
        parts those two.

        Parameters
        ----------
        %(prevalence/population)s

        Returns
        -------
        Results
            New results, which predict for that population.

        References
        ----------
        .. [1] Prentice, R. L. and Pyke, R. (1979). Biometrika 66, 403-411.
        """
        return Results(with_prevalence(self._fitted, prevalence), self._tuning)

    @refusing_unknown_keywords
    def recalibrate(
        self,
        new: Any,
        endog: Any = None,
        *,
        slope: bool = False,
        tasks: Any = None,
        weights: Any = None,
        weight_type: str | None = None,
        prevalence: float | None = None,
    ) -> Results:
        """Estimate each task's thresholds anew on another cohort, with its slopes held.

        Parameters
        ----------
        new : DataFrame or array
            The cohort's rows, with their outcomes.
        %(endog)s
        slope : bool
            Whether each task also gets one factor on all its slopes, which corrects overfitting.
        tasks : str or list of str, optional
            Update only these tasks, such as "screening".
        %(weights, weight_type)s
        prevalence : float, optional
            If the cohort is a case-control sample, its population's share of disease.

        Returns
        -------
        Results
            They predict and save, and have no standard errors. Their scores on the cohort are marked "apparent".

        See Also
        --------
        with_prevalence : Needs no cohort, but only a share of disease.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> sim = datasets.make_scenario("similar", n=300, p=20)
        >>> updated = MtCLM.from_formula("y ~ .", sim.train).fit().recalibrate(sim.test, slope=True)
        >>> round(updated.validate(sim.test).loc["calibration_slope", "estimate"].item(), 4)
        1.0
        """
        options = StudyOptions(weights, weight_type, prevalence=prevalence)
        return Results(recalibrate(self._fitted, new, endog, options, slope=slope, tasks=tasks))

    def plot_convergence(self, ax: Any = None) -> Any:
        """Draw the solver's residuals, and the objective's distance from its last value, by iteration.

        Parameters
        ----------
        %(ax)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.path_plots import plot_convergence

        return plot_convergence(self.history, self.method, ax)

    def __repr__(self) -> str:
        kind, value = describe_fit(self._fitted)
        model = self._fitted.description.presentation.model
        if self._fitted.is_recalibrated:
            return f"<{model} results, recalibrated; see .summary()>"
        if self._fitted.is_given:
            return f"<{model} results at given parameters; see .summary()>"
        value += "" if self.converged else ", not converged"
        return f"<{model} results: {round(self.df_model, 1)} free slopes, {kind.lower()} {value}; see .summary()>"
