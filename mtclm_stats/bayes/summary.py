"""What a posterior's summary says."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mtclm_stats.bayes import tables
from mtclm_stats.bayes.averaged import Averaged
from mtclm_stats.bayes.diagnostics import MEASURES
from mtclm_stats.bayes.lists import SetRule
from mtclm_stats.exceptions import listing
from mtclm_stats.inference.facts import prevalence_facts
from mtclm_stats.reporting.estimates import estimate_tables
from mtclm_stats.reporting.facts import data_facts, model_notes
from mtclm_stats.reporting.numbers import Figure
from mtclm_stats.reporting.tables import Summary, Table, frame_table

_ALL_ROWS_UP_TO = 30
_RUNNERS_UP = 10  # Per task, beyond its list.


def _facts(averaged: Averaged) -> list[tuple[str, str]]:
    draws, findings = averaged.draws, averaged.findings
    facts: list[tuple[str, str]] = [
        ("Draws", f"{draws.chains} x {len(draws) // draws.chains}"),
        ("Sweeps per draw", Figure(draws.thin)),
        ("Highest R-hat", Figure(f"{findings.mixing.r_hat:.3f}")),
    ]
    effective = np.fmin.reduce(findings.mixing.predictors[:, MEASURES.index("ess_bulk")])
    if not np.isnan(effective):
        facts.append(("Lowest ESS, predictors", Figure(round(effective))))
    if (findings.units >= 0).any():
        used = tables.by_unit(averaged, None)
        facts.append(("Candidates used, prior", f"{findings.expected_size:.1f} of {used.size}"))
        facts.append(("Candidates used, mean", f"{used.sum():.1f} of {used.size}"))
    return facts


def _shown(frame: pd.DataFrame) -> pd.DataFrame:
    """Each task's list and its runners-up, the most probable first."""
    slopes = frame[frame["kind"] == "slope"].sort_values("inclusion", ascending=False, kind="stable")
    beyond = (~slopes["selected"]).groupby(slopes["task"].to_numpy()).cumsum()
    return pd.concat([slopes[slopes["selected"] | (beyond <= _RUNNERS_UP)], frame[frame["kind"] == "threshold"]])


def _shared_sets(averaged: Averaged) -> list[Table]:
    """The credible sets that name more than one candidate; the others can be read from the estimates."""
    frame = tables.credible_sets(averaged, None, SetRule())
    frame = frame.iloc[[i for i, own in enumerate(averaged.findings.sets) if len(own.columns) > 1]]
    shown = pd.DataFrame({"": frame["task"], "columns": frame["variables"].map(lambda names: ", ".join(names))})
    shown = shown.assign(probability=frame["probability"], correlation=frame["min_correlation"])
    digits = {"probability": 3, "correlation": 2}
    title = "Credible sets: at least one column of each has an effect"
    return [frame_table(title, shown, n_labels=2, digits=digits)] if len(shown) else []


def _notes(averaged: Averaged, fdr: float, shortened: bool) -> list[str]:
    description, findings = averaged.description, averaged.findings
    notes = [*findings.notes, *model_notes(description)]
    notes.append("Means and credible intervals are over all draws, including those in which a coefficient is 0.")
    if (findings.units >= 0).any():
        notes.append(
            f"'P(in)' is the probability that it is not 0. '*' marks each task's list, whose expected share of false "
            f"entries under the prior is at most {fdr:g}."
        )
        if not tables.listed_by_task(averaged, fdr)[findings.units >= 0].any():
            notes.append("No candidate is sure enough for such a list. The average over lists may still predict well.")
    if shortened:
        notes.append(f"Beyond its list, a task shows its {_RUNNERS_UP} most probable columns; summary_frame() has all.")
    if averaged.always_in.any():
        notes.append(
            f"Always in, under a wide prior: {listing(description.design.index[averaged.always_in.any(axis=1)])}."
        )
    if description.setup.group_by == "term":
        notes.append("Each term enters a task whole.")
    if not description.setup.standardize or description.setup.loss_scale != "pooled":
        notes.append(
            "standardize and loss_scale shape penalties only. The posterior has the plain likelihood, and a prior on "
            "standardised columns."
        )
    return notes


def summary(averaged: Averaged, alpha: float, fdr: float) -> Summary:
    description, frame = averaged.description, tables.summary_frame(averaged, alpha, fdr)
    shown = _shown(frame) if len(description.design.names) > _ALL_ROWS_UP_TO else frame
    is_slope = shown["kind"] == "slope"
    is_candidate = is_slope & ~shown["variable"].isin(description.design.index[averaged.always_in.any(axis=1)])
    marks = np.select([is_candidate & shown["selected"], is_slope & shown["selected"]], ["*", "always in"], "")
    shown = shown.assign(inclusion=shown["inclusion"].where(is_candidate), mark=marks)
    headers = {"coef": "mean", "se": "sd", "ci_lower": f"[{alpha / 2:g}", "ci_upper": f"{1 - alpha / 2:g}]"}
    headers |= {"inclusion": "P(in)", "mark": "list"}
    moved_facts, moved_notes = prevalence_facts(description)
    if moved_notes:
        moved_notes.append(
            "That threshold's interval keeps the doubt about the sample's share, so it is a little wide."
        )
    return Summary(
        f"{description.presentation.title}: Posterior",
        data_facts(description) + moved_facts + _facts(averaged),
        estimate_tables(description, shown, headers, digits={"P(in)": 3}) + _shared_sets(averaged),
        _notes(averaged, fdr, shortened=len(shown) < len(frame)) + moved_notes,
    )
