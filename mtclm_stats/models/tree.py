"""Reading a tree of tasks from the outcome's labels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any

import pandas as pd

from mtclm_stats.core.tasks import Structure, Task
from mtclm_stats.design.labels import Label, as_label
from mtclm_stats.exceptions import DataError, listing
from mtclm_stats.limits import MAX_OUTCOME_LEVELS

Groups = list[list[Label]]
_EXAMPLE = "{'screening': ['control', ['I', 'II']], 'severity': ['I', 'II']}"


def _read_groups(name: Any, given: Any) -> Groups:
    if not isinstance(name, str) or name.strip() in ("", "both"):
        raise ValueError(f"A task's name must be text other than 'both'; got {name!r}. Rename it.")
    if not pd.api.types.is_list_like(given, allow_sets=False) or isinstance(given, Mapping):
        raise ValueError(f"Task {name!r} must be a list of groups in order, each a label or a list; got {given!r}.")
    groups = [list(group) if pd.api.types.is_list_like(group) else [group] for group in given]
    if len(groups) < 2:
        raise ValueError(f"Task {name!r} has only {groups}, but needs at least two groups to tell apart.")
    for group in groups:
        if not group or any(pd.api.types.is_list_like(label) or pd.isna(label) for label in group):
            raise ValueError(
                f"Task {name!r} has the group {group!r}. A group is a label or a flat list of labels; split it "
                "further with another task."
            )
    groups = [[as_label(label) for label in group] for group in groups]
    labels = _flat(groups)
    if repeated := [label for i, label in enumerate(labels) if label in labels[:i]]:
        raise ValueError(f"Task {name!r} lists {listing(repeated)} twice. Put each label in one of its groups.")
    return groups


def _flat(groups: Groups) -> list[Label]:
    return [label for group in groups for label in group]


def _not_a_group(name: str, labels: list[Label], unsplit: Mapping[frozenset[Label], int]) -> ValueError:
    nearest = max(unsplit, key=lambda group: (len(group.intersection(labels)), len(group)))
    faults = []
    if extra := [label for label in labels if label not in nearest]:
        faults.append(f"also has {listing(extra)}")
    if lacking := sorted(nearest.difference(labels), key=str):
        faults.append(f"lacks {listing(lacking)}")
    return ValueError(
        f"Task {name!r} must split one whole group of an earlier task, which no other task splits. The nearest is "
        f"{sorted(nearest, key=str)}, but the task {' and '.join(faults)}. List each task after its parent."
    )


def read_tree(tasks: Any, link: str) -> tuple[list[Label], Structure]:
    """The labels in an order that keeps every group together, and the tasks over them."""
    if not isinstance(tasks, Mapping) or not tasks:
        raise ValueError(f"tasks must map each task's name to its groups of labels, as in {_EXAMPLE}.")
    named = {name: _read_groups(name, groups) for name, groups in tasks.items()}
    root = next(iter(named.values()))
    if len(_flat(root)) > MAX_OUTCOME_LEVELS:
        raise DataError(f"The tasks have {len(_flat(root))} labels; the limit is {MAX_OUTCOME_LEVELS}. Merge some.")
    unsplit = {frozenset(group): 0 for group in root}  # With the task that each belongs to.
    splits: dict[frozenset[Label], Groups] = {}
    parents: list[int | None] = [None]
    for t, (name, groups) in enumerate(list(named.items())[1:], 1):
        whole = frozenset(_flat(groups))
        if whole not in unsplit:
            raise _not_a_group(name, _flat(groups), unsplit)
        parents.append(unsplit.pop(whole))
        splits[whole] = groups
        unsplit |= {frozenset(group): t for group in groups}
    for group, t in unsplit.items():
        if len(group) > 1:
            raise ValueError(
                f"No task tells {listing(sorted(group, key=str))} apart, a group of {list(named)[t]!r}. Add a task "
                "that splits it, or recode these labels as one."
            )

    def leaves(groups: Groups) -> Iterator[Label]:
        for group in groups:
            yield from group if len(group) == 1 else leaves(splits[frozenset(group)])

    labels = list(leaves(root))
    built = []
    for (name, groups), parent in zip(named.items(), parents):
        start = min(map(labels.index, _flat(groups)))
        built.append(Task(name, tuple(accumulate(map(len, groups), initial=start)), parent, link))
    return labels, Structure(tuple(built))
