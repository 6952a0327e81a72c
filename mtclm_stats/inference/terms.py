"""Wald tests of whole terms: that they are zero, and that the tasks share them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.exceptions import InferenceError
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.inference.distribution import require_covariance
from mtclm_stats.inference.joint import JointTest, joint_table, quiet_test


def free_columns(fitted: Fitted, slot: int) -> Ints:
    """The design columns whose coefficient in `slot` is estimated."""
    structure = fitted.description.structure
    columns, slots = np.divmod(require_covariance(fitted).index[: -structure.n_cuts], structure.width)
    return columns[slots == slot]


def by_term(description: Description, columns: Ints) -> Iterator[tuple[str, Ints]]:
    """Each term among `columns`, with its positions in them."""
    design = description.design
    for term in np.unique(design.term_of[columns]):
        yield design.terms[term].name, np.flatnonzero(design.term_of[columns] == term)


def _picking(fitted: Fitted, entries: Ints) -> Floats:
    """The gradients of some coefficients."""
    return np.asarray(entries[:, None] == require_covariance(fitted).index, dtype=float)


def _test_slopes(fitted: Fitted, gradients: Floats) -> JointTest:
    entries = require_covariance(fitted).index[: -fitted.description.structure.n_cuts]
    return quiet_test(fitted, gradients[:, : entries.size] @ fitted.estimates.coef.ravel()[entries], gradients)


def wald_test_terms(fitted: Fitted) -> Any:
    from statsmodels.stats.contrast import WaldTestResults

    covariance, description = require_covariance(fitted), fitted.description
    entries = covariance.index[: -description.structure.n_cuts]
    columns, slots = np.divmod(entries, description.structure.width)
    groups = []
    for term, at in by_term(description, columns):
        if description.structure.width > 1:
            groups += [(f"{description.slot_names[s]}.{term}", at[slots[at] == s]) for s in np.unique(slots[at])]
        groups.append((term, at))
    tests = [(name, _test_slopes(fitted, _picking(fitted, entries[at]))) for name, at in groups]
    table = joint_table(tests, covariance.use_t)
    table.insert(2, "df_constraint", table.pop("df"))
    return WaldTestResults(None, "F" if covariance.use_t else "chi2", None, table=table)


def shared_effects(fitted: Fitted) -> pd.DataFrame:
    """Each task is compared with its parent. With several such pairs, each also gets rows of its own."""
    covariance, description = require_covariance(fitted, "test_shared_effects"), fitted.description
    structure = description.structure
    if len(structure.tasks) == 1:
        raise InferenceError("test_shared_effects compares the tasks of an MtCLM or a TreeCLM; a CLM has one.")
    pairs = []
    for parent, slot in structure.fused_pairs:
        both = np.intersect1d(free_columns(fitted, parent), free_columns(fitted, slot))
        entries = np.setdiff1d(both * structure.width + slot, fitted.estimates.tied)
        pairs += [(entry - slot + parent, entry) for entry in entries]
    if not pairs:
        raise InferenceError("No column has two freely estimated coefficients, so there is nothing to compare.")
    firsts, seconds = np.array(pairs).T
    gradients = _picking(fitted, firsts) - _picking(fitted, seconds)
    columns, slots = np.divmod(seconds, structure.width)
    groups = []
    for term, at in [*by_term(description, columns), ("(joint)", np.arange(columns.size))]:
        if np.unique(slots).size > 1:
            groups += [(f"{description.slot_names[s]}.{term}", at[slots[at] == s]) for s in np.unique(slots[at])]
        groups.append((term, at))
    return joint_table([(name, _test_slopes(fitted, gradients[at])) for name, at in groups], covariance.use_t)
