"""Each task's right side: its terms and offsets, and the rows that it sees."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Ints
from mtclm_stats.data.censoring import Censoring, read_marks
from mtclm_stats.data.columns import real_columns
from mtclm_stats.data.frames import column
from mtclm_stats.data.labels import factorize
from mtclm_stats.data.variables import Use, classify
from mtclm_stats.exceptions import FormulaError
from mtclm_stats.formula.expression import Expression, columns_of, unknown_column
from mtclm_stats.formula.language.smooth import FEWEST_VALUES
from mtclm_stats.formula.parser import Atom, Formula, Product, in_place_of_dot, without_functions

_SMOOTH_DOT = "s(.)"


@dataclass(frozen=True)
class TaskFormula:
    """One task's right side, and the outcome levels whose rows it sees."""

    task: str = ""
    formula: str | Sequence[str] | None = None  # Its own right side, or column names; None for the main one.
    levels: slice = field(default_factory=lambda: slice(None))  # The outcome codes whose rows it sees.

    @property
    def text(self) -> str | None:
        """Its own right side, as a formula would spell it."""
        if self.formula is None:
            return None
        if isinstance(self.formula, str):
            return self.formula.strip().removeprefix("~").strip()
        if not pd.api.types.is_list_like(self.formula, allow_sets=False) or isinstance(self.formula, Mapping):
            raise FormulaError(
                f"The right side of {self.task} must be text, such as 'age + size', or a list of column names; got "
                f"{type(self.formula).__name__}."
            )
        return " + ".join(_spelt(str(name)) for name in self.formula) or "1"


def _spelt(name: str) -> str:
    if name.isidentifier():
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def rows_seen(sides: Sequence[TaskFormula], levels: Ints, n_labels: int) -> Bools:
    """Rows by sides: who sees whom. Code `n_labels` is an unstaged row, and −1 one without an outcome."""
    sees = np.zeros((n_labels + 2, len(sides)), dtype=bool)
    for k, side in enumerate(sides):
        sees[:n_labels][side.levels, k] = True
        sees[n_labels, k] = side.levels == slice(None)
    return sees[levels]


@dataclass(frozen=True)
class RightSide:
    """The terms and offsets of one right side."""

    products: list[Product]
    offsets: list[Atom]
    tasks: Bools  # The sides that have it.
    label: str = ""  # The first of those tasks.
    numeric: list[str] = field(default_factory=list)  # In place of `products`, if all are plain numeric columns.
    groupings: list[Atom] = field(default_factory=list)  # The columns of its random intercepts.
    functions_of_dot: set[str] = field(default_factory=set)  # Those but s(.), which leaves an array's columns straight.


class Binder:
    """Finds what each atom of a formula stands for, once."""

    def __init__(self, frame: pd.DataFrame, environment: Mapping[str, Any]) -> None:
        self.frame, self._environment = frame, environment
        self.columns = dict.fromkeys(frame.columns.tolist())
        self._expressions: dict[Atom, Expression] = {}

    def source(self, atom: Atom) -> str | Expression:
        if atom.is_column:
            if atom.text not in self.columns:
                raise unknown_column(atom.text, self.columns)
            return atom.text
        if atom not in self._expressions:
            self._expressions[atom] = Expression.bind(atom.text, self.frame, self._environment)
        return self._expressions[atom]

    def read_by(self, atoms: Collection[Atom]) -> set[str]:
        """The data columns behind these atoms."""
        return {name for atom in atoms for name in columns_of(self.source(atom))}


def right_sides(
    main: Formula,
    sides: Sequence[TaskFormula],
    binder: Binder,
    dot: list[str],
    *,
    frame: pd.DataFrame,
    levels: Ints,
    seen: Bools,
) -> tuple[list[RightSide], dict[Atom, str]]:
    """The distinct right sides, the main one first, and the atoms whose name in outputs is not their text.

    ``.`` stands for the columns in `dot`, but for two kinds. One is a column that only offsets or random intercepts
    name. The other is one that another right side reads and that is empty in the lowest level that the side does not
    see, as tumour size is in the healthy. `levels` and `seen` are the outcome codes and `rows_seen` for the rows of
    `frame`.
    """
    texts = [side.text for side in sides]
    if main.is_dot and dot and set(texts) == {None} and _all_real(frame, dot):
        # The common wide case, which needs no work per column.
        return [RightSide([], [], np.ones(len(sides), dtype=bool), numeric=dot)], {}
    formulas: dict[str | None, Formula] = {None: main} if None in texts else {}
    for text, side in zip(texts, sides):
        if text is not None and text not in formulas:
            formulas[text] = Formula.of_task(text, side.task, binder.columns)
    tasks = {text: np.array([other == text for other in texts]) for text in formulas}
    only_beside = binder.read_by([atom for formula in formulas.values() for atom in formula.atoms_beside_terms()])
    if only_beside:
        only_beside -= binder.read_by([atom for formula in formulas.values() for atom in formula.named_atoms()])
        dot = [name for name in dot if name not in only_beside]
    products = {text: formula.terms(dot) for text, formula in formulas.items()}
    for text, formula in formulas.items():
        binder.read_by(formula.removed)
        if not formula.dotted:
            continue
        lacking: set[str] = set()
        for other in formulas.keys() - {text}:
            read = binder.read_by(
                {atom for product in products[other] for atom in product} | {*formulas[other].offsets}
            )
            beyond = seen[:, tasks[text]].any(axis=1) & ~seen[:, tasks[other]].any(axis=1)
            if beyond.any():
                lacking |= _empty_in(frame, np.flatnonzero(levels == levels[beyond].min()), read)
        if lacking:
            products[text] = formula.terms([name for name in dot if name not in lacking])
    for text, formula in formulas.items():
        if formula.dot_codes - {"."}:
            products[text] = _with_functions(products[text], formula, frame[seen[:, tasks[text]].any(axis=1)])
    if len(formulas) > 1:
        # a:b in one side and b:a in another are one term, which keeps its first spelling.
        spelling: dict[frozenset[Atom], Product] = {}
        for text, side_products in products.items():
            products[text] = [p if len(p) == 1 else spelling.setdefault(frozenset(p), p) for p in side_products]
    names = {atom: name for formula in reversed(formulas.values()) for atom, name in formula.names.items()}
    rights = [
        RightSide(
            products[text],
            formula.offsets,
            tasks[text],
            sides[texts.index(text)].task,
            groupings=formula.groupings,
            functions_of_dot=formula.dot_codes - {".", _SMOOTH_DOT},
        )
        for text, formula in formulas.items()
    ]
    return rights, names


def _takes_function(code: str, name: str, values: pd.Series) -> bool:
    """Whether a column of '.' holds numbers: for s(.) enough different ones, and for censored(.) any or their marks."""
    if code == _SMOOTH_DOT and values.nunique() < FEWEST_VALUES:
        return False
    if values.dtype.kind == "O" and "censored(" in code:
        texts = pd.Series([label for label in factorize(values)[1] if isinstance(label, str)], dtype=object)
        if texts.str.fullmatch(r"\W*\d[\d.,]*\W*").any() or (
            texts.size and read_marks(name, texts, Censoring()).sides.all()
        ):
            return True
    return classify(name, values, Use.TERM).numeric


def _meaning(atom: Atom) -> str:
    """Equal for two spellings of a factor."""
    return repr(atom.text) if atom.is_column else ast.dump(ast.parse(atom.text))


def _with_functions(products: list[Product], formula: Formula, frame: pd.DataFrame) -> list[Product]:
    """Put each numeric column into code such as np.log(.). The other columns of '.' enter plainly."""
    written = {frozenset(product): product for product in formula.terms([])}
    codes = formula.dot_codes

    def applied(atom: Atom) -> Atom:
        code = atom.within or (_SMOOTH_DOT if _SMOOTH_DOT in codes else "")  # x beside s(x) would be collinear.
        if atom.is_column and code and _takes_function(code, atom.text, column(frame, atom.text)):
            return Atom(in_place_of_dot(code, atom.text), False)
        return atom._replace(within="")

    terms: dict[frozenset[str], Product] = {}
    for product in products:
        # In x + np.log(.) the plain x takes the place of its logarithm. Beside a plain '.' it is there anyway.
        plain = written.get(
            frozenset(product) if "." in codes and _SMOOTH_DOT not in codes else without_functions(product)
        )
        term = plain or tuple(dict.fromkeys(map(applied, product)))
        terms.setdefault(frozenset(map(_meaning, term)), term)
    removed = {frozenset([_meaning(atom)]) for atom in formula.removed if not atom.is_column}
    return [term for key, term in terms.items() if key not in removed]


def _all_real(frame: pd.DataFrame, names: list[str]) -> bool:
    real = real_columns(frame)
    return bool(real.all()) or set(frame.columns[~real]).isdisjoint(names)


def _empty_in(frame: pd.DataFrame, rows: Ints, names: set[str]) -> set[str]:
    """Those of `names` that are empty in all these rows."""
    real = frame.iloc[rows[:1], real_columns(frame)]
    filled = set(real.columns[~np.isnan(real.to_numpy(dtype=float)[0])])
    return {name for name in names - filled if (factorize(column(frame, name).iloc[rows])[0] < 0).all()}
