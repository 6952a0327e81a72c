"""Bringing the JSON of an earlier format up to date. These steps are frozen, and so spell out that format's texts."""

from __future__ import annotations

import math
from typing import Any

from mtclm_stats.limits import MAX_OUTCOME_LEVELS
from mtclm_stats.storage.codec import FLOATS, INTS, decode, require, to_json

_FORMAT_1_KINDS = {"parallel": "proportional odds", "nonparallel": "non-parallel", "partial": "partially parallel"}
_REFIT_OPENING = "Refitted on variables that were selected from these data"
_SELECTION_OPENING = "Selected by fit_select"


def migrate(document: dict[str, Any]) -> dict[str, Any]:
    """`format_version` and the design stay, since its terms must keep the meaning that they were fitted with."""
    for step in (_from_format_1, _from_format_2, _from_format_3)[document["format_version"] - 1 :]:
        document = step(document)
    return document


def _format_1_model(kind: str, n_levels: int, healthy: Any) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """The tasks and the presentation that a kind of model stood for."""
    task = {"parent": None, "link": "logit", "slopes": "parallel", "sequential": False}
    if kind == "mtclm":
        screening = task | {"name": "screening", "bounds": [0, 1, n_levels]}
        severity = task | {"name": "severity", "bounds": list(range(1, n_levels + 1)), "parent": 0}
        return [screening, severity], {
            "model": "MtCLM",
            "title": "Multi-task Cumulative Logit Results",
            "task_titles": [f"Screening: diseased or not (healthy is {healthy})", "Severity: among the diseased"],
            "l1_names": {"l1_screening": 0, "l1_severity": 1},
        }
    require(kind in _FORMAT_1_KINDS, "its kind of model is not known")
    return [task | {"name": "", "bounds": list(range(n_levels + 1)), "slopes": kind}], {
        "model": "CLM",
        "title": f"Cumulative Logit Results ({_FORMAT_1_KINDS[kind]})",
        "task_titles": ["Coefficients"],
        "l1_names": {"l1_screening": 0, "l1_severity": 0},
    }


def _from_format_1(document: dict[str, Any]) -> dict[str, Any]:
    setup = dict(document["setup"])
    estimates = dict(document["estimates"])
    outcome = document["outcome"]
    counts = decode([float], outcome["counts"], "outcome.counts")
    n_levels = sum(count > 0 for count in counts)
    require(2 <= n_levels <= MAX_OUTCOME_LEVELS, "its number of outcome levels is outside the limits")
    tasks, presentation = _format_1_model(setup.pop("kind"), n_levels, outcome["labels"][0])
    penalty = dict(estimates["penalty"])
    l1 = [penalty.pop("l1_screening"), penalty.pop("l1_severity")]
    estimates["penalty"] = penalty | {"l1": l1[: len(tasks)]}
    # Only an MtCLM had ties. It listed the tied columns, whose second coefficient follows the first.
    estimates["tied"] = to_json(decode(INTS, estimates["tied"], "estimates.tied") * 2 + 1)
    # The note of fit_select pointed to a penalty that the summary no longer shows.
    notes = decode([str], estimates.get("notes", []), "estimates.notes")
    estimates["notes"] = [note.replace(": the ridge penalty above, relaxed", ", relaxed") for note in notes]
    # It has no ranges, but no value among n lies more than √n standard deviations from their mean.
    bound = math.sqrt(max(decode(int, setup["n_rows"], "setup.n_rows"), sum(counts)))
    n_columns = decode(FLOATS, document["center"], "center").size
    return document | {
        "setup": setup,
        "estimates": estimates,
        "tasks": tasks,
        "presentation": presentation,
        "offset_ranges": [],
        "lowest": {"$array": [-bound] * n_columns},
        "highest": {"$array": [bound] * n_columns},
    }


def _from_format_2(document: dict[str, Any]) -> dict[str, Any]:
    tasks = [dict(task) for task in document["tasks"]]
    for task in tasks:
        sequential = decode(bool, task.pop("sequential"), "tasks.sequential")
        task["family"] = "continuation_ratio" if sequential else "cumulative"
    if "estimates" not in document:
        return document | {"tasks": tasks}
    setup = document["setup"]
    estimates = dict(document["estimates"])
    # Only a note told how the variables were selected.
    notes = decode([str], estimates.get("notes", []), "estimates.notes")
    estimates["notes"] = [note for note in notes if not note.startswith(_REFIT_OPENING)]
    if estimates["notes"] != notes:
        estimates["selection"] = "refit"
    elif any(note.startswith(_SELECTION_OPENING) for note in notes):
        estimates["selection"] = "fit_select"
    # The columns of clusters and strata were kept with the covariance.
    if estimates.get("covariance") is not None:
        covariance = estimates["covariance"] = dict(estimates["covariance"])
        columns = {name: covariance.pop(name, None) for name in ("groups_column", "strata_column")}
        clustered = covariance.get("kind") == "cluster" or columns["groups_column"] is not None
        stratified = columns["strata_column"] is not None or covariance.get("n_strata", 0) > 1
        setup = setup | columns | {"clustered": clustered, "stratified": stratified}
    return document | {"tasks": tasks, "setup": setup, "estimates": estimates}


def _from_format_3(document: dict[str, Any]) -> dict[str, Any]:
    return document | {"required_columns": []}  # They then come in the design's order.
