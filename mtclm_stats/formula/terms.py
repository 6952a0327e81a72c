"""Terms and their design columns, named, ordered and coded as patsy does it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.exceptions import FormulaError
from mtclm_stats.formula.factors import Factor

MAX_CONTRAST_CELLS = 40_000_000  # In all the contrast matrices of a saved model.

# A product of factors: each one's position in the design, and its contrast matrix if it is categorical.
Part = tuple[tuple[int, Floats | None], ...]


class Term(NamedTuple):
    """A term's design columns: a plain numeric `column` of the data, or the `parts` side by side."""

    name: str
    names: tuple[str, ...]
    column: str | None = None
    parts: tuple[Part, ...] = ()
    kept: tuple[int, ...] | None = None  # Which of the parts' columns it has, where two tasks' codings overlap.

    @property
    def factors(self) -> list[int]:
        return list(dict.fromkeys(i for part in self.parts for i, _ in part))


class PlainTerms(Sequence[Term]):
    """Some `leading` terms, and then one for each of many numeric `columns`, made only when it is asked for."""

    def __init__(self, columns: list[str], leading: Sequence[Term] = ()) -> None:
        self.columns, self.leading = columns, leading

    @classmethod
    def of(cls, terms: Sequence[Term]) -> PlainTerms:
        if isinstance(terms, PlainTerms):
            return terms
        count = len(terms)
        while count and terms[count - 1].column == terms[count - 1].name:
            count -= 1
        return cls([term.name for term in terms[count:]], terms[:count])

    def __len__(self) -> int:
        return len(self.leading) + len(self.columns)

    def __iter__(self) -> Iterator[Term]:
        return itertools.chain(self.leading, map(Term, self.columns, zip(self.columns), self.columns))

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return [self[k] for k in range(len(self))[position]]
        k = range(len(self))[position] - len(self.leading)
        return self.leading[k] if k < 0 else Term(self.columns[k], (self.columns[k],), self.columns[k])


def least_width(product: tuple[int, ...], factors: list[Factor]) -> int:
    """A term's number of columns with every factor coded against a reference level."""
    sizes = (factors[i].width if factors[i].levels is None else len(factors[i].levels or ()) - 1 for i in product)
    return math.prod(max(size, 1) for size in sizes)


def code_terms(
    products: list[tuple[int, ...]], factors: list[Factor], contrasts: list[Any]
) -> dict[tuple[int, ...], Term]:
    """Let patsy choose each term's contrasts, from one stand-in row of data."""
    used = sorted({i for product in products for i in product})
    row: dict[str, Any] = {}
    for i in used:
        levels = factors[i].levels
        row[str(i)] = np.zeros((1, factors[i].width)) if levels is None else C(levels[:1], contrasts[i], levels)
    stand_ins = {product: patsy.Term([patsy.LookupFactor(str(i)) for i in product]) for product in products}
    try:
        (info,) = patsy.design_matrix_builders([[patsy.INTERCEPT, *stand_ins.values()]], lambda: iter([row]), 0)
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        given = ", ".join(factors[i].name for i in used if contrasts[i] is not None)
        raise FormulaError(f"The contrasts of {given} cannot be built: {error}") from None
    return {product: _term(product, info.term_codings[stand_in], factors) for product, stand_in in stand_ins.items()}


def _term(product: tuple[int, ...], subterms: list[Any], factors: list[Factor]) -> Term:
    parts, names = [], []
    for subterm in subterms:
        part, pieces = [], []
        for stand_in in subterm.factors:
            i = int(stand_in.name())
            contrast = subterm.contrast_matrices.get(stand_in)
            factor = factors[i]
            part.append((i, None if contrast is None else np.asarray(contrast.matrix, dtype=float)))
            if contrast is None:
                suffixes = [f"[{k}]" for k in range(factor.width)] if factor.width > 1 else [""]
            else:
                suffixes = contrast.column_suffixes
            pieces.append([factor.name + suffix for suffix in suffixes])
        parts.append(tuple(part))
        # The first factor varies fastest.
        names += [":".join(reversed(combination)) for combination in itertools.product(*reversed(pieces))]
    return Term(":".join(factors[i].name for i in product), tuple(names), None, tuple(parts))


def merge_terms(
    codings: list[list[Term]], labels: list[str], factors: list[Factor]
) -> tuple[list[Term], list[list[str]]]:
    """The union of several right sides' terms, and the names of each side's columns in it.

    Columns of one name are one column. If their contrasts differ, the later one gets its side's label added.
    """
    merged: dict[str, Term] = {}
    meanings: dict[str, object] = {}
    used = []
    for terms, label in zip(codings, labels):
        term_parts = []
        for term in terms:
            new = {}
            for position, (name, meaning) in enumerate(zip(term.names, _meanings(term, factors))):
                if meanings.get(name, meaning) != meaning:
                    name = f"{name} ({label})"
                if name not in meanings:
                    meanings[name], new[position] = meaning, name
                term_parts.append(name)
            if new:
                merged[term.name] = _extended(merged.get(term.name), term, new, factors)
        used.append(term_parts)
    return list(merged.values()), used


def _meanings(term: Term, factors: list[Factor]) -> list[object]:
    """For each column, a value that is equal exactly for the columns that hold the same numbers."""
    if term.column is not None:
        return [term.column]
    meanings: list[object] = []
    for part in term.parts:
        pieces = [
            [(i, k) for k in range(factors[i].width)] if matrix is None else [(i, c.tobytes()) for c in matrix.T]
            for i, matrix in part
        ]
        meanings += map(frozenset, itertools.product(*reversed(pieces)))
    return meanings


def _extended(earlier: Term | None, term: Term, new: dict[int, str], factors: list[Factor]) -> Term:
    """An earlier coding of a term, if any, with some columns of another coding added."""
    if earlier is None and len(new) == len(term.names):
        return term._replace(names=tuple(new.values()))
    earlier = earlier or Term(term.name, ())
    start = sum(part_width(part, factors) for part in earlier.parts)
    kept = (*(range(start) if earlier.kept is None else earlier.kept), *(start + position for position in new))
    return Term(term.name, (*earlier.names, *new.values()), None, earlier.parts + term.parts, kept)


def part_width(part: Part, factors: list[Factor]) -> int:
    return math.prod(factors[i].width if contrast is None else contrast.shape[1] for i, contrast in part)


def term_columns(term: Term, values: list[Any]) -> Floats:
    """A term's columns from its factors' values: NaN where a number is NaN or a level's code is −1."""
    blocks = [_part_columns(part, values) for part in term.parts if all(m is None or m.size for _, m in part)]
    block = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    return block if term.kept is None else block[:, list(term.kept)]


def _part_columns(part: Part, values: list[Any]) -> Floats:
    """The row-wise Kronecker product of a part's factors."""
    out = None
    with np.errstate(over="ignore", invalid="ignore"):
        for i, contrast in part:
            block = values[i]
            if contrast is not None:
                block = contrast[values[i]]
                block[values[i] < 0] = np.nan
            if out is not None:
                block = (block[:, :, None] * out[:, None, :]).reshape(len(block), block.shape[1] * out.shape[1])
            out = block
    assert out is not None
    return out


def changed_columns(term: Term, before: Any, after: Any) -> tuple[Ints, Floats]:
    """The positions of a term's columns that can differ between two sets of its factors' values, and the differences.

    From one level of a factor to another, most of its columns stay as they are, and those are never built.
    """
    positions = []
    differences = []
    start = 0
    for part in term.parts:
        changes = [_changes(contrast, before[i], after[i]) for i, contrast in part]
        shape = [change.size for change in changes]
        changed = np.flatnonzero(reduce(np.logical_or.outer, reversed(changes)))  # The first factor varies fastest.
        chosen = np.unravel_index(changed, shape, order="F") if changed.size else [changed] * len(part)
        with np.errstate(over="ignore", invalid="ignore"):
            old, new = (
                math.prod(_some_columns(contrast, values[i], at) for (i, contrast), at in zip(part, chosen))
                for values in (before, after)
            )
            differences.append(new - old)
        positions.append(start + changed)
        start += math.prod(shape)
    found, block = np.concatenate(positions), np.hstack(differences)
    if term.kept is None:
        return found, block
    places = np.full(start, -1)
    places[list(term.kept)] = np.arange(len(term.kept))
    return places[found][places[found] >= 0], block[:, places[found] >= 0]


def _changes(contrast: Floats | None, before: Any, after: Any) -> Bools:
    """Which of a factor's columns differ in some row."""
    if contrast is None:
        return np.asarray((before != after).any(axis=0))
    differs = before != after
    if (np.minimum(before, after)[differs] < 0).any():
        return np.ones(contrast.shape[1], dtype=bool)
    old, new = np.divmod(pd.unique(before[differs].astype(np.int64) * len(contrast) + after[differs]), len(contrast))
    return np.asarray((contrast[old] != contrast[new]).any(axis=0))


def _some_columns(contrast: Floats | None, values: Any, columns: Ints) -> Any:
    if contrast is None:
        return values[:, columns]
    return np.where(values[:, None] < 0, np.nan, contrast[:, columns][values])
