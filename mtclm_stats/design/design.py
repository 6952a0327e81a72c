"""The design: everything needed to turn rows of data into the model's columns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.large_matrix import ColumnSubset
from mtclm_stats.core.matrix import DesignMatrix
from mtclm_stats.data.columns import Columns
from mtclm_stats.data.containers import Array, Pair, Table, recognise, require_table
from mtclm_stats.data.frames import require_size
from mtclm_stats.data.invalid_values import InvalidRows, not_finite, raise_first
from mtclm_stats.data.labels import Label, suggestion
from mtclm_stats.data.markers import Markers, SplitData, is_read_in_blocks, split_off_array, split_off_columns
from mtclm_stats.data.variables import Variable
from mtclm_stats.exceptions import DataError, DataWarning, listing, warn
from mtclm_stats.formula.factors import Factor
from mtclm_stats.formula.terms import PlainTerms, Term, term_columns

# Faults, each with the sides that it concerns.
InvalidByTask = list[tuple[Bools, InvalidRows]]


@dataclass(frozen=True)
class DesignRows:
    """The design on some rows."""

    x: DesignMatrix
    offsets: Floats | None  # Rows by sides: 0 for a side without one, and None if no side has one.
    complete: Bools  # Rows by sides: whether the side has all that it needs.

    @classmethod
    def without_offsets(cls, x: Floats, n_tasks: int) -> DesignRows:
        """Made-up rows, which count as complete."""
        return cls(DesignMatrix(x), None, np.ones((len(x), n_tasks), dtype=bool))

    def __len__(self) -> int:
        return self.x.n_rows

    def take(self, rows: Ints | Bools) -> DesignRows:
        return DesignRows(self.x.take(rows), None if self.offsets is None else self.offsets[rows], self.complete[rows])


class Smooth(NamedTuple):
    """A smooth term's design columns: its *line*, which is the variable itself, and then its *curve*."""

    name: str
    columns: Ints

    @property
    def line(self) -> int:
        return int(self.columns[0])

    @property
    def curve(self) -> Ints:
        return self.columns[1:]


class Role(NamedTuple):
    """How one of the user's columns enters the design."""

    kind: str  # "number", "factor" (labels and booleans) or "date" (also durations).
    terms: tuple[int, ...]  # The positions in `Design.terms` of the terms that read it.
    factors: tuple[int, ...]  # The positions in `Design.factors` of the factors that read it, offsets included.
    categorical: tuple[int, ...]  # Those of them that have levels, such as C(x) or I(x > 5).
    sides: tuple[bool, ...]  # Which sides read it.
    in_offset: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Design:
    """The union of the tasks' columns. A *side* is one task's right side; arrays have one entry per task."""

    formula: str | None  # None for a model built from arrays.
    terms: Sequence[Term]
    factors: list[Factor]
    variables: dict[str, Variable]  # The columns that the factors read.
    uses: Bools  # Columns by sides.
    factor_uses: Bools  # Factors by sides.
    offset_factors: tuple[tuple[int, ...], ...]  # By side: the factors whose sum is its offset.
    formulas: dict[str, str] = field(default_factory=dict)  # The tasks' own right sides.
    inputs: list[str] = field(default_factory=list)  # Without a formula: the columns of an array, in order.
    named: bool = True  # Whether those names are the user's own.
    n_markers: int | None = None  # The last columns, if they came as one array.
    fills: dict[str, Label] = field(default_factory=dict)  # With missing="impute": what goes into each column's gaps.

    @property
    def n_tasks(self) -> int:
        return self.uses.shape[1]

    @property
    def has_offset(self) -> tuple[bool, ...]:
        return tuple(bool(factors) for factors in self.offset_factors)

    @property
    def offset_names(self) -> tuple[tuple[str, ...], ...]:
        """By side, what stands inside each of its offset(...)."""
        return tuple(tuple(self.factors[i].name for i in factors) for factors in self.offset_factors)

    def for_tasks(self, n_tasks: int) -> Design:
        """The design of `n_tasks` tasks. A design with one side, as format 1 holds it, serves them all alike."""
        if n_tasks == self.n_tasks:
            return self
        if self.n_tasks != 1:
            raise ValueError(f"the design has {self.n_tasks} right sides for {n_tasks} tasks")
        uses, factor_uses = (np.repeat(table, n_tasks, axis=1) for table in (self.uses, self.factor_uses))
        return replace(self, uses=uses, factor_uses=factor_uses, offset_factors=self.offset_factors * n_tasks)

    @cached_property
    def split_terms(self) -> PlainTerms:
        """`terms`, with the plain columns at their end set apart. A wide design does no work for each of those."""
        return PlainTerms.of(self.terms)

    @cached_property
    def markers(self) -> list[str]:
        """The columns of the array. Without one, all plain columns at the end."""
        plain = self.split_terms.columns
        return plain if self.n_markers is None else plain[len(plain) - self.n_markers :]

    @cached_property
    def names(self) -> list[str]:
        terms = self.split_terms
        return [name for term in terms.leading for name in term.names] + terms.columns

    @cached_property
    def index(self) -> pd.Index:
        return pd.Index(self.names)

    @cached_property
    def plain(self) -> list[str]:
        terms = self.split_terms
        return [term.column for term in terms.leading if term.column is not None] + terms.columns

    @cached_property
    def term_of(self) -> Ints:
        """Each column's position in `terms`."""
        widths = np.ones(len(self.terms), dtype=np.int64)
        widths[: len(self.split_terms.leading)] = [len(term.names) for term in self.split_terms.leading]
        return np.repeat(np.arange(widths.size), widths)

    def with_markers(self, names: list[str], sides: Bools) -> Design:
        """With more plain columns at its end, which these sides use."""
        terms = PlainTerms(self.split_terms.columns + names, self.split_terms.leading)
        uses = np.vstack([self.uses, np.tile(sides, (len(names), 1))])
        return replace(self, terms=terms, uses=uses, n_markers=len(names))

    def _without_markers(self, count: int) -> Design:
        terms = PlainTerms(self.split_terms.columns[:-count], self.split_terms.leading)
        return replace(self, terms=terms, uses=self.uses[:-count], n_markers=None)

    def on_columns(self, columns: Ints) -> Design:
        """Without some of the markers. `columns` has all the others, in order."""
        plain = self.split_terms.columns
        n_front = len(self.uses) - len(plain)
        terms = PlainTerms([plain[j - n_front] for j in columns[n_front:].tolist()], self.split_terms.leading)
        n_markers = len(self.markers) - (len(self.uses) - columns.size)
        return replace(self, terms=terms, uses=self.uses[columns], n_markers=n_markers)

    def columns_of_term(self, term: int) -> Ints:
        return np.arange(*np.searchsorted(self.term_of, [term, term + 1]))

    @cached_property
    def smooths(self) -> list[Smooth]:
        """The terms of s() that have a curve."""
        curved = {i for i, factor in enumerate(self.factors) if factor.has_smooth and factor.width > 1}
        if not curved:
            return []
        return [
            Smooth(term.name, self.columns_of_term(t))
            for t, term in enumerate(self.split_terms.leading)
            if not curved.isdisjoint(term.factors)
        ]

    @cached_property
    def in_smooth(self) -> Bools:
        """The columns of those terms."""
        return self._marked(smooth.columns for smooth in self.smooths)

    @cached_property
    def in_curve(self) -> Bools:
        return self._marked(smooth.curve for smooth in self.smooths)

    def list_names(self, chosen: Bools | Ints) -> list[str]:
        """The names of some columns, with a smooth term's own name once in place of its columns'."""
        terms = {j: smooth.name for smooth in self.smooths for j in smooth.columns.tolist()}
        return list(dict.fromkeys(terms.get(j, self.names[j]) for j in np.arange(len(self.uses))[chosen].tolist()))

    def _marked(self, parts: Iterable[Ints]) -> Bools:
        marks = np.zeros(len(self.uses), dtype=bool)
        for columns in parts:
            marks[columns] = True
        return marks

    def term_variables(self, term: Term) -> set[str]:
        if term.column is not None:
            return {term.column}
        return {name for i in term.factors for name in self.factors[i].columns}

    def variables_in(self, columns: Bools) -> set[str]:
        """The user's columns that some design columns are made from."""
        return {name for t in np.unique(self.term_of[columns]).tolist() for name in self.term_variables(self.terms[t])}

    @property
    def offset_variables(self) -> set[str]:
        return {name for factors in self.offset_factors for i in factors for name in self.factors[i].columns}

    def reading_only(self, names: set[str]) -> Design:
        """The design for new rows of which only these columns matter. The other terms may be NaN there."""
        reads_term = np.append(
            [self.term_variables(term) <= names for term in self.split_terms.leading],
            [name in names for name in self.split_terms.columns],
        ).astype(bool)
        reads_factor = np.array([names.issuperset(factor.columns) for factor in self.factors], dtype=bool)
        if reads_term.all() and reads_factor.all():
            return self
        uses, factor_uses = self.uses & reads_term[self.term_of, None], self.factor_uses & reads_factor[:, None]
        return replace(self, uses=uses, factor_uses=factor_uses)

    @cached_property
    def _unread_markers(self) -> Bools:
        """The design columns of markers that no side uses."""
        return ~self.uses.any(axis=1) & (np.arange(len(self.uses)) >= len(self.uses) - len(self.markers))

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        by_variable: dict[str, list[int]] = {}
        by_name: dict[str, list[int]] = {}
        start = 0
        for term in self.split_terms.leading:
            span = list(range(start, start + len(term.names)))
            if len(variables := self.term_variables(term)) == 1:
                by_variable.setdefault(variables.pop(), []).extend(span)
            by_name |= {name: [j] for name, j in zip(term.names, span)} | {term.name: span}
            start += len(span)
        for name in by_variable.keys() & set(self.split_terms.columns) if by_variable else ():
            del by_variable[name]  # It has a term of its own name.
        return by_variable | by_name

    def locate(self, name: str, option: str) -> list[int]:
        """The design columns of a term, of a column, or of the terms that use one variable alone."""
        if name in self._positions:
            return self._positions[name]
        if name in self.index:
            return [int(self.index.get_loc(name))]
        known = self._positions | {name: [j] for j, name in enumerate(self.names) if name not in self._positions}

        def bare(text: str) -> str:
            return "".join(text.split()).replace("'", '"').strip("`")

        alike = [key for key in known if bare(str(name)) in (bare(key), bare(f'Q("{key}")'))]
        if len(alike) != 1:
            raise ValueError(
                f"{option} names {name!r}, which is not a term or column of the model.{suggestion(str(name), known)}"
            )
        return known[alike[0]]

    @cached_property
    def plain_positions(self) -> Ints:
        """The design column of each of the `plain` data columns."""
        is_plain = np.ones(len(self.terms), dtype=bool)
        is_plain[: len(self.split_terms.leading)] = [term.column is not None for term in self.split_terms.leading]
        return np.flatnonzero(is_plain[self.term_of])

    @cached_property
    def roles(self) -> dict[str, Role]:
        """The user's columns that the design reads, in the order of the terms, and how each one enters."""
        terms: dict[str, list[int]] = {}
        for t, term in enumerate(self.terms):
            read = [name for i in term.factors for name in self.factors[i].columns]
            for name in dict.fromkeys(read) if term.column is None else [term.column]:
                terms.setdefault(name, []).append(t)
        readers: dict[str, list[int]] = {}
        for i, factor in enumerate(self.factors):
            for name in factor.columns:
                readers.setdefault(name, []).append(i)
        plain_uses = dict(zip(self.plain, self.uses[self.plain_positions].tolist()))
        offsets = {i for in_offset in self.offset_factors for i in in_offset}
        roles = {}
        for name in terms | readers:
            factors, sides = readers.get(name, []), plain_uses.get(name, [False] * self.n_tasks)
            if factors:
                sides = (self.factor_uses[factors].any(axis=0) | sides).tolist()
            roles[name] = Role(
                kind=self.variables[name].role if name in self.variables else "number",
                terms=tuple(terms.get(name, ())),
                factors=tuple(factors),
                categorical=tuple(i for i in factors if self.factors[i].levels is not None),
                sides=tuple(sides),
                in_offset=not offsets.isdisjoint(factors),
            )
        return roles

    def table(self, new: Any) -> SplitData:
        """New data as a frame with the training names. A large array is set apart too, and is not copied."""
        given = recognise(new)
        last = self.split_terms.columns
        if isinstance(given, Array) and "0" not in self.index:
            given = given.without_counted_names()
        elif isinstance(given, Pair) and isinstance(given.markers, Array) and "0" not in self.index:
            given = given._replace(markers=given.markers.without_counted_names())
        if isinstance(given, Table):
            if self.named and (split := split_off_columns(given, last, copy=False)):
                return split._replace(frame=given.frame)
        elif not isinstance(given, Array) or self._reads_in_blocks(given):
            return self._with_matched_markers(split_off_array(given, None, copy=False))
        assert isinstance(given, Table | Array)
        return SplitData(self.frame(given), None, given.by_label)

    def _reads_in_blocks(self, array: Array) -> bool:
        if self.formula is not None:
            return is_read_in_blocks(array, always=bool(self.n_markers))
        is_all = array.shape[1] == len(self.split_terms.columns) == len(self.inputs)
        return (is_all or array.names is not None) and is_read_in_blocks(array)

    def frame(self, new: Any) -> pd.DataFrame:
        """New data in memory, as a frame with the training names."""
        given = recognise(new)
        if isinstance(given, Array) and self.formula is None:
            frame = given.to_frame(self.inputs)
        else:
            table = require_table(given)
            if not isinstance(table.data, pd.Series):  # That is one row,
                require_size(table.shape[0], len(self.names))
            elif len(self.inputs) == 1 and self.inputs[0] not in table.data.index:  # or else the only column.
                return table.data.to_frame(self.inputs[0])
            frame = table.frame
        if not self.named and frame.shape[1] and not frame.columns.isin(self.inputs).any():
            if frame.shape[1] != len(self.inputs):
                raise DataError(f"The model has {len(self.inputs)} predictors, but the data have {frame.shape[1]}.")
            frame.columns = self.inputs
        return frame

    def _with_matched_markers(self, data: SplitData) -> SplitData:
        """The array's columns are matched by name, or by position where it or the model's had no names."""
        markers = data.markers
        assert markers is not None
        if self.n_markers is None and set(data.frame.columns).issuperset([*self.plain, *self.variables]):
            return data._replace(markers=None)
        are_numbered = self.markers[-1:] == [f"x{len(self.markers)}"]
        if markers.named and (not are_numbered or markers.names.isin(self.markers).any()):
            return self._markers_by_name(data, markers)
        return data._replace(markers=self._markers_by_position(data.frame, markers))

    def _markers_by_position(self, frame: pd.DataFrame, markers: Markers) -> Markers:
        count = markers.array.n_columns
        names = pd.Index(self.split_terms.columns[-count:], dtype=object)
        if self.n_markers not in (None, count):
            raise DataError(f"The array has {count:,} columns, but the model's had {self.n_markers:,}.")
        if count > names.size or names.isin(frame.columns).any():
            raise DataError(f"The array has {count:,} columns, which is more than the model's array had.")
        return replace(markers, names=names)

    def _markers_by_name(self, data: SplitData, markers: Markers) -> SplitData:
        """The design's last columns stay in the array. Any others that it holds, as a transform may need, are read."""
        frame, wanted = data.frame, pd.Index(self.markers, dtype=object)
        if markers.names.equals(wanted):
            return data
        places = markers.names.get_indexer(wanted)
        n_in_array = int(np.append((places >= 0)[::-1], False).argmin())
        plain = self.plain[: len(self.plain) - n_in_array]
        if (places < 0).any():
            needed = self.on_columns(np.flatnonzero(~self._unread_markers))
            needed._check_columns(frame.columns.append(markers.names), np.arange(self.n_tasks) == 0)
            if self._unread_markers.any():
                n_in_array, plain = 0, needed.plain
        others = dict.fromkeys([*plain, *self.variables])
        if read := [name for name in others if name in markers.names and name not in frame.columns]:
            frame = pd.concat([frame, pd.DataFrame(markers.read(read), frame.index, read)], axis=1)
            frame.attrs = data.frame.attrs
        return SplitData(frame, replace(markers, chosen=places[-n_in_array:]) if n_in_array else None, data.by_label)

    def _rows_with_markers(self, frame: pd.DataFrame, needed: Bools | None, markers: Markers) -> DesignRows:
        if self.fills:
            markers = markers.with_fills(
                np.array([self.fills.get(name) for name in markers.names.tolist()], dtype=float)
            )
        front = self._without_markers(markers.size).rows(frame, needed)
        sides = np.eye(self.n_tasks, dtype=bool)
        gaps = markers.gaps(np.arange(len(frame)), frame.index, self.uses[-markers.size :])
        wanted = front.complete & (sides[0] if needed is None else needed)
        known = front.complete & ~np.column_stack([of_side.missing for of_side in gaps])
        faults = [(side, of_side.invalid) for side, of_side in zip(sides, gaps)]
        invalid = refuse_invalid(faults, wanted & known, known if needed is None else None)
        if lacking := gaps[0].describe_missing(wanted[:, 0]):
            warn(
                f"{lacking} Those rows cannot be predicted. Impute the values, or fit with missing='impute'.",
                DataWarning,
            )
        return DesignRows(markers.beside(front.x.to_array()), front.offsets, known & ~invalid)

    def _rows_without(self, absent: Bools, frame: pd.DataFrame, needed: Bools | None) -> DesignRows:
        """All the `absent` markers share one column of NaN, so that a panel costs what its own columns do."""
        present = self.on_columns(np.flatnonzero(~absent))
        rows = (present if self.n_markers else replace(present, n_markers=None)).rows(frame, needed)
        x = DesignMatrix(np.column_stack([np.full(len(frame), np.nan), rows.x.to_array()]))
        return replace(rows, x=ColumnSubset(x, np.where(absent, 0, np.cumsum(~absent))))

    def rows(self, frame: pd.DataFrame, needed: Bools | None = None, markers: Markers | None = None) -> DesignRows:
        """The design on new rows, as `table` gives them.

        `needed`, rows by sides, says what the caller wants. An invalid value, such as the logarithm of 0, is an
        error where it is needed and NaN elsewhere. By default the first side is needed, and invalid values in the
        others give one warning.
        """
        if markers is not None:
            return self._rows_with_markers(frame, needed, markers)
        if self._unread_markers.any() and (absent := self._unread_markers & ~self.index.isin(frame.columns)).any():
            return self._rows_without(absent, frame, needed)
        n = len(frame)
        require_size(n, max(len(self.names), sum(factor.width for factor in self.factors)))
        wanted = np.broadcast_to(np.arange(self.n_tasks) == 0 if needed is None else needed, (n, self.n_tasks))
        self._check_columns(frame.columns, np.asarray(wanted.any(axis=0)) if n else np.arange(self.n_tasks) == 0)
        data = Columns.read(frame, self.plain, self.variables)
        if self.fills:  # A column that is absent altogether stays missing.
            present = self.fills.keys() & frame.columns.tolist()
            data = data.filled({name: self.fills[name] for name in present}, self.variables)
        missing = np.zeros((n, self.n_tasks), dtype=bool)
        faults = InvalidByTask()
        for j, empty, found in data.block_gaps():
            sides = self.uses[self.plain_positions[j]]
            missing |= np.outer(empty, sides)
            faults += [(sides, fault) for fault in found]
        values = []
        for factor, sides in zip(self.factors, self.factor_uses):
            coded = factor.evaluate(data, in_any(wanted & ~missing, sides))
            values.append(coded.values)
            missing |= np.outer(coded.missing, sides)
            faults += [(sides, fault) for fault in coded.faults]
        x, offsets, overflows = self.assemble(data, values)
        invalid = refuse_invalid(faults + overflows, wanted & ~missing, ~missing if needed is None else None)
        return DesignRows(DesignMatrix(x), offsets, ~missing & ~invalid)

    def _check_columns(self, columns: pd.Index, in_demand: Bools) -> None:
        """Only the later sides may lack a column."""
        present = set(columns.tolist())
        if present.issuperset(self.plain) and present.issuperset(self.variables):
            return
        absent = {name: role.sides for name, role in self.roles.items() if name not in present}
        lacking = [name for name, sides in absent.items() if (in_demand & np.array(sides)).any()]
        if not lacking:
            return
        essential = [name for name in lacking if absent[name][0]]
        hint = suggestion((essential or lacking)[0], present - self.roles.keys())
        if essential and self.n_markers and not hint:
            hint = " Give new rows as the training rows were, such as [covariates, array] with all the markers."
        if essential:
            raise DataError(f"The data lack the column {listing(essential)}, which the model needs.{hint}")
        warn(f"The data lack the column {listing(lacking)}, so whatever depends on it is missing.{hint}", DataWarning)

    def assemble(self, data: Columns, values: list[Any]) -> tuple[Floats, Floats | None, InvalidByTask]:
        """The design matrix and the offsets, given the factors' values; and the rows where a product overflows."""
        offsets = np.zeros((len(data), self.n_tasks)) if any(self.has_offset) else None
        overflows = InvalidByTask()
        for k, in_offset in enumerate(self.offset_factors):
            if in_offset and offsets is not None:
                with np.errstate(over="ignore"):
                    offsets[:, k] = np.sum([values[i][:, 0] for i in in_offset], axis=0)
                overflows.append((np.arange(self.n_tasks) == k, not_finite("The offset", np.isinf(offsets[:, k]))))
        if len(self.plain) == len(self.terms):
            return data.finite_block(), offsets, overflows
        require_size(len(data), len(self.names))
        x = np.empty((len(data), len(self.names)), order="F")
        start = 0
        for term in self.split_terms.leading:
            span = slice(start, start + len(term.names))
            start = span.stop
            if term.column is not None:
                continue
            x[:, span] = term_columns(term, values)
            if len(term.factors) > 1 and not np.isfinite(x[:, span]).all():
                known = [values[i] >= 0 if values[i].ndim == 1 else ~np.isnan(values[i][:, 0]) for i in term.factors]
                overflow = np.all(known, axis=0) & ~np.isfinite(x[:, span]).all(axis=1)
                x[overflow, span] = np.nan
                overflows.append((np.asarray(self.uses[span].any(axis=0)), not_finite(term.name, overflow)))
        x[:, self.plain_positions] = data.finite_block()
        return x, offsets, overflows


def in_any(table: Bools, sides: Bools) -> Bools:
    """The rows of a table, rows by sides, that are marked for one of these sides."""
    return np.asarray(table[:, sides].any(axis=1))


def refuse_invalid(faults: InvalidByTask, needed: Bools, watched: Bools | None = None) -> Bools:
    """Raise the first fault in a `needed` cell, and warn of the first in a `watched` one. Return all their cells."""
    invalid = np.zeros(needed.shape, dtype=bool)
    faults = [(sides, fault) for sides, fault in faults if fault.rows.any()]
    for sides, fault in faults:
        raise_first([fault], in_any(needed, sides))
        invalid |= np.outer(fault.rows, sides)
    if watched is not None:
        for sides, fault in faults:
            if (hit := fault.rows & in_any(watched, sides)).any():
                count = (invalid & watched).any(axis=1).sum()
                warn(f"In {count} rows, only some of the tasks can be predicted: {fault.error(hit)}", DataWarning)
                break
    return invalid
