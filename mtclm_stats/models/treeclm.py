"""Models on the splits of an outcome tree: cumulative where a split is ordered, and multinomial where it is not."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.core.tasks import Structure, Task
from mtclm_stats.data.labels import Label, as_label
from mtclm_stats.design.inputs import ModelOptions, from_arrays, from_formula
from mtclm_stats.design.task_formulas import TaskFormula
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError, collect_warnings, listing, refusing_unknown_keywords, require_option, warn
from mtclm_stats.families.cumulative.family import Cumulative
from mtclm_stats.families.links import LINKS
from mtclm_stats.families.softmax.family import Multinomial
from mtclm_stats.fitted.description import Presentation
from mtclm_stats.limits import MAX_OUTCOME_LEVELS
from mtclm_stats.models.arguments import caller_namespace
from mtclm_stats.models.model import Model
from mtclm_stats.models.prepared import Prepared, prepare

Groups = list[list[Label]]
_EXAMPLE = "{'screening': ['control', ['I', 'II']], 'severity': ['I', 'II']}"


def _branch_groups(task: str, branches: Mapping[Any, Any]) -> list[Any]:
    for name, group in branches.items():
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"The name of a branch must be text, but task {task!r} has {name!r}. Rename it.")
        if isinstance(group, Mapping) or (pd.api.types.is_list_like(group) and not len(group)):
            raise ValueError(
                f"The branch {name!r} must be a label or a list of labels; got {group!r}. Split it with another task."
            )
    return list(branches.values())


def _require_distinct_names(tasks: Mapping[str, Any], labels: list[Label]) -> None:
    branches = [(task, branch) for task, given in tasks.items() if isinstance(given, Mapping) for branch in given]
    names = [*tasks, *(branch for _, branch in branches), *(f"{task}:{branch}" for task, branch in branches)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"The name {listing(repeated)} is used twice. Give each task and branch a name of its own.")
    for task, branch in branches:
        if branch in map(str, labels) and [str(label) for label in np.ravel(tasks[task][branch])] != [branch]:
            raise ValueError(
                f"The name {branch!r} is used twice, for a label and for a branch with others. Rename the branch."
            )


def _read_groups(name: Any, given: Any) -> Groups:
    if not isinstance(name, str) or name.strip() in ("", "both"):
        raise ValueError(f"A task's name must be text other than 'both'; got {name!r}. Rename it.")
    if not pd.api.types.is_list_like(given, allow_sets=False):
        raise ValueError(
            f"Task {name!r} must be a list of groups in order, or a dict of named branches, each a label or a list; "
            f"got {given!r}."
        )
    if isinstance(given, Mapping):
        given = _branch_groups(name, given)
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
    _require_distinct_names(tasks, _flat(root))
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
        task = Task(name, tuple(accumulate(map(len, groups), initial=start)), parent, family=Cumulative(link))
        if isinstance(tasks[name], Mapping):
            require_option(f"With the unordered task {name!r}, link", link, Multinomial.links)
            task = replace(task, slopes="nonparallel", family=Multinomial(), branches=tuple(tasks[name]))
        built.append(task)
    return labels, Structure(tuple(built))


def _title(task: Task, labels: list[Label]) -> str:
    groups = (", ".join(map(str, labels[low:high])) for low, high in pairwise(task.bounds))
    return f"{task.name}: {' | '.join(groups)}"


def _presentation(structure: Structure, labels: list[Label]) -> Presentation:
    return Presentation(
        model="TreeCLM",
        title=f"{'Cumulative ' if structure.parallel else ''}{structure.link.capitalize()} Tree Results",
        task_titles=[_title(task, labels) for task in structure.tasks],
        l1_names={f"l1_{task.name}": t for t, task in enumerate(structure.tasks)},
        l1_by_task=True,
        n_healthy=structure.n_healthy,
    )


def _sides(structure: Structure, formulas: Any) -> tuple[TaskFormula, ...]:
    formulas = {} if formulas is None else formulas
    if not isinstance(formulas, Mapping):
        raise ValueError("formulas must map tasks to their own right sides, as in {'severity': 'age + size'}.")
    for name in formulas:
        require_option("formulas' task", name, [task.name for task in structure.tasks])
    return tuple(
        TaskFormula(task.name, formulas.get(task.name), slice(task.bounds[0], task.bounds[-1]))
        for task in structure.tasks
    )


def _prepare(
    read: Callable[[ModelOptions], Training],
    options: ModelOptions,
    *,
    tasks: Any,
    formulas: Any,
    link: str,
) -> Prepared:
    require_option("link", link, LINKS)
    labels, structure = read_tree(tasks, link)
    options = replace(options, levels=labels, levels_option="tasks", screening=False, sides=_sides(structure, formulas))
    with collect_warnings() as notices:  # A level without rows is an error here, not a warning.
        training = read(options)
    for task in structure.tasks:
        for branch, levels in zip(task.branches, task.groups):
            if not any(training.outcome.counts[level] for level in levels):
                raise DataError(
                    f"The branch {branch!r} has no complete rows. Check the spelling of "
                    f"{listing(labels[level] for level in levels)}, or take it out of the tasks."
                )
    if empty := [label for label, count in zip(labels, training.outcome.counts) if not count]:
        raise DataError(
            f"tasks has the label {listing(empty)}, but no complete row of the data does. Check its spelling and its "
            "rows' missing values, or take it out of the tasks."
        )
    for notice in notices:
        warn(*notice)
    return prepare(training, structure, _presentation(structure, labels), options)


@documented
class TreeCLM(Model):
    """An outcome whose levels form a tree, with a cumulative or a multinomial model for each split.

    Parameters
    ----------
    %(endog/model, exog)s
    %(tasks, formulas, link, weights/model, weight_type/model, missing, standardize)s
    %(loss_scale, unpenalized, penalty_weights, group_by, copy, exog_names)s

    See Also
    --------
    TreeCLM.from_formula : The same from a formula.
    MtCLM : The tree of screening and severity.

    Notes
    -----
    In `fit`, ``l1`` is a number or a dict by task, ``fused`` joins each task to its parent or to the branch that it
    splits, and ``group`` spans all tasks.

    References
    ----------
    %(harada)s

    Examples
    --------
    >>> from mtclm_stats import datasets
    >>> data = datasets.make_scenario("similar", n=300, p=20).train
    >>> TreeCLM(data["y"], data[["x1"]], {"worst": [[0, 1, 2], 3], "rest": [0, 1, 2]}).fit().coef.shape
    (1, 2)
    """

    @refusing_unknown_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        tasks: Mapping[str, Any],
        *,
        formulas: Mapping[str, Any] | None = None,
        link: str = "logit",
        weights: Any = None,
        weight_type: str | None = None,
        missing: str = "drop",
        standardize: bool = True,
        loss_scale: str = "pooled",
        unpenalized: Any = (),
        penalty_weights: Mapping[str, float] | None = None,
        group_by: str = "column",
        copy: bool = True,
        exog_names: Any = None,
    ) -> None:
        options = ModelOptions(
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            standardize=standardize,
            loss_scale=loss_scale,
            unpenalized=unpenalized,
            penalty_weights=penalty_weights,
            copy=copy,
            exog_names=exog_names,
            group_by=group_by,
        )
        read = partial(from_arrays, endog, exog)
        self._prepared = _prepare(read, options, tasks=tasks, formulas=formulas, link=link)

    @classmethod
    @refusing_unknown_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        tasks: Mapping[str, Any],
        *,
        formulas: Mapping[str, Any] | None = None,
        link: str = "logit",
        weights: Any = None,
        weight_type: str | None = None,
        missing: str = "drop",
        standardize: bool = True,
        loss_scale: str = "pooled",
        unpenalized: Any = (),
        penalty_weights: Mapping[str, float] | None = None,
        group_by: str = "column",
        subset: Any = None,
        eval_env: Any = 0,
        copy: bool = True,
        exog_names: Any = None,
    ) -> Self:
        """Build the model from a patsy formula.

        Parameters
        ----------
        %(formula, data)s
        %(tasks, formulas, link, weights/model, weight_type/model, missing, standardize)s
        %(loss_scale, unpenalized, penalty_weights, group_by)s
        %(subset/model, eval_env, copy, exog_names)s

        Returns
        -------
        TreeCLM
            The model, ready for `fit`.

        See Also
        --------
        fit : Maximum likelihood, or a given penalty.

        Examples
        --------
        >>> from mtclm_stats import datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> tasks = {"screening": [0, [1, 2, 3]], "spread": [1, [2, 3]], "extent": [2, 3]}
        >>> TreeCLM.from_formula("y ~ x1 + x6", data, tasks).fit(l1=0.01, fused=0.01).coef.columns.tolist()
        ['screening', 'spread', 'extent']
        """
        options = ModelOptions(
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            subset=subset,
            standardize=standardize,
            loss_scale=loss_scale,
            unpenalized=unpenalized,
            penalty_weights=penalty_weights,
            copy=copy,
            exog_names=exog_names,
            group_by=group_by,
        )
        read = partial(from_formula, formula, data, caller_namespace(eval_env))
        return cls._of(_prepare(read, options, tasks=tasks, formulas=formulas, link=link))
