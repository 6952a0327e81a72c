import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import KFold, PredefinedSplit, StratifiedGroupKFold, TimeSeriesSplit, check_cv

from mtclm_stats import TuningWarning
from mtclm_stats.core.matrix import DesignMatrix
from mtclm_stats.tuning.folds import make_splits


def splits_of(cv, codes, *, groups=None, kept=None, n_given=None, seed=0, **options):
    kept = np.arange(codes.size) if kept is None else kept
    return make_splits(
        cv,
        x=DesignMatrix(codes[:, None]),
        codes=codes,
        groups=groups,
        kept=kept,
        n_given=n_given or codes.size,
        random_state=seed,
        **options,
    )


def held_out(splits, n):
    return np.array([np.bincount(split.test, split.test_weights, n) for split in splits])


@given(st.integers(0, 10_000), st.integers(2, 6), st.booleans())
def test_a_table_of_counts_is_split_like_its_rows(seed, n_folds, grouped):
    rng = np.random.default_rng(seed)
    codes, counts, groups = rng.integers(0, 4, 24), rng.integers(1, 30, 24), np.arange(24) % 8
    owner = np.repeat(np.arange(24), counts)
    table = splits_of(n_folds, codes, weights=counts * 1.0, groups=groups if grouped else None, seed=seed)
    rows = splits_of(n_folds, codes[owner], groups=groups[owner] if grouped else None, seed=seed)
    for of_table, of_rows in zip(table, rows, strict=True):
        for part in "train", "test":
            weights = np.bincount(getattr(of_table, part), getattr(of_table, f"{part}_weights"), 24)
            assert (weights == np.bincount(owner[getattr(of_rows, part)], minlength=24)).all()


def test_huge_counts_take_little_memory_and_vary_as_individuals_would():
    codes, counts = np.append(np.arange(400) % 2, 2), np.append(np.full(400, 1e12), 5)
    tracemalloc.start()
    held = held_out(splits_of(5, codes, weights=counts), 401)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6 and (held.sum(axis=0) == counts).all() and (held[:, -1] == 1).all()
    assert held[:, :-1].std() == pytest.approx(np.sqrt(1e12 * 0.2 * 0.8), rel=0.1)


@pytest.mark.parametrize(("scale", "frequencies"), [(1.0, False), (1000.0, False), (0.3, True)])
def test_sampling_and_fractional_weights_keep_rows_whole(scale, frequencies):
    codes, weights = np.arange(40) % 3, scale * np.arange(1, 41)
    for groups in None, np.arange(40) // 4:
        splits = splits_of(4, codes, weights=weights, frequencies=frequencies, groups=groups)
        assert (held_out(splits, 40) == held_out(splits_of(4, codes, groups=groups), 40) * weights).all()


@pytest.mark.parametrize("seed", range(12))
def test_grouped_folds_are_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    codes, groups = rng.choice(3, 200, p=[0.6, 0.3, 0.1]), rng.permutation(np.arange(200) ** 2 % 31)
    groups = np.unique(groups, return_inverse=True)[1]
    shuffled = np.random.default_rng(seed).permutation(groups.max() + 1)[groups]
    expected = [list(test) for _, test in StratifiedGroupKFold(4).split(codes, codes, shuffled)]
    assert [list(split.test) for split in splits_of(4, codes, groups=groups, seed=seed)] == expected


def test_thousands_of_groups_stay_whole_and_even():
    rng = np.random.default_rng(0)
    codes, groups = rng.choice(3, 6000, p=[0.8, 0.19, 0.01]), rng.integers(0, 2000, 6000)
    splits = splits_of(5, codes, groups=groups)
    assert all(set(groups[split.train]).isdisjoint(groups[split.test]) for split in splits)
    shares = np.array([np.bincount(codes[split.test]) for split in splits]) / np.bincount(codes)
    assert np.abs(shares - 0.2).max() < 0.03


@pytest.mark.parametrize("dropped", [[0], [29], [3, 4, 17]])
def test_fold_numbers_follow_dropped_rows(dropped):
    kept, folds = np.delete(np.arange(30), dropped), np.arange(30) ** 2 % 7 - 1
    listed = list(PredefinedSplit(folds).split())
    for cv in PredefinedSplit(folds), PredefinedSplit(folds[kept]), listed, check_cv(listed):
        splits = splits_of(cv, kept % 2, kept=kept, n_given=30)
        assert [list(kept[split.test]) for split in splits] == [list(kept[folds[kept] == k]) for k in (0, 1, 3)]
        assert all(split.train.size + split.test.size == kept.size for split in splits)


def test_other_splitters_see_the_rows_used():
    kept = np.arange(3, 30)
    splits = splits_of(TimeSeriesSplit(2, test_size=4), kept % 2, kept=kept, n_given=30)
    assert [list(kept[split.test]) for split in splits] == [[22, 23, 24, 25], [26, 27, 28, 29]]


def test_splitters_for_other_data_are_refused():
    class ByMask:
        def split(self, x, y, groups):
            rows, mask = np.arange(len(x)), np.arange(30) < 10
            yield rows[mask], rows[~mask]

    kept = np.arange(3, 30)
    with pytest.raises(ValueError, match="20 fold numbers"):
        splits_of(PredefinedSplit(np.arange(20) % 2), kept % 2, kept=kept, n_given=30)
    with pytest.raises(ValueError, match=r"27 rows.*list\(cv.split"):
        splits_of(ByMask(), kept % 2, kept=kept, n_given=30)


def test_a_splitter_on_a_table_of_counts_warns():
    with pytest.warns(TuningWarning, match="50 individuals"):
        splits = splits_of(KFold(3), np.arange(12) % 2, weights=np.full(12, 50.0))
    assert list(splits[0].test_weights) == [50] * 4


def test_inner_folds_adapt_to_the_groups_that_are_left():
    codes, groups = np.arange(30) % 2, np.repeat([0, 5, 9], 10)
    with pytest.raises(ValueError, match="3 groups"):
        splits_of(5, codes, groups=groups)
    assert sorted(groups[split.test].mean() for split in splits_of(5, codes, groups=groups, adapt=True)) == [0, 5, 9]
    with pytest.warns(TuningWarning, match="One group"):
        assert len(splits_of(5, codes, groups=groups * 0, adapt=True)) == 5
