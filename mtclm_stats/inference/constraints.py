"""Linear constraints on the parameters, as users write them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.constraint import linear_constraint

from mtclm_stats._typing import Floats
from mtclm_stats.exceptions import listing

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ARITHMETIC = re.compile(rf"-?{_NUMBER}(?:\s*[-+*/]\s*-?{_NUMBER})*")


def _require_one_reading(constraint: str, names: pd.Index) -> None:
    """Refuse a name that may be meant as a number.

    Numbers alone make no constraint, so in one that has no other names, those at the left of "=" are parameters.
    """
    doubtful = re.findall(r"\bd(\d+)_", constraint)
    if not re.search(r"\bp\d+_", constraint):
        doubtful = re.findall(r"\bd(\d+)_", constraint.partition("=")[2])
    if doubtful:
        name = names[int(doubtful[0])]
        number = name.replace("/", " / ") if "/" in name else f"{name} with a decimal point"
        raise ValueError(
            f"{name!r} is both a number and the name of a parameter. Write `{name}` in backticks for the "
            f"parameter, or {number} for the number."
        )


def _spell_out(text: str, names: pd.Index) -> str:
    """Give each parameter in `text` the name ``p<position>_``, which nothing else can be mistaken for.

    A name such as 1/2, which also reads as a number, is first marked as doubtful with ``d<position>_``.
    """
    known = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    token = re.compile(rf"`(?P<quoted>{known})`|(?P<bare>{known})(?![\w.])|{_NUMBER}|(?P<unknown>\w+)")

    def mark(found: re.Match[str]) -> str:
        if found["unknown"]:
            raise ValueError(f"no parameter matches {text[found.start() :][:60]!r}.")
        name = found["quoted"] or found["bare"]
        if name is None:
            return found[0]
        position, *others = np.flatnonzero(names == name)
        if others:
            raise ValueError(f"two parameters are called {name!r}. Give a matrix, or rename the column.")
        return f" d{position}_ " if found["bare"] and _ARITHMETIC.fullmatch(name) else f" p{position}_ "

    marked = token.sub(mark, text)
    for constraint in marked.split(","):
        _require_one_reading(constraint, names)
    return re.sub(r"\bd(?=\d+_)", "p", marked)


def _by_name(matrix: pd.Series | pd.DataFrame, names: pd.Index) -> Any:
    frame = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if frame.columns.inferred_type != "string":
        return frame.to_numpy()
    if unknown := [name for name in frame.columns if name not in names]:
        raise ValueError(f"there is no parameter {listing(unknown)}.")
    return frame.reindex(columns=names, fill_value=0.0).to_numpy()


def _parse_texts(texts: Sequence[str], names: pd.Index) -> tuple[Floats, Floats]:
    """Reading takes time for every name, so it gets only the first and those that the texts hold."""
    written = ", ".join(texts)
    used = np.union1d(np.flatnonzero([name in written for name in names.tolist()]), 0)
    try:
        parsed = linear_constraint(
            [_spell_out(text, names[used]) for text in texts], [f"p{k}_" for k in range(used.size)]
        )
    except patsy.PatsyError as error:
        raise ValueError(f"{error.message}, in {written!r}.") from None
    matrix = np.zeros((len(parsed.coefs), names.size))
    matrix[:, used] = parsed.coefs
    return matrix, parsed.constants


def _parse(constraints: Any, names: pd.Index) -> tuple[Floats, Floats]:
    if isinstance(constraints, str):
        constraints = [constraints]
    if isinstance(constraints, list | tuple) and constraints and all(isinstance(item, str) for item in constraints):
        return _parse_texts(constraints, names)
    if isinstance(constraints, pd.Series | pd.DataFrame):
        constraints = _by_name(constraints, names)
    elif isinstance(constraints, tuple) and len(constraints) == 2 and hasattr(constraints[0], "iloc"):
        constraints = _by_name(constraints[0], names), constraints[1]
    parsed = linear_constraint(constraints, names.tolist())
    return parsed.coefs, parsed.constants


def read_constraints(constraints: Any, names: pd.Index) -> tuple[Floats, Floats]:
    """The matrix and the values, from text, a list of texts, a dict, a matrix or such a pair."""
    try:
        with np.errstate(divide="ignore", invalid="ignore"):
            matrix, values = _parse(constraints, names)
        if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
            raise ValueError("it has a number that is not finite.")
    except (patsy.PatsyError, ValueError, TypeError, ZeroDivisionError) as error:
        raise ValueError(f"The constraint cannot be read: {error}\nThe parameters are {listing(names)}.") from None
    return matrix, values.ravel()
