"""Ordinal regression with a single task: the cumulative and the continuation ratio model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from mtclm_stats.core.links import LINKS
from mtclm_stats.core.tasks import Structure, Task
from mtclm_stats.design import build
from mtclm_stats.exceptions import require_option
from mtclm_stats.fitted.description import Presentation
from mtclm_stats.models.arguments import caller_namespace, refuse_keywords
from mtclm_stats.models.model import Model
from mtclm_stats.models.prepared import ModelOptions, Prepared, prepare

_SLOPES = {True: "parallel", False: "nonparallel", "partial": "partial"}
_FAMILIES = {"cumulative": "Cumulative", "continuation_ratio": "Continuation Ratio"}


def describe(n_levels: int, *, slopes: str, link: str, family: str) -> tuple[Structure, Presentation]:
    """The single task for an outcome of `n_levels`."""
    task = Task("", tuple(range(n_levels + 1)), link=link, slopes=slopes, sequential=family == "continuation_ratio")
    kind = {"parallel": "parallel", "nonparallel": "non-parallel", "partial": "partially parallel"}[slopes]
    if (slopes, link, family) == ("parallel", "logit", "cumulative"):
        kind = "proportional odds"
    return Structure((task,)), Presentation(
        model="CLM",
        title=f"{_FAMILIES[family]} {link.capitalize()} Results ({kind})",
        task_titles=["Coefficients"],
        l1_names={"l1_screening": 0, "l1_severity": 0},
    )


def _build(
    training: build.Training, options: ModelOptions, *, parallel: bool | str, link: str, family: str
) -> Prepared:
    require_option("parallel", parallel, _SLOPES)
    require_option("link", link, LINKS)
    require_option("family", family, _FAMILIES)
    n_levels = len(training.outcome.labels)
    return prepare(training, *describe(n_levels, slopes=_SLOPES[parallel], link=link, family=family), options)


class CLM(Model):
    """P(Y ≤ k) = F(ζ_k − xᵀβ_k), with ``l1`` and ``ridge`` penalties. With two levels, a binary regression.

    Parameters
    ----------
    endog, exog, levels, link, weights, weight_type, missing, standardize, unpenalized, penalty_weights
        As in `MtCLM`.
    parallel : {True, False, "partial"}
        One slope vector (proportional odds); one per threshold; or shared slopes plus a deviation at each
        threshold, all penalised alike. With the last two, the cumulative curves can cross. With False, the
        ``fused`` penalty draws the slopes at neighbouring thresholds together.
    family : {"cumulative", "continuation_ratio"}
        The second models P(Y = k | Y ≥ k) instead.
    healthy_level : label or list of labels, optional
        The lowest level, if it is not first in the outcome's order.

    Examples
    --------
    >>> from mtclm_stats import datasets
    >>> data = datasets.make_scenario("parallel", n=300, p=20).train
    >>> CLM.from_formula("y ~ x1 + x6", data, parallel=False).fit(l1=0.01).coef.columns.tolist()
    ['0/1', '1/2', '2/3']
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        parallel: bool | str = True,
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
        **unknown: Any,
    ) -> None:
        refuse_keywords(unknown, CLM.__init__)
        request = build.Request(
            healthy_level=healthy_level,
            levels=levels,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            screening=False,
        )
        options = ModelOptions(
            weights=weights,
            weight_type=weight_type,
            standardize=standardize,
            unpenalized=unpenalized,
            penalty_weights=penalty_weights,
        )
        training = build.from_arrays(endog, exog, request)
        self._prepared = _build(training, options, parallel=parallel, link=link, family=family)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        parallel: bool | str = True,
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
        **unknown: Any,
    ) -> Self:
        """Build the model from a patsy formula, as `MtCLM.from_formula` does."""
        refuse_keywords(unknown, CLM.from_formula)
        request = build.Request(
            healthy_level=healthy_level,
            levels=levels,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            screening=False,
            subset=subset,
        )
        options = ModelOptions(
            weights=weights,
            weight_type=weight_type,
            standardize=standardize,
            unpenalized=unpenalized,
            penalty_weights=penalty_weights,
        )
        training = build.from_formula(formula, data, caller_namespace(eval_env), request)
        return cls._of(_build(training, options, parallel=parallel, link=link, family=family))
