"""From the right sides' terms and the training rows to a design."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.core.matrix import DesignMatrix
from mtclm_stats.data.columns import Columns, real_columns
from mtclm_stats.data.frames import require_distinct, require_size
from mtclm_stats.data.variables import Variable
from mtclm_stats.design.column_reader import ColumnReader, TrainingColumns
from mtclm_stats.design.design import Design, DesignRows, InvalidByTask, in_any, refuse_invalid
from mtclm_stats.design.task_formulas import Binder, RightSide
from mtclm_stats.exceptions import DataError, DataWarning, FormulaError, listing, warn
from mtclm_stats.formula import usage
from mtclm_stats.formula.expression import Expression, columns_of
from mtclm_stats.formula.factors import Factor
from mtclm_stats.formula.language import smooth
from mtclm_stats.formula.parser import Atom, Product
from mtclm_stats.formula.terms import PlainTerms, Term, code_terms, least_width, merge_terms


class DesignBuilder:
    """The terms that the user asked for, on their way to a design.

    A *plain* term is a numeric column that enters no interaction and no offset; every other atom is a factor.
    Throughout, `seen` says which side sees which row.
    """

    def __init__(self, formula: str | None, rights: list[RightSide], names: dict[Atom, str], binder: Binder) -> None:
        self._formula, self._rights, self._names, self._binder = formula, rights, names, binder
        self._atoms = [
            dict.fromkeys([atom for product in right.products for atom in product] + right.offsets) for right in rights
        ]
        self._factors: dict[Atom, Factor] = {}
        self._sides = np.array([right.tasks for right in rights])

    def _sides_of(self, atom: Atom) -> Bools:
        if len(self._rights) == 1:
            return self._rights[0].tasks
        return np.asarray(self._sides[[atom in atoms for atoms in self._atoms]].any(axis=0))

    def classify(self, frame: pd.DataFrame, seen: Bools, *, impute: bool) -> ColumnReader:
        """Decide what each column holds."""
        if numeric := self._rights[0].numeric:
            return ColumnReader(plain=numeric, to_fill=dict.fromkeys(numeric if impute else (), ()), are_real=True)
        real = {name for name, flag in zip(frame.columns.tolist(), real_columns(frame).tolist()) if flag}
        apart = {atom for right in self._rights for product in right.products if len(product) > 1 for atom in product}
        apart.update(atom for right in self._rights for atom in right.offsets)
        atoms = self._atoms[0] if len(self._atoms) == 1 else {atom: None for atoms in self._atoms for atom in atoms}
        sources = {
            atom: self._binder.source(atom)
            for atom in atoms
            if not (atom.is_column and atom.text in real) or (apart and atom in apart)
        }
        wanted = [
            (name, use, in_any(seen, self._sides_of(atom)))
            for atom, source in sources.items()
            for name, use in usage.uses(source)
        ]
        plain = [atom.text for atom in atoms if atom not in sources]
        censorings = usage.censorings(frame, [*sources.values(), *plain])
        kinds = usage.classify_all(frame, [use for use in wanted if use[0] not in censorings])
        kinds |= dict.fromkeys(censorings, Variable("number"))
        plain_kinds = ("number", "integer") if self._formula else ("number", "integer", "boolean")
        for atom, source in sources.items():
            if not atom.is_column or atom in apart or kinds[atom.text].kind not in plain_kinds:
                self._factors[atom] = Factor(self._names.get(atom, atom.text), source)
        for atom, factor in self._factors.items():
            if factor.has_smooth and (atom in apart or not _is_one_call(factor.source)):
                raise FormulaError(
                    f"{factor.name} cannot be fitted: s() must be a term of its own, outside any interaction, offset "
                    "or other function. There, use a fixed curve such as cr(x, df=3, constraints='center')."
                )
        variables = {name: kinds[name] for factor in self._factors.values() for name in factor.columns}
        for source in sources.values():
            if isinstance(source, Expression):
                source.variables = {name: kinds[name] for name in columns_of(source)}
        sides: dict[str, Bools] = {}
        for atom in atoms if len(self._rights) > 1 else ():
            for name in columns_of(sources.get(atom, atom.text)):
                sides[name] = self._sides_of(atom) | sides.get(name, False)
        in_terms = {atom: None for right in self._rights for product in right.products for atom in product}
        return ColumnReader(
            plain=[atom.text for atom in atoms if atom not in self._factors],
            variables=variables,
            censorings=censorings,
            to_fill=usage.columns_to_fill([sources.get(atom, atom.text) for atom in in_terms]) if impute else {},
            readers=sides,
        )

    def missing(self, data: Columns, seen: Bools, weights: Floats) -> dict[str, Bools]:
        """For each column, the rows that cannot be used for lack of it."""
        masks: dict[str, Bools] = {}
        for j, empty, _ in data.block_gaps():
            masks[data.names[j]] = empty & in_any(seen, self._sides_of(Atom(data.names[j], True)))
        for atom, factor in self._factors.items():
            lost = unexplained = factor.missing(data, in_any(seen, self._sides_of(atom)), weights)
            for name in factor.columns:
                masks[name] = (lost & data.missing(name)) | masks.get(name, False)
                unexplained = unexplained & ~masks[name]
            masks[factor.name] = unexplained | masks.get(factor.name, False)
        return masks

    def require_valid(self, data: Columns, seen: Bools) -> None:
        """Refuse a cell that is infinite or could not be read, if a task needs it."""
        faults = InvalidByTask()
        for j, _, found in data.block_gaps():
            sides = self._sides_of(Atom(data.names[j], True))
            faults += [(sides, fault) for fault in found]
        for atom, factor in self._factors.items():
            faults += [(self._sides_of(atom), fault) for fault in data.unreadable(factor.columns)]
        refuse_invalid(faults, seen)

    def learn(
        self, read: TrainingColumns, seen: Bools, weights: Floats, *, counts: bool
    ) -> tuple[Design, DesignRows, list[Any]]:
        """The design, its values and those of its factors, from the rows that are used.

        `counts` says that a weight is a number of cases.
        """
        data, factors = read.data, list(self._factors.values())
        number = {atom: i for i, atom in enumerate(self._factors)}
        factor_uses = np.array([self._sides_of(atom) for atom in number], dtype=bool).reshape(-1, seen.shape[1])
        values, contrasts = [], []
        for factor, sides in zip(factors, factor_uses):
            its_rows = in_any(seen, sides)
            if not its_rows.any():
                raise DataError(f"No rows are left for the task that uses {factor.name}.")
            coded, contrast = factor.learn(data, read.variables, its_rows, weights, counts=counts)
            values.append(coded)
            contrasts.append(contrast)
        terms, uses = self._all_terms(number, contrasts, len(data))
        offsets = [self._offsets(right, number) for right in self._rights]
        design = Design(
            formula=self._formula,
            terms=terms,
            factors=factors,
            variables=read.variables,
            fills=read.fills,
            uses=uses,
            factor_uses=factor_uses,
            offset_factors=tuple(offsets[r] for r in self._sides.argmax(axis=0)),
        )
        if len(set(design.names)) < len(design.names):
            require_distinct(design.index)
        if design.plain != data.names:
            place = {name: j for j, name in enumerate(data.names)}
            data = Columns(design.plain, data.block[:, [place[name] for name in design.plain]], data.others)
        x, offset_values, overflows = design.assemble(data, values)
        refuse_invalid(overflows, seen)
        return design, DesignRows(DesignMatrix(x), offset_values, _complete(design, x, offset_values, seen)), values

    def _offsets(self, right: RightSide, number: dict[Atom, int]) -> tuple[int, ...]:
        for factor in (self._factors[atom] for atom in right.offsets):
            if factor.levels is not None or factor.width != 1:
                raise FormulaError(
                    f"offset({factor.name}) must give one number per row. Convert labels or booleans to numbers, as "
                    "in offset(1.0 * flag)."
                )
        return tuple(number[atom] for atom in right.offsets)

    def _all_terms(self, number: dict[Atom, int], contrasts: list[Any], n_rows: int) -> tuple[Sequence[Term], Bools]:
        """The union of the right sides' terms, and which side uses which column."""
        if numeric := self._rights[0].numeric:
            return PlainTerms(numeric), np.ones((len(numeric), self._sides.shape[1]), dtype=bool)
        codings = [list(self._terms(right, number, contrasts, n_rows)) for right in self._rights]
        if empty := {term.name: None for terms in codings for term in terms if not term.names}:
            warn(f"{listing(empty)} is constant in the rows used, so it has no coefficient.", DataWarning)
            codings = [[term for term in terms if term.names] for terms in codings]
        if len(codings) == 1:
            return codings[0], np.ones((sum(len(term.names) for term in codings[0]), self._sides.shape[1]), dtype=bool)
        for terms in codings:
            require_distinct(pd.Index([name for term in terms for name in term.names]))
        terms, used = merge_terms(codings, [right.label for right in self._rights], list(self._factors.values()))
        names = pd.Index([name for term in terms for name in term.names], dtype=object)
        by_right = np.array([names.isin(side_names) for side_names in used])
        return terms, by_right[self._sides.argmax(axis=0)].T

    def _plain_terms(self, columns: list[str]) -> Iterator[Term]:
        names = [self._names.get(Atom(name, True), name) for name in columns] if self._names else columns
        return map(Term, names, zip(names), columns)

    def _terms(self, right: RightSide, number: dict[Atom, int], contrasts: list[Any], n_rows: int) -> Iterator[Term]:
        """One side's terms in patsy's order: grouped by their numeric factors, the purely categorical ones first."""
        if not number:
            yield from self._plain_terms([product[0].text for product in right.products])
            return
        factors = list(self._factors.values())
        products = right.products
        numbered = {product: tuple(number[atom] for atom in product) for product in products if product[0] in number}
        require_size(n_rows, sum(least_width(product, factors) for product in numbered.values()))
        coded = code_terms(list(numbered.values()), factors, contrasts) if numbered else {}
        buckets: dict[frozenset[Atom], list[Product]] = {frozenset(): []}
        for product in products:
            numeric = frozenset(atom for atom in product if atom not in number or factors[number[atom]].levels is None)
            buckets.setdefault(numeric, []).append(product)
        for bucket in buckets.values():
            for product in sorted(bucket, key=len):
                if product in numbered:
                    yield coded[numbered[product]]
                else:
                    yield from self._plain_terms([product[0].text])


def _is_one_call(source: str | Expression) -> bool:
    """Whether it is s(...), with no other inside."""
    assert not isinstance(source, str)
    calls = [
        node
        for node in ast.walk(source.tree)
        if isinstance(node, ast.Call) and source.scope.get(getattr(node.func, "id", "")) is smooth.s
    ]
    return calls == [source.tree.body]


def _complete(design: Design, x: Floats, offsets: Floats | None, seen: Bools) -> Bools:
    """Rows by sides. A side has all that it needs in the rows that it sees, and may have it in others."""
    complete = np.ones(seen.shape, dtype=bool)
    if design.uses.all() and offsets is None:
        return complete
    for k in range(design.n_tasks):
        rows = np.flatnonzero(~seen[:, k])
        complete[rows, k] = ~np.isnan(x[np.ix_(rows, design.uses[:, k])]).any(axis=1)
    return complete if offsets is None else complete & ~np.isnan(offsets)
