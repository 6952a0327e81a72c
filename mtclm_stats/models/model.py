"""`Model`, the base class with the methods that fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Self

from mtclm_stats._docstrings import documented
from mtclm_stats._typing import Floats, Ints
from mtclm_stats.console import progress_option
from mtclm_stats.design.design import Design
from mtclm_stats.exceptions import listing, refusing_unknown_keywords
from mtclm_stats.models import fits, solver_bench
from mtclm_stats.models.bayes import fit_posterior, read_settings
from mtclm_stats.models.loglike import hessian_at, loglike_at, score_at
from mtclm_stats.models.panel import fit_panel
from mtclm_stats.models.prepared import Prepared, on_rows, with_design
from mtclm_stats.models.univariate import univariate_tests
from mtclm_stats.results.conic_model import ConicModel
from mtclm_stats.results.path import Path
from mtclm_stats.results.penalties import Penalty, TreePenalty
from mtclm_stats.results.posterior import Posterior
from mtclm_stats.results.results import Results
from mtclm_stats.results.solver_table import SolverTable
from mtclm_stats.results.univariate import UnivariateTests
from mtclm_stats.solvers.options import FIT_TOL, METHODS, PATH_TOL, SolverOptions


def _read_only(array: Any) -> Any:
    view = array.view()
    view.flags.writeable = False
    return view


def _given(**keywords: Any) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if value is not None}


@documented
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

    def _with_design(self, design: Design) -> Self:
        return self._of(with_design(self._prepared, design))

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._prepared.description.outcome.name

    @property
    def exog_names(self) -> list[str]:
        """The design columns' names. There is no intercept: the thresholds take its place."""
        return list(self._prepared.description.design.names)

    @property
    def param_names(self) -> list[str]:
        """The names of the slopes and the thresholds, in the order of the results' ``params``."""
        return list(self._prepared.description.param_names)

    @cached_property
    def data(self) -> SimpleNamespace:
        """The names, where statsmodels' tools such as ``summary_col`` look for them."""
        return SimpleNamespace(param_names=self.param_names, xnames=self.exog_names, ynames=self.endog_names)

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
        return _read_only(self._prepared.training.x.to_array())

    def loglike(self, params: Any) -> float:
        """The weighted log-likelihood, without any penalty.

        Parameters
        ----------
        %(params)s

        Returns
        -------
        float
            Minus infinity if some thresholds are out of order.
        """
        return loglike_at(self._prepared, params)

    def score(self, params: Any) -> Floats:
        """The gradient of `loglike`.

        Parameters
        ----------
        %(params)s

        Returns
        -------
        ndarray
            In the order of `params`.
        """
        return score_at(self._prepared, params)

    def hessian(self, params: Any) -> Floats:
        """The Hessian of `loglike`.

        Parameters
        ----------
        %(params)s

        Returns
        -------
        ndarray
            Parameters by parameters.
        """
        return hessian_at(self._prepared, params)

    def fit(
        self,
        *,
        l1: float | Mapping[str, float] | None = None,
        l1_screening: float | None = None,
        l1_severity: float | None = None,
        fused: float | None = None,
        group: float | None = None,
        ridge: float | None = None,
        penalty: Penalty | TreePenalty | None = None,
        method: str = "admm",
        tol: float = FIT_TOL,
        maxiter: int | None = None,
        start_params: Any = None,
        rho: float | tuple[float, float] | None = None,
        polish: bool = True,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        l1_weights: Any = None,
        adaptive: Any = None,
        concave: str | None = None,
        concavity: float | None = None,
        relax: float | None = None,
        firth: bool = False,
        n_quad: int | None = None,
        correlated: bool = True,
        disp: bool = False,
        progress: bool | None = None,
        **l1_by_task: float,
    ) -> Results:
        """Fit by maximum likelihood, or with any mix of penalties.

        With a random intercept, the loss is the marginal likelihood's, and Newton's method finds a local optimum of it.
        Without a penalty, terms such as ``s(x)`` get their smoothness by marginal likelihood.

        Parameters
        ----------
        %(penalties)s
        penalty : Penalty or TreePenalty, optional
            All of those at once, such as another fit's ``penalty``. It does not hold `adaptive`, `concave` or `relax`.
        method : {"admm", "newton", "cvxpy", "admm_paper"}
            The solver. All find the same optimum. The last is the paper's algorithm as written, which is slow and takes
            only the paper's model.
        %(tol, maxiter)s
        start_params : array or Series, optional
            Laid out like ``res.params``. A start that is worse than the null fit is drawn towards it.
        rho : float or pair, optional
            Fixes the ADMM step, which otherwise adapts. For "admm_paper" it is μ or the pair (μ_F, μ₁), by default 1.
        polish : bool
            Whether ADMM finishes with Newton steps on its support.
        %(cov_type, cov_kwds, use_t, stages)s
        firth : bool
            Whether to add Jeffreys' penalty to each task's likelihood, as Firth proposed. The estimates are then
            finite under separation, and have tests and intervals. It takes no other penalty.
        n_quad : int, optional
            The adaptive Gauss–Hermite points for each random intercept, from 5 to 150. By default, more and more
            until the estimates stop moving.
        correlated : bool
            Whether the two tasks' random intercepts may be correlated.
        disp : bool
            Whether to print how the solver ended, as statsmodels does.
        %(progress, l1_by_task)s

        Returns
        -------
        Results
            With standard errors and tests if there is no penalty.

        See Also
        --------
        fit_cv : Chooses the penalties.
        fit_bayes : Averages over lists of variables.

        References
        ----------
        %(harada)s

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> model = MtCLM.from_formula("y ~ x1 + x6 + x20", data)
        >>> model.fit(l1=0.05, fused=0.01).selected_variables("both")
        ['x1', 'x6']
        """
        penalties = _given(
            l1=l1, l1_screening=l1_screening, l1_severity=l1_severity, fused=fused, group=group, ridge=ridge
        )
        penalties = self._prepared.penalties.of_call(penalties | l1_by_task, penalty, self._prepared.problem.nobs)
        penalties |= _given(l1_weights=l1_weights, adaptive=adaptive, concave=concave, concavity=concavity, relax=relax)
        options = SolverOptions(method=method, tol=tol, maxiter=maxiter, rho=rho, polish=polish)
        with progress_option(progress):
            res = fits.fit(
                self,
                penalties,
                options,
                start_params=start_params,
                cov_type=cov_type,
                cov_kwds=cov_kwds,
                use_t=use_t,
                firth=firth,
                n_quad=n_quad,
                correlated=correlated,
                progress=progress,
            )
        if disp:
            ending = "converged" if res.converged else "did not converge"
            print(f"The fit {ending} in {res.iterations} iterations, at an objective of {res.objective:.6f}.")
        return res

    fit_regularized = fit

    def compare_solvers(
        self,
        *,
        l1: float | Mapping[str, float] | None = None,
        l1_screening: float | None = None,
        l1_severity: float | None = None,
        fused: float | None = None,
        group: float | None = None,
        ridge: float | None = None,
        tol: float = FIT_TOL,
        methods: Sequence[str] = METHODS,
        **l1_by_task: float,
    ) -> SolverTable:
        """Solve one problem with every solver.

        With a link other than the logit, cvxpy solves the quadratic model at ADMM's answer, as in `Results.check`.

        Parameters
        ----------
        %(penalties, tol)s
        methods : list of str
            The solvers, as `fit` names them. "admm_paper" runs only if you list it.
        %(l1_by_task)s

        Returns
        -------
        SolverTable
            A DataFrame with a row per solver: ``objective``, ``kkt``, ``max_coef_diff`` (from cvxpy, on standardised
            columns; NaN without cvxpy's answer), ``iterations``, ``seconds``, ``converged``, ``status`` and
            ``duality_gap``. Its `plot_convergence` draws them in one figure.
        """
        penalties = _given(
            l1=l1, l1_screening=l1_screening, l1_severity=l1_severity, fused=fused, group=group, ridge=ridge
        )
        return solver_bench.compare_solvers(self._prepared, penalties | l1_by_task, methods, tol)

    def results_at(
        self,
        params: Any,
        *,
        l1: float | Mapping[str, float] | None = None,
        l1_screening: float | None = None,
        l1_severity: float | None = None,
        fused: float | None = None,
        group: float | None = None,
        ridge: float | None = None,
        l1_weights: Any = None,
        **l1_by_task: float,
    ) -> Results:
        """Results at anyone's parameters, such as another solver's or those of a published equation.

        Nothing is fitted. The penalties bear only on `objective`, `kkt`, `duality_gap` and `check`.

        Parameters
        ----------
        %(params, penalties, l1_weights, l1_by_task)s

        Returns
        -------
        Results
            They predict, validate on given rows and save. They have no standard errors, and cannot be cross-validated.

        See Also
        --------
        to_cvxpy : A problem whose solution this takes.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> model = MtCLM.from_formula("y ~ x1 + x6", datasets.make_scenario("similar", n=300, p=20).train)
        >>> rounded = model.fit(l1=0.02).params.round(1)
        >>> 0 < model.results_at(rounded, l1=0.02).duality_gap < 0.01
        True
        """
        penalties = _given(
            l1=l1, l1_screening=l1_screening, l1_severity=l1_severity, fused=fused, group=group, ridge=ridge
        )
        return solver_bench.results_at(self, params, penalties | _given(l1_weights=l1_weights) | l1_by_task)

    def to_cvxpy(
        self,
        *,
        l1: float | Mapping[str, float] | None = None,
        l1_screening: float | None = None,
        l1_severity: float | None = None,
        fused: float | None = None,
        group: float | None = None,
        ridge: float | None = None,
        l1_weights: Any = None,
        **l1_by_task: float,
    ) -> ConicModel:
        """The objective as a cvxpy problem, to solve as it is or with constraints of your own. It needs the logit link.

        Parameters
        ----------
        %(penalties, l1_weights, l1_by_task)s

        Returns
        -------
        ConicModel
            With the `problem`, and `coef`, `thresholds` and `params` as cvxpy expressions.

        See Also
        --------
        results_at : Turns its solution into results.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> model = MtCLM.from_formula("y ~ x1 + x6", datasets.make_scenario("similar", n=300, p=20).train)
        >>> bool(abs(model.to_cvxpy(l1=0.02).problem.solve() - model.fit(l1=0.02).objective) < 1e-7)
        True
        """
        penalties = _given(
            l1=l1, l1_screening=l1_screening, l1_severity=l1_severity, fused=fused, group=group, ridge=ridge
        )
        return solver_bench.to_cvxpy(self._prepared, penalties | _given(l1_weights=l1_weights) | l1_by_task)

    @refusing_unknown_keywords
    def fit_path(
        self,
        grid: Any = "l1",
        *,
        progress: bool | None = None,
        method: str = "newton",
        tol: float = PATH_TOL,
        maxiter: int | None = None,
        l1_weights: Any = None,
        adaptive: Any = None,
        concave: str | None = None,
        concavity: float | None = None,
        relax: float | None = None,
    ) -> Path:
        """Fit every point of a grid of penalties, with warm starts.

        Parameters
        ----------
        %(grid, progress)s
        %(method, tol, maxiter, stages)s

        Returns
        -------
        Path
            A sequence of `Results`, with a `table` and a `plot`.

        See Also
        --------
        fit_cv : Chooses one of the points.

        References
        ----------
        .. [1] Friedman, J., Hastie, T. and Tibshirani, R. (2010). Journal of Statistical Software 33(1).

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> MtCLM.from_formula("y ~ .", data).fit_path({"l1": [0.5, 0.05]}).table["df"].is_monotonic_increasing
        True
        """
        options = _given(l1_weights=l1_weights, adaptive=adaptive, concave=concave, concavity=concavity, relax=relax)
        options |= {"method": method, "tol": tol, "maxiter": maxiter}
        with progress_option(progress):
            return fits.fit_path(self, grid, progress, options)

    @refusing_unknown_keywords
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
        method: str = "newton",
        tol: float = PATH_TOL,
        maxiter: int | None = None,
        l1_weights: Any = None,
        adaptive: Any = None,
        concave: str | None = None,
        concavity: float | None = None,
        relax: float | None = None,
    ) -> Results:
        """Choose the penalty by cross-validation, and refit on all rows.

        Parameters
        ----------
        %(grid)s
        cv : int, splitter, or list of (train, test)
            A number of stratified folds, a scikit-learn splitter, or row positions.
        rule : {"min", "1se"}
            The best score, or the simplest fit within one standard error of it.
        groups : array or column name, optional
            Rows of one group stay in one fold. The results keep these clusters: for `refit`, `bootstrap` and
            `validate`.
        %(random_state, n_jobs, progress)s
        scoring : {"log_loss", "auc", "mae"}
            Averaged over each fold's held-out weight, then over the folds.
        strata : array or column name, optional
            A survey's strata, which the results keep too. Groups of different strata differ, whatever their labels.
        %(method, tol, maxiter, stages)s

        Returns
        -------
        Results
            The fit at the chosen penalty. Its `tuning` has every score.

        See Also
        --------
        fit_ic : Chooses by an information criterion.
        fit_bayes : Gives shorter lists of variables.

        References
        ----------
        %(harada)s

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> MtCLM.from_formula("y ~ .", data).fit_cv().tuning.score
        'log_loss'
        """
        options = _given(l1_weights=l1_weights, adaptive=adaptive, concave=concave, concavity=concavity, relax=relax)
        options |= {"method": method, "tol": tol, "maxiter": maxiter}
        folds = fits.Folds(cv=cv, clusters=fits.clusters_of(self._prepared, groups, strata), random_state=random_state)
        with progress_option(progress):
            return fits.fit_cv(self, grid, folds, options, rule=rule, scoring=scoring, n_jobs=n_jobs, progress=progress)

    @refusing_unknown_keywords
    def fit_ic(
        self,
        grid: Any = "auto",
        criterion: str = "ebic",
        *,
        gamma: float = 0.5,
        progress: bool | None = None,
        method: str = "newton",
        tol: float = PATH_TOL,
        maxiter: int | None = None,
        l1_weights: Any = None,
        adaptive: Any = None,
        concave: str | None = None,
        concavity: float | None = None,
        relax: float | None = None,
    ) -> Results:
        """Choose the penalty by an information criterion.

        Parameters
        ----------
        %(grid)s
        criterion : {"aic", "bic", "ebic"}
            Each counts the free slopes and the thresholds.
        gamma : float
            EBIC adds ``2 * gamma * log C(candidate slopes, free slopes)`` to BIC.
        %(progress)s
        %(method, tol, maxiter, stages)s

        Returns
        -------
        Results
            The fit at the chosen penalty. Its `tuning` has every score.

        See Also
        --------
        fit_cv : Chooses by cross-validation.

        References
        ----------
        .. [1] Chen, J. and Chen, Z. (2008). Biometrika 95, 759-771.
        """
        options = _given(l1_weights=l1_weights, adaptive=adaptive, concave=concave, concavity=concavity, relax=relax)
        options |= {"method": method, "tol": tol, "maxiter": maxiter}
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
        they are, and how much the tasks share. It takes any tree with the logit link, and a `CLM` that is
        multinomial, or cumulative with parallel slopes. Weights must count individuals. The rows are taken as
        independent, unless the model has a random intercept such as ``(1 | id)``.

        Parameters
        ----------
        chains : int
            How many Markov chains. They run in threads, unless you chose a joblib backend.
        draws : int, optional
            Kept per chain; by default 500. Chains that disagree run up to eight times as long for the same number
            of draws, in a tree sixteen, and then warn.
        expected_size : float, optional
            How many columns, or with ``group_by="term"`` terms, you expect to be used. By default
            ``p / (2 + p / 20)`` of p candidates. The data can overrule it.
        %(random_state, n_jobs, progress)s

        Returns
        -------
        Posterior
            Inclusion probabilities, lists with a stated false discovery rate, intervals and predictions.

        See Also
        --------
        fit_cv : A single penalised fit, for any model.

        References
        ----------
        .. [1] Polson, N. G., Scott, J. G. and Windle, J. (2013). Journal of the American Statistical Association
           108, 1339-1349.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> "x1" in MtCLM.from_formula("y ~ .", data).fit_bayes().selected_variables(fdr=0.1)
        True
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

    def fit_panel(
        self,
        size: int | Sequence[int],
        *,
        reference: str | None = None,
        cv: Any = 5,
        rule: str = "1se",
        groups: Any = None,
        strata: Any = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Results:
        """Fit a model that needs only a few markers.

        A marker is a column of the data with all terms made from it, and counts once however many tasks use it. The
        markers are chosen one at a time, to imitate the probabilities of a full model. The ``unpenalized`` terms are
        always in, and do not count. Of more than 500 plain columns, those that matter most to the full model are
        searched.

        Parameters
        ----------
        size : int or sequence of int
            The most markers. Among several sizes, cross-validation of the whole search chooses one.
        reference : {"fit_bayes", "fit_cv"}, optional
            The full model. By default `fit_bayes`, unless it does not take the model, the design is large, or there
            are more than 5,000 individuals.
        cv : int, splitter, or list of (train, test)
            The folds that choose among sizes: their number, a scikit-learn splitter, or row positions.
        rule : {"1se", "min"}
            The smallest size within one standard error of the best log loss, or the best.
        groups, strata : array or column name, optional
            As in `fit_cv`. Rows of one group stay in one fold, here and in validation.
        %(random_state, n_jobs, progress)s

        Returns
        -------
        Results
            Its ``required_columns`` are all that new rows need. With several sizes, its ``tuning`` has their scores.

        See Also
        --------
        test_univariate : Each marker alone.

        References
        ----------
        .. [1] Piironen, J., Paasiniemi, M. and Vehtari, A. (2020). Electronic Journal of Statistics 14, 2155-2197.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> len(MtCLM.from_formula("y ~ .", data).fit_panel(3, reference="fit_cv").required_columns)
        3
        """
        folds = fits.Folds(cv=cv, clusters=fits.clusters_of(self._prepared, groups, strata), random_state=random_state)
        with progress_option(progress):
            return fit_panel(self, size, reference, folds, rule=rule, n_jobs=n_jobs, progress=progress)

    def test_univariate(self, *, progress: bool | None = None) -> UnivariateTests:
        """Test each marker alone, in each task and in all together, adjusted for the ``unpenalized`` terms.

        A marker is a column of the data with all terms made from it. These are Rao's score tests, for independent rows.

        Parameters
        ----------
        %(progress)s

        Returns
        -------
        UnivariateTests
            A table with p-values and q-values, and its figures.

        See Also
        --------
        fit_panel : Chooses markers that predict well together.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> tests = MtCLM.from_formula("y ~ .", data).test_univariate()
        >>> bool(tests.summary_frame().loc["x1", "qvalue"] < 0.05)
        True
        """
        with progress_option(progress):
            return univariate_tests(self._prepared, progress)

    def __repr__(self) -> str:
        n, p = self._prepared.training.x.n_rows, self._prepared.training.x.n_columns
        return f"<{type(self).__name__} of {self.endog_names!r}: {n} rows, {p} columns, levels {listing(self.levels)}>"
