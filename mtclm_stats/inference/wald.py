"""Wald tables and tests: of the parameters that users see, of linear constraints, and of whole terms."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.exceptions import InferenceError, MtCLMWarning, listing, require_option, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.estimates import JointTest
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.study_options import require_plain_slopes
from mtclm_stats.fitted.support import require_support
from mtclm_stats.fitted.uncertainty import Linearised
from mtclm_stats.inference.constraints import read_constraints
from mtclm_stats.inference.joint import independent_rows, joint_table, joint_test, quiet_test, without_ties
from mtclm_stats.inference.profile import profile_table


def cov_params(fitted: PointFit) -> pd.DataFrame:
    positions, gradients = fitted.parameter_gradients()
    matrix = gradients @ fitted.require_covariance().matrix @ gradients.T
    diverged = fitted.depends_on_diverged(gradients)
    matrix[diverged] = matrix[:, diverged] = np.nan
    names = fitted.description.param_names
    return pd.DataFrame((matrix + matrix.T) / 2, names[positions], names[positions])


def wald_table(fitted: PointFit, alpha: float = 0.05) -> pd.DataFrame:
    """A row per parameter: ``se``; ``z``, or ``t`` and ``df``; ``pvalue``, ``ci_lower`` and ``ci_upper``."""
    estimate = fitted.parameter_estimates()
    lower, upper = estimate.limits(alpha)
    table = {"se": estimate.se, estimate.statistic_name: estimate.statistic}
    if estimate.statistic_name == "t":
        table["df"] = estimate.df
    table |= {"pvalue": estimate.pvalue, "ci_lower": lower, "ci_upper": upper}
    return pd.DataFrame(table, fitted.description.param_names.view())


def odds_ratios(fitted: PointFit, alpha: float, method: str) -> pd.DataFrame:
    require_option("method", method, ("wald", "profile"))
    require_support("odds_ratios", fitted)
    table = wald_table(fitted, alpha) if method == "wald" else profile_table(fitted, alpha)
    with np.errstate(over="ignore"):
        ratios = np.exp(
            pd.DataFrame({"odds_ratio": fitted.params, "lower": table["ci_lower"], "upper": table["ci_upper"]})
        )
    return ratios.assign(pvalue=table["pvalue"]).iloc[require_plain_slopes(fitted.description)]


def _contrast(fitted: PointFit, r_matrix: Any) -> tuple[Floats, Floats, Floats]:
    """The constraints' values at the estimates, their targets and their gradients."""
    positions, gradients = fitted.parameter_gradients()
    names = fitted.description.param_names
    matrix, target = read_constraints(r_matrix, names)
    held = np.setdiff1d(np.flatnonzero(matrix.any(axis=0)), positions)
    if held.size:
        raise InferenceError(f"{listing(names[held])} is held at zero in this fit, so it cannot be tested.")
    design, slopes = fitted.description.design, fitted.description.user_slopes
    columns, _ = fitted.description.layout.locate(fitted.description.order[slopes])
    if matrix[:, slopes][:, design.in_smooth[columns]].any():
        require_support("A test of a curve's columns", fitted)
    gradients = without_ties(fitted, matrix[:, positions] @ gradients)
    if not gradients.any(axis=1).all():
        raise InferenceError("A constraint holds by construction in this fit (a tie), so it cannot be tested.")
    return matrix @ fitted.params, target, gradients


def t_test(fitted: PointFit, r_matrix: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    effect, target, gradients = _contrast(fitted, r_matrix)
    estimate = fitted.delta_method([Linearised(effect, gradients)])
    se = estimate.se
    if (vanished := np.isnan(se) & ~fitted.depends_on_diverged(gradients)).any():
        warn(
            f"The variance of constraint {listing(np.flatnonzero(vanished))} (counted from 0) is zero, as when a "
            "column varies in only a few rows or clusters. Its test is not valid, and is NaN.",
            MtCLMWarning,
        )
    statistic = (effect - target) / se
    if estimate.statistic_name == "t":
        df = estimate.df if np.ptp(estimate.df) else float(estimate.df[0])
        return ContrastResults(effect=effect, t=statistic, sd=se, df_denom=df)
    df_resid = fitted.nobs - fitted.n_params
    return ContrastResults(effect=effect, statistic=statistic, sd=se, df_denom=df_resid, distribution="norm")


def _df_of_f(fitted: PointFit, gradients: Floats) -> float:
    if fitted.require_covariance().task_clusters:
        return float(fitted.design_df(gradients).min())
    return fitted.nobs - fitted.n_params


def wald_test(fitted: PointFit, r_matrix: Any, *, use_f: bool = False) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    effect, target, gradients = _contrast(fitted, r_matrix)
    if independent_rows(np.column_stack([gradients, target])).size > independent_rows(gradients).size:
        raise ValueError("The constraints contradict one another; drop one of them.")
    test = joint_test(fitted, effect - target, gradients)
    if fitted.require_covariance().use_t:
        return ContrastResults(F=test.statistic, df_num=test.df, df_denom=test.df_denom)
    if use_f:  # As in statsmodels, a cluster-robust F has the clusters less one.
        return ContrastResults(F=test.statistic / test.df, df_num=test.df, df_denom=_df_of_f(fitted, gradients))
    return ContrastResults(
        chi2=test.statistic, df_denom=test.df, statistic=test.statistic, distribution="chi2", distargs=(test.df,)
    )


def free_columns(fitted: PointFit, slot: int) -> Ints:
    """The design columns whose coefficient in `slot` is estimated."""
    return fitted.estimated.columns[fitted.estimated.slots == slot]


def by_term(description: Description, columns: Ints) -> Iterator[tuple[str, Ints]]:
    """Each term among `columns`, with its positions in them."""
    design = description.design
    for term in np.unique(design.term_of[columns]):
        yield design.terms[term].name, np.flatnonzero(design.term_of[columns] == term)


def _picking(fitted: PointFit, entries: Ints) -> Floats:
    """The gradients of some coefficients."""
    return np.asarray(entries[:, None] == fitted.require_covariance().index, dtype=float)


def slopes_test(fitted: PointFit, gradients: Floats) -> JointTest:
    """Test that some linear functions of the slopes are zero."""
    estimated = fitted.estimated
    values = gradients[:, estimated.slopes] @ fitted.estimates.coef[estimated.columns, estimated.slots]
    return quiet_test(fitted, values, gradients)


def wald_test_terms(fitted: PointFit) -> Any:
    from statsmodels.stats.contrast import WaldTestResults

    covariance = fitted.require_covariance()
    description = fitted.description
    entries, columns, slots = fitted.estimated.slope_entries, fitted.estimated.columns, fitted.estimated.slots
    stored = {
        (description.design.smooths[test.smooth].name, test.slot): test.whole for test in fitted.estimates.smooths
    }
    tests = []
    for term, at in by_term(description, columns):
        present = np.unique(slots[at]).tolist()
        rows = [(term, present[0] if len(present) == 1 else None, at)]
        if description.structure.width > 1:
            rows = [(f"{description.slot_names[s]}.{term}", s, at[slots[at] == s]) for s in present] + rows
        for name, slot, part in rows:
            if (term, slot) in stored:
                tests.append((name, stored[term, slot]))
            else:
                tests.append((name, slopes_test(fitted, _picking(fitted, entries[part]))))
    table = joint_table(tests, covariance.use_t)
    table.insert(2, "df_constraint", table.pop("df"))
    return WaldTestResults(None, "F" if covariance.use_t else "chi2", None, table=table)


def shared_effects(fitted: PointFit) -> pd.DataFrame:
    """Each task is compared with its parent. With several such pairs, each also gets rows of its own."""
    covariance = fitted.require_covariance("test_shared_effects")
    description = fitted.description
    structure = description.structure
    if len(structure.tasks) == 1:
        raise InferenceError("test_shared_effects compares the tasks of an MtCLM or a TreeCLM; a CLM has one.")
    require_support("test_shared_effects", fitted)
    pairs = []
    for parent, slot in structure.fused_pairs:
        both = np.intersect1d(free_columns(fitted, parent), free_columns(fitted, slot))
        entries = np.setdiff1d(description.layout.entries(both, slot), fitted.estimates.tied)
        pairs += [(entry - slot + parent, entry) for entry in entries]
    if not pairs:
        raise InferenceError("No column has two freely estimated coefficients, so there is nothing to compare.")
    firsts, seconds = np.array(pairs).T
    gradients = _picking(fitted, firsts) - _picking(fitted, seconds)
    columns, slots = description.layout.locate(seconds)
    groups = []
    for term, at in [*by_term(description, columns), ("(joint)", np.arange(columns.size))]:
        if np.unique(slots).size > 1:
            groups += [(f"{description.slot_names[s]}.{term}", at[slots[at] == s]) for s in np.unique(slots[at])]
        groups.append((term, at))
    return joint_table([(name, slopes_test(fitted, gradients[at])) for name, at in groups], covariance.use_t)
