"""Limits are checked before the memory is taken, and memory follows the size of a result."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.model_selection import LeavePOut

from mtclm_stats import MtCLM, StorageError, datasets
from mtclm_stats.estimator import MtCLMClassifier

pytestmark = pytest.mark.slow

N, P = 2_000, 1_000
Y, COLUMN = np.arange(N) % 3, np.random.default_rng(0).normal(size=N)
NAMED = {f"x{j}": COLUMN for j in range(P)}


def peak_megabytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def refused(call):
    def attempt():
        with pytest.raises(ValueError, match="limit"):
            call()

    return peak_megabytes(attempt) < 8


@pytest.mark.parametrize(
    "make",
    [
        lambda: [[1.0] * P] * N,
        lambda: [dict.fromkeys(NAMED, 1.0)] * N,
        lambda: NAMED,
        lambda: pl.DataFrame(NAMED),
        lambda: pl.LazyFrame(NAMED),
        lambda: pa.table(NAMED),
        lambda: pd.DataFrame(NAMED),
    ],
)
def test_a_design_of_16_megabytes_is_refused_in_any_container(make, monkeypatch):
    data, res = make(), MtCLM(Y[:30], pd.DataFrame(NAMED)[:30] + np.eye(30, P)).fit(ridge=1.0)
    monkeypatch.setattr("mtclm_stats.core.memory.memory_limit", lambda: 8 * N * P // 2)
    monkeypatch.setattr("mtclm_stats.data.containers.polars_frame", None)  # Their memory is not traced.
    monkeypatch.setattr("mtclm_stats.data.containers.arrow_frame", None)
    assert refused(lambda: MtCLM(Y, data, weights=np.arange(N)))
    if not (isinstance(data, list) and isinstance(data[0], list)):  # A formula needs names.
        assert refused(lambda: MtCLM.from_formula("x0 ~ . - x1", data))
    assert refused(lambda: MtCLMClassifier().fit(data, Y))
    assert refused(lambda: res.predict(data))


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.bootstrap(10**10),
        lambda res: res.validate(n_repeats=10**9),
        lambda res: res.validate(cv=LeavePOut(5)),
        lambda res: res.calibration(bins=10**10),
        lambda res: res.model.stability_selection(10**10),
        lambda res: res.model.fit_path({"l1": range(10**9)}),
        lambda res: res.get_effects(["x"], at={"age": range(400), "marker": range(400)}),
        lambda res: MtCLM(Y, COLUMN, levels=range(10**8)),
        lambda res: MtCLM.from_formula("y ~ C(y2, levels=range(10**8))", {"y": Y, "y2": Y}),
        lambda res: MtCLM.from_formula("x0 ~ " + " * ".join(list(NAMED)[1:26]), dict.fromkeys(NAMED, Y[:9])),
        lambda res: datasets.make_scenario(n=10**6, p=10**5),
    ],
)
def test_absurd_counts_are_refused(df, call):
    res = MtCLM.from_formula("y ~ x * age + x * marker", df).fit()
    refused(lambda: call(res))  # A first call may import a library.
    assert refused(lambda: call(res))


def test_a_file_is_measured_before_it_is_written(df, tmp_path, monkeypatch):
    res = MtCLM.from_formula("y ~ age + site", df).fit()
    monkeypatch.setattr("mtclm_stats.storage.files.MAX_FILE_BYTES", 500)
    monkeypatch.setattr("mtclm_stats.storage.files.encode", None)
    with pytest.raises(StorageError, match="limit"):
        res.save(tmp_path / "fit.json")


def test_many_levels_take_memory_in_proportion():
    x = COLUMN + np.random.default_rng(1).logistic(size=N)
    model = MtCLM(pd.qcut(x, 100, labels=False), COLUMN)
    res = model.fit()
    for call in res.get_prediction, res.get_margeff, lambda: model.fit(cov_type="HC0"):
        assert peak_megabytes(call) < 60  # Rows by levels by thresholds would be 160.


def test_a_posteriors_effects_do_not_hold_every_draw_of_every_row():
    posterior = MtCLM(Y, COLUMN + Y).fit_bayes()
    for call in posterior.get_margeff, lambda: posterior.get_prediction().summary_frame():
        assert peak_megabytes(call) < 30  # Draws by rows by thresholds would be 64.


def test_a_factors_effects_build_only_the_columns_that_change(monkeypatch):
    from mtclm_stats.effects.averages import ChangeAtEstimates

    widths, mean_change = [], ChangeAtEstimates.mean_change
    monkeypatch.setattr(
        ChangeAtEstimates, "mean_change", lambda fit, step: widths.append(step.x.shape[1]) or mean_change(fit, step)
    )
    data = pd.DataFrame({"y": Y, "x": COLUMN, "g": np.arange(N) % 40})
    MtCLM.from_formula("y ~ C(g) * x", data).fit().get_margeff("g")
    assert widths == [2] * 39
