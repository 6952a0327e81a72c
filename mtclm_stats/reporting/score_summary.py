"""The summary of a table of scores, from what its ``attrs`` say."""

from __future__ import annotations

import pandas as pd

from mtclm_stats.fitted.uncertainty import percent_level
from mtclm_stats.reporting.cells import Numeral, fixed, frame_table, with_intervals
from mtclm_stats.reporting.report import Fact, Report, Table
from mtclm_stats.validation.scored import APPARENT, CROSS_VALIDATED

APPARENT_NOTE = "These scores are apparent: the fit saw these rows, or many of them. See cross_validate()."
_MEASURES = {
    "auc": "AUC",
    "calibration_intercept": "Calibration intercept",
    "calibration_slope": "Calibration slope",
    "brier": "Brier score, all levels",
    "log_loss": "Log loss, all levels",
    "severity_c_index": "C-index of severity",
    "severity_calibration_slope": "Calibration slope of severity",
    "calibration_in_the_large": "Calibration in the large",
    "observed_expected": "Observed / expected",
    "threshold": "Threshold",
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "ppv": "Positive predictive value",
    "npv": "Negative predictive value",
}
_FACTS = {
    "origin": "Predictions",
    "event": "Event",
    "n_rows": "Rows",
    "n_events": "Events",
    "n_folds": "Folds fitted",
    "n_clusters": "Clusters",
    "n_imputations": "Imputations",
    "prevalence": "Prevalence of disease",
}


def _estimates(title: str, frame: pd.DataFrame, alpha: float) -> Table:
    """Each measure has its own scale, and so its own number format."""
    header = ["", f"estimate ({percent_level(alpha)} CI)"]
    rows = [
        [_MEASURES.get(name, str(name)), with_intervals([estimate], [lower], [upper], 3)[0] or "not defined"]
        for name, estimate, lower, upper in frame[["estimate", "lower", "upper"]].itertuples()
    ]
    if "apparent" in frame:
        header.append("apparent")
        rows = [[*row, fixed([value], 3)[0]] for row, value in zip(rows, frame["apparent"])]
    return Table(title, header, rows)


def _tables(frame: pd.DataFrame) -> list[Table]:
    about = frame.attrs
    if not {"estimate", "lower", "upper"} <= set(frame.columns):
        return [frame_table("", frame.reset_index(names=[name or "" for name in frame.index.names]))]
    alpha = about.get("alpha", 0.05)
    if frame.index.nlevels == 1:
        return [_estimates("", frame, alpha)]
    tables = []
    for value, rows in frame.groupby(level=0, sort=False):
        title = f"{frame.index.names[0]}: {value}"
        if value in about.get("subgroups", {}):
            n_rows, n_events, origin = about["subgroups"][value]
            mark = f"; {origin}" if APPARENT in (origin, about["origin"]) else ""
            title += f" ({n_rows:.10g} rows, {n_events:.10g} events{mark})"
        tables.append(_estimates(title, rows.droplevel(0), alpha))
    return tables


def score_report(frame: pd.DataFrame) -> Report:
    about = dict(frame.attrs)
    if "subgroups" in about and frame.index.nlevels == 1:  # One of them was picked, and the sizes are of all.
        about = {key: value for key, value in about.items() if key not in ("n_rows", "n_events", "n_clusters")}
    facts: list[Fact] = [
        (title, about[key] if isinstance(about[key], str) else Numeral(f"{about[key]:.10g}"))
        for key, title in _FACTS.items()
        if key in about
    ]
    if "auc" in about:
        facts.append(("AUC", with_intervals([about["auc"]], [about["auc_lower"]], [about["auc_upper"]], 3)[0]))
    notes = list(about.get("notes", ()))
    if about.get("origin") == APPARENT:
        notes.insert(0, APPARENT_NOTE)
    if about.get("origin") == CROSS_VALIDATED:
        notes.insert(0, "Each row was predicted by a fit that did not see it, with any tuning and selection repeated.")
    if "apparent" in frame:
        notes.insert(1, "'apparent' scores the model on the rows that it was fitted to, which flatters it.")
    return Report(about.get("title", "Scores"), facts, _tables(frame), notes)
