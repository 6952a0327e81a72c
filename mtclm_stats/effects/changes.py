"""The changes by which a variable's effect is measured, found from how the design moves with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.design.design import Design
from mtclm_stats.effects import probing
from mtclm_stats.effects.probing import MOST_STEPS
from mtclm_stats.effects.term_subset import Setting, TermSubset, VariableRows, as_matrix, evaluate_factor
from mtclm_stats.effects.typical import ObservedVariables, evenly_spaced, probe
from mtclm_stats.effects.wording import exact, inequality_labels, rounded

_LONGEST_CYCLE = 60
_MOST_LABELS = 60  # Of text that enters only as numbers.


class Endpoint(NamedTuple):
    """One side of a discrete change."""

    name: str  # Of the row of marginal effects that leads to it.
    label: str
    setting: Setting


@dataclass(frozen=True)
class Levels:
    """States that are each compared with the first."""

    variables: tuple[str, ...]
    states: list[Endpoint]
    factor: int | None = None  # A categorical factor that has a level for each state.
    is_whole: bool = False  # Whether the states set that factor, and not its variables.


@dataclass(frozen=True)
class Jump:
    """A step in a variable that also acts smoothly, between the observed values on its two sides."""

    variable: str
    before: Endpoint
    after: Endpoint


@dataclass(frozen=True)
class Slope:
    """The derivative in a continuous variable."""

    variable: str
    moving: dict[int, Floats]  # The factors that are not flat, with the range of each of their columns.
    has_jumps: bool


@dataclass(frozen=True)
class FixedStep:
    """A fixed increase, for a variable with too many steps to list."""

    variable: str
    length: float  # On the variable's axis.


@dataclass(frozen=True)
class ToMissing:
    """From a variable's own value to none, where the formula gives that a meaning."""

    variable: str


@dataclass(frozen=True)
class NoChange:
    """A variable that has no effect to report, and the reason."""

    variable: str
    reason: str


Change: TypeAlias = Levels | Jump | Slope | FixedStep | ToMissing | NoChange


class ChangeFinder:
    """Finds each variable's changes from its training values and the factors that read it."""

    def __init__(self, observed: ObservedVariables) -> None:
        self._observed, self._design = observed, observed.design
        self._flat: dict[tuple[int, str], bool] = {}

    def changes(self, name: str) -> list[Change]:
        """A step that several variables share is listed for each of them."""
        design = self._design
        role = self._design.roles[name]
        whole = [i for i in role.factors if self._is_set_whole(i)]
        factors = [i for i in role.factors if i not in whole]
        steps: list[Change] = [self._factor_levels(i) for i in whole]
        plain = any(design.terms[t].column for t in role.terms)
        if not (factors or plain):
            return steps
        for factor in (design.factors[i] for i in factors):
            if not factor.rowwise:
                reason = (
                    f"{factor.name} depends on the other rows, so it has no value once {name} is changed. Refit with "
                    "fixed numbers in it, or with center() or standardize()."
                )
                return [NoChange(name, reason), *steps]
        if self._is_measurement_as_text(name, factors):
            reason = (
                f"{name!r} holds text that the formula turns into numbers, so it has neither levels nor a slope. "
                "Convert the column first, and refit."
            )
            return [NoChange(name, reason), *steps]
        of_variable: list[Change]
        if self._observed.is_discrete(name):
            of_variable = [self._value_levels(name, factors, plain)]
        else:
            of_variable = self._of_continuous(name, factors, plain)
        if not isinstance(of_variable[0], Levels):
            if self._observed.fills_missing(name):
                of_variable.append(ToMissing(name))
        elif len(of_variable[0].states) < 2:
            of_variable = [NoChange(name, f"The terms of {name!r} are the same for all of its values in the data.")]
        return of_variable + steps

    def _is_measurement_as_text(self, name: str, factors: Sequence[int]) -> bool:
        variable = self._design.variables.get(name)
        if variable is None or variable.kind != "text" or self._design.roles[name].categorical:
            return False
        many_values = any(len(self._outcomes(i)) > MOST_STEPS for i in factors)
        return many_values and len(self._observed.distinct(name)) > _MOST_LABELS

    def _is_flat(self, factor: int, name: str) -> bool:
        if self._design.factors[factor].levels is not None:
            return True
        if (factor, name) not in self._flat:
            observed = self._observed
            axis = observed.axis(name)
            rows = observed.defined(factor, name)
            x = axis.points(observed.rows.frame[name].take(rows))
            function = probe(observed.rows, factor, name, axis)
            self._flat[factor, name] = not rows.size or probing.is_flat(function, axis, x, rows)
        return self._flat[factor, name]

    def _is_set_whole(self, i: int) -> bool:
        """Whether the factor is a step that no one variable's value decides, such as weight / height**2 > 30."""
        factor = self._design.factors[i]
        if factor.rowwise and len(factor.columns) == 1:
            return False
        if factor.levels is None and len(self._outcomes(i)) > MOST_STEPS:
            return False
        if not factor.rowwise:
            return True
        continuous = [name for name in factor.columns if not self._observed.is_discrete(name)]
        if factor.levels is None and not (continuous and all(self._is_flat(i, name) for name in continuous)):
            return False
        return len(continuous) > 1 or has_one_reader(self._design, factor.columns[0])

    def _outcomes(self, factor: int) -> Floats:
        values = as_matrix(self._observed.rows.values(factor))
        return np.unique(values[np.isfinite(values).all(axis=1)], axis=0)

    def _factor_levels(self, i: int) -> Levels:
        factor = self._design.factors[i]
        values: Any = self._outcomes(i) if factor.levels is None else np.arange(len(factor.levels))
        labels = [self._level(i, np.atleast_1d(value)) for value in values]
        states = [
            Endpoint(f"{factor.name}[{label}]", label, Setting(factors={i: value}))
            for label, value in zip(labels, values)
        ]
        return Levels(tuple(factor.columns), states, i, is_whole=True)

    def _level(self, factor: int, value: Floats) -> str:
        levels = self._design.factors[factor].levels
        return ", ".join(map(exact, value)) if levels is None else str(levels[int(value[0])])

    def _candidates(self, name: str) -> pd.Series:
        values = self._observed.distinct(name)
        if not self._observed.fills_missing(name):
            return values
        return pd.concat([values.astype(object), pd.Series([np.nan], dtype=object)], ignore_index=True)

    def _backgrounds(self, factor: int, name: str) -> Ints:
        """A few rows that differ in the factor's other variables."""
        others = [other for other in self._design.factors[factor].columns if other != name]
        rows = self._observed.defined(factor, name)
        if not (others and rows.size):
            return np.zeros(1, dtype=np.int64)
        distinct = self._observed.rows.frame[others].take(rows).drop_duplicates()
        return evenly_spaced(distinct.sort_values(others).index.to_numpy())

    def _signature(self, factor: int, name: str, values: pd.Series) -> Floats:
        """A row per value of the variable; rows are equal where the factor cannot tell the values apart."""
        rows = self._backgrounds(factor, name)
        frame = self._observed.rows.frame
        columns = {
            other: frame[other].take(np.tile(rows, len(values))) for other in self._design.factors[factor].columns
        }
        columns[name] = values.repeat(rows.size)
        found = evaluate_factor(
            self._design, factor, {key: column.reset_index(drop=True) for key, column in columns.items()}
        )
        return np.nan_to_num(as_matrix(found), nan=np.inf).reshape(len(values), -1)

    def _naming_factor(self, signatures: dict[int, Floats], groups: Ints, *, numeric: bool) -> int | None:
        """The one factor of a single variable that has a value of its own for each group, if there is one."""
        found = []
        for i, signature in signatures.items():
            factor = self._design.factors[i]
            simple = len(factor.columns) == 1 and (factor.levels is not None or (numeric and factor.width == 1))
            if simple and np.isfinite(signature).all() and np.unique(signature).size == groups.max() + 1:
                found.append(i)
        return found[0] if len(found) == 1 else None

    def _value_levels(self, name: str, factors: Sequence[int], plain: bool) -> Levels:
        values = self._candidates(name)
        signatures = {i: self._signature(i, name, values) for i in factors}
        groups = np.arange(len(values))
        if not plain and len(factors) == 1 and self._design.factors[factors[0]].levels is not None:
            groups = _groups(signatures)
        naming = self._naming_factor(signatures, groups, numeric=False)
        levels = self._grouped(name, values, groups, naming, signatures)
        if naming is None and self._design.roles[name].kind == "number" and _is_indicator(values):
            before, after = levels.states
            return Levels((name,), [before, after._replace(name=name)])
        return levels

    def _grouped(
        self, name: str, values: pd.Series, groups: Ints, naming: int | None, signatures: dict[int, Floats]
    ) -> Levels:
        members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
        if naming is not None:
            members.sort(key=lambda member: signatures[naming][member[0], 0])
        labels = _group_labels(values, members, ranges=not self._observed.is_discrete(name))
        rows = [f"{name}[{label}]" for label in labels]
        if naming is not None:
            factor = self._design.factors[naming]
            levels = [self._level(naming, signatures[naming][member[0]]) for member in members]
            rows = [f"{factor.name}[{level}]" for level in levels]
            first = (factor.levels or (True,))[0]
            if isinstance(first, str) or (self._design.roles[name].kind == "date" and not isinstance(first, bool)):
                labels = [level.removesuffix(" 00:00:00") for level in levels]
            elif sides := inequality_labels(factor.name, name):
                labels = [sides[level == "True"] for level in levels]
            elif any(label.endswith("...") for label in labels):
                labels = [f"{factor.name} = {level}" for level in levels]
        settings = [Setting({name: values.iloc[member[0]]}) for member in members]
        return Levels((name,), list(map(Endpoint, rows, labels, settings)), naming)

    def _of_continuous(self, name: str, factors: Sequence[int], plain: bool) -> list[Change]:
        if not factors:
            return [Slope(name, {}, has_jumps=False)]
        observed = self._observed
        flat = [i for i in factors if self._is_flat(i, name)]
        values, axis = observed.distinct(name), observed.axis(name)
        x = axis.points(values)
        signatures = {i: self._signature(i, name, values) for i in flat}
        moving = {i: _ranges(observed.rows.values(i)) for i in factors if i not in flat}
        found = [np.flatnonzero((signature[1:] != signature[:-1]).any(axis=1)) for signature in signatures.values()]
        for i, size in moving.items():
            found.append(probing.jumps(probe(observed.rows, i, name, axis), axis, x, self._backgrounds(i, name), size))
        cuts = np.unique(np.concatenate(found))
        partners = {other for i in factors for other in self._design.factors[i].columns} - {name}
        if cuts.size > 2 and not all(map(observed.is_discrete, partners)):  # As in x > z: each row has its own step.
            return [FixedStep(name, _stride(x[cuts + 1], axis, least=axis.spread / 4))]
        if not plain and (cuts.size > MOST_STEPS or not moving):
            levels = self._step_levels(name, factors, cuts.size)
            if levels is not None:
                return [levels]
        if cuts.size > MOST_STEPS:
            return [FixedStep(name, _stride(x[cuts + 1], axis))]
        naming = self._naming_factor(signatures, np.arange(2), numeric=True) if cuts.size == 1 else None
        steps = [self._jump(name, values.iloc[[k, k + 1]], naming) for k in cuts]
        return [Slope(name, moving, has_jumps=bool(steps)), *steps]

    def _step_levels(self, name: str, factors: Sequence[int], n_steps: int) -> Levels | None:
        """The groups of values that the factors cannot tell apart, unless there are too many to list."""
        values = self._candidates(name)
        signatures = {i: self._signature(i, name, values) for i in factors}
        groups = _groups(signatures)
        is_cycle = groups.max() < min(n_steps / 2, _LONGEST_CYCLE)  # As the hours of the day are.
        if n_steps > MOST_STEPS and not is_cycle and any(self._design.factors[i].levels is None for i in factors):
            return None
        return self._grouped(name, values, groups, self._naming_factor(signatures, groups, numeric=True), signatures)

    def _jump(self, name: str, sides: pd.Series, naming: int | None) -> Jump:
        below, above = (
            Endpoint("", label, Setting({name: v})) for label, v in zip(rounded(list(sides.array)), sides.array)
        )
        if naming is None:
            return Jump(name, below, above._replace(name=f"{name}[{above.label} vs {below.label}]"))
        signature = self._signature(naming, name, sides)
        before, after = (below, above) if signature.argmax() == 1 else (above, below)
        row = f"{self._design.factors[naming].name}[{self._level(naming, signature.max(axis=0))}]"
        return Jump(name, before, after._replace(name=row))


def against_reference(design: Design, levels: Levels, position: int | None = None) -> Levels:
    """The same states with the reference first: the one at `position`, or else the formula's."""
    states = list(levels.states)
    states.insert(0, states.pop(_coded_reference(design, levels) if position is None else position))
    return replace(levels, states=states)


def _coded_reference(design: Design, levels: Levels) -> int:
    """The state that the contrasts code as all zeros, as in C(site, Treatment("west")); or else the first."""
    one_row = VariableRows(design, pd.DataFrame(index=range(1)))
    terms = TermSubset(design, levels.variables).terms
    for i, contrast in (entry for term in terms for part in term.parts for entry in part):
        if contrast is not None and design.factors[i].columns == list(levels.variables):
            codes = np.array([one_row.values(i, state.setting)[0] for state in levels.states])
            zeros = np.flatnonzero((codes >= 0) & (np.count_nonzero(contrast, axis=1)[codes] == 0))
            if zeros.size == 1:
                return int(zeros[0])
    return 0


def has_one_reader(design: Design, name: str) -> bool:
    """Whether one factor reads this variable and some others, and nothing else in the design reads any of them."""
    factor = design.roles[name].factors[0]
    roles = [design.roles[other] for other in design.factors[factor].columns]
    return all(role.factors == (factor,) and not any(design.terms[t].column for t in role.terms) for role in roles)


def _is_indicator(values: pd.Series) -> bool:
    return len(values) == 2 and bool(float(values.iloc[1]) - float(values.iloc[0]) == 1)


def _ranges(values: Floats) -> Floats:
    return np.ptp(values[np.isfinite(values).all(axis=1)], axis=0)


def _groups(signatures: dict[int, Floats]) -> Ints:
    """Equal numbers for the values that no factor tells apart, in order of appearance."""
    return pd.factorize(np.unique(np.hstack(list(signatures.values())), axis=0, return_inverse=True)[1].ravel())[0]


def _group_labels(values: pd.Series, members: list[Ints], *, ranges: bool) -> list[str]:
    """Each group by its values or their range. One that has no short description ends in dots."""
    missing = values.isna().to_numpy()
    known = [member[~missing[member]] for member in members]
    is_range = [ranges and present.size > 1 and bool((np.diff(present) == 1).all()) for present in known]
    ends = sorted({k for present, whole in zip(known, is_range) for k in (present[[0, -1]] if whole else present[:3])})
    shown = [values.iloc[k] for k in ends]
    texts = dict(zip(ends, rounded(shown) if ranges else map(exact, shown)))
    labels = []
    for group, present, whole in zip(members, known, is_range):
        parts = [f"{texts[present[0]]} to {texts[present[-1]]}"] if whole else [texts[k] for k in present[:3]]
        if present.size > 3 and not whole:
            parts.append("...")
        if present.size < group.size and "..." not in parts:
            parts.append("missing")
        labels.append(", ".join(parts))
    return labels


def _stride(cuts: Floats, axis: probing.Axis, least: float = 0.0) -> float:
    """The usual distance between steps, to one digit."""
    length = max(float(np.median(np.diff(cuts))), least)
    return float(f"{length / axis.unit:.1g}") * axis.unit
