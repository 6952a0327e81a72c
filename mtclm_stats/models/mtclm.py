"""The multi-task cumulative logit model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from mtclm_stats.console import progress_option
from mtclm_stats.core.links import LINKS
from mtclm_stats.core.tasks import Structure, Task
from mtclm_stats.design import build
from mtclm_stats.exceptions import require_option
from mtclm_stats.fitted.description import Presentation
from mtclm_stats.models import fits
from mtclm_stats.models.arguments import caller_namespace, refuse_keywords
from mtclm_stats.models.model import Model
from mtclm_stats.models.prepared import ModelOptions, prepare
from mtclm_stats.results.results import Results
from mtclm_stats.results.stability import Stability, stability
from mtclm_stats.selection.stability import StabilityOptions


def describe(n_levels: int, healthy: Any, link: str) -> tuple[Structure, Presentation]:
    """The two tasks for an outcome of `n_levels`, the first of them healthy."""
    require_option("link", link, LINKS)
    screening = Task("screening", (0, 1, n_levels), link=link)
    severity = Task("severity", tuple(range(1, n_levels + 1)), parent=0, link=link)
    return Structure((screening, severity)), Presentation(
        model="MtCLM",
        title=f"Multi-task Cumulative {link.capitalize()} Results",
        task_titles=[f"Screening: diseased or not (healthy is {healthy})", "Severity: among the diseased"],
        l1_names={"l1_screening": 0, "l1_severity": 1},
    )


def _sides(severity: Any) -> tuple[build.Side, ...]:
    return build.Side("screening"), build.Side("severity", severity, slice(1, None))


class MtCLM(Model):
    """Screening (diseased or not) and severity among the diseased, as two linked cumulative logit tasks.

    Parameters
    ----------
    endog : array or Series
        The outcome.
    exog : array or DataFrame
        The predictors, without an intercept. Text and categorical columns become factors.
    healthy_level : label or list of labels, optional
        By default the first of `levels` or of an ordered categorical, and otherwise 0.
    levels : list, optional
        The outcome's labels in order; needed for unordered text.
    severity : str or list of str, optional
        The severity task's own right side, such as ``"age + size"``, or its columns. A column that only it uses
        may be missing among the healthy and the unstaged.
    unstaged : label or list of labels, optional
        Outcomes that mean "diseased, level unknown". Such rows serve screening only.
    link : {"logit", "probit", "cloglog", "loglog"}
    weights : array or column name, optional
    weight_type : {"frequency", "sampling"}
        Whether a weight counts individuals (the default), or is a survey's sampling weight.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    standardize : bool
        Whether the penalty acts on columns of unit standard deviation. Estimates are in the original units.
    loss_scale : {"pooled", "per_task"}
        Whether the severity loss is divided by the number of all rows, or of the diseased.
    unpenalized : list of str
        Terms or columns that no penalty touches.
    penalty_weights : dict, optional
        A factor on the penalties of some terms or columns.
    group_by : {"column", "term"}
        With "term", the group penalty and `fit_select` treat a factor's or a spline's columns as one.

    Examples
    --------
    >>> from mtclm_stats import datasets
    >>> data = datasets.make_scenario("similar", n=300, p=20).train
    >>> res = MtCLM.from_formula("y ~ x1 + x6 + x20", data, healthy_level=0).fit(l1=0.05)
    >>> res.selected_variables("screening")
    ['x1', 'x6']
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        healthy_level: Any = None,
        *,
        levels: Any = None,
        severity: Any = None,
        unstaged: Any = None,
        link: str = "logit",
        weights: Any = None,
        weight_type: str | None = None,
        missing: str = "drop",
        standardize: bool = True,
        loss_scale: str = "pooled",
        unpenalized: Any = (),
        penalty_weights: Mapping[str, float] | None = None,
        group_by: str = "column",
        **unknown: Any,
    ) -> None:
        refuse_keywords(unknown, MtCLM.__init__)
        request = build.Request(
            healthy_level=healthy_level,
            levels=levels,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            sides=_sides(severity),
            unstaged=unstaged,
        )
        options = ModelOptions(
            weights=weights,
            weight_type=weight_type,
            standardize=standardize,
            unpenalized=unpenalized,
            penalty_weights=penalty_weights,
            loss_scale=loss_scale,
            group_by=group_by,
        )
        training = build.from_arrays(endog, exog, request)
        labels = training.outcome.labels
        self._prepared = prepare(training, *describe(len(labels), labels[0], link), options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        healthy_level: Any = None,
        *,
        levels: Any = None,
        severity: Any = None,
        unstaged: Any = None,
        link: str = "logit",
        weights: Any = None,
        weight_type: str | None = None,
        missing: str = "drop",
        standardize: bool = True,
        loss_scale: str = "pooled",
        unpenalized: Any = (),
        penalty_weights: Mapping[str, float] | None = None,
        group_by: str = "column",
        subset: Any = None,
        eval_env: Any = 0,
        **unknown: Any,
    ) -> Self:
        """Build the model from a patsy formula. The class describes the other arguments.

        Parameters
        ----------
        formula : str
            Such as ``"stage ~ age + np.log(LYVE1) + C(sex)"``. ``.`` stands for all other columns,
            backticks quote a column's name, and ``offset(z)`` adds z to the linear predictor.
        data : DataFrame or dict
        subset : array, optional
            The rows to use: a boolean per row, or index labels.
        eval_env : int, dict or EvalEnvironment
            Where the formula's functions and constants are found; 0 is the caller.
        """
        refuse_keywords(unknown, MtCLM.from_formula)
        request = build.Request(
            healthy_level=healthy_level,
            levels=levels,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            subset=subset,
            sides=_sides(severity),
            unstaged=unstaged,
        )
        options = ModelOptions(
            weights=weights,
            weight_type=weight_type,
            standardize=standardize,
            unpenalized=unpenalized,
            penalty_weights=penalty_weights,
            loss_scale=loss_scale,
            group_by=group_by,
        )
        training = build.from_formula(formula, data, caller_namespace(eval_env), request)
        labels = training.outcome.labels
        return cls._of(prepare(training, *describe(len(labels), labels[0], link), options))

    def fit_select(self, random_state: Any = 0, n_jobs: int | None = None, progress: bool | None = None) -> Results:
        """Find a short list of variables with few false discoveries, and estimate their effects.

        The list has the highest posterior probability that a search from two lasso paths could find. Its
        coefficients carry only a light ridge penalty, which keeps them finite under separation.

        Parameters
        ----------
        random_state : int, Generator or None
            Seeds the search's restarts.
        n_jobs, progress
            As in `fit_cv`.
        """
        with progress_option(progress):
            return fits.fit_select(self, random_state=random_state, n_jobs=n_jobs, progress=progress)

    def stability_selection(
        self,
        n_subsamples: int = 100,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        *,
        threshold: float = 0.75,
        n_selected: int | None = None,
        sharing: str = "none",
    ) -> Stability:
        """Complementary-pairs stability selection (Shah and Samworth 2013).

        Parameters
        ----------
        n_subsamples : int
            The number of stratified halves, in disjoint pairs; it must be even.
        random_state, n_jobs, progress
            As in `fit_cv`.
        threshold : float
            The frequency, above 0.5, from which a variable counts as selected.
        n_selected : int, optional
            How many variables each half selects per task: the first to enter its path. By default, the most
            that keeps the bound on each task's expected false selections at 1, and at least one.
        sharing : {"none", "fused", "group"}
            What the path adds to L1.
        """
        options = StabilityOptions(
            n_subsamples=n_subsamples,
            threshold=threshold,
            n_selected=n_selected,
            sharing=sharing,
            random_state=random_state,
            n_jobs=n_jobs,
            progress=progress,
        )
        return stability(self._prepared.description, self._prepared.problem, options)
