"""The summary of a single fit or of pooled fits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from mtclm_stats.exceptions import listing, require_number
from mtclm_stats.families.cumulative.family import Cumulative
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.estimates import RECALIBRATED
from mtclm_stats.fitted.fitted import imputation_notes
from mtclm_stats.fitted.point_fit import GIVEN_NOTE, RECALIBRATED_NOTE, PointFit
from mtclm_stats.inference.pooling import missing_information
from mtclm_stats.inference.wald import wald_table
from mtclm_stats.reporting.cell_tables import cell_tables
from mtclm_stats.reporting.cells import Numeral, numeral
from mtclm_stats.reporting.estimate_tables import (
    estimate_tables,
    intercept_tables,
    nonparallel,
    parameter_frame,
    shown_slots,
    side_by_side,
    tied_coefficients,
    tied_tasks,
    without_smooths,
)
from mtclm_stats.reporting.facts import INDEPENDENT_ROWS, data_facts, design_facts, model_notes
from mtclm_stats.reporting.report import Fact, Report, Table
from mtclm_stats.reporting.smooth_tables import point_smooth_tables

_ALL_ROWS_UP_TO = 30


def _by_selection(fitted: PointFit) -> bool:
    return fitted.estimates.selection in ("fit_select", "fit_panel")


def describe_fit(fitted: PointFit) -> Fact:
    """What shaped the estimates: the penalty, or the search that chose the variables."""
    if _by_selection(fitted):
        return "Selection", fitted.estimates.selection
    if fitted.is_firth:
        return "Penalty", "Firth"
    penalty = fitted.estimates.penalty
    values = fitted.description.named_strengths(penalty)
    if len(set(penalty.l1)) == 1:
        values = {"l1": penalty.l1[0], "fused": penalty.fused, "group": penalty.group, "ridge": penalty.ridge}
    return "Penalty", ", ".join(f"{name}={value:.4g}" for name, value in values.items() if value) or "none"


def summary_frame(fitted: PointFit, alpha: float) -> pd.DataFrame:
    description = fitted.description
    frame = parameter_frame(description, fitted.params)
    if fitted.estimates.covariance is None:
        frame["selected"] = (frame["coef"] != 0) | (frame["kind"] == "threshold")
        frame["tied"] = description.in_user_order(tied_coefficients(fitted), False)
    else:
        frame = frame.assign(**{name: values.to_numpy() for name, values in wald_table(fitted, alpha).items()})
    if _is_pooled(fitted):
        frame["fmi"] = missing_information(fitted).to_numpy()
    if (differs := nonparallel(fitted)) is not None:
        frame["nonparallel"] = description.in_user_order(differs[:, None], False)
    return frame


def fit_report(fitted: PointFit, alpha: float) -> Report:
    require_number("alpha", alpha, 0.0, 1.0)
    description = fitted.description
    tables, legend = _without_errors(fitted) if fitted.estimates.covariance is None else _with_errors(fitted, alpha)
    sign, *reading = model_notes(description)
    of_design, design_notes = design_facts(fitted)
    of_smooths, term_notes = point_smooth_tables(fitted)
    tables = [*tables[:-1], *of_smooths, tables[-1]]  # The thresholds come last.
    notes = [sign, *legend, *term_notes, *_slope_notes(fitted), *reading, *design_notes, *_penalty_notes(fitted)]
    outcome, model, used, dropped, *others = data_facts(description)
    facts = dict([outcome, model, used, dropped, *_fit_facts(fitted), *of_design, describe_fit(fitted), *others])
    notes += fitted.notes
    if fitted.is_panel:
        history = fitted.estimates.history
        kept = [Numeral(f"{share:z.0%}") for share in history["gain_kept"]]
        rows = [[Numeral(k + 1), str(marker), kept[k]] for k, marker in enumerate(history["marker"])]
        tables.insert(0, Table("Markers, in the order of entry", ["", "marker", "gain kept"], rows, 2))
    elif _by_selection(fitted):
        notes.append(INDEPENDENT_ROWS)
    tables = [table for table in tables if table.rows] + intercept_tables(fitted, alpha, "estimate", "std err")
    tables += cell_tables(description)
    notes += imputation_notes(description) if fitted.has_intervals else []
    return Report(description.presentation.title, list(facts.items()), tables, notes)


def _is_pooled(fitted: PointFit) -> bool:
    return fitted.estimates.covariance is not None and fitted.estimates.covariance.n_imputations > 0


def _fit_facts(fitted: PointFit) -> list[Fact]:
    description, estimates = fitted.description, fitted.estimates
    if _is_pooled(fitted):  # An average of fits has no likelihood, and no solver.
        return [("Df Model", Numeral(round(fitted.df_model, 2)))]
    if fitted.is_recalibrated:
        return [("Parameters", RECALIBRATED)]
    facts: list[Fact] = [
        ("Log-Likelihood", numeral(estimates.llf, 3)),
        ("LL-Null", numeral(estimates.llnull, 3)),
        ("Df Model", Numeral(round(fitted.df_model, 2))),
        ("Pseudo R-squ.", Numeral(f"{fitted.prsquared:z.4f}")),
    ]
    if description.setup.random is not None:  # Against thresholds alone, the clusters would count as explained.
        facts = [facts[0], ("Quadrature points", Numeral(estimates.n_quad)), facts[2]]
    if description.setup.weight_type == "frequency" and not (fitted.is_given or fitted.is_panel):
        facts += [("AIC", numeral(fitted.aic, 3)), ("BIC", numeral(fitted.bic, 3))]
    verdict = f"{estimates.converged} (kkt {estimates.kkt:.0e})"
    if fitted.is_given:
        facts += [("Parameters", "given"), ("Optimal", verdict)]
    else:
        solver = estimates.method + (f" ({estimates.status})" if estimates.status else "")
        facts += [] if fitted.is_firth else [("Solver", solver), ("Iterations", Numeral(estimates.iterations))]
        facts.append(("Converged", verdict))
    if estimates.penalised and not _by_selection(fitted):
        facts += [("Objective", numeral(estimates.objective, 6)), ("Standardized", str(description.setup.standardize))]
        if len(description.structure.tasks) > 1:
            facts.append(("Loss scale", description.setup.loss_scale))
    if description.structure.can_cross:
        facts.append(("Rows with crossing", Numeral(estimates.n_crossing)))
    return facts


def _penalty_notes(fitted: PointFit) -> list[str]:
    setup = fitted.description.setup
    notes = []
    if fitted.is_firth:
        notes.append("Firth's penalty keeps the estimates finite. These intervals and p-values are Wald's.")
    if fitted.is_firth and not _is_pooled(fitted):
        notes[-1] += " Near separation, report those of odds_ratios(method='profile'). The AIC leaves the penalty out."
    if fitted.estimates.penalised:
        if setup.unpenalized:
            notes.append(f"Not penalised: {listing(setup.unpenalized)}.")
        if setup.penalty_weights:
            notes.append(f"Penalty weights apply to {listing(setup.penalty_weights)}.")
        if setup.group_by == "term":
            notes.append("Each term's columns form one group.")
    return notes


def _slope_notes(fitted: PointFit) -> list[str]:
    """What to say of slopes that may differ between thresholds."""
    description = fitted.description
    notes = []
    tasks = description.structure.tasks
    if any(task.slopes == "partial" for task in tasks):
        notes.append("The slope at a threshold is the shared slope plus that threshold's deviation.")
    if (differs := nonparallel(fitted)) is not None:
        cumulative_odds = description.has_odds_ratios and all(isinstance(task.family, Cumulative) for task in tasks)
        assumption = "proportional odds" if cumulative_odds else "the assumption of parallel slopes"
        if differs.any():
            names = listing(description.design.index[differs], 20)
            notes.append(f"Slopes marked 'non-parallel' differ between thresholds, which breaks {assumption}: {names}.")
        else:
            notes.append(f"Every column has one slope at all thresholds, so none breaks {assumption}.")
    return notes


def _n_slopes_left_out(description: Description) -> int:
    if (whole := description.whole_design) is None:
        return 0
    by_task = whole.uses.sum(axis=0) - description.design.uses.sum(axis=0)
    return int(by_task[description.structure.slot_tasks][shown_slots(description)].sum())


def _with_errors(fitted: PointFit, alpha: float) -> tuple[list[Table], list[str]]:
    description = fitted.description
    frame = without_smooths(description, summary_frame(fitted, alpha))
    legend = []
    statistic = "t" if "t" in frame else "z"
    headers = {"coef": "coef", "se": "std err", statistic: statistic, "pvalue": f"P>|{statistic}|"}
    headers |= {"ci_lower": f"[{alpha / 2:g}", "ci_upper": f"{1 - alpha / 2:g}]"}
    if _is_pooled(fitted):
        headers |= {"df": "df", "fmi": "fmi"}
        legend.append("'fmi' is the fraction of information that the missing values cost.")
    if "nonparallel" in frame and frame["nonparallel"].any():
        frame["mark"] = np.where(frame["nonparallel"], "non-parallel", "")
        headers["mark"] = ""
    if not description.structure.has_threshold_slopes:
        by_tie: dict[str, list[str]] = {}
        for j, tasks in tied_tasks(fitted).items():
            by_tie.setdefault(tasks, []).append(description.design.names[j])
        for tasks, names in by_tie.items():
            where = "in both tasks" if description.structure.width == 2 else f"({tasks})"
            legend.append(f"Held equal {where}: {listing(names, 20)}.")
    estimated = frame["task"].isin([description.slot_names[s] for s in shown_slots(description)])
    held = (frame["kind"] == "slope") & estimated & frame["se"].isna() & (frame["coef"] == 0)
    if n_held := held.sum() + _n_slopes_left_out(description):
        short = len(description.design.names) + description.n_left_out <= _ALL_ROWS_UP_TO
        legend.append(f"{n_held} coefficients are held at 0{'' if short else ' and not shown'}.")
        frame = frame if short else frame[~held]
    return estimate_tables(description, frame, headers, {"df": 1, "fmi": 3}), legend


def _marks(fitted: PointFit) -> tuple[dict[int, str], list[str]]:
    """What stands beside the coefficients of some columns, and what it means."""
    if (differs := nonparallel(fitted)) is not None:
        return dict.fromkeys(np.flatnonzero(differs).tolist(), "non-parallel"), []
    tied = tied_tasks(fitted)
    if not tied:
        return {}, []
    if fitted.description.structure.width == 2:
        return dict.fromkeys(tied, "tied"), ["'tied' is equal in both tasks"]
    return {j: f"tied: {tasks}" for j, tasks in tied.items()}, ["'tied' names the tasks that share a coefficient"]


def _without_errors(fitted: PointFit) -> tuple[list[Table], list[str]]:
    description, estimates = fitted.description, fitted.estimates
    columns = np.flatnonzero(~description.design.in_smooth)
    n_columns = columns.size + description.n_left_out
    selected = columns[estimates.coef[columns].any(axis=1)]
    shown = selected if n_columns > _ALL_ROWS_UP_TO or fitted.is_panel else columns
    marks, meanings = _marks(fitted)
    table = side_by_side(description, estimates.coef, shown, [marks.get(j, "") for j in shown.tolist()])
    if not description.exists[shown][:, shown_slots(description)].all():
        meanings.append("a blank is a column that the task does not use")
    legend = "; ".join(["'.' is exactly zero", *meanings]) + "."
    if description.design.smooths and not n_columns:
        legend = ""
    if shown.size + 1 == n_columns:
        legend += " One column is zero throughout, and is not shown."
    elif shown.size < n_columns:
        legend += f" The {n_columns - shown.size} columns that are zero throughout are not shown."
    if fitted.is_given or fitted.is_recalibrated:
        legend += f" {GIVEN_NOTE if fitted.is_given else RECALIBRATED_NOTE}"
    elif estimates.penalised:
        table = replace(table, title=f"Coefficients ({selected.size} of {n_columns} columns selected)")
        if fitted.is_panel:
            legend += " A panel has no p-values, because its markers were chosen from these rows."
        elif _by_selection(fitted):
            legend += " Selected estimates have no p-values: see fit_bayes() and bootstrap()."
        elif description.design.smooths:
            legend += " A penalised fit has no p-values: see fit() and fit_bayes()."
        else:
            legend += " A penalised fit has no p-values: see refit() and bootstrap()."
    cuts = parameter_frame(description, fitted.params).iloc[description.user_thresholds]
    return [table, *estimate_tables(description, cuts, {"coef": "estimate"}, {"estimate": 4})], [
        legend.strip()
    ] if legend else []
