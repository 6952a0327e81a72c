"""The multi-task cumulative logit model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from mtclm_stats._docstrings import documented
from mtclm_stats.console import progress_option
from mtclm_stats.core.tasks import Structure, Task
from mtclm_stats.design.inputs import ModelOptions, from_arrays, from_formula
from mtclm_stats.design.task_formulas import TaskFormula
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import refusing_unknown_keywords, require_option
from mtclm_stats.families.cumulative.family import Cumulative
from mtclm_stats.families.links import LINKS
from mtclm_stats.fitted.description import Presentation
from mtclm_stats.fitted.support import require_support
from mtclm_stats.models import fits
from mtclm_stats.models.arguments import caller_namespace
from mtclm_stats.models.model import Model
from mtclm_stats.models.prepared import Prepared, prepare
from mtclm_stats.results.results import Results
from mtclm_stats.results.stability import Stability, stability
from mtclm_stats.selection.subsampling import StabilityOptions


def _prepare(training: Training, options: ModelOptions, link: str) -> Prepared:
    require_option("link", link, LINKS)
    labels = training.outcome.labels
    screening = Task("screening", (0, 1, len(labels)), family=Cumulative(link))
    severity = Task("severity", tuple(range(1, len(labels) + 1)), parent=0, family=Cumulative(link))
    presentation = Presentation(
        model="MtCLM",
        title=f"Multi-task Cumulative {link.capitalize()} Results",
        task_titles=[f"Screening: diseased or not (healthy is {labels[0]})", "Severity: among the diseased"],
        l1_names={"l1_screening": 0, "l1_severity": 1},
    )
    return prepare(training, Structure((screening, severity)), presentation, options)


def _sides(severity: Any) -> tuple[TaskFormula, ...]:
    return TaskFormula("screening"), TaskFormula("severity", severity, slice(1, None))


@documented
class MtCLM(Model):
    """Screening (diseased or not) and severity among the diseased, as two linked cumulative logit tasks.

    Parameters
    ----------
    %(endog/model, exog)s
    %(healthy_level, levels, severity, unstaged, link, weights/model, weight_type/model, missing, standardize)s
    %(loss_scale, unpenalized, penalty_weights, group_by, random_intercept, copy, exog_names)s

    See Also
    --------
    MtCLM.from_formula : The same from a formula.
    CLM : One task for all levels.
    TreeCLM : Any tree of tasks.

    References
    ----------
    %(harada)s

    Examples
    --------
    >>> from mtclm_stats import datasets
    >>> data = datasets.make_scenario("similar", n=300, p=20).train
    >>> MtCLM(data["y"], data[["x1", "x6"]]).fit().coef.columns.tolist()
    ['screening', 'severity']
    """

    @refusing_unknown_keywords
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
        random_intercept: Any = None,
        copy: bool = True,
        exog_names: Any = None,
    ) -> None:
        options = ModelOptions(
            healthy_level=healthy_level,
            levels=levels,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            sides=_sides(severity),
            unstaged=unstaged,
            standardize=standardize,
            unpenalized=unpenalized,
            penalty_weights=penalty_weights,
            copy=copy,
            exog_names=exog_names,
            loss_scale=loss_scale,
            group_by=group_by,
            random_intercept=random_intercept,
        )
        training = from_arrays(endog, exog, options)
        self._prepared = _prepare(training, options, link)

    @classmethod
    @refusing_unknown_keywords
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
        copy: bool = True,
        exog_names: Any = None,
    ) -> Self:
        """Build the model from a patsy formula.

        Parameters
        ----------
        %(formula, data)s
        %(healthy_level, levels, severity, unstaged, link, weights/model, weight_type/model, missing, standardize)s
        %(loss_scale, unpenalized, penalty_weights, group_by)s
        %(subset/model, eval_env, copy, exog_names)s

        Returns
        -------
        MtCLM
            The model, ready for `fit`.

        See Also
        --------
        fit : Maximum likelihood, or a given penalty.

        Examples
        --------
        >>> from mtclm_stats import datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> res = MtCLM.from_formula("y ~ x1 + x6 + x20", data, healthy_level=0).fit(l1=0.05)
        >>> res.selected_variables("screening")
        ['x1', 'x6']
        """
        options = ModelOptions(
            healthy_level=healthy_level,
            levels=levels,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            subset=subset,
            sides=_sides(severity),
            unstaged=unstaged,
            standardize=standardize,
            unpenalized=unpenalized,
            penalty_weights=penalty_weights,
            copy=copy,
            exog_names=exog_names,
            loss_scale=loss_scale,
            group_by=group_by,
        )
        training = from_formula(formula, data, caller_namespace(eval_env), options)
        return cls._of(_prepare(training, options, link))

    def fit_select(self, random_state: Any = 0, n_jobs: int | None = None, progress: bool | None = None) -> Results:
        """Find a short list of variables with few false discoveries, and estimate their effects.

        The list has the highest posterior probability that a search from two lasso paths could find. Its
        coefficients carry only a light ridge penalty, which keeps them finite under separation. The rows are taken
        as independent; for clustered ones, use `fit_bayes` with a random intercept.

        Parameters
        ----------
        %(random_state, n_jobs, progress)s

        Returns
        -------
        Results
            A penalised fit, without p-values.

        See Also
        --------
        fit_bayes : The average over all lists, with intervals.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> "x1" in MtCLM.from_formula("y ~ .", data).fit_select().selected_variables()
        True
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
        """How often each variable is among the first to be selected, over complementary halves of the rows.

        Parameters
        ----------
        n_subsamples : int
            The number of stratified halves, in disjoint pairs; it must be even.
        %(random_state, n_jobs, progress)s
        threshold : float
            The frequency, above 0.5, from which a variable counts as selected.
        n_selected : int, optional
            How many variables each half selects per task: the first to enter its path. By default, the most
            that keeps the bound on each task's expected false selections at 1, and at least one.
        sharing : {"none", "fused", "group"}
            What the path adds to L1.

        Returns
        -------
        Stability
            The frequencies, and a bound on the false selections.

        References
        ----------
        .. [1] Shah, R. D. and Samworth, R. J. (2013). Journal of the Royal Statistical Society B 75, 55-80.
        """
        require_support("stability_selection", self._prepared.description)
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
