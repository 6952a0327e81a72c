"""What a large design's calls hold, what they refuse, and what they say meanwhile."""

import tracemalloc

import numpy as np
import pytest

from mtclm_stats import DataError, DataWarning, MtCLM
from tests.helpers import draw_outcome
from tests.large.helpers import small_blocks, study


class CountedArray:
    """An array on disk, as far as the library can tell."""

    def __init__(self, values):
        self._values, self.shape, self.dtype = values, values.shape, values.dtype
        self.cells_read = self.largest_read = 0

    def __getitem__(self, key):
        part = self._values[key].copy()
        self.cells_read += part.size
        self.largest_read = max(self.largest_read, part.size)
        return part


def genotypes(n, p):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 3, (n, p), dtype=np.int8)
    return draw_outcome(rng, 3.0 * (x[:, -1] - 1), 2.0 * (x[:, 5] - 1)), x


@pytest.mark.slow
def test_tuning_and_validation_hold_less_than_the_array():
    y, x = genotypes(2000, 100_000)
    MtCLM(y, x[:, -100:], copy=False).fit_cv("l1")  # Compiles.
    tracemalloc.start()
    res = MtCLM(y, x, copy=False).fit_cv("l1")
    auc = res.validate(x, y).loc["auc", "estimate"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert auc > 0.85 and peak < x.nbytes


@pytest.mark.slow
def test_more_than_two_million_columns():
    y, x = genotypes(120, 2_100_000)
    assert MtCLM(y, x, copy=False).fit(l1=0.27, method="newton").selected_variables() == ["x2100000"]


@pytest.mark.filterwarnings("ignore::mtclm_stats.TuningWarning")
def test_folds_share_their_passes():
    y, x = genotypes(200, 6000)
    passes = []
    for cv in 2, 8:
        array = CountedArray(x)
        MtCLM(y, array).fit_cv({"l1": np.geomspace(0.3, 0.06, 20)}, cv=cv)
        passes.append(array.cells_read / x.size)
    assert passes[1] <= passes[0] + 2 < 20


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda model: model.fit(), "unpenalised|penalty"),
        (lambda model: model.fit(ridge=0.1), "Without an l1 or group penalty.* limit here"),
        (lambda model: model.fit(l1_screening=0.1, ridge=0.1), "Without an l1 or group penalty.* limit here"),
        (lambda model: model.fit_path({"ridge": [1.0, 0.1]}), "Without an l1 or group penalty.* limit here"),
        (lambda model: model.fit(l1=0.1, method="cvxpy"), "cvxpy.* limit here"),
        (lambda model: model.fit_bayes(), "fit_bayes needs the whole design.* limit here"),
        (lambda model: model.exog, "whole design.* limit here"),
    ],
)
def test_what_needs_the_whole_design_says_so_before_reading_it(call, words, monkeypatch):
    y, x = genotypes(200, 6000)
    model = MtCLM(y, array := CountedArray(x))
    monkeypatch.setattr("mtclm_stats.core.memory.memory_limit", lambda: 5 * x.size)
    array.cells_read = 0
    with pytest.raises(ValueError, match=words):
        call(model)
    assert array.cells_read == 0


def test_a_whole_design_that_fits_is_announced(monkeypatch):
    y, _, x = study()
    monkeypatch.setattr("mtclm_stats.core.memory._WORTH_A_WARNING", 8 * x.size)
    with small_blocks(), pytest.warns(DataWarning, match="needs 70 columns of 150 rows in memory"):
        assert MtCLM(y, x).fit(ridge=0.1).converged


def test_a_copy_that_cannot_fit_names_the_remedy(monkeypatch):
    y, _, x = study()
    monkeypatch.setattr("mtclm_stats.core.memory.memory_limit", lambda: 1.5 * x.nbytes)
    with small_blocks(), pytest.raises(DataError, match="copy=False"):
        MtCLM(y, x)


@pytest.mark.parametrize("progress", [True, False])
def test_a_long_pass_shows_progress_unless_silenced(progress, monkeypatch, capsys):
    y, _, x = study()
    monkeypatch.setattr("mtclm_stats.console._QUIET_SECONDS", 0)
    with small_blocks():
        MtCLM(y, x).fit_path({"l1": [0.1, 0.05]}, progress=progress)
    assert ("reading the design" in capsys.readouterr().err) == progress
