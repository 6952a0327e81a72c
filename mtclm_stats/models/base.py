"""What every model holds, and its likelihood."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import patsy

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.curvature import hessian
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.metrics import all_metrics
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.design.build import Training
from mtclm_stats.exceptions import (
    CollinearityWarning,
    DataError,
    listing,
    require_number,
    require_option,
    warn,
)
from mtclm_stats.models.arguments import penalty_layout, read_params
from mtclm_stats.results.records import Description, Setup
from mtclm_stats.results.results import Results
from mtclm_stats.tuning.cross_validation import nearest_fitted


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use besides columns; a depth counts from the caller of `from_formula`."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int | patsy.EvalEnvironment):
        raise ValueError(f"eval_env={eval_env!r} is not allowed; give a stack depth, a dict or an EvalEnvironment.")
    return patsy.EvalEnvironment.capture(eval_env, reference=2).namespace


def _read_only(array: Any) -> Any:
    view = array.view()
    view.flags.writeable = False
    return view


class ModelBase:
    _PENALTIES: ClassVar[tuple[str, ...]]

    def _prepare(
        self,
        training: Training,
        kind: str,
        weights: Any,
        standardize: bool,
        unpenalized: Any,
        penalty_weights: Mapping[str, float] | None,
        loss_scale: str = "pooled",
        group_by: str = "column",
    ) -> None:
        require_option("standardize", standardize, (True, False))
        require_option("loss_scale", loss_scale, ("pooled", "per_task"))
        if penalty_weights is not None and not isinstance(penalty_weights, Mapping | pd.Series):
            raise ValueError("penalty_weights must map terms or columns to factors, as in {'age': 0.5}.")
        free = (
            [unpenalized]
            if isinstance(unpenalized, str)
            else []
            if unpenalized is None
            else list(map(str, unpenalized))
        )
        factors = {
            str(name): require_number(f"penalty_weights[{name!r}]", value, 0.0, 1e30, closed=True)
            for name, value in dict({} if penalty_weights is None else penalty_weights).items()
        }
        rows, codes = training.rows, np.searchsorted(training.outcome.observed, training.levels)
        layout = penalty_layout(training.design, free, factors, group_by)
        sample = Sample(training.x, codes, training.weights, kind, *layout, bool(standardize), loss_scale == "per_task")
        self._training, self._problem = training, Problem(sample)
        setup = Setup(
            kind=kind,
            standardize=bool(standardize),
            loss_scale=loss_scale,
            group_by=group_by,
            n_rows=int(rows.kept.size),
            n_incomplete=int(rows.n_incomplete),
            n_excluded=int(rows.n_excluded),
            weighted=weights is not None,
            weights_column=weights if isinstance(weights, str) else None,
            unpenalized=free,
            penalty_weights=factors,
        )
        self._description = Description(
            training.design, training.outcome, setup, self._problem.center, self._problem.spread
        )
        self._warn_of_constants()

    def _on_rows(self, rows: Ints) -> Self:
        """The same model of some of the rows used."""
        setup, training, model = self._description.setup, self._training.take(rows), copy.copy(self)
        observed = training.outcome.observed
        if observed.size < 2 or observed[0] > 0:
            raise DataError("A fold's training rows lack the healthy or the diseased. Use fewer folds.")
        weights = setup.weights_column or (training.weights if setup.weighted else None)
        options = (
            setup.standardize,
            setup.unpenalized,
            setup.penalty_weights,
            setup.loss_scale,
            setup.group_by,
        )
        model._prepare(training, setup.kind, weights, *options)
        return model

    def _held_out(self, results: Results, rows: Ints) -> pd.Series:
        """`evaluate` on some of this model's rows; a level that the fit lacks counts as its nearest."""
        training, fitted = self._training, results._description.outcome.observed
        levels = fitted[nearest_fitted(training.levels[rows], fitted)]
        return pd.Series(all_metrics(levels, results._log_probabilities(training.x[rows]), training.weights[rows]))

    def _warn_of_constants(self) -> None:
        constant, description = self._problem.constant, self._description
        names, everywhere = description.design.index, constant.all(axis=1)
        if everywhere.any():
            warn(
                f"Constant column {listing(names[everywhere])}: the thresholds take the place of an intercept, so "
                "its coefficients are 0. You can drop it.",
                CollinearityWarning,
            )
        partly = constant.any(axis=1) & ~everywhere
        if partly.any() and description.structure.n_cuts > 1:
            where = (
                "among the diseased, so its severity coefficient"
                if description.two_tasks
                else "in the two levels beside some threshold, so its coefficient there"
            )
            warn(
                f"Column {listing(names[partly])} is constant {where} cannot be estimated and is 0.",
                CollinearityWarning,
            )

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._description.outcome.name

    @property
    def exog_names(self) -> list[str]:
        """The design columns' names. There is no intercept: the thresholds take its place."""
        return list(self._description.design.names)

    @property
    def levels(self) -> list[Any]:
        """The outcome's labels, from healthy to most severe."""
        return list(self._description.outcome.labels)

    @property
    def endog(self) -> Any:
        """The outcome of the rows used, as positions in `levels`."""
        return _read_only(self._training.levels)

    @property
    def exog(self) -> Any:
        """The design matrix of the rows used, in the original units."""
        return _read_only(self._training.x)

    def _evaluate(self, params: Any) -> tuple[Likelihood, float, Floats]:
        likelihood = Likelihood(self._problem, summed=True)
        return likelihood, *likelihood.at(self._problem.rescale(*read_params(params, self._description, "params")))

    def _to_user_units(self, derivative: Floats) -> Floats:
        """Carry the first axis of a derivative from the scaled parameters to the user's."""
        problem, structure = self._problem, self._problem.structure
        by_cut = structure.cut_loadings @ derivative[problem.n_slopes :]
        slopes = derivative[: problem.n_slopes].reshape(problem.scale.size, *by_cut.shape)
        slopes = (slopes.T * problem.scale).T - np.multiply.outer(problem.center, by_cut)
        stacked = np.concatenate(
            [slopes.reshape(problem.n_slopes, *derivative.shape[1:]), derivative[problem.n_slopes :]]
        )
        return stacked[self._description.order]

    def _derivative(self, params: Any) -> tuple[Likelihood, Floats]:
        likelihood, loss, gradient = self._evaluate(params)
        if not np.isfinite(loss):
            raise ValueError("The likelihood is zero at these params: each task's thresholds must increase.")
        return likelihood, gradient

    def loglike(self, params: Any) -> float:
        """The weighted log-likelihood, without penalty, at a vector laid out like ``res.params``."""
        return -self._evaluate(params)[1]

    def score(self, params: Any) -> Floats:
        """The gradient of `loglike`."""
        return -self._to_user_units(self._derivative(params)[1])

    def hessian(self, params: Any) -> Floats:
        """The Hessian of `loglike`."""
        likelihood = self._derivative(params)[0]
        return -self._to_user_units(self._to_user_units(hessian(likelihood, likelihood.everything)).T)

    def __repr__(self) -> str:
        n, p = self._training.x.shape
        return f"<{type(self).__name__} of {self.endog_names!r}: {n} rows, {p} columns, levels {listing(self.levels)}>"
