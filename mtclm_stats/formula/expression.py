"""Python code in a formula: what its names mean, and its value on some rows."""

from __future__ import annotations

import ast
import builtins
import copy
import io
import pickle
import unicodedata
from collections.abc import Collection, Mapping, Set
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
import patsy

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.data.invalid_values import InvalidRows
from mtclm_stats.data.labels import suggestion
from mtclm_stats.data.variables import Variable
from mtclm_stats.exceptions import DataError, FormulaError
from mtclm_stats.formula import r_hints
from mtclm_stats.formula.language.evaluation_log import EvaluationLog
from mtclm_stats.formula.language.interpreter import Interpreter
from mtclm_stats.formula.language.missing import FILLING, fills_missing
from mtclm_stats.formula.language.operands import Labelled, PerRow, kind_of, tidy
from mtclm_stats.formula.language.vocabulary import DEFAULTS, KNOWN, forbidden, known_name
from mtclm_stats.formula.parser import quoted_name

# With one of these, the rows that have a value need not be those that have all the columns.
_SELECTIVE = FILLING | {
    *("where", "mask", "select", "replace", "map", "isin", "na", "errors", "fill_value", "logical_and", "logical_or"),
    *("BitAnd", "BitOr"),
}


class UnknownColumn(FormulaError):
    """A formula names a `column` that the data lack."""

    column = ""


def unknown_column(name: str, columns: Collection[str]) -> FormulaError:
    dotted = [column for column in columns if column.startswith(f"{name}.")]
    hint = f" Inside a function, quote a name with a dot: `{dotted[0]}`." if dotted else suggestion(name, columns)
    error = UnknownColumn(
        f"The formula uses {name!r}, which is not a column of the data.{r_hints.name_advice(name) or hint} "
        "Predictors come from the data alone."
    )
    error.column = name
    return error


class Evaluation(NamedTuple):
    """An expression on some rows."""

    value: PerRow
    faults: list[InvalidRows]
    proved: bool = True  # Whether every operation is known to work row by row.
    dependent: bool = False  # Whether one is known not to.
    notes: Collection[str] = ()


@dataclass(eq=False)
class Expression:
    """Code with every name bound: `columns` maps names to data columns, and `scope` holds the rest."""

    code: str
    columns: dict[str, str]
    scope: dict[str, Any]
    states: list[dict[str, Any]] = field(default_factory=list)  # What its transforms learnt, in the order of the calls.
    rowwise: bool = True  # Whether a row's value is independent of the other rows.
    restricted: bool = False  # Whether it comes from a file, and must stay within the vocabulary.
    converted: bool = False  # Whether it has format 1's meaning, in which it never sees an incomplete row.
    unsaveable: str | None = None  # What it did in training that a saved formula may not.
    probes: tuple[dict[str, pd.Series], PerRow] | None = None  # Training rows and their values; never saved.
    variables: dict[str, Variable] = field(default_factory=dict)  # Its columns' training types.

    @classmethod
    def bind(cls, code: str, frame: pd.DataFrame, environment: Mapping[str, Any]) -> Expression:
        """A name that is called is a function even if a column shares it; otherwise columns come first."""
        bound = cls(code, {}, {})
        nodes = list(ast.walk(bound.tree))
        if any(map(r_hints.lacks_brackets, nodes)):
            raise FormulaError(f"In {code}, Python would apply & and | before it compares. {r_hints.CONDITIONS}")
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        modules = {node.value for node in nodes if isinstance(node, ast.Attribute) and _is_module(node, environment)}
        skipped = {node.func for node in nodes if isinstance(node, ast.Call) and quoted_name(node) is not None}
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        for node in nodes:
            if (column := quoted_name(node)) is not None:
                if column not in frame.columns:
                    raise unknown_column(column, frame.columns)
                bound.columns[column] = column
            elif isinstance(node, ast.Name) and node not in skipped and node.id not in local:
                if node not in called and node not in modules and (column := _column_named(node.id, frame)) is not None:
                    bound.columns[node.id] = column
                else:
                    bound.scope[node.id] = _look_up(node.id, code, node in called, frame, environment)
        if not bound.columns:
            data_like = [name for name, v in bound.scope.items() if not callable(v) and not isinstance(v, ModuleType)]
            raise unknown_column(data_like[0] if data_like else code, frame.columns)
        return bound

    @cached_property
    def tree(self) -> ast.Expression:
        return ast.parse(self.code, mode="eval")

    @cached_property
    def selective(self) -> bool:
        """Whether it may give a value despite a missing column, or leave a complete row missing."""
        return not self.converted and self._mentions(_SELECTIVE)

    @property
    def looks_at_gaps(self) -> bool:
        """Whether it is like x.isna() or x.fillna(0)."""
        return self._mentions(FILLING)

    def _mentions(self, names: Set[str]) -> bool:
        words = {getattr(node, key, None) for node in ast.walk(self.tree) for key in ("attr", "arg")}
        words |= {type(node).__name__ for node in ast.walk(self.tree)}
        functions = [value for value in self.scope.values() if callable(value)]
        words |= {getattr(function, "__name__", None) for function in functions}
        return not names.isdisjoint(words) or any(map(fills_missing, functions))

    def forbidden(self) -> str | None:
        """The part of the code that a saved file may not hold, if any."""
        return forbidden(self.code, self.scope) or self.unsaveable

    def unbound(self) -> str | None:
        """The first name in the code that has no meaning here."""
        nodes = list(ast.walk(self.tree))
        quoting = {n.func for n in nodes if isinstance(n, ast.Call) and quoted_name(n) in self.columns.values()}
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            if not isinstance(node, ast.Name) or node in quoting:
                continue
            if node in called and not callable(self.scope.get(node.id)):
                return node.id
            if node.id not in self.scope and node.id not in self.columns:
                return node.id
        return None

    def evaluate(self, data: Mapping[str, pd.Series], *, weights: Floats | None = None, width: int = 1) -> Evaluation:
        """The code's value. With `weights`, these are the training rows, and transforms learn from them.

        `width` is the number of columns that it gave in training.
        """
        present = {name: data[name].notna().to_numpy() for name in columns_of(self)}
        complete = np.all(list(present.values()), axis=0)
        trace = EvaluationLog(
            code=self.code,
            columns={
                name: self._column(name, data[name], present[name] if self.selective else complete) for name in present
            },
            states=self.states if weights is None else [],
            weights=weights,
            restricted=self.restricted,
            converted=self.converted,
            width=width,
        )
        try:
            with np.errstate(all="ignore"):  # Values that are not finite are reported by the caller.
                value = Interpreter(trace, self.columns, self.scope).run(self.tree)
        except (DataError, FormulaError):
            raise
        except Exception as error:
            raise self._failure(error, trace) from error
        inner: Any = value.data if isinstance(value, PerRow) else None
        inner = inner.data if isinstance(inner, Labelled) else inner
        if not hasattr(inner, "shape") or inner.shape[:1] != (value.rows.sum(),) or len(inner.shape) > 2:
            raise FormulaError(f"{self.code} must give one value or one row of values per row of the data.")
        if weights is not None:
            trace.close(value.width)
            self.states, self.unsaveable = trace.states, trace.unsaveable
        return Evaluation(value, trace.faults, trace.proved, trace.dependent, trace.notes)

    def _column(self, name: str, series: pd.Series, rows: Bools) -> PerRow:
        column = known_rows(series, rows)
        # An integer column is held as floats if one new row has a fraction. Without that row it is integers again.
        integer = not self.converted and name in self.variables and self.variables[name].kind == "integer"
        if integer and series.dtype.kind == "f" and ((column.data % 1 == 0) & (column.data.abs() < 2**53)).all():
            return PerRow(column.data.astype(np.int64), rows)
        return column

    def _failure(self, error: Exception, trace: EvaluationLog) -> FormulaError:
        kinds = {name: kind_of(column) for name, column in trace.columns.items()}
        labels = [name for name, kind in kinds.items() if kind in "USC"]
        dates = [name for name, kind in kinds.items() if kind in "Mm"]
        hint = ""
        if "truth value" in str(error) and self.scope.keys() & {"min", "max"}:
            hint = " For each row's larger or smaller value, write np.maximum(a, b) or np.minimum(a, b)."
        elif labels and ".dt accessor" in str(error):
            hint = f" {labels[0]!r} holds text; convert it with pd.to_datetime, or read it with parse_dates=."
        elif "truth value" in str(error):
            hint = f" {r_hints.CONDITIONS}"
        elif labels:
            hint = f" Note that {labels[0]!r} holds labels, not numbers."
        elif dates:
            hint = f" Note that {dates[0]!r} holds dates or durations; .dt gives their parts as numbers."
        reason = str(error)[:500].rstrip(".")
        return FormulaError(f"{self.code} cannot be evaluated: {type(error).__name__}: {reason}.{hint}")

    def __getstate__(self) -> dict[str, Any]:
        # Modules, lambdas and functions from a notebook defeat the standard pickler.
        buffer = io.BytesIO()
        _Pickler(buffer).dump((self.scope, self.states))
        attributes = {name: value for name, value in vars(self).items() if name not in ("tree", "states")}
        probes = self.probes and (self.probes[0], PerRow(_without_contrast(self.probes[1].data), self.probes[1].rows))
        return attributes | {"scope": buffer.getvalue(), "probes": probes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        scope, states = pickle.loads(state["scope"])
        vars(self).update(state, scope=scope, states=states)


class _Pickler(cloudpickle.Pickler):
    """Also pickles patsy's contrasts and transforms, which refuse to be pickled."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, patsy.ContrastMatrix):
            return patsy.ContrastMatrix, (value.matrix, value.column_suffixes)
        # patsy's transforms go by name, because a copy of one would not be recognised.
        if hasattr(value, "__patsy_stateful_transform__") and (name := known_name(value)):
            return _known, (name,)
        return super().reducer_override(value)


def _known(name: str) -> Any:
    return KNOWN[name]


def _without_contrast(data: Any) -> Any:
    return data.data if isinstance(data, Labelled) else data


def known_rows(series: pd.Series, rows: Bools) -> PerRow:
    """A column in those of its rows, which all have a value."""
    return PerRow(tidy(series if rows.all() else series[rows].reset_index(drop=True)), rows)


def columns_of(source: str | Expression) -> list[str]:
    """The data columns that a column name or an expression reads."""
    return [source] if isinstance(source, str) else list(dict.fromkeys(source.columns.values()))


def _is_module(node: ast.Attribute, environment: Mapping[str, Any]) -> bool:
    """Whether this is np.log, even if a column is called np."""
    name = getattr(node.value, "id", "")
    module = environment[name] if name in environment else DEFAULTS.get(name)
    return isinstance(module, ModuleType) and hasattr(module, node.attr)


def _column_named(name: str, frame: pd.DataFrame) -> str | None:
    if name in frame.columns:
        return name
    if name.isascii():
        return None
    # Python normalises identifiers, which turns the micro sign into a Greek mu.
    return next((column for column in frame.columns if unicodedata.normalize("NFKC", column) == name), None)


def _look_up(name: str, code: str, called: bool, frame: pd.DataFrame, environment: Mapping[str, Any]) -> Any:
    if name == "Q" and called:
        raise FormulaError('Q() takes one column name in quotes, as in Q("CA-125").')
    if name == "offset" and called:
        raise FormulaError(
            f"In {code}, offset() must be added as a term of its own, with any sign or arithmetic inside it, as in "
            "'y ~ x + offset(-np.log(years))'."
        )
    for source in (environment, DEFAULTS, vars(builtins)):
        if name in source and (callable(source[name]) or not called):
            value = source[name]
            is_vector = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
            if isinstance(value, pd.Series | pd.DataFrame) or (is_vector and len(value) == len(frame)):
                raise unknown_column(name, frame.columns)
            # A snapshot, so that a later change to the variable does not change predictions.
            return copy.copy(value) if isinstance(value, np.ndarray | list | dict | set) else value
    if called:
        hint = f" Did you mean np.{name}?" if hasattr(np, name) else " Define or import it first."
        raise FormulaError(f"The formula calls {name}(), which is not defined.{r_hints.function_advice(name) or hint}")
    if advice := r_hints.advice(code):
        raise FormulaError(f"In {code}, {name!r} is neither a column nor defined.{advice}")
    raise unknown_column(name, frame.columns)
