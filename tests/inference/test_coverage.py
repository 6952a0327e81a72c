import runpy

import numpy as np
import pytest

from mtclm_stats import MtCLM, pool
from tests.helpers import ROOT, close, draw_outcome, textbook_probabilities

pytestmark = pytest.mark.slow


def test_intervals_cover_and_tests_hold_their_size():
    rng, truth, covered, rejected = (
        np.random.default_rng(2026),
        np.array([0.6, 0.0, 0.6, 0.0, 0.0, -0.6, 0.8]),
        [],
        [],
    )
    point = np.array([[0.5, -0.5]])
    for _ in range(1000):
        x = rng.normal(size=(500, 2))
        y = draw_outcome(rng, 0.6 * x[:, 0], 0.6 * x[:, 0])
        model = MtCLM(y, x)
        res, robust = model.fit(), model.fit(method="newton", cov_type="HC0")
        limits = np.vstack(
            [
                res.conf_int(),
                robust.conf_int(),
                res.get_prediction(point).summary_frame().to_numpy()[:, 2:],
            ]
        )
        target = np.r_[truth, truth, textbook_probabilities(point, truth)[0]]
        covered.append((limits[:, 0] < target) & (target < limits[:, 1]))
        tests = [res.test_shared_effects(), res.test_proportional_odds(), robust.test_proportional_odds()]
        others = [
            res.compare_lr_test(MtCLM(y, x[:, :1]).fit(method="newton")).pvalue,
            res.wald_test(np.eye(7)[[1, 3]]).pvalue,
        ]
        rejected.append(np.array([*(table["pvalue"].iloc[-1] for table in tests), *others]) < 0.05)
    close(np.mean(covered, axis=0), 0.95, 0.02)
    close(np.mean(rejected, axis=0), 0.05, 0.02)


@pytest.fixture(scope="module")
def benchmark():
    return runpy.run_path(ROOT / "examples/benchmarks/intervals.py")


def test_a_surveys_intervals_cover_under_informative_sampling(benchmark):
    shares = benchmark["simulate"]("survey", range(300)).mean(axis=1)
    close(shares["strata and units"], 0.95, 0.02)
    assert shares["weights alone"] < 0.85


def test_the_imputation_recipe_needs_the_outcome_and_recovers_the_truth(benchmark):
    rng = np.random.default_rng(0)
    data = benchmark["with_gaps"](rng, benchmark["population"](rng, 20_000))
    close(data["x"].isna().mean(), 0.3, 0.01)

    def errors(**options):
        pooled = pool(benchmark["model"](benchmark["impute"](data, seed, **options)).fit() for seed in range(5))
        return ((pooled.params - benchmark["TRUTH"]) / pooled.bse).abs()

    assert errors().max() < 3 and errors(with_outcome=False)["screening.x"] > 6
