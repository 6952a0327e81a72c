"""A fit as the steps that lead from the user's columns to each level's probability."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mtclm_stats.core.tasks import Task
from mtclm_stats.data.censoring import Censoring
from mtclm_stats.exceptions import listing
from mtclm_stats.families.cumulative.family import Cumulative
from mtclm_stats.families.softmax.family import Softmax
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.reporting.written_terms import NotWritable, factor_column, multiplied, number, symbol, term_column

_DISTRIBUTIONS = {
    "logit": "1 / (1 + exp(-z))",
    "probit": "Phi(z)",
    "cloglog": "1 - exp(-exp(z))",
    "loglog": "exp(-exp(-z))",
}


class Step(NamedTuple):
    """`left` is the sum of the `terms`."""

    left: ast.expr
    terms: list[ast.expr]


class Section(NamedTuple):
    """Some steps, and what must be said before them."""

    sentences: list[str]
    steps: list[Step]


def _code(text: str) -> ast.expr:
    """Only our own text is parsed, and never a user's name."""
    return ast.parse(text, mode="eval").body


def _predictor_names(description: Description, stem: str) -> list[str]:
    names = [f"{stem}_{name}" for name in description.predictor_names]
    if len(names) == 1:
        return [stem]
    return names if all(name.isidentifier() for name in names) else [f"{stem}{k + 1}" for k in range(len(names))]


def _limits(name: str, censoring: Censoring, digits: int) -> str:
    lower, upper = (" to ".join(dict.fromkeys(f"{end:g}" for end in censoring.limits[k : k + 2])) for k in (0, 2))
    at_limit = "" if censoring.limit is None else f", or is at most {censoring.limit:g}"
    return (
        f"If {name} is reported as below the assay's range{at_limit}, take {censoring.low:.{digits}g}. If it is "
        f"reported as above it, take {censoring.high:.{digits}g}. The study's range began at about {lower}, and ended "
        f"at about {upper}."
    )


def _inputs(fitted: PointFit, digits: int) -> Section:
    design, sentences = fitted.description.design, []
    for name in fitted.in_data_order(fitted.required):
        censoring = design.variables[name].censoring if name in design.variables else None
        if censoring is not None and censoring.low is not None:
            sentences.append(_limits(symbol(name).id, censoring, digits))
        if (fill := design.fills.get(name)) is not None:
            shown = f"{fill:.{digits}g}" if isinstance(fill, float) else repr(fill)
            sentences.append(f"If {symbol(name).id} is missing, take {shown}.")
    return Section(sentences, [])


def _predictors(fitted: PointFit, digits: int) -> Section:
    description = fitted.description
    design, structure, random = description.design, description.structure, description.setup.random
    unwritten: dict[str, None] = {}

    def placeholder(name: str) -> ast.expr:
        unwritten[name] = None
        return ast.Call(ast.Name("unwritten"), [ast.Constant(name)], [])

    def terms_of(q: int) -> Iterator[ast.expr]:
        slopes = fitted.slopes[:, q]
        for t in np.unique(design.term_of[slopes != 0]).tolist():
            term, own = design.terms[t], slopes[design.columns_of_term(t)]
            try:
                yield from [
                    multiplied([number(own[k], digits), term_column(term, k, design.factors, digits)])
                    for k in np.flatnonzero(own).tolist()
                ]
            except NotWritable:
                yield placeholder(term.name)
        for i in design.offset_factors[structure.predictor_tasks[q]]:
            try:
                yield factor_column(design.factors[i], None, 0, digits)
            except NotWritable:
                yield placeholder(design.factors[i].name)
        if random is not None and structure.predictor_tasks[q] in random.tasks:
            yield ast.Name(_predictor_names(description, "u")[q])

    names = _predictor_names(description, "eta")
    steps = [Step(ast.Name(names[q]), list(terms_of(q)) or [ast.Constant(0)]) for q in structure.fitted_predictors]
    sentences = ["The linear predictors." if len(steps) > 1 else "The linear predictor."]
    if names[0] == "eta1":
        owners = [f"{name} is that of {owner}" for name, owner in zip(names, description.predictor_names)]
        sentences.append(f"Here {', '.join(owners)}.")
    sentences.append("A condition counts as 1 if it holds and as 0 if not, and log is the natural logarithm.")
    if unwritten:
        sentences.append(
            f"{listing(unwritten, 100)} cannot be written out. Publish the file of save() with the equation: load() "
            "predicts from it."
        )
    if random is not None:
        spreads = " and ".join(f"{sd:.{digits}g}" for sd in fitted.dispersion[: len(random.tasks)])
        linked = f" and a correlation of {fitted.dispersion[-1]:.{digits}g}" if random.correlated else ""
        sentences.append(
            f"Each u is a random intercept of {random.grouping}: normal, with a mean of 0, a standard deviation of "
            f"{spreads}{linked}. predict() averages the probabilities over them, which is not the same as taking 0."
        )
    return Section(sentences, steps)


def _group_probabilities(task: Task, cuts: list[str]) -> list[str]:
    """Code in the names of the task's cuts."""
    if isinstance(task.family, Softmax):
        odds = [" * ".join(np.compress(row, cuts)) or "1" for row in task.family.coding(len(cuts) + 1)]
        return [f"{own} / ({' + '.join(odds)})" for own in odds]
    if isinstance(task.family, Cumulative):
        return [cuts[0], *(f"{upper} - {lower}" for lower, upper in zip(cuts, [*cuts[1:], "1"]))]
    passed = [f"(1 - {cut})" for cut in cuts]
    return [" * ".join(passed[:k] + cuts[k : k + 1]) for k in range(len(cuts) + 1)]


def _probabilities(fitted: PointFit, digits: int) -> list[Section]:
    description = fitted.description
    structure, outcome = description.structure, description.outcome
    predictors, thresholds = _predictor_names(description, "eta"), fitted.params[description.user_thresholds]
    steps, factors = [], [list[ast.expr]() for _ in range(structure.n_levels)]
    if not all(isinstance(structure.tasks[t].family, Softmax) for t in structure.fitted_tasks):
        steps.append(Step(_code("F(z)"), [_code(_DISTRIBUTIONS[structure.link])]))
    for t in structure.fitted_tasks:
        task, own = structure.tasks[t], range(structure.n_thresholds)[structure.task_thresholds[t]]
        for k in own:
            threshold, eta = ast.unparse(number(thresholds[k], digits)), predictors[structure.threshold_predictors[k]]
            code = f"exp({eta} - {threshold})" if isinstance(task.family, Softmax) else f"F({threshold} - {eta})"
            steps.append(Step(ast.Name(f"c{k + 1}"), [_code(code.replace("- -", "+ "))]))
        for levels, code in zip(task.groups, _group_probabilities(task, [f"c{k + 1}" for k in own])):
            for level in levels:
                factors[level].append(_code(code))
    labels = [
        " + ".join(map(str, outcome.healthy)) if k == 0 and outcome.healthy[1:] else outcome.labels[k]
        for k in outcome.observed
    ]
    sentences = ["A step for each threshold."]
    if structure.link == "probit":
        sentences.append("Phi is the standard normal distribution function.")
    if structure.can_cross:
        sentences.append("If these are not in increasing order, sort them.")
    by_level = [
        Step(ast.Subscript(ast.Name("P"), ast.Constant(label)), [multiplied(own)])
        for label, own in zip(labels, factors)
    ]
    return [Section(sentences, steps), Section([f"The probability of each level of {outcome.name}."], by_level)]


def equation_sections(fitted: PointFit, digits: int) -> list[Section]:
    sections = [_inputs(fitted, digits), _predictors(fitted, digits), *_probabilities(fitted, digits)]
    return [section for section in sections if section.sentences]
