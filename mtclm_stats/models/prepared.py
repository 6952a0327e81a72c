"""A model once its data are read: the training rows, the solvers' problem and the description."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.core.tasks import Structure
from mtclm_stats.data.frames import column_name
from mtclm_stats.data.invalid_values import warn_of_missing_codes
from mtclm_stats.design.design import Design
from mtclm_stats.design.inputs import ModelOptions
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError, DataWarning, collect_warnings, require_number, require_option, warn
from mtclm_stats.fitted.description import Description, Presentation, Setup
from mtclm_stats.fitted.fit_warnings import constant_columns
from mtclm_stats.models.arguments import PenaltyReader
from mtclm_stats.models.intercept_checks import read_intercepts

# Some surveys round their weights. A table of counts seldom has this many cells, with a typical one this large.
_MANY_ROWS = 200
_LARGE_COUNT = 100


def _unlike_counts(weights: Floats) -> str:
    """What speaks against reading these weights as numbers of individuals, if anything."""
    if fractional := np.count_nonzero(np.abs(weights - np.round(weights)) > 1e-9 * weights):
        return f"{fractional:,} of the {weights.size:,} weights are not whole numbers"
    if weights.size >= _MANY_ROWS and np.median(weights) >= _LARGE_COUNT:
        return f"Each of the {weights.size:,} rows has a weight of {weights.mean():,.0f} on average"
    return ""


def read_weight_type(training: Training, weighted: bool, weight_type: str | None) -> tuple[Training, str]:
    """Sampling weights are brought to a mean of 1, so that nothing depends on their scale."""
    require_option("weight_type", weight_type, (None, "frequency", "sampling"))
    if weight_type is None and weighted and (reason := _unlike_counts(training.weights)):
        warn(
            f"{reason}, as in a survey. They are taken as counts of {training.weights.sum():,.6g} individuals, and "
            "standard errors and selection follow that number. For survey or inverse-probability weights give "
            "weight_type='sampling'; for counts, weight_type='frequency' ends this warning.",
            DataWarning,
        )
    if weight_type != "sampling":
        return training, "frequency"
    if not weighted:
        raise ValueError("weight_type='sampling' describes the weights; give weights= too.")
    weights = training.weights / training.weights.max()
    weights /= weights.mean()
    return replace(training, weights=weights, outcome=training.outcome.counted(training.levels, weights)), "sampling"


@dataclass(frozen=True, kw_only=True)
class Prepared:
    """Everything that a model holds."""

    training: Training
    problem: Problem
    description: Description
    tasks: Structure  # Over all the outcome's labels, with rows or without.
    penalties: PenaltyReader
    is_fold: bool = False


def _row_counts(training: Training) -> dict[str, Any]:
    rows = training.rows
    return {
        "n_rows": int(rows.kept.size),
        "n_incomplete": int(rows.n_incomplete),
        "n_excluded": int(rows.n_excluded),
        "dropped_by_level": {str(label): int(count) for label, count in rows.dropped_by_level.items()},
        "filled": rows.filled,
        "censored": rows.censored,
    }


def _read_setup(options: ModelOptions, training: Training, weight_type: str) -> Setup:
    require_option("standardize", options.standardize, (True, False))
    require_option("loss_scale", options.loss_scale, ("pooled", "per_task"))
    require_option("group_by", options.group_by, ("column", "term"))
    factors = {} if options.penalty_weights is None else options.penalty_weights
    if not isinstance(factors, Mapping | pd.Series):
        raise ValueError("penalty_weights must map terms or columns to factors, as in {'age': 0.5}.")
    free = () if options.unpenalized is None else options.unpenalized
    return Setup(
        standardize=bool(options.standardize),
        loss_scale=options.loss_scale,
        group_by=options.group_by,
        weighted=options.weights is not None,
        weights_column=column_name(options.weights, training.rows.frame),
        weight_type=weight_type,
        groups_column=None if training.grouping is None else training.grouping.column,
        unpenalized=[free] if isinstance(free, str) else [str(name) for name in free],
        penalty_weights={
            str(name): require_number(f"penalty_weights[{name!r}]", value, 0.0, 1e30, closed=True)
            for name, value in factors.items()
        },
        **_row_counts(training),
    )


def _penalty_layout(design: Design, setup: Setup) -> tuple[Floats, Ints]:
    """Each design column's penalty factor and group. A smooth term's line and curve are two groups."""
    factors = np.ones(len(design.names))
    for name, weight in setup.penalty_weights.items():
        factors[design.locate(name, "penalty_weights")] = weight
    for name in setup.unpenalized:
        factors[design.locate(name, "unpenalized")] = 0.0
    if setup.group_by == "column" and not design.smooths:
        return factors, np.arange(factors.size)
    starts = np.diff(design.term_of, prepend=-1) > 0 if setup.group_by == "term" else ~design.in_curve
    starts[[smooth.curve[0] for smooth in design.smooths]] = True
    mixed = design.term_of[1:][~starts[1:] & (np.diff(factors) != 0)]
    if mixed.size:
        raise ValueError(
            f"The columns of {design.terms[mixed[0]].name!r} share one penalty, as those of s() and with "
            "group_by='term' do; name the whole term in unpenalized and penalty_weights."
        )
    factors[design.in_curve & (factors == 0)] = 1.0  # The line is kept in, and the curve is still shrunk.
    return factors, np.cumsum(starts) - 1


def _offset_ranges(training: Training) -> list[list[float]]:
    if training.offsets is None:
        return []
    known = [column[np.isfinite(column)] for column in training.offsets.T]
    return [
        [float(np.floor(values.min())), float(np.ceil(values.max()))] if values.size else [0.0, 0.0] for values in known
    ]


def _prepare(training: Training, tasks: Structure, presentation: Presentation, setup: Setup) -> Prepared:
    factors, blocks = _penalty_layout(training.design, setup)
    sample = Sample(
        x=training.x,
        codes=np.searchsorted(training.outcome.observed, training.levels),
        weights=training.weights,
        structure=tasks.among(training.outcome.observed),
        uses=training.design.uses,
        factors=factors,
        blocks=blocks,
        curves=training.design.in_curve,
        offsets=training.offsets,
        standardize=setup.standardize,
        per_task=setup.loss_scale == "per_task",
        frequencies=setup.weight_type == "frequency",
    )
    problem = Problem(sample)
    description = Description(
        design=training.design,
        outcome=training.outcome,
        structure=sample.structure,
        setup=setup,
        presentation=presentation,
        center=problem.scaled.center,
        scale=problem.scaled.spread,
        # Rounded, so that a saved file does not give away anybody's value.
        lowest=np.floor((problem.scaled.lowest - problem.scaled.center) / problem.scaled.spread * 10) / 10,
        highest=np.ceil((problem.scaled.highest - problem.scaled.center) / problem.scaled.spread * 10) / 10,
        offset_ranges=_offset_ranges(training),
    )
    if (random := read_intercepts(training, problem, description)) is not None:
        description = replace(description, setup=replace(setup, random=random))
        problem = problem.with_intercepts(random=random, clusters=training.clusters)
    for notice in constant_columns(description, problem.scaled.constant):
        warn(*notice)
    penalties = PenaltyReader.of(tasks)
    return Prepared(training=training, problem=problem, description=description, tasks=tasks, penalties=penalties)


def prepare(training: Training, tasks: Structure, presentation: Presentation, options: ModelOptions) -> Prepared:
    training, weight_type = read_weight_type(training, options.weights is not None, options.weight_type)
    prepared = _prepare(training, tasks, presentation, _read_setup(options, training, weight_type))
    scaled = prepared.problem.scaled
    warn_of_missing_codes(training.design.index, scaled.lowest, scaled.highest)
    return prepared


def on_rows(prepared: Prepared, rows: Ints, weights: Floats | None) -> Prepared:
    """The same model of some of the rows used, with their own weights or these."""
    description = prepared.description
    training = prepared.training.take(rows, weights)
    weighted = description.setup.weighted or bool((training.weights != 1).any())
    setup = replace(description.setup, weighted=weighted, **_row_counts(training))
    observed = training.outcome.observed
    if observed.size < 2 or not observed[0] < description.n_healthy <= observed[-1]:
        raise DataError("A fold's training rows lack the healthy or the diseased. Use fewer folds.")
    return replace(_prepare(training, prepared.tasks, description.presentation, setup), is_fold=True)


def with_design(prepared: Prepared, design: Design) -> Prepared:
    """The same model of the same rows, where some transforms have learnt from other rows."""
    training = prepared.training
    rows = design.rows(training.variables(), training.seen)
    description = prepared.description
    with collect_warnings():  # The model gave the same ones.
        return _prepare(
            replace(training, design=design, design_rows=rows),
            prepared.tasks,
            description.presentation,
            description.setup,
        )
