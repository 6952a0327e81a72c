"""What a user can do with any model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.bayes.fitting import fit_posterior, read_settings
from mtclm_stats.bayes.posterior import Posterior
from mtclm_stats.console import progress_option
from mtclm_stats.exceptions import listing
from mtclm_stats.models import fits, loglike
from mtclm_stats.models.prepared import Prepared, on_rows
from mtclm_stats.results.path import Path
from mtclm_stats.results.results import Results
from mtclm_stats.solvers.options import FIT_TOL, Options


def _read_only(array: Any) -> Any:
    view = array.view()
    view.flags.writeable = False
    return view


class Model:
    """The methods of `MtCLM`, `CLM` and `TreeCLM`, which differ only in the tasks that they build."""

    _prepared: Prepared

    @classmethod
    def _of(cls, prepared: Prepared) -> Self:
        model = cls.__new__(cls)
        model._prepared = prepared
        return model

    def _on_rows(self, rows: Ints, weights: Floats | None = None) -> Self:
        """The same model of some of the rows used."""
        return self._of(on_rows(self._prepared, rows, weights))

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._prepared.description.outcome.name

    @property
    def exog_names(self) -> list[str]:
        """The design columns' names. There is no intercept: the thresholds take its place."""
        return list(self._prepared.description.design.names)

    @property
    def levels(self) -> list[Any]:
        """The outcome's labels, from healthy to most severe."""
        return list(self._prepared.description.outcome.labels)

    @property
    def endog(self) -> Any:
        """The outcome of the rows used, as positions in `levels`; an unstaged row has ``len(levels)``."""
        return _read_only(self._prepared.training.levels)

    @property
    def exog(self) -> Any:
        """The design matrix of the rows used, in the original units."""
        return _read_only(self._prepared.training.x)

    def loglike(self, params: Any) -> float:
        """The weighted log-likelihood, without penalty, at a vector laid out like ``res.params``."""
        return loglike.loglike(self._prepared, params)

    def score(self, params: Any) -> Floats:
        """The gradient of `loglike`."""
        return loglike.score(self._prepared, params)

    def hessian(self, params: Any) -> Floats:
        """The Hessian of `loglike`."""
        return loglike.hessian(self._prepared, params)

    def fit(
        self,
        *,
        method: str = "admm",
        tol: float = FIT_TOL,
        maxiter: int | None = None,
        start_params: Any = None,
        rho: float | None = None,
        polish: bool = True,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        **penalties: Any,
    ) -> Results:
        """Fit by maximum likelihood, or with any mix of penalties.

        Parameters
        ----------
        method : {"admm", "newton", "cvxpy"}
        tol : float
            The largest allowed violation of the optimality conditions.
        maxiter : int, optional
            By default 10,000 for ADMM, 500 for Newton and 300 for cvxpy.
        start_params : array or Series, optional
            Laid out like ``res.params``. A start that is worse than the null fit is drawn towards it.
        rho : float, optional
            Fixes the ADMM step, which otherwise adapts.
        polish : bool
            Whether ADMM finishes with Newton steps on its support.
        cov_type : {"nonrobust", "HC0", "HC1", "cluster", "survey"}, optional
            For unpenalised fits. By default "nonrobust"; with sampling weights, "survey" with each row its own unit.
        cov_kwds : dict, optional
            For "cluster": ``groups``, a column name or a label per row, and ``use_correction`` (True). For
            "survey": ``strata`` and ``groups`` (the primary sampling units), each optional, and ``lonely_psu`` for
            a stratum of one unit: "fail" (the default), "certainty", "remove", "adjust" or "average", as in R.
        use_t : bool, optional
            Whether tests and intervals use t and F: on clusters less strata, or else on rows less parameters. By
            default only for "survey".

        Other Parameters
        ----------------
        l1, l1_screening, l1_severity, fused, group, ridge : float
            The strengths; ``l1`` sets every task's, or is a dict by task. A `CLM` takes ``l1`` and ``ridge``, and
            with ``parallel=False`` also ``fused``, between neighbouring thresholds.
        l1_weights : DataFrame or array
            A factor on each coefficient's L1 penalty, laid out like ``res.coef``; infinity excludes it.
        adaptive : True, results or DataFrame
            Weight the L1 penalty by 1/|first estimate|; True takes that from a fit with the same penalty.
        concave : {"mcp", "scad"}
            Replace L1 by this penalty, through a sequence of reweighted L1 fits.
        concavity : float
            Its γ: by default 3 for MCP and 3.7 for SCAD.
        relax : float
            Refit with the zeros and ties held and the penalty multiplied by this, from 0 to 1.
        """
        options = Options(method=method, tol=tol, maxiter=maxiter, rho=rho, polish=polish)
        return fits.fit(
            self, penalties, options, start_params=start_params, cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t
        )

    fit_regularized = fit

    def compare_solvers(self, *, tol: float = FIT_TOL, **penalties: float) -> pd.DataFrame:
        """Solve one problem with every solver.

        Returns
        -------
        DataFrame
            A row per solver: ``objective``, ``kkt``, ``max_coef_diff`` (from cvxpy, on standardised columns;
            NaN if cvxpy failed), ``iterations``, ``seconds``, ``converged`` and cvxpy's ``status``.
            With a link other than the logit, cvxpy solves the quadratic model at ADMM's answer, as in `check`.
        """
        return fits.compare_solvers(self._prepared, penalties, tol)

    def fit_path(self, grid: Any = "l1", *, progress: bool | None = None, **options: Any) -> Path:
        """Fit every point of a grid, with warm starts.

        Parameters
        ----------
        grid : str, dict of lists, or list of dicts
            "l1", "fused" and "group" build one sequence from the data, from the smallest penalty that selects
            nothing until the fit saturates; "auto" builds several, with different sharing between the tasks.
            A dict of lists stands for their product.
        progress : bool, optional
            By default, a bar appears after two seconds in a terminal or a notebook.
        **options
            ``method`` ("newton"), ``tol`` (1e-6) and ``maxiter``; and ``l1_weights``, ``adaptive``, ``concave``,
            ``concavity`` and ``relax``, as in `fit`.
        """
        with progress_option(progress):
            return fits.fit_path(self, grid, progress, options)

    def fit_cv(
        self,
        grid: Any = "auto",
        cv: Any = 5,
        rule: str = "min",
        groups: Any = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        *,
        scoring: str = "log_loss",
        strata: Any = None,
        **options: Any,
    ) -> Results:
        """Choose the penalty by cross-validation, and refit on all rows.

        Parameters
        ----------
        grid, progress, **options
            As in `fit_path`.
        cv : int, splitter, or list of (train, test)
            A number of stratified folds, a scikit-learn splitter, or row positions.
        rule : {"min", "1se"}
            The best score, or the simplest fit within one standard error of it.
        groups : array or column name, optional
            Rows of one group stay in one fold. The results keep these clusters: for `refit`, `bootstrap` and
            `validate`.
        random_state : int, Generator or None
            Seeds the folds.
        n_jobs : int, optional
            joblib workers. The result does not depend on it.
        scoring : {"log_loss", "auc", "mae"}
            Averaged over each fold's held-out weight, then over the folds.
        strata : array or column name, optional
            A survey's strata, which the results keep too. Groups of different strata differ, whatever their labels.
        """
        folds = fits.Folds(cv=cv, clusters=fits.clusters_of(self._prepared, groups, strata), random_state=random_state)
        with progress_option(progress):
            return fits.fit_cv(self, grid, folds, options, rule=rule, scoring=scoring, n_jobs=n_jobs, progress=progress)

    def fit_ic(
        self,
        grid: Any = "auto",
        criterion: str = "ebic",
        *,
        gamma: float = 0.5,
        progress: bool | None = None,
        **options: Any,
    ) -> Results:
        """Choose the penalty by an information criterion.

        Parameters
        ----------
        grid, progress, **options
            As in `fit_path`.
        criterion : {"aic", "bic", "ebic"}
        gamma : float
            EBIC adds ``2 * gamma * log C(candidate slopes, free slopes)`` to BIC.
        """
        with progress_option(progress):
            return fits.fit_ic(self, grid, options, criterion=criterion, gamma=gamma, progress=progress)

    def fit_bayes(
        self,
        chains: int = 4,
        draws: int | None = None,
        expected_size: float | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Average over lists of variables: which ones, how sure, and how large.

        Samples the exact likelihood under a spike-and-slab prior that learns how many effects there are, how large
        they are, and how much the tasks share. It needs the cumulative logit with parallel slopes, at most two
        tasks, and weights that count individuals.

        Parameters
        ----------
        chains : int
        draws : int, optional
            Kept per chain; by default 500. Chains that disagree run up to eight times as long for the same number
            of draws, and then warn.
        expected_size : float, optional
            How many columns, or with ``group_by="term"`` terms, you expect to be used. By default
            ``p / (2 + p / 20)`` of p candidates. The data can overrule it.
        random_state, n_jobs, progress
            As in `fit_cv`. Chains run in threads unless you chose a backend.
        """
        settings = read_settings(
            chains=chains,
            draws=draws,
            expected_size=expected_size,
            random_state=random_state,
            n_jobs=n_jobs,
            progress=progress,
        )
        with progress_option(progress):
            return Posterior(fit_posterior(self, settings))

    def __repr__(self) -> str:
        n, p = self._prepared.training.x.shape
        return f"<{type(self).__name__} of {self.endog_names!r}: {n} rows, {p} columns, levels {listing(self.levels)}>"
