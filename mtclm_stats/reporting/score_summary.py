"""The summary of a table of scores, from what its ``attrs`` say."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mtclm_stats.fitted.uncertainty import percent_level
from mtclm_stats.reporting.cells import Numeral, fixed, frame_table, pvalue, with_intervals
from mtclm_stats.reporting.report import Fact, Report, Table
from mtclm_stats.validation import sensitivity
from mtclm_stats.validation.accuracy import COUNTS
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
    "partial_auc": "Partial AUC",
    "sensitivity": "Sensitivity",
    "net_benefit": "Net benefit",
    "specificity": "Specificity",
    "ppv": "Positive predictive value",
    "npv": "Negative predictive value",
    "true_positives": "True positives",
    "false_negatives": "False negatives",
    "false_positives": "False positives",
    "true_negatives": "True negatives",
    "f1": "F1",
    "f1_healthy": "F1 of the healthy",
    "accuracy": "Accuracy",
    "mae": "Mean absolute error",
    "kendall_tau": "Kendall's tau",
}
_FACTS = {
    "origin": "Predictions",
    "event": "Event",
    "n_rows": "Rows",
    "n_events": "Events",
    "reference": "Reference",
    "n_controls": "Controls",
    "n_false_positives": "False positives",
    "threshold": "Threshold",
    "specificity": "Specificity",
    "n_folds": "Folds fitted",
    "n_clusters": "Clusters",
    "n_imputations": "Imputations",
    "prevalence": "Prevalence of disease",
}


def _count(value: float) -> Numeral:
    return Numeral(f"{round(value, 1):.10g}")


def _sensitivities(frame: pd.DataFrame, interval: str) -> Table:
    counts = [Numeral(f"{_count(detected)}/{_count(n)}") for n, detected in frame[["n", "detected"]].to_numpy()]
    rates = with_intervals(frame["sensitivity"], frame["lower"], frame["upper"], 3)
    areas = with_intervals(frame["auc"], frame["auc_lower"], frame["auc_upper"], 3)
    header = [str(frame.index.name or ""), "detected", f"sensitivity ({interval})", f"AUC ({interval})"]
    return Table("", header, [list(row) for row in zip(map(str, frame.index), counts, rates, areas)])


def _is_whole_comparison(frame: pd.DataFrame) -> bool:
    """Whether each column belongs to a measure whose estimate is there too. A user may have added or dropped some."""
    measures = [re.sub("_(se|diff|diff_lower|diff_upper|diff_pvalue)$", "", str(name)) for name in frame.columns]
    return all(name in _MEASURES and name in frame for name in measures)


def _comparison(model: object, values: pd.Series, titles: dict[str, str], interval: str) -> Table:
    """One model's row of `compare_models`, with a line for each measure."""
    names = [name for name in titles if values.filter([name, f"{name}_diff"]).notna().any()]
    parts = {
        suffix: values.reindex([name + suffix for name in names]).to_numpy(dtype=float)
        for suffix in ("", "_se", "_diff", "_diff_lower", "_diff_upper", "_diff_pvalue")
    }
    columns: dict[str, Sequence[str]] = {"": [titles[name] for name in names], "estimate": fixed(parts[""], 4)}
    columns["std err"] = fixed(parts["_se"], 4)
    if not np.isnan(parts["_diff_pvalue"]).all() or np.nan_to_num(parts["_diff"]).any():
        differences = zip(*(fixed(parts[f"_diff{suffix}"], 4) for suffix in ("", "_lower", "_upper")))
        cells = [Numeral(f"{value} ({lower}, {upper})" if lower else value) for value, lower, upper in differences]
        columns |= {f"difference ({interval})": cells, "p": list(map(pvalue, parts["_diff_pvalue"]))}
    columns = {name: cells for name, cells in columns.items() if any(cells) or not name}
    return Table(str(model), list(columns), [list(row) for row in zip(*columns.values())])


def _estimates(title: str, frame: pd.DataFrame, alpha: float, counts: list[float | None]) -> Table:
    """Each measure has its own scale, and so its own number format."""
    header = ["", f"estimate ({percent_level(alpha)} CI)"]
    rows = [
        [_MEASURES.get(name, str(name)), with_intervals([estimate], [lower], [upper], 3)[0] or "not defined"]
        for name, estimate, lower, upper in frame[["estimate", "lower", "upper"]].itertuples()
    ]
    rows += [[_MEASURES[name], _count(n)] for name, n in zip(COUNTS, counts) if n is not None and n >= 0]
    if "apparent" in frame:
        header.append("apparent")
        rows = [[*row, fixed([value], 3)[0]] for row, value in zip(rows, frame["apparent"])]
    return Table(title, header, rows)


def _tables(frame: pd.DataFrame) -> list[Table]:
    about = frame.attrs
    alpha, counts = about.get("alpha", 0.05), about.get("counts", {})
    if set(sensitivity.COLUMNS) <= set(frame.columns):
        return [_sensitivities(frame, f"{percent_level(alpha)} CI")]
    if "measures" in about and _is_whole_comparison(frame):
        titles = _MEASURES | about["measures"]
        return [_comparison(model, values, titles, f"{percent_level(alpha)} CI") for model, values in frame.iterrows()]
    if not {"estimate", "lower", "upper"} <= set(frame.columns):
        return [frame_table("", frame.reset_index(names=[name or "" for name in frame.index.names]))]
    if frame.index.nlevels == 1:
        return [_estimates("", frame, alpha, [counts.get(name) for name in COUNTS])]
    tables = []
    for value, rows in frame.groupby(level=0, sort=False):
        title = f"{frame.index.names[0]}: {value}"
        if value in about.get("subgroups", {}):
            n_rows, n_events, origin = about["subgroups"][value]
            mark = f"; {origin}" if APPARENT in (origin, about["origin"]) else ""
            title += f" ({n_rows:.10g} rows, {n_events:.10g} events{mark})"
        tables.append(_estimates(title, rows.droplevel(0), alpha, [counts.get((value, name)) for name in COUNTS]))
    return tables


def _fact(key: str, value: str | float) -> str:
    if isinstance(value, str):
        return value
    return _count(value) if key.startswith("n_") else Numeral(f"{value:.4g}")


def score_report(frame: pd.DataFrame) -> Report:
    about = dict(frame.attrs)
    if "subgroups" in about and frame.index.nlevels == 1:  # One of them was picked, and the sizes are of all.
        about = {key: value for key, value in about.items() if key not in ("n_rows", "n_events", "n_clusters")}
    facts: list[Fact] = [(title, _fact(key, about[key])) for key, title in _FACTS.items() if key in about]
    if "auc" in about:
        facts.append(("AUC", with_intervals([about["auc"]], [about["auc_lower"]], [about["auc_upper"]], 3)[0]))
    notes = list(about.get("notes", ()))
    counted = [*about.get("counts", {}).values(), *frame.get("detected", ())]
    if any(count % 1 > 0 for count in counted):
        notes.append("A count with decimals is a mean over repeats or imputations, or a sum of weights.")
    if about.get("origin") == APPARENT:
        notes.insert(0, APPARENT_NOTE)
    if about.get("origin") == CROSS_VALIDATED:
        notes.insert(0, "Each row was predicted by a fit that did not see it, with any tuning and selection repeated.")
    if "apparent" in frame:
        notes.insert(1, "'apparent' scores the model on the rows that it was fitted to, which flatters it.")
    return Report(about.get("title", "Scores"), facts, _tables(frame), notes)
