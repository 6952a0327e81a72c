"""The facts and notes on a model, its rows and its study's design, for the summary of any kind of fit."""

from __future__ import annotations

from itertools import pairwise

from mtclm_stats.core.tasks import Task
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import cluster_notes
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.inference.covariance import text_by_task, uses_expected_information
from mtclm_stats.inference.prevalence import sample_sizes
from mtclm_stats.reporting.cells import Numeral
from mtclm_stats.reporting.report import Fact

INDEPENDENT_ROWS = (
    "The rows are taken as independent. If patients or centres have several, the list will hold false entries: "
    "use fit_bayes() on an MtCLM or a CLM with a random intercept, such as (1 | id)."
)
_LONGEST_FORMULA = 200
_LONE_STRATUM = {
    "certainty": "adds no variance",
    "remove": "adds no variance",
    "adjust": "is measured from the overall mean",
    "average": "adds the average variance of the others",
}


def _labels(description: Description) -> list[str]:
    outcome = description.outcome
    return [" + ".join(map(str, outcome.healthy)), *map(str, outcome.labels[1:])]


def _formula(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= _LONGEST_FORMULA else f"{text[: _LONGEST_FORMULA - 4]} ..."


def _is_tree(description: Description) -> bool:
    """Whether the tasks go beyond one healthy level against the rest, and the rest in order."""
    return (
        len(description.structure.tasks) > 2
        or description.n_healthy > 1
        or any(task.branches for task in description.structure.tasks)
    )


def _groups(description: Description, task: Task) -> str:
    every = _labels(description)
    labels = [every[level] for level in description.outcome.observed]
    members = [", ".join(labels[low:high]) for low, high in pairwise(task.bounds)]
    groups = " | ".join([f"{branch} = {text}" for branch, text in zip(task.branches, members)] or members) or "no rows"
    return groups if task.parent is None else f"{groups} (parent: {description.task_names[task.parent]})"


def _row_facts(description: Description) -> list[Fact]:
    setup, outcome = description.setup, description.outcome
    dropped = f"{setup.n_incomplete} missing" + (f", {setup.n_excluded} excluded" if setup.n_excluded else "")
    facts: list[Fact] = [
        ("Rows used", Numeral(setup.n_rows)),
        ("Rows dropped", dropped if setup.n_incomplete or setup.n_excluded else Numeral(0)),
    ]
    if setup.weighted and setup.weight_type == "frequency":
        facts.append(("Sum of weights", Numeral(f"{sum(outcome.counts) + outcome.n_unstaged:.10g}")))
    elif setup.weighted:
        facts.append(("Weights", setup.weight_type))
    return facts


def _level_facts(description: Description) -> list[Fact]:
    setup = description.setup
    outcome = description.outcome
    labels = _labels(description)
    amounts = [*outcome.counts, outcome.n_unstaged]
    name = "Levels (counts)"
    form = ".10g"
    if setup.weight_type == "sampling":  # The scale of such weights means nothing.
        amounts = [amount / sum(amounts) for amount in amounts]
        name = "Levels (weighted)"
        form = ".1%"
    elif not setup.weighted:  # Those of pooled results are means.
        amounts = [round(amount, 1) for amount in amounts]
    *counts, unstaged = (format(amount, form) for amount in amounts)
    facts = [(name, ", ".join(f"{label} ({count})" for label, count in zip(labels, counts)))]
    if description.n_healthy > 1:
        facts.append(("Healthy levels", ", ".join(labels[: description.n_healthy])))
    if outcome.n_unstaged:
        facts.append(("Unstaged", f"{' + '.join(map(str, outcome.unstaged))} ({unstaged})"))
    if lost := dict(setup.dropped_by_level):
        if without_outcome := setup.n_incomplete - sum(lost.values()):
            lost["no outcome"] = without_outcome
        facts.append(("Dropped, by level", ", ".join(f"{label} ({count})" for label, count in lost.items())))
    return facts


def _side_facts(description: Description) -> list[Fact]:
    design = description.design
    facts = []
    if design.formula:
        facts.append(("Formula", _formula(design.formula)))
    facts += [(f"Formula, {task}", _formula(side)) for task, side in design.formulas.items()]
    for task, offsets in zip(description.task_names, design.offset_names):
        if offsets:
            facts.append((f"Offset, {task}" if task else "Offset", " + ".join(offsets)))
    if (random := description.setup.random) is not None:
        counts = [f"{count} clusters" for count in random.n_clusters]
        if description.named_tasks:
            counts = [f"{count} in {task}" for count, task in zip(counts, description.random_names)]
        facts.append(("Random intercept", f"{random.grouping}: {', '.join(counts)}"))
    return facts


def data_facts(description: Description) -> list[Fact]:
    """The outcome, the family, the rows that were used and lost, and each task's levels and right side."""
    tasks = description.structure.tasks
    family = " and ".join(dict.fromkeys(task.family.title for task in tasks))
    facts = [("Dep. Variable", description.outcome.name), ("Model", f"{family} {description.structure.link}")]
    facts += _row_facts(description) + _level_facts(description)
    if _is_tree(description):
        facts += [(f"Task {task.name}", _groups(description, task)) for task in tasks]
    return facts + _side_facts(description)


def model_notes(description: Description) -> list[str]:
    """How to read the coefficients; first of all, their sign."""
    structure = description.structure
    if not all(task.family.is_ordered for task in structure.tasks):
        ordered = " In an ordered task, it means a later group." * any(
            task.family.is_ordered for task in structure.tasks
        )
        notes = [f"A positive coefficient means higher odds of its branch against the first.{ordered}"]
    elif _is_tree(description):
        notes = ["A positive coefficient means more disease: a later group of its task."]
    else:
        notes = [f"A positive coefficient means {'more disease' if description.named_tasks else 'a higher level'}."]
    if not description.has_odds_ratios:
        notes.append(f"The coefficients are on the {structure.link} scale.")
    notes += cluster_notes(description)
    if description.setup.random is not None:
        notes.append("'icc' is the intraclass correlation: the intercept's share of the variance on the latent scale.")
    notes += dict.fromkeys(task.family.note for task in structure.tasks if task.family.note)
    for task in structure.tasks:
        if task.n_thresholds:
            continue
        if _is_tree(description):
            notes.append(f"The {task.name} task has rows in fewer than two of its groups, so it is not estimated.")
        else:
            kind = "logistic" if description.has_odds_ratios else f"binary {structure.link}"
            notes.append(f"With one diseased level there is no {task.name} task: this is a {kind} regression.")
    if description.outcome.n_unstaged:
        notes.append(f"Unstaged rows count as diseased, and serve only the {description.task_names[0]} task.")
    return notes


def prevalence_facts(description: Description) -> tuple[list[tuple[str, str]], list[str]]:
    """The fact and the note of results that were moved to a stated prevalence."""
    prevalence = description.setup.prevalence
    if prevalence is None:
        return [], []
    healthy, diseased = sample_sizes(description)
    is_one = description.structure.n_screening_thresholds == 1
    moved = "The first threshold was" if is_one else "The first task's thresholds were"
    note = (
        f"{moved} moved from the sample's share of disease, {diseased / (healthy + diseased):.4g}, "
        f"to a prevalence of {prevalence:.4g}, which is taken as known. Predictions are for that population; the "
        "slopes and log-likelihoods are the sample's."
    )
    return [("Prevalence", f"{prevalence:.4g}")], [note]


def design_facts(fitted: PointFit) -> tuple[list[tuple[str, str]], list[str]]:
    """The facts and the notes on the study's design and the errors, for the summary of any fit."""
    description, covariance = fitted.description, fitted.estimates.covariance
    facts, notes = prevalence_facts(description)
    if fitted.is_recalibrated:
        return facts, []
    if facts and covariance is not None and covariance.kind != "nonrobust":
        notes.append("That threshold's error still holds the error of the sample's share, and is somewhat too large.")
    if description.setup.weight_type == "sampling":
        notes.append("Sampling weights are scaled to a mean of 1. The log-likelihoods are weighted, and allow no test.")
    if covariance is None:
        return facts, notes
    facts.append(("Covariance Type", covariance.kind))
    if uses_expected_information(covariance.kind, description.structure):
        facts.append(("Information", "expected"))
    if covariance.kind == "survey":
        facts.append(("Strata", str(covariance.n_strata)))
        facts.append(("Sampling units", text_by_task(description, covariance.task_clusters)))
        if (option := description.setup.lonely_psu) != "fail":
            notes.append(f"A stratum of one sampling unit {_LONE_STRATUM[option]} (lonely_psu={option!r}).")
    elif covariance.task_clusters:
        facts.append(("Clusters", text_by_task(description, covariance.task_clusters)))
    if covariance.n_imputations:
        facts.append(("Imputations", str(covariance.n_imputations)))
        notes.append("Pooled by Rubin's rules. Tests and intervals use t on Barnard and Rubin's degrees of freedom.")
    elif covariance.use_t:
        facts.append(
            ("Design df" if covariance.kind == "survey" else "Df of t", text_by_task(description, covariance.task_df))
        )
    return facts, notes
