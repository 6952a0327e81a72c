"""The user's labels for design columns."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from mtclm_stats.data.labels import suggestion
from mtclm_stats.design.design import Design
from mtclm_stats.formula.terms import Term


def spellings(variable: str) -> str:
    """A pattern for a variable as formulas write it."""
    name = re.escape(variable)
    return rf"""(?:Q\(["']{name}["']\)|`{name}`|(?<![\w.]){name}(?![\w(]))"""


def _with_variables(column: str, labels: Mapping[str, str]) -> str:
    """Turn ``np.log(x):C(sex)[T.M]`` into ``log(Marker) × Sex: M``."""
    texts = list(labels.values())
    patterns = (rf"(?P<v{k}>C\({spellings(name)}(?:,[^\[]*)?\)|{spellings(name)})" for k, name in enumerate(labels))
    others = [r"\[T\.(?P<level>[^\]]*)\]", r"(?P<kept>\[[^\]]*\])", r"(?P<times>:)", r"\bnp\."]

    def shown(match: re.Match[str]) -> str:
        kind = match.lastgroup or ""
        if kind.startswith("v"):
            return texts[int(kind[1:])]
        return {"level": f": {match['level']}", "kept": match[0], "times": " × ", "": ""}[kind]

    return re.sub("|".join([*patterns, *others]), shown, column)


def _labelled(design: Design, term: Term, column: str, labels: Mapping[str, str]) -> str:
    if column in labels:
        return labels[column]
    if term.name in labels:
        suffixes = re.findall(r"\[(?:T\.)?([^\]]*)\]", column.removeprefix(term.name))
        return f"{labels[term.name]}: {', '.join(suffixes)}" if suffixes else labels[term.name]
    labelled = {
        name: labels[name] for name in sorted(design.term_variables(term), key=len, reverse=True) if name in labels
    }
    if labelled and term.column is not None:
        return labelled[term.column]
    return _with_variables(column, labelled) if labelled else column


def column_labels(design: Design, labels: Any) -> list[str]:
    """Each design column's name, with the labels that the user gave to columns, terms or variables."""
    if labels is None:
        return design.names
    if not isinstance(labels, Mapping):
        raise ValueError(f"labels must map variables or columns to text, as in {{'age': 'Age'}}; got {labels!r}.")
    known = {*design.names, *design.roles, *(term.name for term in design.terms)}
    for name in labels:
        if name not in known:
            raise ValueError(
                f"labels names {name!r}, which is not a variable, term or column of the model."
                f"{suggestion(str(name), known)}"
            )
    texts = {name: str(label) for name, label in labels.items()}
    return [_labelled(design, term, column, texts) for term in design.terms for column in term.names]
