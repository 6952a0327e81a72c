"""A large fit without the markers that it does not use, so that summaries, plots and effects cost what its list does.

A marker whose coefficients are all 0 adds nothing to any prediction, and no other term reads it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from mtclm_stats._typing import Ints
from mtclm_stats.core.large_matrix import ColumnSubset
from mtclm_stats.data.markers import is_large
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.fitted.source import Source

F = TypeVar("F", bound=Fitted)
S = TypeVar("S", bound=Source)

UNLIKELY = 0.1  # A posterior probability of an effect below which a variable counts as not selected.


def _names_in(arguments: Iterable[Any]) -> list[str]:
    """Each argument is a name, a list of names or a mapping from names. Whoever reads it reports what is wrong."""
    names = []
    for given in arguments:
        if isinstance(given, pd.Series) and given.index.inferred_type == "string":
            given = given.index
        names += list(given) if isinstance(given, Collection) and not isinstance(given, str) else [given]
    return [name for name in names if isinstance(name, str)]


def columns_to_keep(description: Description, used: Ints, named: Iterable[Any] = (), *, always: bool = False) -> Ints:
    """Of a large design, or `always`: all columns but the markers that are neither `used` nor `named`. Else all."""
    design = description.design
    n_markers = len(design.markers)
    kept = np.ones(len(design.uses), dtype=bool)
    if not (n_markers and (always or is_large(description.setup.n_rows, n_markers))):
        return np.flatnonzero(kept)
    kept[-n_markers:] = False
    kept[used] = True
    if names := [*_names_in(named), *design.variables]:
        kept |= design.index.isin(names)
    return np.flatnonzero(kept)


def description_on(description: Description, columns: Ints) -> Description:
    """The model on some `columns_to_keep`."""
    if columns.size == description.layout.n_columns:
        return description
    return replace(
        description,
        design=description.design.on_columns(columns),
        center=description.center[columns],
        scale=description.scale[columns],
        lowest=description.lowest[columns],
        highest=description.highest[columns],
        whole_design=description.whole_design or description.design,
    )


def _source_on(source: S | None, description: Description, columns: Ints) -> S | None:
    """Only its training rows are narrowed, so it cannot repeat the fit."""
    if source is None:
        return None
    rows = replace(source.training.design_rows, x=ColumnSubset(source.training.x, columns))
    return replace(source, training=replace(source.training, design=description.design, design_rows=rows))


def _point_fit(fitted: PointFit, named: Iterable[Any]) -> PointFit:
    columns = columns_to_keep(fitted.description, fitted.free.nonzero()[0], named, always=fitted.is_panel)
    description = description_on(fitted.description, columns)
    if description is fitted.description:
        return fitted
    entries = fitted.description.layout.entries_of_columns(columns)
    estimates, covariance = fitted.estimates, fitted.estimates.covariance
    estimates = replace(
        estimates,
        coef=estimates.coef[columns],
        tied=np.flatnonzero(np.isin(entries, estimates.tied)),
        covariance=covariance and replace(covariance, index=np.searchsorted(entries, covariance.index)),
        redundancies=[
            replace(found, columns=np.searchsorted(columns, found.columns)) for found in fitted.redundancies(columns)
        ],
    )
    return PointFit(description, estimates, _source_on(fitted.source, description, columns))


def _posterior(fitted: PosteriorFit, named: Iterable[Any]) -> PosteriorFit:
    draws, findings = fitted.draws, fitted.findings
    used = np.concatenate([slopes.indices for slopes in draws.slopes])
    columns = columns_to_keep(fitted.description, used, named)
    description = description_on(fitted.description, columns)
    if description is fitted.description:
        return fitted
    sets = [found._replace(columns=tuple(np.searchsorted(columns, found.columns).tolist())) for found in findings.sets]
    findings = replace(
        findings,
        inclusion=findings.inclusion[columns],
        in_both=findings.in_both[columns],
        candidates=findings.candidates[columns],
        sets=sets,
    )
    draws = replace(draws, slopes=tuple(slopes[:, columns] for slopes in draws.slopes))
    return PosteriorFit(description, draws, findings, _source_on(fitted.source, description, columns))


def narrowed(fitted: F, *named: Any) -> F:
    """The fit on the markers that it uses, and on those that the user's arguments `named`."""
    if len(fitted.members) > 1:
        return fitted
    if isinstance(fitted, PosteriorFit):
        return cast(F, _posterior(fitted, named))
    assert isinstance(fitted, PointFit)
    return cast(F, _point_fit(fitted, named))


def default_variables(fitted: Fitted) -> list[str]:
    """The variables that have a term. A large posterior has met many markers, and gives only the probable ones."""
    design = fitted.description.design
    unlikely = set()
    if isinstance(fitted, PosteriorFit) and fitted.description.n_left_out:
        unlikely = set(design.index[fitted.findings.inclusion.max(axis=1) < UNLIKELY]) & set(design.markers)
    if fitted.is_panel:
        unlikely = design.roles.keys() - fitted.required
    return [name for name, role in design.roles.items() if role.terms and name not in unlikely]


def left_out_notes(description: Description) -> list[str]:
    """What a table of the `default_variables` must add."""
    return ["Columns that were not selected are left out unless you name them."] if description.n_left_out else []
