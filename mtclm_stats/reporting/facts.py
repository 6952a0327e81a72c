"""What every summary says of the model and its rows, however it was fitted."""

from __future__ import annotations

from itertools import pairwise

from mtclm_stats.core.tasks import Task
from mtclm_stats.fitted.description import Description
from mtclm_stats.reporting.numbers import Figure
from mtclm_stats.reporting.report import Fact

_LONGEST_FORMULA = 200


def _labels(description: Description) -> list[str]:
    outcome = description.outcome
    return [" + ".join(map(str, outcome.healthy)), *map(str, outcome.labels[1:])]


def _formula(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= _LONGEST_FORMULA else f"{text[: _LONGEST_FORMULA - 4]} ..."


def _is_tree(description: Description) -> bool:
    """Whether the tasks go beyond one healthy level against the rest, and the rest in order."""
    return len(description.structure.tasks) > 2 or description.n_healthy > 1


def _groups(description: Description, task: Task) -> str:
    every = _labels(description)
    labels = [every[level] for level in description.outcome.observed]
    groups = " | ".join(", ".join(labels[low:high]) for low, high in pairwise(task.bounds)) or "no rows"
    return groups if task.parent is None else f"{groups} (parent: {description.task_names[task.parent]})"


def _row_facts(description: Description) -> list[Fact]:
    setup, outcome = description.setup, description.outcome
    dropped = f"{setup.n_incomplete} missing" + (f", {setup.n_excluded} excluded" if setup.n_excluded else "")
    facts: list[Fact] = [
        ("Rows used", Figure(setup.n_rows)),
        ("Rows dropped", dropped if setup.n_incomplete or setup.n_excluded else Figure(0)),
    ]
    if setup.weighted and setup.weight_type == "frequency":
        facts.append(("Sum of weights", Figure(f"{sum(outcome.counts) + outcome.n_unstaged:.10g}")))
    elif setup.weighted:
        facts.append(("Weights", setup.weight_type))
    return facts


def _level_facts(description: Description) -> list[Fact]:
    setup, outcome, labels = description.setup, description.outcome, _labels(description)
    amounts, name, form = [*outcome.counts, outcome.n_unstaged], "Levels (counts)", ".10g"
    if setup.weight_type == "sampling":  # The scale of such weights means nothing.
        amounts, name, form = [amount / sum(amounts) for amount in amounts], "Levels (weighted)", ".1%"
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
    design, facts = description.design, []
    if design.formula:
        facts.append(("Formula", _formula(design.formula)))
    facts += [(f"Formula, {task}", _formula(side)) for task, side in design.formulas.items()]
    for task, offsets in zip(description.task_names, design.offset_names):
        if offsets:
            facts.append((f"Offset, {task}" if task else "Offset", " + ".join(offsets)))
    return facts


def data_facts(description: Description) -> list[Fact]:
    """The outcome, the family, the rows that were used and lost, and each task's levels and right side."""
    tasks = description.structure.tasks
    family = "continuation ratio" if any(task.sequential for task in tasks) else "cumulative"
    facts = [("Dep. Variable", description.outcome.name), ("Model", f"{family} {description.structure.link}")]
    facts += _row_facts(description) + _level_facts(description)
    if _is_tree(description):
        facts += [(f"Task {task.name}", _groups(description, task)) for task in tasks]
    return facts + _side_facts(description)


def model_notes(description: Description) -> list[str]:
    """How to read the coefficients; first of all, their sign."""
    structure = description.structure
    if _is_tree(description):
        notes = ["A positive coefficient means more disease: a later group of its task."]
    else:
        notes = [f"A positive coefficient means {'more disease' if description.named_tasks else 'a higher level'}."]
    if not description.has_odds_ratios:
        notes.append(f"The coefficients are on the {structure.link} scale.")
    if any(task.sequential for task in structure.tasks):
        notes.append("Each threshold parts one level from all higher ones, among the rows that reach that level.")
    for task in structure.tasks:
        if task.n_cuts:
            continue
        if _is_tree(description):
            notes.append(f"The {task.name} task has rows in fewer than two of its groups, so it is not estimated.")
        else:
            kind = "logistic" if description.has_odds_ratios else f"binary {structure.link}"
            notes.append(f"With one diseased level there is no {task.name} task: this is a {kind} regression.")
    if description.outcome.n_unstaged:
        notes.append(f"Unstaged rows count as diseased, and serve only the {description.task_names[0]} task.")
    return notes
