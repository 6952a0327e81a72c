"""Splitting rows into training and held-out parts."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from mtclm_stats._typing import Ints
from mtclm_stats.exceptions import require_count

Split = tuple[Ints, Ints]


def generator(random_state: Any) -> np.random.Generator:
    try:
        if isinstance(random_state, np.random.RandomState):
            random_state = random_state.randint(2**31)
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state={random_state!r} is not allowed; give a whole number from 0, a Generator or None."
        ) from None


def deal(codes: Ints, n_parts: int, rng: np.random.Generator) -> Ints:
    """Each row's part, dealt level by level like cards, so that even the rarest level is spread out."""
    shuffled = rng.permutation(codes.size)
    parts = np.empty(codes.size, dtype=np.int64)
    parts[shuffled[np.argsort(codes[shuffled], kind="stable")]] = np.arange(codes.size) % n_parts
    return parts


def _grouped(codes: Ints, groups: Ints, n_folds: int, rng: np.random.Generator) -> list[Split]:
    from sklearn.model_selection import StratifiedGroupKFold

    # Renumbering shuffles the groups without weakening the splitter's stratification.
    renumbered = rng.permutation(groups.max() + 1)[groups]
    strata = codes if np.bincount(codes).max() >= n_folds else np.zeros_like(codes)
    return _from_splitter(StratifiedGroupKFold(n_folds), codes[:, None], strata, renumbered)


def _from_splitter(splitter: Any, x: Any, codes: Ints, groups: Ints | None) -> list[Split]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")  # Ours names the level.
        return list(splitter.split(x, codes, groups))


def _positions(splits: Iterable[Any], kept: Ints, n_given: int) -> list[Split]:
    """Listed splits index the data as given; those that cover exactly the used rows' count index these."""
    try:
        pairs = [(np.asarray(train), np.asarray(test)) for train, test in splits]
    except (TypeError, ValueError):
        raise ValueError("cv must be a number of folds, a splitter, or a list of (train, test) indices.") from None
    parts = [part for pair in pairs for part in pair]
    if any(part.dtype == bool and part.size not in (kept.size, n_given) for part in parts):
        raise ValueError(f"cv has a boolean mask that is not one value per row ({n_given}).")
    parts = [np.flatnonzero(part) if part.dtype == bool else part for part in parts]
    listed = np.unique(np.concatenate(parts)) if parts else np.empty(0)
    if listed.dtype.kind not in "iu" or not listed.size or listed[0] < 0 or listed[-1] >= n_given:
        raise ValueError(f"cv must list row positions from 0 to {n_given - 1}.")
    if not np.array_equal(listed, np.arange(kept.size)):
        parts = [np.searchsorted(kept, part[np.isin(part, kept)]) for part in parts]
    return list(zip(parts[::2], parts[1::2]))


def make_splits(
    cv: Any, x: Any, codes: Ints, groups: Ints | None, kept: Ints, n_given: int, random_state: Any
) -> list[Split]:
    """(train, test) positions among the rows used, which are `kept` of the `n_given` rows."""
    rng = generator(random_state)
    if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        n_folds = require_count("cv", cv, 2)
        units, what = (codes.size, "rows") if groups is None else (np.unique(groups).size, "groups")
        if n_folds > units:
            raise ValueError(f"cv={n_folds} is more than the {units} {what}; use fewer folds.")
        if groups is None:
            parts = deal(codes, n_folds, rng)
            return [(np.flatnonzero(parts != k), np.flatnonzero(parts == k)) for k in range(n_folds)]
        splits = _grouped(codes, groups, n_folds, rng)
    else:
        splits = _from_splitter(cv, x, codes, groups) if hasattr(cv, "split") else _positions(cv, kept, n_given)
    for train, test in splits:
        if np.isin(test, train).any():
            raise ValueError("cv has a row in both the training and the held-out part of one split.")
        if groups is not None and np.isin(groups[test], groups[train]).any():
            raise ValueError("cv splits a group; use a splitter that respects groups, or a number of folds.")
    return splits
