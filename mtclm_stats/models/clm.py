"""The ordinary cumulative logit model, for comparison."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from mtclm_stats.design import build
from mtclm_stats.exceptions import require_option
from mtclm_stats.models.arguments import refuse_unknown
from mtclm_stats.models.base import caller_namespace
from mtclm_stats.models.tuning import Tunable

_OPTIONS = (
    "parallel",
    "healthy_level",
    "levels",
    "weights",
    "missing",
    "standardize",
    "unpenalized",
    "penalty_weights",
)
_KINDS = {True: "parallel", False: "nonparallel", "partial": "partial"}


def _kind(parallel: bool | str) -> str:
    require_option("parallel", parallel, _KINDS)
    return _KINDS[parallel]


class CLM(Tunable):
    """P(Y ≤ k) = σ(ζ_k − xᵀβ_k), with ``l1`` and ``ridge`` penalties. With two levels, logistic regression.

    Parameters
    ----------
    endog, exog, levels, weights, missing, standardize, unpenalized, penalty_weights
        As in `MtCLM`.
    parallel : {True, False, "partial"}
        One slope vector (proportional odds); one per threshold; or shared slopes plus a deviation at each
        threshold, all penalised alike. With the last two, the cumulative curves can cross.
    healthy_level : label or list of labels, optional
        The lowest level, if it is not first in the outcome's order.

    Examples
    --------
    >>> from mtclm_stats import datasets
    >>> data = datasets.make_scenario("parallel", n=300, p=20).train
    >>> CLM.from_formula("y ~ x1 + x6", data, parallel=False).fit(l1=0.01).coef.columns.tolist()
    ['0/1', '1/2', '2/3']
    """

    _PENALTIES = ("l1", "ridge")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        parallel: bool | str = True,
        *,
        healthy_level: Any = None,
        levels: Any = None,
        weights: Any = None,
        missing: str = "drop",
        standardize: bool = True,
        unpenalized: Any = (),
        penalty_weights: Mapping[str, float] | None = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown(unknown, _OPTIONS)
        training = build.from_arrays(endog, exog, build.Request(healthy_level, levels, weights, missing, False))
        self._prepare(training, _kind(parallel), weights, standardize, unpenalized, penalty_weights)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        parallel: bool | str = True,
        *,
        healthy_level: Any = None,
        levels: Any = None,
        weights: Any = None,
        missing: str = "drop",
        standardize: bool = True,
        unpenalized: Any = (),
        penalty_weights: Mapping[str, float] | None = None,
        subset: Any = None,
        eval_env: Any = 0,
        **unknown: Any,
    ) -> Self:
        """Build the model from a patsy formula, as `MtCLM.from_formula` does."""
        refuse_unknown(unknown, (*_OPTIONS, "subset", "eval_env"))
        request = build.Request(healthy_level, levels, weights, missing, False, subset)
        training, model = (
            build.from_formula(formula, data, caller_namespace(eval_env), request),
            cls.__new__(cls),
        )
        model._prepare(training, _kind(parallel), weights, standardize, unpenalized, penalty_weights)
        return model
