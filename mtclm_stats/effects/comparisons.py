"""The comparisons of `get_effects`: the user's stated changes, or the defaults."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.data.labels import match
from mtclm_stats.design.design import Design
from mtclm_stats.effects.changes import (
    Change,
    ChangeFinder,
    Endpoint,
    Levels,
    NoChange,
    against_reference,
    has_one_reader,
)
from mtclm_stats.effects.term_subset import Setting, TermSubset, require_value, require_variables
from mtclm_stats.effects.typical import ObservedVariables, combinations, is_sequence, read_held_values
from mtclm_stats.effects.wording import exact, rounded
from mtclm_stats.exceptions import DataError
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.narrowing import default_variables

_SPANS = ((0.25, 0.75), (0.05, 0.95), (0.0, 1.0))


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """Some states of a variable, each against the first, with the variables that it interacts with held."""

    name: str
    subset: TermSubset
    states: list[Endpoint]
    as_levels: bool  # Whether the first state gets a reference row.
    words: str = ""  # In place of "a vs b".
    held: dict[str, Any]
    strata: tuple[str, ...] = ()  # The held variables for which the user gave several values.
    reason: str = ""  # Why there is nothing to compare, if so.


class Comparer:
    """Reads `changes` and `at`, and notes which defaults it took."""

    def __init__(self, fitted: Fitted, at: Any) -> None:
        self._fitted, self._design = fitted, fitted.description.design
        self._acting = np.asarray(fitted.free.any(axis=1))
        if not fitted.is_shrunk:  # A term that the rows cannot estimate still decides which effect is asked for.
            self._acting[[found.columns[0] for found in fitted.redundancies()]] = True
        self._at = read_held_values(self._design, at)
        self.typical: dict[str, Any] = {}  # The variables that were held at their median or mode.
        self.spans: dict[str, tuple[float, float]] = {}  # The numbers that were compared between these quantiles.
        self.outside: list[str] = []  # The variables with a stated value beyond the training data.

    @cached_property
    def _has_rows(self) -> bool:
        return all(member.source is not None for member in self._fitted.members)

    @cached_property
    def _all_observed(self) -> ObservedVariables:
        return ObservedVariables.of(self._fitted, "get_effects")

    @cached_property
    def _planner(self) -> ChangeFinder:
        return ChangeFinder(self._all_observed)

    def _observed(self, what: str, remedy: str) -> ObservedVariables:
        return self._all_observed if self._has_rows else ObservedVariables.of(self._fitted, what, remedy)

    def comparisons(self, changes: Any) -> list[Comparison]:
        found: dict[str, list[Comparison]] = {}
        for name, change in self._read_changes(changes).items():
            comparison = self._of_variable(name, change)
            found[comparison.name] = list(self._in_strata(comparison))  # Variables that share a step share its rows.
        return [comparison for of_variable in found.values() for comparison in of_variable]

    def _read_changes(self, changes: Any) -> dict[str, Any]:
        if changes is None:
            return dict.fromkeys(_in_written_order(self._design, default_variables(self._fitted)))
        names = list(changes) if isinstance(changes, Iterable) and not isinstance(changes, str) else [changes]
        require_variables(self._design, names, "get_effects")
        return dict(changes) if isinstance(changes, Mapping) else dict.fromkeys(names)

    def _of_variable(self, name: str, change: Any) -> Comparison:
        if is_sequence(change):
            return self._stated(name, list(change))
        if not pd.api.types.is_scalar(change):
            raise ValueError(f"The change in {name!r} must be a pair (from, to), a list of values, one value or None.")
        if change is not None and not self._is_reference(name, change):
            return self._increase(name, change)
        match self._default(name):
            case Levels() as levels:
                return self._against_reference(levels, change)
            case NoChange(reason=reason):
                return replace(self._comparison(name, [np.nan, np.nan], ["", ""]), words="any change", reason=reason)
        return self._quartiles(name)

    def _is_factor(self, name: str) -> bool:
        """By the formula alone, so that a saved fit agrees. A 0/1 column without C() is a number."""
        return self._design.roles[name].kind == "factor" or self._saved_levels(name) is not None

    def _is_linear(self, name: str) -> bool:
        return all(isinstance(self._design.factors[i].source, str) for i in self._design.roles[name].factors)

    def _is_reference(self, name: str, value: Any) -> bool:
        """Whether one value is a reference level. Wherever a saved fit would take it as an increase, it is one."""
        if self._is_factor(name):
            return True
        if not pd.isna(value) and value != 0 and (self._is_linear(name) or name in self._at):
            return False
        return self._has_rows and self._all_observed.is_discrete(name) and self._lower_of_two(name, value) is None

    def _lower_of_two(self, name: str, step: Any) -> Any:
        """If a number has just two values, `step` apart, the lower one."""
        if not (self._has_rows and self._design.roles[name].kind == "number"):
            return None
        values = self._all_observed.distinct(name).tolist()
        return values[0] if len(values) == 2 and values[1] - values[0] == step else None

    def _comparison(self, name: str, values: list[Any], labels: list[str], *, as_levels: bool = False) -> Comparison:
        states = [Endpoint("", label, Setting({name: value})) for label, value in zip(labels, values)]
        return Comparison(
            name=name, subset=TermSubset(self._design, [name]), states=states, as_levels=as_levels, held={}
        )

    def _stated(self, name: str, values: list[Any]) -> Comparison:
        for value in values:
            require_value(self._design, name, value)
        labels = [exact(value) for value in values]
        if len(set(labels)) < 2:
            raise ValueError(f"The change in {name!r} needs two or more different values, (from, to); got {values!r}.")
        self._check_range(name, values)
        return self._comparison(name, values, labels, as_levels=len(values) > 2 or self._is_factor(name))

    def _check_range(self, name: str, values: list[Any]) -> None:
        if self._has_rows and name not in self.outside and self._all_observed.is_outside(name, values):
            self.outside.append(name)

    def _increase(self, name: str, step: Any) -> Comparison:
        """An increase by `step`: from anywhere if the variable is linear, and else from its held value."""
        role = self._design.roles[name]
        kinds = (pd.Timedelta, np.timedelta64) if role.kind == "date" else (int, float, np.number)
        if not isinstance(step, kinds) or isinstance(step, bool) or pd.isna(step) or step in (0, np.inf, -np.inf):
            raise ValueError(
                f"The change in {name!r} must be a pair (from, to), or the size of an increase; got {step!r}."
            )
        if self._is_linear(name):
            return replace(self._comparison(name, [0.0, step], ["", ""]), words=f"per {exact(step)}")
        lower = None if name in self._at else self._lower_of_two(name, step)
        start, *others = self._held_values(name, name) if lower is None else [lower]
        if others:
            raise ValueError(f"An increase in {name!r} starts from one value, but at= gives several. List the values.")
        stated = self._stated(name, [start, start + step])
        return (
            stated
            if name in self._at
            else self._comparison(name, [start, start + step], rounded([start, start + step]))
        )

    def _quartiles(self, name: str) -> Comparison:
        for span in _SPANS:
            values = self._all_observed.quantiles(name, span)
            if values[0] != values[1]:
                break
        self.spans[name] = span
        return self._comparison(name, values, rounded(values))

    def _default(self, name: str) -> Change | None:
        """The variable's levels, if it has any and they are all that there is to it."""
        if not self._has_rows and (saved := self._saved_levels(name)) is not None:
            return saved
        observed = self._observed(f"Choosing a change in {name!r}", f"State each one, as in {{{name!r}: (from, to)}}.")
        first = self._planner.changes(name)[0]
        is_shared = isinstance(first, Levels) and first.is_whole and not has_one_reader(self._design, name)
        if not is_shared:
            return first
        return Levels((name,), _states(name, observed.distinct(name))) if observed.is_discrete(name) else None

    def _saved_levels(self, name: str) -> Levels | None:
        """Without the rows: the levels of the variable itself, or of C(...) around it."""
        for i in self._design.roles[name].categorical:
            factor = self._design.factors[i]
            bare = "".join(factor.name.split()).replace("`", "")
            if factor.source == name or bare.startswith((f"C({name})", f"C({name},")):
                return Levels((name,), _states(name, factor.levels or ()), i)
        return None

    def _against_reference(self, levels: Levels, reference: Any) -> Comparison:
        name = levels.variables[0]
        position = None
        if levels.is_whole and levels.factor is not None:
            name = self._design.factors[levels.factor].name
        if reference is not None:
            position = int(match([exact(reference)], [state.label for state in levels.states], ignore_case=False)[0])
            if position < 0:
                known = ", ".join(repr(state.label) for state in levels.states[:12])
                raise DataError(f"The reference {reference!r} is not among the levels of {name!r}: {known}.")
        states = against_reference(self._design, levels, position).states
        return Comparison(
            name=name, subset=TermSubset(self._design, levels.variables), states=states, as_levels=True, held={}
        )

    def _partners(self, comparison: Comparison) -> list[str]:
        """The other variables on which the comparison depends."""
        design = self._design
        subset = comparison.subset
        setting = comparison.states[0].setting
        acting = set(design.term_of[subset.columns[self._acting[subset.columns]]].tolist())
        factors = [i for t in sorted(acting) for i in design.terms[t].factors] + [i for _, i in subset.offsets]
        names = [name for i in factors if i not in setting.factors for name in design.factors[i].columns]
        return [name for name in dict.fromkeys(names) if name not in setting.variables]

    def _held_values(self, name: str, changed: str) -> list[Any]:
        if name in self._at:
            self._check_range(name, self._at[name])
            return self._at[name]
        if name not in self.typical:
            remedy = f"The effect of {changed!r} depends on it: give its value, as in at={{{name!r}: ...}}."
            self.typical[name] = self._observed(f"Holding {name!r} at its median or mode", remedy).typical(name)
        return [self.typical[name]]

    def _in_strata(self, comparison: Comparison) -> Iterator[Comparison]:
        choices = {name: self._held_values(name, comparison.name) for name in self._partners(comparison)}
        strata = tuple(name for name, values in choices.items() if len(values) > 1)
        for held in combinations(choices):
            yield replace(comparison, held=held, strata=strata)


def _in_written_order(design: Design, names: list[str]) -> list[str]:
    """The design puts factors first, but a table should follow the formula."""
    written = " ".join([(design.formula or "").partition("~")[2], *design.formulas.values()])
    words = list(dict.fromkeys(quoted or bare for quoted, bare in re.findall(r"`([^`]*)`|(\w+)", written)))
    position = {word: k for k, word in enumerate(words)}
    return sorted(names, key=lambda name: position.get(name, len(words)))


def _states(name: str, values: Iterable[Any]) -> list[Endpoint]:
    return [Endpoint("", exact(value), Setting({name: value})) for value in values]
