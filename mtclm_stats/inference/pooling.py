"""Rubin's rules: one record from the fits to several imputations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.exceptions import DataWarning, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.estimates import Covariance
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.inference.comparable import require_comparable
from mtclm_stats.inference.distribution import missing_share, reference, require_covariance
from mtclm_stats.inference.wald import estimated, per_parameter


@dataclass(frozen=True)
class Pooled(Fitted):
    """The mean estimates with their total covariance. Its source is the first member's, and lists the others'."""

    members: tuple[Fitted, ...] = ()


def _mean(values: Sequence[Any]) -> Any:
    """Exact where all values are equal."""
    return values[0] + np.mean(np.asarray(values) - values[0], axis=0)


def _description(descriptions: list[Description]) -> Description:
    first, center = descriptions[0], _mean([own.center for own in descriptions])
    scale = _mean([own.scale for own in descriptions])
    lowest = np.min([own.center - center + own.scale * own.lowest for own in descriptions], axis=0)
    highest = np.max([own.center - center + own.scale * own.highest for own in descriptions], axis=0)
    outcome = replace(
        first.outcome,
        counts=tuple(_mean([own.outcome.counts for own in descriptions]).tolist()),
        n_unstaged=float(_mean([own.outcome.n_unstaged for own in descriptions])),
    )
    n_rows, n_excluded = np.mean([(own.setup.n_rows, own.setup.n_excluded) for own in descriptions], axis=0)
    ranges = np.array([own.offset_ranges for own in descriptions]).reshape(len(descriptions), -1, 2)
    return replace(
        first,
        outcome=outcome,
        setup=replace(first.setup, n_rows=round(n_rows), n_excluded=round(n_excluded)),
        center=center,
        scale=scale,
        lowest=lowest / scale,
        highest=highest / scale,
        offset_ranges=np.column_stack([ranges[:, :, 0].min(axis=0), ranges[:, :, 1].max(axis=0)]).tolist(),
    )


def _recentred(fit: Fitted, center: Floats) -> tuple[Floats, Floats]:
    """The estimated parameters and their covariance, with thresholds for columns that are centred at `center`."""
    covariance, structure = require_covariance(fit), fit.description.structure
    entries = covariance.index[: -structure.n_cuts]
    columns, slots = np.divmod(entries, structure.width)
    change = np.eye(covariance.index.size)
    distance = (fit.description.center - center)[columns]
    change[entries.size :, : entries.size] = distance * structure.cut_loadings[slots].T
    params = np.append(fit.estimates.coef.ravel()[entries], fit.estimates.centred_thresholds)
    return change @ params, change @ covariance.matrix @ change.T


def _covariance(covariances: list[Covariance], params: Floats, matrices: Floats) -> Covariance:
    m, deviations = len(covariances), params - _mean(list(params))
    within, between = matrices.mean(axis=0), (1 + 1 / m) * deviations.T @ deviations / (m - 1)
    within, between = (within + within.T) / 2, (between + between.T) / 2
    known = np.all([own.matrix.diagonal() > 0 for own in covariances], axis=0)
    # A file of format 1 does not hold its degrees of freedom.
    task_df = np.min([own.task_df for own in covariances if own.task_df] or [[]], axis=0)
    return replace(
        covariances[0],
        matrix=(within + between) * np.outer(known, known),
        between=between * np.outer(known, known),
        n_imputations=m,
        use_t=True,
        task_df=task_df.tolist(),
        task_clusters=list(map(min, zip(*(own.task_clusters for own in covariances)))),
    )


def pool(fits: list[Fitted]) -> Pooled:
    require_comparable(fits)
    description, each = _description([fit.description for fit in fits]), [fit.estimates for fit in fits]
    params, matrices = (np.array(part) for part in zip(*(_recentred(fit, description.center) for fit in fits)))
    covariance = _covariance([require_covariance(fit) for fit in fits], params, matrices)
    notes = list(dict.fromkeys(note for own in each for note in own.notes))
    if len(sizes := {fit.description.setup.n_rows for fit in fits}) > 1:
        notes.append(
            f"The fits use from {min(sizes):,} to {max(sizes):,} rows, as in a subgroup that an imputed column "
            "defines. The counts shown are their means."
        )
    if np.allclose(params, params[0], rtol=1e-9, atol=0):
        notes.append(
            "All fits have the same estimates, so the errors hold no uncertainty about missing values. If values "
            "were imputed, use an imputer that draws them at random, with a new draw for each data set."
        )
        warn(notes[-1], DataWarning)
    estimates = replace(
        each[0],
        coef=_mean([own.coef for own in each]),
        centred_thresholds=_mean(list(params))[-description.structure.n_cuts :],
        objective=float(np.mean([own.objective for own in each])),
        llf=float(np.mean([own.llf for own in each])),
        llnull=float(np.mean([own.llnull for own in each])),
        kkt=max(own.kkt for own in each),
        converged=all(own.converged for own in each),
        history={},
        covariance=covariance,
        n_crossing=max(own.n_crossing for own in each),
        notes=notes,
    )
    sources = tuple(fit.source for fit in fits if fit.source is not None)
    source = replace(sources[0], members=sources) if len(sources) == len(fits) else None
    return Pooled(description, estimates, source, tuple(fits))


def degrees_of_freedom(fitted: Fitted) -> pd.Series:
    positions, gradients = estimated(fitted)
    df = reference(fitted, gradients).df
    return pd.Series(per_parameter(fitted, positions, df), fitted.description.param_names.view())


def missing_information(fitted: Fitted) -> pd.Series:
    """Rubin's fraction of missing information, which allows for the finite number of imputations."""
    positions, gradients = estimated(fitted)
    share, df = missing_share(require_covariance(fitted), gradients), reference(fitted, gradients).df
    fraction = share + (1 - share) * 2 / (df + 3)
    return pd.Series(per_parameter(fitted, positions, fraction), fitted.description.param_names.view())
