"""Coding the outcome as levels 0..K, with the healthy level first."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.data.columns import Columns
from mtclm_stats.data.frames import as_series, column
from mtclm_stats.data.invalid_values import raise_first
from mtclm_stats.data.labels import Label, as_label, as_number, factorize, loose, match, warn_of_alike_labels
from mtclm_stats.data.variables import Variable
from mtclm_stats.exceptions import DataError, DataWarning, FormulaError, listing, warn
from mtclm_stats.formula import row_independence, usage
from mtclm_stats.formula.expression import Evaluation, Expression, columns_of
from mtclm_stats.formula.language.operands import Labelled, PerRow
from mtclm_stats.limits import MAX_OUTCOME_LEVELS

_MOST_LABELS = 3 * MAX_OUTCOME_LEVELS  # Several may stand for the healthy, or for the unstaged.


@dataclass(frozen=True)
class Outcome:
    """The outcome's labels in order. `counts` holds each one's weight in the fit, which may be zero."""

    name: str
    source: str | Expression
    labels: tuple[Label, ...]
    healthy: tuple[Label, ...]  # All labels of level 0; the first names it.
    counts: tuple[float, ...] = ()
    unstaged: tuple[Label, ...] = ()  # Labels of diseased rows whose level is unknown; their code is len(labels).
    n_unstaged: float = 0.0  # The weight of those rows.

    @cached_property
    def observed(self) -> Ints:
        """The levels that have rows, which are the ones that the model fits."""
        return np.flatnonzero(self.counts)

    def encode(self, values: pd.Series, option: str | None = None) -> Ints:
        """Each row's level: −1 where it is missing, and ``len(labels)`` where it is unstaged.

        `option` is the one that lists the levels, if these are the training rows.
        """
        codes, labels = factorize(as_series(values, self.name))
        known = self.healthy + self.labels[1:] + self.unstaged
        positions = match(labels, known, ignore_case=True)
        if (positions < 0).any():
            unknown = [labels[i] for i in np.flatnonzero(positions < 0)]
            remedy = f"Add it to {option}=, or recode it." if option else "Recode it, or refit with that level."
            raise DataError(
                f"The outcome {self.name!r} has the label {listing(unknown)}, which is not among its levels "
                f"({listing(known, 12)}). {remedy}"
            )
        for label, level in zip(labels, (known[position] for position in positions)):
            if _are_two_spellings(label, level):
                warn(
                    f"The outcome {self.name!r} has the label {label!r}, which is taken as the level {level!r}. If "
                    "they differ, list both in levels=; if not, spell them alike.",
                    DataWarning,
                )
        return np.append(np.clip(positions - len(self.healthy) + 1, 0, len(self.labels)), -1)[codes]

    def counted(self, levels: Ints, weights: Floats) -> Outcome:
        """The same outcome with the counts of these rows."""
        *counts, n_unstaged = np.bincount(levels, weights, len(self.labels) + 1).tolist()
        return replace(self, counts=tuple(counts), n_unstaged=n_unstaged)


def _are_two_spellings(first: Label, second: Label) -> bool:
    """Whether they are different texts for one number, as the diagnosis codes "250.1" and "250.10" are."""
    are_texts = isinstance(first, str) and isinstance(second, str)
    return are_texts and as_number(first) is not None and str(first).strip() != str(second).strip()


def outcome_values(source: str | Expression, frame: pd.DataFrame) -> pd.Series:
    """The outcome of each new row. An expression is missing wherever one of its columns is, unless it fills them."""
    absent = [name for name in columns_of(source) if (frame.columns == name).sum() != 1]
    if absent:
        raise DataError(f"The data need exactly one column {listing(absent)}, for the outcome.")
    if isinstance(source, str):
        return column(frame, source)
    # Format 1 does not record the types of the outcome's columns.
    variables = source.variables or _outcome_variables(source, frame)
    try:
        return _as_outcome(source, row_independence.evaluate(source, _conformed(frame, variables)))
    except row_independence.RowDependence as error:
        raise FormulaError(f"The outcome {error} To score this fit, pass the new rows' outcomes as endog=.") from None


def training_outcome(source: str | Expression, frame: pd.DataFrame) -> pd.Series:
    """The outcome of each training row. An expression learns what it needs for new ones."""
    if isinstance(source, str):
        return column(frame, source)
    source.variables = _outcome_variables(source, frame)
    data = _conformed(frame, source.variables)
    found = row_independence.learn(source, data, np.ones(len(frame)))
    values = _as_outcome(source, found)
    if (undefined := found.value.rows & values.isna().to_numpy()).any():
        name, series = next(iter(data.items()))
        warn(
            f"The outcome {source.code} is undefined in {undefined.sum()} rows, where {name!r} is "
            f"{listing(factorize(series[undefined])[1], 3)}, and they are dropped. Give them a level (with wider bins, "
            "or more keys in a mapping), or set them to missing.",
            DataWarning,
        )
    return values


def _outcome_variables(source: Expression, frame: pd.DataFrame) -> dict[str, Variable]:
    everywhere = np.ones(len(frame), dtype=bool)
    variables = usage.classify_all(frame, [(name, use, everywhere) for name, use in usage.uses(source)])
    for name, variable in variables.items():
        # Stages such as 0, 'I', 'II' keep their types, which the labels then show.
        if variable.kind == "text" and pd.api.types.infer_dtype(column(frame, name)).startswith("mixed"):
            variables[name] = Variable("object")
    return variables


def _conformed(frame: pd.DataFrame, variables: dict[str, Variable]) -> dict[str, pd.Series]:
    data = Columns.read(frame, [], variables)
    raise_first(data.unreadable(variables))
    return data.others


def _as_outcome(source: Expression, found: Evaluation) -> pd.Series:
    raise_first(found.faults)
    data, rows = found.value.data, found.value.rows
    if isinstance(data, Labelled):  # C(y, levels=[...]) declares the order.
        data = _declared(data.data, data.levels)
    if np.ndim(data) != 1:
        raise DataError(f"The outcome {source.code} must give one value per row.")
    series = pd.Series(data).reset_index(drop=True)
    if not rows.all() and series.dtype.kind in "ib":
        series = series.astype(object)
    return PerRow(series, rows).with_holes()


def _declared(values: Any, levels: Any) -> Any:
    if levels is None:
        return values
    labels = tuple(map(as_label, levels))
    codes = Outcome("C(...)", "", labels, labels[:1]).encode(pd.Series(values), "levels")
    return pd.Categorical.from_codes(codes, list(labels), ordered=True)


def _label_list(value: Any, option: str) -> list[Label]:
    if isinstance(value, set | frozenset | dict) and option == "levels":
        raise DataError("levels= must be a list, in order from healthy to most severe.")
    values = list(islice(value, _MOST_LABELS + 1)) if pd.api.types.is_list_like(value) else [value]
    if len(values) > _MOST_LABELS:
        raise DataError(
            f"{option}= has over {_MOST_LABELS} labels; the limit is {MAX_OUTCOME_LEVELS} levels. Merge some."
        )
    if not values or any(pd.api.types.is_list_like(item) or pd.isna(item) for item in values):
        raise DataError(
            f"{option}={value!r} must hold labels. If missing outcomes stand for a level, fill them first, "
            "as in data[outcome].fillna('healthy')."
        )
    labels = [as_label(item) for item in values]
    if len(set(labels)) < len(labels):
        raise DataError(f"{option}={value!r} lists a label twice.")
    return labels


def _set_apart(name: str, unstaged: Any, present: list[Label], declared: list[Label], healthy: Any) -> list[Label]:
    """The labels that `unstaged` names, as the data spell them."""
    if unstaged is None or (pd.api.types.is_list_like(unstaged) and not len(unstaged)):
        return []
    items = list(unstaged) if pd.api.types.is_list_like(unstaged) else [unstaged]
    if any(pd.api.types.is_scalar(item) and pd.isna(item) for item in items):
        raise DataError(
            "unstaged= must name labels, because a missing outcome does not say that the row is diseased. Give the "
            f"diseased rows without a level a label, as in data.loc[diseased & data[{name!r}].isna(), {name!r}] = "
            "'unknown', and pass unstaged='unknown'."
        )
    wanted = _label_list(items, "unstaged")
    known = list({loose(label): label for label in reversed(present)}.values())[::-1]
    known = declared + [label for label, i in zip(known, match(known, declared, ignore_case=True)) if i < 0]
    found = match(wanted, known, ignore_case=True)
    if (found < 0).any():
        absent = [label for label, i in zip(wanted, found) if i < 0]
        raise DataError(f"unstaged has {listing(absent)}, but the labels of {name!r} are {listing(known, 12)}.")
    labels = list(dict.fromkeys(known[i] for i in found))
    well = _label_list(healthy, "healthy_level")
    if (match(well, labels, ignore_case=True) >= 0).any() and not (set(well) <= set(known) - set(labels)):
        raise DataError(
            f"unstaged has {listing(labels)}, but {listing(well)} is the healthy level. Unstaged rows are diseased: "
            "name another label, or set healthy_level=."
        )
    return labels


def _code_key(labels: list[Label]) -> Callable[[Label], Any]:
    """Like `loose`, but numerals that are written differently stay apart. A number goes with the first of those."""
    numerals = [label for label in reversed(labels) if isinstance(label, str) and as_number(label) is not None]
    first = {loose(label): label.strip() for label in numerals}
    return lambda label: label.strip() if label in numerals else first.get(loose(label), loose(label))


def learn_outcome(
    name: str,
    source: str | Expression,
    values: pd.Series,
    *,
    healthy_level: Any,
    levels: Any,
    screening: bool,
    ordered: bool = True,
    unstaged: Any = None,
) -> Outcome:
    """Order the labels. `screening` says that the model needs a healthy level, not merely a lowest one."""
    codes, present = factorize(values)
    n_missing = int((codes < 0).sum())
    declared = None if levels is None else _label_list(levels, "levels")
    if declared is None and isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
        declared = factorize(values.dtype.categories)[1]
    if not present:
        raise DataError(f"No rows are left to fit: the outcome {name!r} has no values.")
    first = declared[0] if declared else 0
    apart = _set_apart(name, unstaged, present, declared or [], first if healthy_level is None else healthy_level)
    if apart:
        declared = declared and [label for label in declared if label not in apart]
        known = [*apart, *(declared or ())]
        present = [
            label for label, i in zip(present, match(present, known, ignore_case=True)) if not 0 <= i < len(apart)
        ]
        if not present:
            raise DataError(f"Every row of {name!r} is unstaged, and the model needs healthy and staged rows too.")
    # Without an order, codes such as "250.1" and "250.10" name classes. In an order they would have one place.
    key = loose if ordered else _code_key(present)
    distinct = declared or list({key(label): label for label in reversed(present)}.values())[::-1]
    if not (declared or ordered):
        warn_of_alike_labels(f"The outcome {name!r}", distinct, "levels")
    if len(distinct) > MAX_OUTCOME_LEVELS:
        raise DataError(
            f"The outcome {name!r} has {len(distinct):,} distinct values; the limit is {MAX_OUTCOME_LEVELS} "
            "levels. If it is continuous, cut it into ordered levels first, for example with pd.cut."
        )
    numerals = all(as_number(label) is not None for label in distinct)
    if healthy_level is not None:
        wanted = _label_list(healthy_level, "healthy_level")
    elif declared or (numerals and not screening):
        wanted = [declared[0] if declared else min(distinct, key=lambda label: as_number(label) or 0.0)]
    elif screening:
        wanted = [0]
    elif not ordered:
        raise DataError(
            f"The outcome {name!r} is text. Name its reference level in healthy_level=, from {listing(distinct, 12)}."
        )
    else:
        raise _needs_order(name, distinct, [])
    found = match(wanted, distinct, ignore_case=True)
    nobody_healthy = (match(present, wanted, ignore_case=True) < 0).all()
    if screening and nobody_healthy and (n_missing or (found < 0).all()):
        raise _no_healthy_rows(name, wanted, present, n_missing)
    if (found < 0).any() and not (declared and (match(wanted, present, ignore_case=True) >= 0).all()):
        absent = [label for label, position in zip(wanted, found) if position < 0]
        raise DataError(f"healthy_level has {listing(absent)}, but the outcome's labels are {listing(distinct)}.")
    healthy = [distinct[i] if i >= 0 else label for label, i in zip(wanted, found)]
    diseased = [label for label in distinct if label not in healthy]
    if declared is None and not (ordered or numerals):
        diseased.sort(key=str)
    elif declared is None and len(diseased) > 1:
        if any(as_number(label) is None for label in diseased):
            raise _needs_order(name, healthy + diseased, healthy)
        diseased.sort(key=lambda label: as_number(label) or 0.0)
        lowest, highest = (as_number(diseased[k]) or 0.0 for k in (0, -1))
        if np.isinf([lowest, highest]).any():
            raise DataError(f"The outcome {name!r} has an infinite value. Recode it, or set it to missing.")
        if lowest < 0 < highest and as_number(healthy[0]) == 0:
            warn(
                f"The outcome {name!r} has the label {diseased[0]!r}, which is taken as the mildest disease. If it "
                "is a code for missing, replace it with NaN; if not, confirm the order with levels=.",
                DataWarning,
            )
    return Outcome(name, source, (healthy[0], *diseased), tuple(healthy), unstaged=tuple(apart))


def _needs_order(name: str, labels: list[Label], healthy: list[Label]) -> DataError:
    taken = f" The level taken as healthy is {listing(healthy)}." if healthy else ""
    return DataError(
        f"The outcome {name!r} is text with no order ({listing(labels, 12)}). Give the order with "
        f"levels=[healthy, mildest, ..., most severe], or make it an ordered categorical.{taken}"
    )


def _no_healthy_rows(name: str, wanted: list[Label], present: list[Label], n_missing: int) -> DataError:
    """The remedies come in order of safety: filling turns outcomes that are truly unknown into healthy ones."""
    message = f"The outcome {name!r} has no rows with the healthy level {listing(wanted)}"
    labels = listing(sorted(present, key=str), 12)
    if all(as_number(label) is not None for label in present):
        choose = f"set healthy_level= to one of {labels}"
    else:
        choose = f"give the order with levels=[healthy, mildest, ..., most severe], from {labels}"
    if not n_missing:
        return DataError(
            f"{message}, so there are only diseased rows. If another level is the healthy one, {choose}. If no one "
            "is healthy, use CLM."
        )
    return DataError(
        f"{message}, and {n_missing} rows are missing. If another level is the healthy one, {choose}. If the file "
        "calls the healthy 'None' or 'NA', pandas took that for missing: read it with keep_default_na=False, "
        "na_values=['']. Only if every missing outcome is a healthy row, fill them first: "
        f"data[{name!r}] = data[{name!r}].astype(object).fillna({wanted[0]!r})"
    )
