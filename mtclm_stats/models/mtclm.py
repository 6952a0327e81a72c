"""The multi-task cumulative logit model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from mtclm_stats.core.penalty import STRENGTHS
from mtclm_stats.design import build
from mtclm_stats.models.arguments import refuse_unknown
from mtclm_stats.models.base import caller_namespace
from mtclm_stats.models.selecting import Selecting

_OPTIONS = (
    "healthy_level",
    "levels",
    "weights",
    "missing",
    "standardize",
    "loss_scale",
    "unpenalized",
    "penalty_weights",
    "group_by",
)


class MtCLM(Selecting):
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
    weights : array or column name, optional
        Frequency weights.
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

    _PENALTIES = ("l1", *STRENGTHS)

    def __init__(
        self,
        endog: Any,
        exog: Any,
        healthy_level: Any = None,
        *,
        levels: Any = None,
        weights: Any = None,
        missing: str = "drop",
        standardize: bool = True,
        loss_scale: str = "pooled",
        unpenalized: Any = (),
        penalty_weights: Mapping[str, float] | None = None,
        group_by: str = "column",
        **unknown: Any,
    ) -> None:
        refuse_unknown(unknown, _OPTIONS)
        training = build.from_arrays(endog, exog, build.Request(healthy_level, levels, weights, missing, True))
        self._prepare(training, "mtclm", weights, standardize, unpenalized, penalty_weights, loss_scale, group_by)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        healthy_level: Any = None,
        *,
        levels: Any = None,
        weights: Any = None,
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
            Such as ``"stage ~ age + np.log(LYVE1) + C(sex)"``. ``.`` stands for all other columns, and
            backticks quote a column's name.
        data : DataFrame or dict
        subset : array, optional
            The rows to use: a boolean per row, or index labels.
        eval_env : int, dict or EvalEnvironment
            Where the formula's functions and constants are found; 0 is the caller.
        """
        refuse_unknown(unknown, (*_OPTIONS, "subset", "eval_env"))
        request = build.Request(healthy_level, levels, weights, missing, True, subset)
        training, model = (
            build.from_formula(formula, data, caller_namespace(eval_env), request),
            cls.__new__(cls),
        )
        model._prepare(training, "mtclm", weights, standardize, unpenalized, penalty_weights, loss_scale, group_by)
        return model
