"""A summary's section on smooth terms, which have a line each in place of their columns."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mtclm_stats.fitted.point_fit import SMOOTH_NOTE, PointFit
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.fitted.shapes import likeliest_shapes, shape_shares
from mtclm_stats.reporting.cells import frame_table
from mtclm_stats.reporting.report import Table

_ALL_ROWS_UP_TO = 30
_TITLE = "Smooth terms"
_SEE_CURVES = "plot_effect() draws a smooth term's curves, and get_effects() gives its odds ratios for stated changes."


def _tested(fitted: PointFit) -> tuple[list[Table], list[str]]:
    description = fitted.description
    prefixes = [f"{name}." if description.structure.width > 1 else "" for name in description.slot_names]
    by_slot = sorted((test.slot, test.smooth, test) for test in fitted.estimates.smooths if test.slot is not None)
    rows = [
        [
            prefixes[slot] + description.design.smooths[k].name,
            test.edf + fitted.free[description.design.smooths[k].line, description.structure.slots[slot].predictors[0]],
            *test.whole[:3],
            test.curve.pvalue,
        ]
        for slot, k, test in by_slot
    ]
    statistic = "F" if fitted.require_covariance().use_t else "chi2"
    frame = pd.DataFrame(rows, columns=["", "edf", statistic, "df", "p", "p, curve"])
    note = (
        "A smooth term's 'edf' is its effective degrees of freedom, which are 1 for a line. 'p' tests the whole "
        "term: its line, and some bends if they are evident, as 'df' counts them. "
        "'p, curve' tests its departure from a line."
    )
    if fitted.require_covariance().n_imputations:
        note += " The imputations' tests are combined by D2, which has little power with fewer than 20 or so."
    return [frame_table(_TITLE, frame, digits={"edf": 2, statistic: 2})], [note, SMOOTH_NOTE, _SEE_CURVES]


def point_smooth_tables(fitted: PointFit) -> tuple[list[Table], list[str]]:
    """The tables, and their notes."""
    description = fitted.description
    smooths = description.design.smooths
    if fitted.estimates.smooths and fitted.has_intervals:
        return _tested(fitted)
    if not smooths:
        return [], []
    found = likeliest_shapes(shape_shares(fitted, [smooth.columns for smooth in smooths]))
    used = (found != "none").any(axis=1)
    found[~description.design.uses[[smooth.line for smooth in smooths]][:, description.structure.predictor_tasks]] = ""
    frame = pd.DataFrame(found, pd.Index([smooth.name for smooth in smooths], name=""), description.predictor_names)
    frame = frame.iloc[used | (len(smooths) <= _ALL_ROWS_UP_TO), description.structure.fitted_predictors]
    return [frame_table(f"{_TITLE} ({used.sum()} of {len(smooths)} selected)", frame.reset_index())], [_SEE_CURVES]


def posterior_smooth_tables(posterior: PosteriorFit, fdr: float) -> tuple[list[Table], list[str]]:
    description = posterior.description
    smooths = description.design.smooths
    if not smooths:
        return [], []
    lines = [smooth.line for smooth in smooths]
    shares = shape_shares(posterior, [smooth.columns for smooth in smooths])
    marks = np.select([posterior.always_in[lines], posterior.listed_by_task(fdr)[lines]], ["always in", "*"], "")
    found = likeliest_shapes(shares)
    rows = []
    for task, q in zip(description.fitted_names, description.structure.fitted_predictors):
        shown = np.flatnonzero(description.exists[lines, q])
        if len(smooths) > _ALL_ROWS_UP_TO:
            shown = shown[np.argsort(shares[0, shown, q], kind="stable")][: np.count_nonzero(marks[:, q]) + 10]
        for k in shown:
            name = f"{task}.{smooths[k].name}" if task else smooths[k].name
            rows.append([name, 1 - shares[0, k, q], shares[2, k, q], found[k, q], marks[k, q]])
    frame = pd.DataFrame(rows, columns=["", "P(in)", "P(curved)", "shape", "list"])
    return [frame_table(_TITLE, frame, digits={"P(in)": 3, "P(curved)": 3})], [_SEE_CURVES]
