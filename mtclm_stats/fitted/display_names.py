"""The user's `labels=`: the text that tables and figures show for variables, their levels, terms and columns."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from difflib import SequenceMatcher
from functools import cached_property
from itertools import compress
from typing import Any, TypeVar

import numpy as np

from mtclm_stats.core.tasks import Structure
from mtclm_stats.data.labels import Label, as_label, match, suggestion
from mtclm_stats.exceptions import DataError, listing
from mtclm_stats.fitted.description import Description
from mtclm_stats.formula.terms import Term

F = TypeVar("F")


def spellings(variable: str) -> str:
    """A pattern for a variable as formulas write it."""
    name = re.escape(variable)
    return rf"""(?:Q\(["']{name}["']\)|`{name}`|(?<![\w.]){name}(?![\w(]))"""


def _text_and_levels(name: Any, label: Any) -> tuple[Any, Mapping[Any, Any]]:
    if isinstance(label, Mapping):
        return name, label
    if not isinstance(label, tuple | list):
        return label, {}
    if len(label) != 2 or not isinstance(label[1], Mapping):
        raise ValueError(
            f"labels[{name!r}] must be text, a dict of its levels' texts, or both, as in ('Sex', {{'F': 'Female'}})."
        )
    return label[0], label[1]


def _is_slip(typed: str, name: str) -> bool:
    """Whether two names differ only in case, or by little. Numbered ones, such as x10 and x11, are both meant."""
    if typed.casefold() == name.casefold():
        return True
    same_numbers = re.findall(r"\d+", typed) == re.findall(r"\d+", name)
    return same_numbers and SequenceMatcher(None, typed, name).ratio() > 0.85


class DisplayNames:
    """Whatever has no label keeps its name. `also` are further names that the table at hand shows."""

    def __init__(self, description: Description, labels: Any, also: Collection[str] = ()) -> None:
        self._description = description
        self._texts: dict[str, str] = {}
        self._levels: dict[str, dict[Label, str]] = {}
        if labels is not None and not isinstance(labels, Mapping):
            raise ValueError(f"labels must map variables or columns to text, as in {{'age': 'Age'}}; got {labels!r}.")
        for name, label in (labels or {}).items():
            text, levels = _text_and_levels(name, label)
            self._texts[name] = str(text)
            self._levels[name] = {as_label(level): str(shown) for level, shown in levels.items()}
        if labels:
            self._refuse_mistyped_names(also)
            self._refuse_mistyped_levels()

    def _refuse_mistyped_names(self, also: Collection[str]) -> None:
        """A study's one dict may serve several models, so a name is refused only if none fits, or it is near one."""
        design = self._description.design
        variables = {*design.roles, self._description.outcome.name, *self._description.branches, *also}
        if (random := self._description.setup.random) is not None:
            variables.add(random.grouping)
        known = {*variables, *design.names, *(term.name for term in design.terms)}
        if (whole := self._description.whole_design) is not None:
            known.update(whole.split_terms.columns)
        none_fits = known.isdisjoint(self._texts)
        for name in self._texts.keys() - known:
            # ALP is no slip for ALT, but "agee" and "Age" are for "age".
            near = (
                known
                if none_fits
                else [other for other in variables - self._texts.keys() if _is_slip(str(name), other)]
            )
            if (hint := suggestion(str(name), near)) or none_fits:
                raise DataError(f"labels names {name!r}, which is not a variable, term or column of the model.{hint}")

    def _refuse_mistyped_levels(self) -> None:
        """Labels for levels that these rows lack do no harm, unless they leave some of the real levels without."""
        outcome = self._description.outcome
        known = {factor.source: factor.levels for factor in self._description.design.factors}
        known[outcome.name] = (*outcome.labels, *outcome.healthy[1:], *outcome.unstaged)
        for name, texts in self._levels.items():
            if texts and (levels := known.get(name)):
                positions = match(texts, levels, ignore_case=False)
                n_levels = len(outcome.labels) if name == outcome.name else len(levels)
                if (positions < 0).any() and np.count_nonzero(positions >= 0) < n_levels:
                    unknown = compress(texts, positions < 0)
                    raise DataError(
                        f"labels has the level {listing(unknown)} for {name!r}, which has {listing(levels)}."
                    )

    def variable(self, name: str) -> str:
        return self._texts.get(name, name)

    def level(self, name: str, value: Any) -> Any:
        """The text for one of a variable's values, or else that value."""
        if texts := self._levels.get(name):
            (position,) = match([as_label(value)], list(texts), ignore_case=False)
            if position >= 0:
                return list(texts.values())[position]
        return value

    def expression(self, column: str, its_variables: Collection[str]) -> str:
        """Turn ``np.log(x):C(sex)[T.M]`` into ``log(Marker) × Sex: Male``."""
        if column in self._texts:
            return self._texts[column]
        variables = sorted(self._texts.keys() & its_variables, key=len, reverse=True)
        if not variables:
            return column
        spelt = (rf"(?P<v{k}>C\({spellings(name)}(?:,[^\[]*)?\)|{spellings(name)})" for k, name in enumerate(variables))
        others = [r"\[T\.(?P<level>[^\]]*)\]", r"\[(?P<bracketed>[^\]]*)\]", r"(?P<times>:)", r"\bnp\."]
        ends: dict[int, str] = {}  # A level belongs to the variable that ends just before it.

        def shown(found: re.Match[str]) -> str:
            kind = found.lastgroup or ""
            if kind.startswith("v"):
                ends[found.end()] = variables[int(kind[1:])]
                return self.variable(ends[found.end()])
            if kind in ("level", "bracketed"):
                level = self.level(ends.get(found.start(), ""), found[kind])
                return f": {level}" if kind == "level" else f"[{level}]"
            return " × " if kind == "times" else ""

        return re.sub("|".join([*spelt, *others]), shown, column)

    def _in_term(self, term: Term, name: str) -> str:
        """The text for a term's own name, or for one of its columns."""
        variables = self._description.design.term_variables(term)
        if term.column is not None and set(self._levels.get(term.column, ())) == {0, 1}:  # Its slope is that of 1.
            return f"{self.variable(term.column)}: {self.level(term.column, 1)}"
        if name in self._texts:
            return self._texts[name]
        if term.name in self._texts:
            suffixes = re.findall(r"\[(?:T\.)?([^\]]*)\]", name.removeprefix(term.name))
            levels = [self.level(min(variables), suffix) if len(variables) == 1 else suffix for suffix in suffixes]
            return f"{self._texts[term.name]}: {', '.join(levels)}" if levels else self._texts[term.name]
        return self._texts.get(term.column, name) if term.column is not None else self.expression(name, variables)

    def _in_title(self, title: str) -> str:
        """A task's title names levels of the outcome, as in "(healthy is 0)" or "grade: 1, 2 | 3"."""
        outcome = self._description.outcome
        levels = "|".join(re.escape(str(label)) for label in outcome.labels)
        pattern = rf"(?:(?<=healthy is )|(?<=[:,|] ))(?:{levels})(?=$|,|\)| \|)"
        return re.sub(pattern, lambda found: self.level(outcome.name, found[0]), title)

    @cached_property
    def description(self) -> Description:
        """The model under these names. It serves tables and figures, and cannot read data."""
        description = self._description
        if not self._texts:
            return description
        outcome = description.outcome
        terms = [
            term._replace(name=self._in_term(term, term.name), names=tuple(self._in_term(term, x) for x in term.names))
            for term in description.design.terms
        ]
        levels = {
            field: tuple(self.level(outcome.name, label) for label in getattr(outcome, field))
            for field in ("labels", "healthy", "unstaged")
        }
        dropped = {self.level(outcome.name, label): n for label, n in description.setup.dropped_by_level.items()}
        random = description.setup.random
        random = random and replace(random, grouping=self.variable(random.grouping))
        titles = [self._in_title(title) for title in description.presentation.task_titles]
        tasks = [
            replace(task, branches=tuple(map(self.variable, task.branches))) for task in description.structure.tasks
        ]
        return replace(
            description,
            structure=Structure(tuple(tasks)),
            variable_labels=self._texts,
            presentation=replace(description.presentation, task_titles=titles),
            design=replace(description.design, terms=terms),
            outcome=replace(outcome, name=self.variable(outcome.name), **levels),  # type: ignore[arg-type]
            setup=replace(description.setup, dropped_by_level=dropped, random=random),
        )


def labelled(fitted: F, labels: Any) -> F:
    """A `Fitted` under the user's labels, for a table or a figure of its estimates."""
    if labels is None:
        return fitted
    names = DisplayNames(fitted.description, labels)  # type: ignore
    changes: dict[str, Any] = {"description": names.description}
    if (estimates := getattr(fitted, "estimates", None)) is not None and "marker" in estimates.history:  # A panel's.
        markers = list(map(names.variable, estimates.history["marker"]))
        changes["estimates"] = replace(estimates, history=estimates.history | {"marker": markers})
    return replace(fitted, **changes)  # type: ignore
