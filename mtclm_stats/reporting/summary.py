"""What a fit's summary says."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.exceptions import listing
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.inference.wald import wald_table
from mtclm_stats.reporting.tables import Figure, Summary, Table, figure, frame_table

_ALL_ROWS_UP_TO = 30


def describe_penalty(description: Description, penalty: Strengths) -> str:
    values = description.named_strengths(penalty)
    if len(set(penalty.l1)) == 1:
        values = {"l1": penalty.l1[0], "fused": penalty.fused, "group": penalty.group, "ridge": penalty.ridge}
    return ", ".join(f"{name}={value:.4g}" for name, value in values.items() if value) or "none"


def _tied(fitted: Fitted) -> Bools:
    """Columns by slots: the coefficients that are held equal to another."""
    tied = np.zeros(fitted.estimates.coef.shape, dtype=bool)
    tied.flat[fitted.estimates.tied] = True
    for parent, slot in fitted.description.structure.fused_pairs:
        tied[:, parent] |= tied[:, slot]
    return tied


def summary_frame(fitted: Fitted, alpha: float) -> pd.DataFrame:
    description, structure = fitted.description, fitted.description.structure
    slopes = description.order[: -structure.n_cuts]
    columns, slots = np.divmod(slopes, structure.width)
    frame = pd.DataFrame(
        {
            "task": [description.slot_names[s] for s in slots]
            + list(description.predictor_names[structure.cut_predictors]),
            "variable": list(description.design.index[columns]) + description.cut_names,
            "kind": ["slope"] * slopes.size + ["threshold"] * structure.n_cuts,
            "coef": fitted.params,
        },
        description.param_names,
    )
    if fitted.estimates.covariance is None:
        tied = np.append(_tied(fitted).ravel()[slopes], np.zeros(structure.n_cuts, dtype=bool))
        return frame.assign(selected=(frame["coef"] != 0) | (frame["kind"] == "threshold"), tied=tied)
    return frame.assign(**{name: values.to_numpy() for name, values in wald_table(fitted, alpha).items()})


def summary(fitted: Fitted, alpha: float) -> Summary:
    notes = _notes(fitted)
    tables = _side_by_side(fitted, notes) if fitted.estimates.covariance is None else _with_errors(fitted, alpha, notes)
    return Summary(fitted.description.presentation.title, _facts(fitted), [t for t in tables if t.rows], notes)


def _facts(fitted: Fitted) -> list[tuple[str, str]]:
    description, estimates = fitted.description, fitted.estimates
    setup, outcome = description.setup, description.outcome
    labels = [" + ".join(map(str, outcome.healthy)), *map(str, outcome.labels[1:])]
    dropped = f"{setup.n_incomplete} missing" + (f", {setup.n_excluded} excluded" if setup.n_excluded else "")
    facts = [
        ("Dep. Variable", outcome.name),
        ("Log-Likelihood", figure(estimates.llf, 3)),
        ("Rows used", Figure(setup.n_rows)),
        ("LL-Null", figure(estimates.llnull, 3)),
        ("Rows dropped", dropped if setup.n_incomplete or setup.n_excluded else Figure(0)),
        ("Pseudo R-squ.", Figure(f"{fitted.prsquared + 0.0:.4f}")),
        ("Df Model", Figure(estimates.df_model)),
        ("AIC", figure(fitted.aic, 3)),
        ("Solver", estimates.method + (f" ({estimates.status})" if estimates.status else "")),
        ("BIC", figure(fitted.bic, 3)),
        ("Converged", f"{estimates.converged} (kkt {estimates.kkt:.0e})"),
        ("Iterations", Figure(estimates.iterations)),
    ]
    if estimates.penalised:
        facts += [("Objective", figure(estimates.objective, 6)), ("Standardized", str(setup.standardize))]
        if len(description.structure.tasks) > 1:
            facts.append(("Loss scale", setup.loss_scale))
    elif estimates.covariance is not None:
        facts.append(("Covariance Type", estimates.covariance.kind))
    facts.append(("Penalty", describe_penalty(description, estimates.penalty)))
    if setup.weighted:
        facts.append(("Sum of weights", Figure(f"{fitted.nobs:.10g}")))
    if description.structure.can_cross:
        facts.append(("Rows with crossing", Figure(estimates.n_crossing)))
    facts.append(("Levels (counts)", ", ".join(f"{label} ({n:.10g})" for label, n in zip(labels, outcome.counts))))
    if formula := " ".join((description.design.formula or "").split()):
        facts.append(("Formula", formula if len(formula) <= 200 else f"{formula[:196]} ..."))
    return facts


def _notes(fitted: Fitted) -> list[str]:
    description, setup = fitted.description, fitted.description.setup
    notes = [f"A positive coefficient means {'more disease' if description.named_tasks else 'a higher level'}."]
    for task in description.structure.tasks:
        if not task.n_cuts:
            notes.append(f"With one diseased level there is no {task.name} task: this is a logistic regression.")
    if fitted.estimates.penalised:
        if setup.unpenalized:
            notes.append(f"Not penalised: {listing(setup.unpenalized)}.")
        if setup.penalty_weights:
            notes.append(f"Penalty weights apply to {listing(setup.penalty_weights)}.")
        if setup.group_by == "term":
            notes.append("Each term's columns form one group.")
    return notes + fitted.estimates.notes


def _shown_slots(description: Description) -> list[int]:
    return [s for s, slot in enumerate(description.structure.slots) if description.structure.tasks[slot.task].n_cuts]


def _slot_title(description: Description, s: int) -> str:
    task, name = description.structure.slots[s].task, description.slot_names[s]
    slopes = description.structure.tasks[task].slopes
    if slopes == "parallel":
        return description.presentation.task_titles[task]
    if slopes == "nonparallel":
        return f"Slopes at {name}"
    return "Shared slopes" if name == "shared" else f"Deviations at {name}"


def _with_errors(fitted: Fitted, alpha: float, notes: list[str]) -> list[Table]:
    description, frame = fitted.description, summary_frame(fitted, alpha)
    headers = {"variable": "", "coef": "coef", "se": "std err", "z": "z", "pvalue": "P>|z|"}
    headers |= {"ci_lower": f"[{alpha / 2:g}", "ci_upper": f"{1 - alpha / 2:g}]"}
    titles = {description.slot_names[s]: _slot_title(description, s) for s in _shown_slots(description)}
    slopes = frame[(frame["kind"] == "slope") & frame["task"].isin(titles)]
    if (held := slopes["se"].isna()).any():
        short = len(description.design.names) <= _ALL_ROWS_UP_TO
        notes.insert(1, f"{held.sum()} coefficients are held at 0{'' if short else ' and not shown'}.")
        slopes = slopes if short else slopes[~held]
    if fitted.estimates.tied.size:
        notes.insert(
            1, f"Held equal in both tasks: {listing(description.design.index[_tied(fitted).any(axis=1)], 20)}."
        )
    cuts = frame[frame["kind"] == "threshold"]
    parts = [(title, slopes[slopes["task"] == slot]) for slot, title in titles.items()]
    parts.append(("Thresholds", cuts.assign(variable=cuts.index)))
    return [frame_table(title, part[list(headers)].rename(columns=headers)) for title, part in parts]


def _side_by_side(fitted: Fitted, notes: list[str]) -> list[Table]:
    description, estimates = fitted.description, fitted.estimates
    names, slots, n_cuts = description.design.names, _shown_slots(description), description.structure.n_cuts
    selected = np.flatnonzero(estimates.coef.any(axis=1))
    shown = selected if len(names) > _ALL_ROWS_UP_TO else np.arange(len(names))
    tied = np.asarray(_tied(fitted).any(axis=1))

    def cell(j: int, s: int) -> str:
        if not description.exists[j, s]:
            return Figure("")
        return figure(estimates.coef[j, s]) if estimates.coef[j, s] else Figure(".")

    header = ["", *(description.slot_names[s] for s in slots)]
    rows = [[names[j], *(cell(j, s) for s in slots)] for j in shown.tolist()]
    if names and not rows:
        rows = [["(none)"] + [""] * len(slots)]
    if tied.any():
        header.append("")
        for row, j in zip(rows, shown):
            row.append("tied" if tied[j] else "")
    title = "Coefficients"
    if estimates.penalised:
        title += f" ({selected.size} of {len(names)} columns selected)"
        legend = "'.' is exactly zero; 'tied' is equal in both tasks." if tied.any() else "'.' is exactly zero."
        if shown.size < len(names):
            legend += f" The {len(names) - shown.size} columns that are zero throughout are not shown."
        notes.insert(1, f"{legend} A penalised fit has no p-values: see refit() and bootstrap().")
    if any(task.slopes == "partial" for task in description.structure.tasks):
        notes.insert(1, "The slope at a threshold is the shared slope plus that threshold's deviation.")
    cuts = [[name, figure(value)] for name, value in zip(description.param_names[-n_cuts:], fitted.params[-n_cuts:])]
    return [Table(title, header, rows), Table("Thresholds", ["", "estimate"], cuts)]
