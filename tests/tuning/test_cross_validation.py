import signal
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import asdict

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold, KFold

from mtclm_stats import CLM, MtCLM, TuningWarning
from mtclm_stats.parallel import run_jobs
from mtclm_stats.tuning.folds import make_splits
from tests.helpers import close

GRID = [{"l1": 0.02}, {"l1": 0.2}, {"l1": 0.01, "fused": 0.01}, {"l1": 0.0}]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("scoring", ["log_loss", "auc", "mae"])
def test_scores_are_those_of_fitting_each_fold_by_hand(sim, scoring):
    """Which also shows that each fold is scaled from its own rows, and averaged over its own weight."""
    data = sim.train.iloc[:, :16].assign(w=np.arange(200) % 4 + 0.5)
    data["x1"] *= np.linspace(0.2, 5, 200)
    splits, options = list(KFold(4).split(data)), {"weights": "w", "weight_type": "frequency", "loss_scale": "per_task"}
    by_hand = [
        [
            MtCLM.from_formula("y ~ .", data.iloc[a], **options).fit(**point).evaluate(data.iloc[b])[scoring]
            for point in GRID
        ]
        for a, b in splits
    ]
    model = MtCLM.from_formula("y ~ .", data, **options)
    for cv in splits, KFold(4), iter(splits):
        res = model.fit_cv(GRID, cv, scoring=scoring)
        close(res.tuning.table["score"], np.mean(by_hand, axis=0), 2e-5)
        close(res.tuning.table["score_se"], np.std(by_hand, axis=0, ddof=1) / 2, 2e-5)
    assert res.tuning.chosen == (np.argmax if scoring == "auc" else np.argmin)(np.mean(by_hand, axis=0))
    close(res.params, model.fit(**asdict(res.penalty)).params, 1e-5)
    assert "4-fold cross-validation" in str(res.summary())


def test_one_standard_error_rule(sim_model):
    res = sim_model.fit_cv("l1", rule="1se")
    table = res.tuning.table
    best = table.loc[table["score"].idxmin()]
    assert (
        res.penalty.l1_screening
        == table["l1_screening"][table["score"] <= best["score"] + best["score_se"]].max()
        > best["l1_screening"]
    )


@pytest.mark.parametrize("build", [MtCLM, lambda y, x: CLM(y, x, False)])
@pytest.mark.parametrize("level", [1, 2, 3])
@pytest.mark.filterwarnings("ignore::mtclm_stats.CollinearityWarning")
def test_a_level_with_one_row(sim, build, level):
    data = sim.train.drop(sim.train.index[sim.train["y"] == level][1:])
    with pytest.warns(TuningWarning, match=f"level {level} has too few rows"):
        res = build(data["y"], data.drop(columns="y")).fit_cv("l1")
    scores = res.tuning.table["score"]
    assert np.isfinite(scores).all() and scores[0] < 1.2
    # A non-parallel model gives the lone row slopes of its own, and rightly scores worse than the null fit.
    assert (scores.min() < scores[0]) == (build is MtCLM or level == 3)


@pytest.mark.filterwarnings("ignore::mtclm_stats.CollinearityWarning")
def test_a_single_diseased_row_skips_its_fold(df):
    with pytest.warns(TuningWarning) as caught:
        res = MtCLM((df.index == 0) * 1, df[["age", "x"]]).fit_cv({"l1": [0.1, 0.01]})
    assert (
        any("1 of 5 folds" in str(warning.message) for warning in caught)
        and np.isfinite(res.tuning.table["score"]).all()
    )


def test_folds_are_stratified_and_keep_groups_whole():
    codes, groups = np.repeat([0, 1, 2], [60, 33, 7]), np.arange(100) % 25
    splits = make_splits(5, x=None, codes=codes, groups=None, kept=np.arange(100), n_given=100, random_state=0)
    assert np.ptp([np.bincount(codes[split.test]) for split in splits], axis=0).max() <= 1
    splits = make_splits(5, x=None, codes=codes, groups=groups, kept=np.arange(100), n_given=100, random_state=0)
    assert sorted(np.concatenate([split.test for split in splits])) == list(range(100))
    assert all(set(groups[split.train]).isdisjoint(groups[split.test]) for split in splits)


def test_groups_and_listed_splits_follow_dropped_rows(df):
    df = df.assign(family=df.index // 4, age=df["age"].mask(df.index % 10 == 0))
    model, clean = (MtCLM.from_formula("y ~ age + marker + x", data) for data in (df, df.dropna()))
    expected = clean.fit_cv(GRID, GroupKFold(3), groups="family").tuning.table
    pd.testing.assert_frame_equal(model.fit_cv(GRID, GroupKFold(3), groups=df["family"]).tuning.table, expected)
    given, used = ([(np.flatnonzero(d["x"] > 0), np.flatnonzero(d["x"] <= 0))] for d in (df, df.dropna()))
    for splits in given, used:
        pd.testing.assert_frame_equal(model.fit_cv(GRID, splits).tuning.table, clean.fit_cv(GRID, used).tuning.table)
    with pytest.raises(ValueError, match="splits a group"):
        model.fit_cv(GRID, [(np.arange(1, 200, 2), np.arange(0, 200, 2))], groups="family")


@pytest.mark.parametrize(("backend", "n_jobs"), [("loky", 2), ("threading", 12), ("multiprocessing", 2), (None, 2)])
@pytest.mark.slow
def test_any_backend_gives_the_same_result(sim_model, backend, n_jobs, monkeypatch):
    monkeypatch.setattr("mtclm_stats.tuning.cross_validation._THREADED_CELLS", 0)
    with joblib.parallel_config(backend=backend) if backend else nullcontext():
        res = sim_model.fit_cv(n_jobs=n_jobs, random_state=3)
    pd.testing.assert_frame_equal(res.tuning.table, sim_model.fit_cv(random_state=3).tuning.table, check_exact=True)
    assert not res.tuning.table.equals(sim_model.fit_cv(random_state=4).tuning.table)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_result(sim_model):
    from dask.distributed import Client, LocalCluster, get_task_stream

    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster), get_task_stream() as tasks, joblib.parallel_config(backend="dask"):
        res, selected = sim_model.fit_cv(), sim_model.fit_select()
    assert any("_job" in str(task["key"]) for task in tasks.data)
    pd.testing.assert_frame_equal(res.tuning.table, sim_model.fit_cv().tuning.table, check_exact=True)
    pd.testing.assert_series_equal(selected.params, sim_model.fit_select().params, check_exact=True)


def test_jobs_run_with_one_blas_thread():
    from threadpoolctl import threadpool_info

    before = threadpool_info()
    for n_jobs in 1, 2:
        for pools in run_jobs(threadpool_info, [(), ()], n_jobs, False, ""):
            assert {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"} == {1}
    assert threadpool_info() == before


def test_progress_shows_only_when_asked_or_in_a_terminal(sim_model, capsys, monkeypatch):
    monkeypatch.setattr("mtclm_stats.console._QUIET_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    sim_model.fit_cv()
    assert capsys.readouterr() == ("", "")
    sim_model.fit_cv(progress=True)
    assert "cross-validation: 100%" in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    sim_model.fit_cv()
    assert "cross-validation" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    "work",
    [
        "res.bootstrap(100_000, n_jobs=1, progress=True)",
        "res.bootstrap(100_000, n_jobs=2, progress=True)",
        "print('.' * 300, file=sys.stderr); threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start(); "
        "import joblib; joblib.parallel_config(backend='threading'); "
        "model.fit_cv({'l1': [0.001] * 90, 'fused': [k * 1e-4 for k in range(100)]}, method='admm', n_jobs=2)",
    ],
    ids=["alone", "processes", "threads"],
)
@pytest.mark.slow
def test_ctrl_c_stops_long_work(work):
    code = (
        "import os, signal, sys, threading; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from mtclm_stats import *; model = MtCLM.from_formula('y ~ .', datasets.make_scenario().train); "
        f"res = model.fit(l1=0.01, method='newton'); {work}"
    )
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE, text=True) as process:
        try:
            process.stderr.read(300)  # The bar is moving.
            if "Timer" not in work:
                process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_freeing_a_large_design_during_the_folds_changes_nothing(sim_model, monkeypatch):
    expected = sim_model.fit_cv()
    monkeypatch.setattr("mtclm_stats.tuning.grid_fits._KEPT_CELLS", 0)
    for n_jobs in 1, 16:  # More workers than folds share out the chains too.
        with joblib.parallel_config(backend="threading"):
            res = sim_model.fit_cv(n_jobs=n_jobs)
        close(res.params, expected.params, 0)
        pd.testing.assert_frame_equal(res.tuning.table, expected.tuning.table, check_exact=True)
