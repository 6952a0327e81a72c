"""From listed terms and training rows to a design."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.design.columns import Columns, Variable, classify, real_columns
from mtclm_stats.design.expression import Expression, columns_of
from mtclm_stats.design.factors import Factor
from mtclm_stats.design.formula import Atom, Product
from mtclm_stats.design.frames import require_distinct
from mtclm_stats.design.matrix import Design
from mtclm_stats.design.terms import Term, code_terms, least_width, require_size
from mtclm_stats.exceptions import DataError, DataWarning, FormulaError, listing, warn


@dataclass(frozen=True)
class Predictors:
    """The terms that the user asked for. A *plain* term is a numeric column that enters no interaction."""

    formula: str | None
    products: list[Product]
    sources: dict[Atom, str | Expression]
    names: dict[Atom, str]  # Where a name in outputs is not the atom's text.
    numeric: list[str] = field(default_factory=list)  # Instead of `products`, if all are known to be plain.

    @classmethod
    def of_columns(cls, inputs: list[str], frame: pd.DataFrame) -> Predictors:
        if real_columns(frame).all():
            return cls(None, [], {}, {}, inputs)
        atoms = [Atom(column, True) for column in inputs]
        return cls(None, [(atom,) for atom in atoms], {atom: atom.text for atom in atoms}, {})

    def read(self, frame: pd.DataFrame) -> tuple[Columns, dict[str, Variable]]:
        """The plain terms' columns, and those behind the other terms with how each is read."""
        if not self.products:
            return Columns.read(frame, self.numeric, {}), {}
        real = dict(zip(frame.columns.tolist(), real_columns(frame).tolist()))
        crossed = {atom for product in self.products if len(product) > 1 for atom in product}
        kinds = self._classify(frame, real, crossed)
        numeric = ("number", "integer") if self.formula else ("number", "integer", "boolean")
        plain, needed = [], set()
        for atom, source in self.sources.items():
            if atom.is_column and atom not in crossed and (real[atom.text] or kinds[atom.text].kind in numeric):
                plain.append(atom.text)
            else:
                needed.update(columns_of(source))
        variables = {column: kind for column, kind in kinds.items() if column in needed}
        return Columns.read(frame, plain, variables), variables

    def _classify(self, frame: pd.DataFrame, real: dict[str, bool], crossed: set[Atom]) -> dict[str, Variable]:
        as_labels: dict[str, bool] = {}
        compared: set[str] = set()
        for atom, source in self.sources.items():
            if isinstance(source, Expression):
                labelled, with_text = source.label_uses()
                compared |= with_text
                for column in source.columns.values():
                    as_labels[column] = as_labels.get(column, True) and column in labelled
            elif not real[source] or atom in crossed:
                as_labels[source] = False
        kinds, faults = {}, {}
        for column, labelled_only in as_labels.items():
            try:
                kinds[column] = classify(column, frame[column], labelled_only)
            except DataError as error:
                faults[column] = error
        if faults:
            first, *others = faults
            more = f" {len(others)} more columns need attention too: {listing(others, 5)}." if others else ""
            raise DataError(f"{faults[first]}{more}")
        for column in compared:
            if kinds[column].numeric:
                raise FormulaError(f"The formula compares {column!r} with text, but it holds numbers. Drop the quotes.")
        return kinds

    def _plain_terms(self, columns: list[str]) -> list[Term]:
        names = [self.names.get(Atom(column, True), column) for column in columns] if self.names else columns
        return list(map(Term, names, zip(names), columns))

    def learn(self, data: Columns, variables: dict[str, Variable], weights: Floats) -> tuple[Design, Floats]:
        """The design and its matrix, from the complete training rows."""
        plain = set(data.names)
        atoms = [atom for atom in self.sources if not (atom.is_column and atom.text in plain)]
        factors = [Factor(self.names.get(atom, atom.text), self.sources[atom]) for atom in atoms]
        learnt = [factor.learn(data, variables, weights) for factor in factors]
        if factors:
            terms = self._terms(atoms, factors, [contrast for _, contrast in learnt], len(data))
        else:
            terms = self._plain_terms(data.names)
        design = Design(self.formula, terms, factors, variables, [])
        if len(set(design.names)) < len(design.names):
            require_distinct(design.index)
        return design, design.assemble(data, [coded for coded, _ in learnt])

    def _terms(self, atoms: list[Atom], factors: list[Factor], contrasts: list[Any], n_rows: int) -> list[Term]:
        """The terms in patsy's order: grouped by their numeric factors, the purely categorical ones first."""
        number = {atom: i for i, atom in enumerate(atoms)}
        numbered = {
            product: tuple(number[atom] for atom in product) for product in self.products if product[0] in number
        }
        require_size(n_rows, sum(least_width(product, factors) for product in numbered.values()))
        coded = code_terms(list(numbered.values()), factors, contrasts)
        buckets: dict[frozenset[Atom], list[Product]] = {frozenset(): []}
        for product in self.products:
            numeric = frozenset(atom for atom in product if atom not in number or factors[number[atom]].levels is None)
            buckets.setdefault(numeric, []).append(product)
        terms = [
            coded[numbered[product]] if product in numbered else self._plain_terms([product[0].text])[0]
            for bucket in buckets.values()
            for product in sorted(bucket, key=len)
        ]
        if empty := [term.name for term in terms if not term.names]:
            warn(f"{listing(empty)} is constant in the rows used, so it has no coefficient.", DataWarning)
        return [term for term in terms if term.names]
