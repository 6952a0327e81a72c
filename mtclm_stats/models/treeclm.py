"""Cumulative models on the splits of an outcome tree."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any, Self

from mtclm_stats.core.links import LINKS
from mtclm_stats.core.tasks import Structure, Task
from mtclm_stats.design import build
from mtclm_stats.design.labels import Label
from mtclm_stats.exceptions import DataError, collect_warnings, listing, require_option, warn
from mtclm_stats.fitted.description import Presentation
from mtclm_stats.models.arguments import caller_namespace, refuse_keywords
from mtclm_stats.models.model import Model
from mtclm_stats.models.prepared import ModelOptions, Prepared, prepare
from mtclm_stats.models.tree import read_tree


def _title(task: Task, labels: list[Label]) -> str:
    groups = (", ".join(map(str, labels[low:high])) for low, high in pairwise(task.bounds))
    return f"{task.name}: {' | '.join(groups)}"


def _presentation(structure: Structure, labels: list[Label]) -> Presentation:
    return Presentation(
        model="TreeCLM",
        title=f"Cumulative {structure.link.capitalize()} Tree Results",
        task_titles=[_title(task, labels) for task in structure.tasks],
        l1_names={f"l1_{task.name}": t for t, task in enumerate(structure.tasks)},
        l1_by_task=True,
        n_healthy=structure.n_healthy,
    )


def _sides(structure: Structure, formulas: Any) -> tuple[build.Side, ...]:
    formulas = {} if formulas is None else formulas
    if not isinstance(formulas, Mapping):
        raise ValueError("formulas must map tasks to their own right sides, as in {'severity': 'age + size'}.")
    for name in formulas:
        require_option("formulas' task", name, [task.name for task in structure.tasks])
    return tuple(
        build.Side(task.name, formulas.get(task.name), slice(task.bounds[0], task.bounds[-1]))
        for task in structure.tasks
    )


def _build(
    read: Callable[[build.Request], build.Training],
    options: ModelOptions,
    *,
    tasks: Any,
    formulas: Any,
    link: str,
    missing: str,
    subset: Any = None,
) -> Prepared:
    require_option("link", link, LINKS)
    labels, structure = read_tree(tasks, link)
    request = build.Request(
        levels=labels,
        levels_option="tasks",
        weights=options.weights,
        weight_type=options.weight_type,
        missing=missing,
        screening=False,
        subset=subset,
        sides=_sides(structure, formulas),
    )
    with collect_warnings() as notices:  # A level without rows is an error here, not a warning.
        training = read(request)
    if empty := [label for label, count in zip(labels, training.outcome.counts) if not count]:
        raise DataError(
            f"tasks has the label {listing(empty)}, but no complete row of the data does. Check its spelling and its "
            "rows' missing values, or take it out of the tasks."
        )
    for notice in notices:
        warn(*notice)
    return prepare(training, structure, _presentation(structure, labels), options)


class TreeCLM(Model):
    """An outcome whose levels form a tree, with a cumulative model for each split.

    Parameters
    ----------
    endog, exog, link, weights, weight_type, missing, standardize, loss_scale, unpenalized, penalty_weights, group_by
        As in `MtCLM`.
    tasks : dict
        Each task's groups in order, a group being a label or a list of labels. The first task splits all labels,
        and its first group is the healthy one. Each other task splits a group of an earlier one, its parent.
    formulas : dict, optional
        Right sides of their own for some tasks.

    Notes
    -----
    In `fit`, ``l1`` is a number or a dict by task, ``fused`` joins each task to its parent, and ``group`` spans
    all tasks.

    Examples
    --------
    >>> from mtclm_stats import datasets
    >>> data = datasets.make_scenario("similar", n=300, p=20).train
    >>> tasks = {"screening": [0, [1, 2, 3]], "spread": [1, [2, 3]], "extent": [2, 3]}
    >>> TreeCLM.from_formula("y ~ x1 + x6", data, tasks).fit(l1=0.01, fused=0.01).coef.columns.tolist()
    ['screening', 'spread', 'extent']
    """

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
        **unknown: Any,
    ) -> None:
        refuse_keywords(unknown, TreeCLM.__init__)
        options = ModelOptions(
            weights=weights,
            weight_type=weight_type,
            standardize=standardize,
            loss_scale=loss_scale,
            unpenalized=unpenalized,
            penalty_weights=penalty_weights,
            group_by=group_by,
        )
        read = partial(build.from_arrays, endog, exog)
        self._prepared = _build(read, options, tasks=tasks, formulas=formulas, link=link, missing=missing)

    @classmethod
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
        **unknown: Any,
    ) -> Self:
        """Build the model from a patsy formula, as `MtCLM.from_formula` does."""
        refuse_keywords(unknown, TreeCLM.from_formula)
        options = ModelOptions(
            weights=weights,
            weight_type=weight_type,
            standardize=standardize,
            loss_scale=loss_scale,
            unpenalized=unpenalized,
            penalty_weights=penalty_weights,
            group_by=group_by,
        )
        read = partial(build.from_formula, formula, data, caller_namespace(eval_env))
        return cls._of(_build(read, options, tasks=tasks, formulas=formulas, link=link, missing=missing, subset=subset))
