"""Regression with a single task, of any family."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from mtclm_stats._docstrings import documented
from mtclm_stats.core.tasks import Structure, Task
from mtclm_stats.design.inputs import ModelOptions, from_arrays, from_formula
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import refusing_unknown_keywords, require_option
from mtclm_stats.families import FAMILIES
from mtclm_stats.families.links import LINKS
from mtclm_stats.fitted.description import Presentation
from mtclm_stats.models.arguments import caller_namespace
from mtclm_stats.models.model import Model
from mtclm_stats.models.prepared import Prepared, prepare

_SLOPES = {True: "parallel", False: "nonparallel", "partial": "partial"}


def _is_ordered(family: str) -> bool:
    require_option("family", family, FAMILIES)
    return FAMILIES[family].is_ordered


def _prepare(training: Training, options: ModelOptions, *, parallel: Any, link: str, family: str) -> Prepared:
    chosen = FAMILIES[family](link)
    require_option("link", link, LINKS)
    require_option(f"With family={family!r}, link", link, chosen.links)
    parallel = chosen.is_ordered if parallel is None else parallel
    require_option("parallel", parallel, _SLOPES)
    if parallel and not chosen.is_ordered:
        raise ValueError("A multinomial model has slopes for each level. Leave parallel out, or use an ordered family.")
    task = Task("", tuple(range(len(training.outcome.labels) + 1)), slopes=_SLOPES[parallel], family=chosen)
    kind = {"parallel": " (parallel)", "nonparallel": " (non-parallel)", "partial": " (partially parallel)"}[
        task.slopes
    ]
    if (task.slopes, link, family) == ("parallel", "logit", "cumulative"):
        kind = " (proportional odds)"
    presentation = Presentation(
        model="CLM",
        title=f"{task.family.title.title()} {link.capitalize()} Results{kind if chosen.is_ordered else ''}",
        task_titles=["Coefficients"],
        l1_names={"l1_screening": 0, "l1_severity": 0},
    )
    return prepare(training, Structure((task,)), presentation, options)


@documented
class CLM(Model):
    """Ordinal regression with one task: P(Y ≤ k) = F(ζ_k − xᵀβ_k). With two levels, a binary regression.

    Parameters
    ----------
    %(endog/model, exog)s
    %(parallel, healthy_level/clm, levels, link, family, weights/model, weight_type/model, missing, standardize)s
    %(unpenalized, penalty_weights, random_intercept, copy, exog_names)s

    See Also
    --------
    CLM.from_formula : The same from a formula.
    MtCLM : Screening and severity as two tasks.

    References
    ----------
    .. [1] McCullagh, P. (1980). Journal of the Royal Statistical Society B 42, 109-142.

    Examples
    --------
    >>> from mtclm_stats import datasets
    >>> data = datasets.make_scenario("similar", n=300, p=20).train
    >>> CLM(data["y"], data[["x1", "x6"]]).fit().thresholds.index.tolist()
    ['0/1', '1/2', '2/3']
    """

    @refusing_unknown_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        parallel: bool | str | None = None,
        *,
        healthy_level: Any = None,
        levels: Any = None,
        link: str = "logit",
        family: str = "cumulative",
        weights: Any = None,
        weight_type: str | None = None,
        missing: str = "drop",
        standardize: bool = True,
        unpenalized: Any = (),
        penalty_weights: Mapping[str, float] | None = None,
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
            screening=False,
            ordered=_is_ordered(family),
            standardize=standardize,
            unpenalized=unpenalized,
            penalty_weights=penalty_weights,
            copy=copy,
            exog_names=exog_names,
            random_intercept=random_intercept,
        )
        training = from_arrays(endog, exog, options)
        self._prepared = _prepare(training, options, parallel=parallel, link=link, family=family)

    @classmethod
    @refusing_unknown_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        parallel: bool | str | None = None,
        *,
        healthy_level: Any = None,
        levels: Any = None,
        link: str = "logit",
        family: str = "cumulative",
        weights: Any = None,
        weight_type: str | None = None,
        missing: str = "drop",
        standardize: bool = True,
        unpenalized: Any = (),
        penalty_weights: Mapping[str, float] | None = None,
        subset: Any = None,
        eval_env: Any = 0,
        copy: bool = True,
        exog_names: Any = None,
    ) -> Self:
        """Build the model from a patsy formula.

        Parameters
        ----------
        %(formula, data)s
        %(parallel, healthy_level/clm, levels, link, family, weights/model, weight_type/model, missing, standardize)s
        %(unpenalized, penalty_weights)s
        %(subset/model, eval_env, copy, exog_names)s

        Returns
        -------
        CLM
            The model, ready for `fit`.

        See Also
        --------
        fit : Maximum likelihood, or a given penalty.

        Examples
        --------
        >>> from mtclm_stats import datasets
        >>> data = datasets.make_scenario("parallel", n=300, p=20).train
        >>> CLM.from_formula("y ~ x1 + x6", data, parallel=False).fit(l1=0.01).coef.columns.tolist()
        ['0/1', '1/2', '2/3']
        """
        options = ModelOptions(
            healthy_level=healthy_level,
            levels=levels,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            screening=False,
            ordered=_is_ordered(family),
            subset=subset,
            standardize=standardize,
            unpenalized=unpenalized,
            penalty_weights=penalty_weights,
            copy=copy,
            exog_names=exog_names,
        )
        training = from_formula(formula, data, caller_namespace(eval_env), options)
        return cls._of(_prepare(training, options, parallel=parallel, link=link, family=family))
