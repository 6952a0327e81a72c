"""What a user can do with a fit."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import pandas as pd

from mtclm_stats.effects.contrasts import contrasts
from mtclm_stats.effects.estimable import estimates_to_save
from mtclm_stats.effects.marginal import marginal_effects
from mtclm_stats.effects.nonlinearity import nonlinearity
from mtclm_stats.exceptions import require_option
from mtclm_stats.fitted import prediction
from mtclm_stats.fitted.faults import refuse_sampling_weights
from mtclm_stats.fitted.fitted import Fitted, Predictor, needs_data
from mtclm_stats.fitted.penalty import Penalty, TreePenalty
from mtclm_stats.fitted.variables import selected_variables
from mtclm_stats.inference import assembly, brant, likelihood_ratio, predictions, terms, wald
from mtclm_stats.inference.likelihood_ratio import LikelihoodRatio
from mtclm_stats.inference.predictions import PredictionResults
from mtclm_stats.inference.prevalence import with_prevalence
from mtclm_stats.inference.profile import profile_intervals
from mtclm_stats.plotting.views import coefficients as coefficient_views
from mtclm_stats.plotting.views import performance as performance_views
from mtclm_stats.plotting.views import probabilities as probability_views
from mtclm_stats.plotting.views.results import Plottable
from mtclm_stats.reporting import summary
from mtclm_stats.reporting.tables import Summary
from mtclm_stats.results.bootstrap import Bootstrap, bootstrap
from mtclm_stats.results.effects import Effects, MarginalEffects
from mtclm_stats.results.tuning_scores import Tuning
from mtclm_stats.solvers.check import Check, check_solution
from mtclm_stats.storage import files
from mtclm_stats.validation import api as validation
from mtclm_stats.validation.reading import StudyOptions
from mtclm_stats.validation.resampling import Scheme


class Predicts(Protocol):
    """Any kind of results. A method of `Results` with this type for `self` serves the other kinds as it is."""

    @property
    def _fitted(self) -> Predictor: ...


class Results:
    """A fitted model, as returned by `fit`, `fit_cv`, `fit_ic`, `fit_select` and `load`."""

    def __init__(self, fitted: Fitted, tuning: Tuning | None = None) -> None:
        self._fitted, self._tuning = fitted, tuning

    # Estimates

    @property
    def model(self) -> Any:
        """The model that was fitted; None for results loaded from a file."""
        return None if self._fitted.source is None else self._fitted.source.model

    @property
    def tuning(self) -> Tuning | None:
        """How the penalty was chosen; None if it was given."""
        return self._tuning

    @property
    def coef(self) -> pd.DataFrame:
        """The slopes in the original units: a row per design column, a column per task.

        It has 0 where a task does not use the column.
        """
        description = self._fitted.description
        index, columns = description.design.index.view(), description.predictor_names.view()
        return pd.DataFrame(self._fitted.slopes, index, columns, copy=False)

    @property
    def thresholds(self) -> pd.Series:
        """The cut points, task by task."""
        return self.params.iloc[-self._fitted.description.structure.n_cuts :]

    @property
    def params(self) -> pd.Series:
        """All slopes, task by task, then the thresholds."""
        return pd.Series(self._fitted.params, self._fitted.description.param_names.view())

    @property
    def penalty(self) -> Penalty | TreePenalty:
        """The strengths of the penalties."""
        return self._fitted.description.penalty(self._fitted.estimates.penalty)

    def selected_variables(self, task: str | None = None, threshold: float = 0.0) -> list[str]:
        """The design columns with a coefficient larger than `threshold` in size.

        Parameters
        ----------
        task : str, optional
            A column of `coef`, such as "screening"; "both" for all of them; or None for any.
        threshold : float
            In the units of `coef`.
        """
        return selected_variables(self._fitted, task, threshold)

    # Statistics of the fit

    @property
    def objective(self) -> float:
        """The minimised value: the scaled negative log-likelihood plus the penalty."""
        return self._fitted.estimates.objective

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fitted.estimates.llf

    @property
    def llnull(self) -> float:
        """The log-likelihood with thresholds alone."""
        return self._fitted.estimates.llnull

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared."""
        return self._fitted.prsquared

    @property
    def nobs(self) -> float:
        """The number of rows used, or the sum of their frequency weights."""
        return self._fitted.nobs

    @property
    def df_model(self) -> int:
        """The number of free slopes; a tied pair counts once."""
        return self._fitted.estimates.df_model

    @property
    def df_resid(self) -> float:
        """`nobs` less the free slopes and the thresholds."""
        return self._fitted.nobs - self._fitted.n_params

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the free slopes and the thresholds."""
        refuse_sampling_weights(self._fitted.description, "AIC", "Use wald_test(), or compare_models().")
        return self._fitted.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting the free slopes and the thresholds."""
        refuse_sampling_weights(self._fitted.description, "BIC", "Use wald_test(), or compare_models().")
        return self._fitted.bic

    @property
    def converged(self) -> bool:
        """Whether `kkt` is within the tolerance, at an optimum that exists."""
        return self._fitted.estimates.converged

    @property
    def kkt(self) -> float:
        """The largest violation of the optimality conditions on the scaled problem."""
        return self._fitted.estimates.kkt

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
        """A row per iteration. ADMM records the objective, augmented Lagrangian, residuals and step."""
        frame = pd.DataFrame(self._fitted.estimates.history)
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="iteration"))

    def check(self, coef_tol: float = 1e-4, objective_tol: float = 1e-7) -> Check:
        """Solve the same convex problem with cvxpy, and compare.

        After adaptive weights, MCP, SCAD, a relaxed refit or `fit_select`, that is the last convex step.
        """
        source = needs_data(self._fitted.source, "check")
        penalty = source.fit.terms(source.problem)
        return check_solution(source.problem, penalty, source.fit.solution, coef_tol, objective_tol)

    # Reports

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report of the fit, with ``1 - alpha`` intervals if it is unpenalised."""
        return summary.summary(self._fitted, alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The summary's estimates, a row per parameter.

        The columns are ``task``, ``variable``, ``kind`` ("slope" or "threshold") and ``coef``; then ``se``,
        ``z`` (or ``t`` and ``df``), ``pvalue``, ``ci_lower`` and ``ci_upper`` where inference is valid,
        or else ``selected`` and ``tied``. After a penalty on slopes by threshold, ``nonparallel`` marks the
        variables whose slopes differ.
        """
        return summary.summary_frame(self._fitted, alpha)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without any data rows, to a JSON file that `load` opens."""
        tuning = None if self._tuning is None else vars(self._tuning) | {"table": self._tuning.table.to_dict("list")}
        files.write(path, self._fitted.description, estimates=estimates_to_save(self._fitted), tuning=tuning)

    # Inference

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind the standard errors."""
        return wald.require_covariance(self._fitted).kind

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t and F, rather than the normal and chi-squared."""
        return wald.require_covariance(self._fitted).use_t

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates. Coefficients that are held at zero are left out."""
        return wald.cov_params(self._fitted)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a coefficient that is held at zero."""
        return wald.standard_errors(self._fitted)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: normal, or from t if `use_t`."""
        return wald.pvalues(self._fitted)

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals, in columns 0 and 1 as in statsmodels.

        ``method="profile"`` inverts the likelihood-ratio test. It also serves a separated fit, where a limit that
        does not exist is infinite.
        """
        require_option("method", method, ("wald", "profile"))
        return profile_intervals(self._fitted, alpha) if method == "profile" else wald.intervals(self._fitted, alpha)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The odds ratio of a worse outcome per unit of each column, with its Wald interval and p-value."""
        return wald.odds_ratios(self._fitted, alpha)

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear constraints one by one, such as ``"screening.age = severity.age"``.

        Takes text, a matrix or a (matrix, values) pair, and returns statsmodels' ``ContrastResults``. A name that is
        also a number, such as the threshold 1/2, goes in backticks.
        """
        return wald.t_test(self._fitted, r_matrix)

    def wald_test(self, r_matrix: Any) -> Any:
        """Test linear constraints jointly: by chi-squared, or by F if `use_t`.

        Arguments and result are as in `t_test`.
        """
        return wald.wald_test(self._fitted, r_matrix)

    def wald_test_terms(self) -> Any:
        """Test that each term's coefficients are zero: in each task, and in all at once.

        Returns statsmodels' ``WaldTestResults``, whose ``table`` has rows such as ``screening.C(site)`` and,
        for both tasks together, ``C(site)``.
        """
        return terms.wald_test_terms(self._fitted)

    def test_shared_effects(self) -> pd.DataFrame:
        """Wald tests that each task's coefficients equal its parent's: per term, then ``(joint)``.

        Columns that are held at zero in either task, or tied, are left out. In a tree of three tasks or more, rows
        such as ``severity.age`` test that task alone against its parent.
        """
        return terms.shared_effects(self._fitted)

    def test_proportional_odds(self, task: str | None = None) -> pd.DataFrame:
        """Brant's test that a task's slopes are the same at every threshold: per term, then ``(joint)``.

        It serves every link and the continuation ratio. `task` is needed if several tasks have three groups or
        more. With a robust `cov_type`, the test is robust too.
        """
        return brant.proportional_odds(self._fitted, task)

    def test_nonlinearity(self) -> pd.DataFrame:
        """Wald tests that a variable with a spline or polynomial acts linearly: in each task, then ``(joint)``.

        A test covers the variable's interactions too. ``linear_in`` says what the line is straight in: for
        ``bs(np.log(x), df=4)``, that is ``np.log(x)``.
        """
        return nonlinearity(self._fitted)

    def compare_lr_test(self, restricted: Results) -> LikelihoodRatio:
        """The likelihood-ratio test against a nested fit on the same rows: (statistic, pvalue, df)."""
        if not isinstance(restricted, Results):
            raise ValueError("compare_lr_test takes the results of the smaller model: call its fit() first.")
        return likelihood_ratio.likelihood_ratio(self._fitted, restricted._fitted)

    def refit(
        self, cov_type: str | None = None, cov_kwds: Mapping[str, Any] | None = None, use_t: bool | None = None
    ) -> Results:
        """Maximum likelihood with this fit's zeros and ties held. Its p-values ignore the selection.

        Arguments are as in `fit`. What they leave out is this fit's, so the groups of `fit_cv` give cluster-robust
        errors.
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

        A tuned penalty stays as chosen; `fit_select` is repeated whole.

        Parameters
        ----------
        n_boot : int
        random_state, n_jobs, progress
            As in `fit_cv`.
        groups, strata : array or column name, optional
            Clusters or sampling units, and a survey's strata. By default those of ``cov_kwds``, or the groups of
            `fit_cv`. With sampling weights and no groups, each row is a unit.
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
        """New results for a population with this share of disease, from a case-control sample.

        Only the threshold between the healthy and the diseased moves. It needs the logit link, and a task that
        only parts those two.
        """
        return Results(with_prevalence(self._fitted, prevalence), self._tuning)

    # Effects

    def get_effects(
        self: Predicts,
        changes: Mapping[str, Any] | Sequence[str] | str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Effects:
        """Odds ratios for stated changes in the data's variables, through whatever terms they enter.

        Parameters
        ----------
        changes : dict or list, optional
            The variables to show, each with a pair ``(from, to)``; or several values, of which the first is the
            reference; or one value, which is an increase in a number (even a 0/1 one) and the reference level of a
            factor; or None.
            By default a number goes from its lower to its upper quartile, and a factor's levels are compared with
            its reference.
        at : dict, optional
            The values of the variables that an effect depends on; by default their median or mode. With a list of
            values, each gets its own rows.
        labels : dict, optional
            The text to show for each variable.

        Returns
        -------
        Effects
            With `summary`, `summary_frame` and `plot`. After a penalty there are no intervals. With a link other
            than the logit, the effects are changes in the linear predictor.
        """
        return Effects(contrasts(self._fitted, changes, at, labels), self._fitted.description)

    def get_margeff(
        self: Predicts, variables: Sequence[str] | str | None = None, *, at: Mapping[str, Any] | str | None = None
    ) -> MarginalEffects:
        """Average marginal effects of the data's variables on every level's probability.

        A number gets the mean derivative through all its terms. A factor, a column with two values or a step such
        as ``age > 60`` gets the mean change from its first level to each other. An effect that the data cannot
        estimate is NaN, with a warning that gives the reason. After a penalty there are no standard errors.

        Parameters
        ----------
        variables : str or list, optional
            Columns of the data; by default all that have a term.
        at : dict or str, optional
            Values at which to hold some variables in every row. "median" or "mean" takes one typical row instead.
        """
        return MarginalEffects(marginal_effects(self._fitted, variables, at), self._fitted.description)

    # Prediction and validation

    def predict(self: Predicts, new: Any = None, which: str = "prob") -> pd.DataFrame | pd.Series:
        """Predict, with one output row per input row; incomplete rows give missing values.

        Parameters
        ----------
        new : DataFrame, dict, Series or array, optional
            Columns are matched by name. By default, the rows used in the fit.
        which : str
            ``"prob"`` and ``"cumprob"``: P(Y = k) and P(Y ≤ k), a column per outcome label.
            ``"severity"``: P(Y = k | diseased), a column per diseased label. ``"linpred"``: xᵀβ, a column per
            task. ``"disease"``: P(Y ≥ 1). ``"class"``: the likeliest label. ``"mean"``: the expected level.
        """
        return prediction.predict(self._fitted, new, which)

    def get_prediction(self, new: Any = None, which: str = "prob") -> PredictionResults:
        """Predicted probabilities with standard errors; `which` is "prob", "cumprob", "severity" or "disease"."""
        return predictions.get_prediction(self._fitted, new, which)

    def evaluate(self: Predicts, new: Any = None, endog: Any = None, *, weights: Any = None) -> pd.Series:
        """Score the predictions against known outcomes.

        Parameters
        ----------
        new : DataFrame or array, optional
            Predictors and outcome. By default, the rows used in the fit.
        endog : array, optional
            The outcome, if it is not a column of `new`.
        weights : array or str, optional
            By default the model's weights column, if `new` has it. Their scale does not matter.

        Returns
        -------
        Series
            For screening: ``auc``, and ``f1`` and ``f1_healthy`` at P(diseased) > 0.5, with the diseased and
            the healthy as the positive class. For the likeliest level: ``accuracy``, ``mae`` and
            ``kendall_tau`` (tau-b). Over all levels: the mean ``log_loss``, and ``brier``, the mean summed
            squared error of the probabilities. Unstaged rows count for screening and ``log_loss`` only, and so do
            rows that lack a later task's column. A measure that these rows leave undefined is NaN.
        """
        return validation.evaluate(self._fitted, new, endog, weights)

    def validate(
        self: Predicts,
        new: Any = None,
        endog: Any = None,
        *,
        alpha: float = 0.05,
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        prevalence: float | None = None,
        subset: Any = None,
        cv: Any = None,
        n_repeats: int | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Discrimination and calibration of screening and of severity, with intervals.

        Without new data, every step that saw the outcome is repeated in cross-validation: tuning, selection, the
        selection behind a `refit`, the posterior.

        Parameters
        ----------
        new, endog
            Rows with their outcomes, as in `evaluate`.
        alpha : float
            One minus the level of the intervals.
        weights, weight_type
            Of the new rows. By default the model's weights column, if `new` has it, and the model's type.
        groups, strata : array or column name, optional
            Clusters or sampling units, which folds keep whole, and a survey's strata. By default the fit's.
        prevalence : float, optional
            Weight a case-control sample to this share of disease. The fit's own rows default to the share
            given to `with_prevalence`.
        subset : array or column name, optional
            The rows to score: a boolean per row of the data, or index labels. The others still count in a survey's
            design, and still train the folds.
        cv : int, splitter, or list of (train, test), optional
            Without new data: as in `fit_cv`. By default 5 to 40 stratified folds, the more the wider the data.
        n_repeats : int, optional
            How often random folds are drawn; by default once.
        random_state, n_jobs, progress
            As in `fit_cv`.

        Returns
        -------
        DataFrame
            The columns are ``estimate``, ``lower``, ``upper`` and, without new data, ``apparent``: the fit scored
            on its own rows. For screening: ``auc``, and the ``calibration_intercept`` and ``calibration_slope`` of
            a logistic regression on the predicted log odds, ideally 0 and 1. Over all levels: ``brier`` and
            ``log_loss``, as in `evaluate`. Among the staged diseased: ``severity_c_index`` and
            ``severity_calibration_slope``. A measure that the rows leave undefined is NaN.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> sim = datasets.make_scenario("similar", n=200, p=100)
        >>> auc = MtCLM.from_formula("y ~ .", sim.train).fit(l1=0.02).validate().loc["auc"]
        >>> bool(auc["upper"] < auc["apparent"])
        True
        """
        scheme = Scheme(cv=cv, n_repeats=n_repeats, random_state=random_state, n_jobs=n_jobs, progress=progress)
        options = StudyOptions(
            weights=weights, weight_type=weight_type, groups=groups, strata=strata, prevalence=prevalence, subset=subset
        )
        return validation.validate(self._fitted, new, endog, options, scheme, alpha)

    def roc_curve(
        self: Predicts, new: Any = None, endog: Any = None, *, level: Any = None, **options: Any
    ) -> pd.DataFrame:
        """The ``sensitivity`` and ``specificity`` of calling the event when its risk is at least each ``threshold``.

        The event is disease, or with `level`, that label or worse. ``attrs`` holds ``auc``, ``auc_lower`` and
        ``auc_upper``. Without `new`, the fit is scored on its own rows, which flatters it. The `options` are
        ``alpha``, ``weights``, ``weight_type``, ``groups``, ``strata``, ``prevalence`` and ``subset``, as in
        `validate`.
        """
        return validation.roc_curve(self._fitted, new, endog, level=level, **options)

    def net_benefit(
        self: Predicts, new: Any = None, endog: Any = None, *, thresholds: Any = None, level: Any = None, **options: Any
    ) -> pd.DataFrame:
        """The decision curve: true positives per row, less false positives weighted by the threshold's odds.

        A row per risk threshold, by default 0.01 to 0.99. The columns are the model's ``net_benefit`` with its
        ``lower`` and ``upper`` limits, ``treat_all`` and ``treat_none``. Other arguments are as in `roc_curve`.
        """
        return validation.net_benefit(self._fitted, new, endog, thresholds=thresholds, level=level, **options)

    def calibration_curve(
        self: Predicts, new: Any = None, endog: Any = None, *, level: Any = None, **options: Any
    ) -> pd.DataFrame:
        """The ``observed`` rate as a smooth function of the ``predicted`` one, with ``lower`` and ``upper`` limits.

        It is a logistic regression on a restricted cubic spline of the predicted log odds, over the middle 98% of
        the predictions. Arguments are as in `roc_curve`.
        """
        return validation.calibration_curve(self._fitted, new, endog, level=level, **options)

    def pred_table(self: Predicts, new: Any = None, endog: Any = None, *, weights: Any = None) -> pd.DataFrame:
        """Counts of observed (rows) against likeliest (columns) labels. Arguments are as in `evaluate`."""
        return validation.pred_table(self._fitted, new, endog, weights)

    def resid_quantile(self: Predicts, new: Any = None, endog: Any = None, *, random_state: Any = 0) -> pd.Series:
        """Randomised quantile residuals, which are standard normal if the model is right."""
        return validation.resid_quantile(self._fitted, new, endog, random_state)

    def calibration(
        self: Predicts, new: Any = None, endog: Any = None, *, bins: int = 10, level: Any = None, **options: Any
    ) -> pd.DataFrame:
        """Predicted against observed rates, in bins of about equal size.

        The columns are ``n``, ``predicted``, ``observed`` and Wilson's limits for it, ``lower`` and ``upper``.
        Other arguments are as in `roc_curve`.
        """
        return validation.calibration(self._fitted, new, endog, bins=bins, level=level, **options)

    def screening_performance(
        self: Predicts,
        new: Any = None,
        endog: Any = None,
        *,
        threshold: float = 0.5,
        weights: Any = None,
        prevalence: float | None = None,
    ) -> pd.Series:
        """Sensitivity, specificity and predictive values of calling disease when P(diseased) ≥ `threshold`.

        The predictive values hold for `prevalence`: by default that of `with_prevalence`, or else the rows' own.
        """
        return validation.screening_performance(
            self._fitted, new, endog, threshold=threshold, weights=weights, prevalence=prevalence
        )

    # Plots. Each takes `ax` and returns it.

    def plot_coefficients(
        self: Plottable,
        ax: Any = None,
        *,
        alpha: float | None = 0.05,
        top: int = 25,
        standardized: bool = True,
        odds_ratios: bool = False,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """A forest plot of each task's coefficients.

        Parameters
        ----------
        alpha : float or None
            Draws ``1 - alpha`` intervals where they are valid; None draws none.
        top : int
            With more columns than this, only the largest are shown.
        standardized : bool
            Per standard deviation. Factors and 0/1 columns stay in their own units.
        odds_ratios : bool
            Odds ratios on a logarithmic axis; needs the logit link.
        labels : dict, optional
            Text to show for variables, terms or design columns.
        """
        return coefficient_views.plot_coefficients(
            self, ax, alpha=alpha, top=top, standardized=standardized, odds_ratios=odds_ratios, labels=labels
        )

    def plot_tasks(
        self: Plottable,
        ax: Any = None,
        *,
        top: int | None = None,
        standardized: bool = True,
        tasks: Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Each column's coefficient in one task against another: the first two, or the two `tasks`.

        It names the `top` largest: by default every selected column, or of more than 150, the 25 largest. The rest
        is as in `plot_coefficients`.
        """
        return coefficient_views.plot_tasks(self, ax, top=top, standardized=standardized, tasks=tasks, labels=labels)

    def plot_probabilities(
        self: Plottable,
        variable: str,
        ax: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        which: str = "prob",
        alpha: float | None = 0.05,
        values: Any = None,
        log: bool | None = None,
        rug: bool = True,
    ) -> Any:
        """Predicted probabilities along one variable, with the others at their median, mode or `at`.

        Parameters
        ----------
        which : str
            "prob", "cumprob", "severity" or "disease", as in `predict`.
        alpha : float or None
            Draws ``1 - alpha`` bands where they are valid; None draws none.
        values : list, optional
            Where to predict; by default over the training range. A loaded fit needs these, and a full `at`.
        log : bool, optional
            Whether the axis is logarithmic; by default, if the formula takes the variable's logarithm.
        rug : bool
            Whether to mark the training values along the axis.
        """
        return probability_views.plot_probabilities(
            self, variable, ax, at=at, which=which, alpha=alpha, values=values, log=log, rug=rug
        )

    def plot_roc(
        self: Predicts, new: Any = None, endog: Any = None, ax: Any = None, *, label: str | None = None, **options: Any
    ) -> Any:
        """The ROC curve and its AUC, named `label` in the legend. The rest, such as `level`, is as in `roc_curve`."""
        return performance_views.plot_roc(self._fitted, new, endog, ax, label=label, **options)

    def plot_calibration(
        self: Predicts,
        new: Any = None,
        endog: Any = None,
        ax: Any = None,
        *,
        bins: int | None = 10,
        label: str | None = None,
        **options: Any,
    ) -> Any:
        """`calibration_curve` against the diagonal, with the bins of `calibration` unless `bins` is None.

        Other arguments are as in `plot_roc`.
        """
        return performance_views.plot_calibration(self._fitted, new, endog, ax, bins=bins, label=label, **options)

    def plot_decision_curve(
        self: Predicts,
        new: Any = None,
        endog: Any = None,
        ax: Any = None,
        *,
        label: str | None = None,
        band: bool = False,
        **options: Any,
    ) -> Any:
        """The `net_benefit` of acting on the predictions, beside treating all and none; `band` adds its intervals.

        `label` names the curve in the legend; the rest, such as `thresholds` and `level`, is as in `net_benefit`.
        """
        return performance_views.plot_decision_curve(self._fitted, new, endog, ax, label=label, band=band, **options)

    def plot_convergence(self, ax: Any = None) -> Any:
        """The solver's residuals, and the objective's distance from its last value, by iteration."""
        return performance_views.plot_convergence(self.history, ax)

    def __repr__(self) -> str:
        kind, value = summary.describe_fit(self._fitted)
        model = self._fitted.description.presentation.model
        return f"<{model} results: {self.df_model} free slopes, {kind.lower()} {value}; see .summary()>"
