"""Splitting rows into training and held-out parts."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.matrix import DesignMatrix
from mtclm_stats.exceptions import TuningWarning, require_count, warn
from mtclm_stats.limits import MAX_CELLS, MAX_RESAMPLES

_MOST_DEALT = 1_000_000  # Individuals that are dealt one by one; a larger table is split by its counts.
_SMALL_LEVEL = 10_000  # In a larger table, a level up to this size is still dealt.
_MANY_GROUPS = 500
_TABLE_COUNT = 5.0  # From this mean count per row, the rows are the cells of a table.


@dataclass(frozen=True)
class Split:
    """Row positions, and the weight of each of those rows in that part.

    A row that stands for several individuals may be in both parts, which then share its weight.
    """

    train: Ints
    test: Ints
    train_weights: Floats
    test_weights: Floats

    @classmethod
    def holding_out(cls, held_out: Floats, weights: Floats) -> Split:
        """The split that holds out this much of each row's weight."""
        left = weights - held_out
        train, test = np.flatnonzero(left), np.flatnonzero(held_out)
        return cls(train, test, left[train], held_out[test])


def generator(random_state: Any) -> np.random.Generator:
    try:
        if isinstance(random_state, np.random.RandomState):
            random_state = random_state.randint(2**31)
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state={random_state!r} is not allowed; give a whole number from 0, a Generator or None."
        ) from None


def most_splits(n_rows: int) -> int:
    """How many splits a cross-validation may have. Each holds a position and a weight for every row."""
    return min(MAX_RESAMPLES, max(MAX_CELLS // (2 * n_rows), 10))


def listed_splits(splits: Iterable[Any], n_rows: int) -> list[Any]:
    listed = list(islice(splits, most_splits(n_rows) + 1))
    if len(listed) > most_splits(n_rows):
        raise ValueError(f"cv has more than the limit of {most_splits(n_rows):,} splits here; use fewer folds.")
    return listed


def counts_individuals(weights: Floats, frequencies: bool) -> bool:
    """Whether a row of weight w stands for w individuals, who may part."""
    return frequencies and bool((weights % 1 == 0).all()) and weights.max() < 2**53


def deal(codes: Ints, n_parts: int, rng: np.random.Generator) -> Ints:
    """Each row's part, dealt level by level like cards, so that even the rarest level is spread out."""
    shuffled = rng.permutation(codes.size)
    parts = np.empty(codes.size, dtype=np.int64)
    parts[shuffled[np.argsort(codes[shuffled], kind="stable")]] = np.arange(codes.size) % n_parts
    return parts


def _deal_individuals(codes: Ints, counts: Ints, n_parts: int, rng: np.random.Generator) -> Ints:
    """Parts by rows: how many of each row's individuals fall in each part."""
    dealt = np.ones(codes.size, dtype=bool)
    if counts.sum(dtype=float) > max(_MOST_DEALT, 2 * codes.size):
        dealt = (np.bincount(codes, counts) <= _SMALL_LEVEL)[codes]
    owner = np.repeat(np.flatnonzero(dealt), counts[dealt])
    cells = deal(codes[owner], n_parts, rng) * codes.size + owner
    shares = np.bincount(cells, minlength=n_parts * codes.size).reshape(n_parts, codes.size)
    # A large level is balanced closely enough when each individual draws a part.
    shares[:, ~dealt] = rng.multinomial(counts[~dealt], np.full(n_parts, 1 / n_parts)).T
    return shares


def _deal_groups(codes: Ints, sizes: Floats, groups: Ints, n_parts: int, rng: np.random.Generator) -> Ints:
    """Each row's part, with groups whole.

    This is the rule of scikit-learn's StratifiedGroupKFold, which cannot count a row as several individuals: the
    most lopsided groups go first, each to the part where it leaves the levels most evenly spread.
    """
    groups = np.unique(groups, return_inverse=True)[1]
    groups = rng.permutation(groups.max() + 1)[groups]
    levels = np.unique(codes, return_inverse=True)[1]
    table = np.zeros((groups.max() + 1, levels.max() + 1))
    np.add.at(table, (groups, levels), sizes)
    if len(table) > _MANY_GROUPS:  # Dealing them by worst level and size is nearly as even, and far quicker.
        worst = (table > 0).cumsum(axis=1).argmax(axis=1)
        return (np.argsort(np.lexsort((table.sum(axis=1), worst))) % n_parts)[groups]
    totals = table.sum(axis=0)
    held = np.zeros((n_parts, table.shape[1]))
    parts = np.empty(len(table), dtype=np.int64)
    for group in np.argsort(-table.std(axis=1), kind="stable"):
        joined = held + np.eye(n_parts)[:, :, None] * table[group]  # For each part that the group could join.
        spread, size = (joined / totals).std(axis=1).mean(axis=1).tolist(), held.sum(axis=1).tolist()
        best = 0
        for k in range(1, n_parts):
            tied = math.isclose(spread[k], spread[best], rel_tol=1e-5, abs_tol=1e-8)
            if spread[k] < spread[best] or (tied and size[k] < size[best]):
                best = k
        parts[group] = best
        held[parts[group]] += table[group]
    return parts[groups]


def count_units(weights: Floats, groups: Ints | None, frequencies: bool) -> int:
    """How many things can be held out separately: groups, individuals or rows."""
    if groups is not None:
        return np.unique(groups).size
    return int(weights.sum()) if counts_individuals(weights, frequencies) else weights.size


def random_folds(
    n_folds: int, codes: Ints, weights: Floats, *, groups: Ints | None, frequencies: bool, rng: np.random.Generator
) -> list[Split]:
    """Folds that are stratified by level, keep groups whole, and treat a table of counts like its rows."""
    individuals = counts_individuals(weights, frequencies)
    if groups is not None:
        parts = _deal_groups(codes, weights if individuals else np.ones(codes.size), groups, n_folds, rng)
    elif individuals and weights.max() > 1:
        shares = _deal_individuals(codes, weights.astype(np.int64), n_folds, rng)
        return [Split.holding_out(share.astype(float), weights) for share in shares]
    else:
        parts = deal(codes, n_folds, rng)
    return [Split.holding_out(weights * (parts == k), weights) for k in range(n_folds)]


def _read_parts(splits: Iterable[Any], n_used: int, n_given: int) -> list[Ints]:
    """Training and held-out positions in turn, from pairs of positions or masks."""
    try:
        parts = [np.asarray(part) for train, test in splits for part in (train, test)]
    except (TypeError, ValueError):
        raise ValueError("cv must be a number of folds, a splitter, or a list of (train, test) indices.") from None
    if any(part.dtype == bool and part.size not in (n_used, n_given) for part in parts):
        raise ValueError(f"cv has a boolean mask that is not one value per row ({n_given}).")
    parts = [np.flatnonzero(part) if part.dtype == bool or not part.size else part for part in parts]
    listed = np.concatenate(parts) if parts and all(part.ndim == 1 for part in parts) else np.empty(0)
    if listed.dtype.kind not in "iu" or not listed.size or listed.min() < 0 or listed.max() >= n_given:
        raise ValueError(f"cv must list row positions from 0 to {n_given - 1}.")
    return parts


def _among_used(parts: list[Ints], kept: Ints) -> list[Ints]:
    """Positions in the data as given, as positions among the rows used."""
    return [np.searchsorted(kept, part[np.isin(part, kept)]) for part in parts]


def _from_list(splits: Iterable[Any], kept: Ints, n_given: int) -> list[Ints]:
    """Listed splits index the data as given; those that cover exactly the used rows' count index these."""
    parts = _read_parts(listed_splits(splits, n_given), kept.size, n_given)
    covers_used = np.array_equal(np.unique(np.concatenate(parts)), np.arange(kept.size))
    return parts if covers_used else _among_used(parts, kept)


class _UnreadDesign:
    """A large design as a splitter sees it. Few need more than its shape, so it is read only for those."""

    def __init__(self, design: DesignMatrix) -> None:
        self.shape = design.n_rows, design.n_columns
        self._read = cache(design.to_array)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        return self._read()[key]

    def __array__(self, *_: Any, **__: Any) -> Any:
        return self._read()


def _from_splitter(
    splitter: Any, design: DesignMatrix, codes: Ints, groups: Ints | None, kept: Ints, n_given: int
) -> list[Ints]:
    """A splitter is shown the rows used. One that carries its own positions may mean the data as given."""
    if hasattr(splitter, "test_fold") and len(splitter.test_fold) not in (kept.size, n_given):
        raise ValueError(f"cv has {len(splitter.test_fold)} fold numbers, but the data have {n_given} rows.")
    x = _UnreadDesign(design) if design.is_large else design.to_array()
    try:
        if hasattr(splitter, "get_n_splits"):
            require_count("cv's number of splits", splitter.get_n_splits(x, codes, groups), 0, most_splits(kept.size))
        splits = listed_splits(splitter.split(x, codes, groups), kept.size)
    except (IndexError, ValueError) as error:
        if kept.size == n_given:
            raise
        raise ValueError(
            f"cv cannot split the {kept.size} rows that the model uses, of {n_given} given ({error}). If it was "
            "made for all rows, pass list(cv.split(data))."
        ) from error
    parts = _read_parts(splits, kept.size, n_given)
    return _among_used(parts, kept) if np.concatenate(parts).max() >= kept.size else parts


def make_splits(
    cv: Any,
    *,
    x: DesignMatrix,
    codes: Ints,
    groups: Ints | None,
    kept: Ints,
    n_given: int,
    random_state: Any,
    weights: Floats | None = None,
    frequencies: bool = True,
    adapt: bool = False,
    ordered: bool = True,
) -> list[Split]:
    """The splits that `cv` describes, as positions among the rows used, which are `kept` of the `n_given` rows.

    `frequencies` says that whole `weights` count individuals; sampling weights never part a row. With `adapt`, for
    folds inside a fold, a number of folds falls to the number of groups that are left.
    """
    rng = generator(random_state)
    weights = np.ones(codes.size) if weights is None else weights
    if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        n_folds = require_count("cv", cv, 2)
        if adapt and groups is not None and np.unique(groups).size == 1:
            warn("One group is left to tune on, so the inner folds divide its rows.", TuningWarning)
            groups = None
        units = count_units(weights, groups, frequencies)
        if n_folds > units and not adapt:
            what = "rows" if groups is None else "groups"
            raise ValueError(f"cv={n_folds} is more than the {units} {what}; use fewer folds.")
        n_folds = require_count("cv", min(n_folds, units), 1, most_splits(codes.size))
        # Unordered levels are numbered as they occur, so that the folds do not depend on their given order.
        codes = codes if ordered else pd.factorize(codes)[0]
        return random_folds(n_folds, codes, weights, groups=groups, frequencies=frequencies, rng=rng)

    if hasattr(cv, "split"):
        parts = _from_splitter(cv, x, codes, groups, kept, n_given)
        is_table = counts_individuals(weights, frequencies) and weights.mean() >= _TABLE_COUNT
        if is_table and groups is None and not hasattr(cv, "test_fold"):
            warn(
                f"The splitter holds out whole rows, which stand for {weights.mean():,.0f} individuals on average. "
                "To divide the individuals among the folds, give cv a number.",
                TuningWarning,
            )
    else:
        parts = _from_list(cv, kept, n_given)
    splits = [Split(train, test, weights[train], weights[test]) for train, test in zip(parts[::2], parts[1::2])]
    for split in splits:
        if np.isin(split.test, split.train).any():
            raise ValueError("cv has a row in both the training and the held-out part of one split.")
        if groups is not None and np.isin(groups[split.test], groups[split.train]).any():
            raise ValueError("cv splits a group; use a splitter that respects groups, or a number of folds.")
    return splits


def read_repeats(n_repeats: Any, cv: Any, n_units: int, n_rows: int, default: int = 1) -> int:
    """How often to draw the folds. Only random ones can be drawn again."""
    are_random = isinstance(cv, int | np.integer) and cv != n_units
    if n_repeats is None:
        return default if are_random else 1
    if require_count("n_repeats", n_repeats, 1) == 1:
        return 1
    if not are_random:
        raise ValueError("n_repeats needs random folds, and these would be the same each time. Leave it out.")
    return require_count("n_repeats", n_repeats, 1, most_splits(n_rows) // require_count("cv", cv, 2))
