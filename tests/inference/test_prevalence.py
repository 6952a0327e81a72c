import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

from mtclm_stats import CLM, InferenceError, MtCLM, load
from tests.helpers import close
from tests.inference.studies import DESIGN, FORMULA, case, sampled, survey


def shift(data, prevalence):
    return logit((data["y"] > 0).mean()) - logit(prevalence)


@pytest.mark.parametrize("name", ["logit", "own formula, unstaged, offset", "tree"])
@pytest.mark.parametrize("penalty", [{}, {"l1": 0.01, "fused": 0.01}])
def test_predictions_follow_bayes_rule(name, penalty):
    study, healthy = case(name), 2 if name == "tree" else 1
    res, new = study.model.fit(**penalty), study.data.query("0 < y < 9")
    before, share = res.predict(new).to_numpy(), (study.data["y"] >= healthy).mean()
    expected = before * np.where(np.arange(5) < healthy, 0.98 / (1 - share), 0.02 / share)
    close(
        res.with_prevalence(0.3).with_prevalence(0.02).predict(new),
        expected / expected.sum(axis=1, keepdims=True),
        1e-12,
    )
    close(res.predict(new), before, 0)


def test_a_case_control_table_gives_the_populations_risks_and_errors():
    table = pd.DataFrame({"x": [0, 1, 0, 1], "y": [0, 0, 1, 1], "n": [180, 20, 30, 70]})
    res = CLM.from_formula("y ~ x", table, weights="n").fit().with_prevalence(0.01)
    ppv = 0.01 * 0.7 / (0.01 * 0.7 + 0.99 * 0.1)
    predicted = res.get_prediction({"x": 1}, "disease")
    close(predicted.predicted, ppv)
    # The log odds vary as the log likelihood ratio of two independent proportions.
    close(predicted.se, ppv * (1 - ppv) * np.sqrt(0.3 / 0.7 / 100 + 0.9 / 0.1 / 200))
    close(res.screening_performance(threshold=0.03)[["sensitivity", "specificity", "ppv"]], [0.7, 0.9, ppv])
    close(res.with_prevalence(0.2).bse, res.bse, 0)


def test_a_continuation_ratio_moves_its_first_step():
    data = survey()
    res = CLM.from_formula(FORMULA, data, family="continuation_ratio").fit()
    moved = res.with_prevalence(0.05)
    close(logit(moved.predict(None, "disease")), logit(res.predict(None, "disease")) - shift(data, 0.05), 1e-10)
    close(moved.predict(None, "severity"), res.predict(None, "severity"), 1e-12)


def test_the_prevalence_follows_the_results(tmp_path):
    data = survey()
    model = MtCLM.from_formula(FORMULA, data)
    res = model.fit()
    moved, change = res.with_prevalence(0.01), (res.params.index == "screening.0/1") * shift(data, 0.01)
    close(moved.conf_int(method="profile"), res.conf_int(method="profile") + change[:, None])
    close(moved.bootstrap(3).samples, res.bootstrap(3).samples + change)
    close(model.fit(ridge=0.1).with_prevalence(0.01).refit().conf_int(), moved.conf_int())
    assert moved.check().ok and moved.llf == res.llf
    moved.save(tmp_path / "model.json")
    loaded = load(tmp_path / "model.json")
    assert str(loaded.summary()) == str(moved.summary()) and dict(loaded.summary().facts)["Prevalence"] == "0.01"
    close(loaded.with_prevalence(0.1).predict(data), res.with_prevalence(0.1).predict(data), 1e-12)
    close(loaded.screening_performance(data, threshold=0.02), moved.screening_performance(threshold=0.02), 1e-12)


def test_sampling_weights_set_the_share_that_is_moved():
    data, res = survey(), sampled().fit(**DESIGN)
    close(res.with_prevalence(np.average(data["y"] > 0, weights=data["w"])).conf_int(), res.conf_int(), 1e-12)


def test_where_sampling_cases_changes_the_slopes(df):
    for model in MtCLM.from_formula("y ~ x", df, link="probit"), CLM.from_formula("y ~ x", df):
        with pytest.raises(InferenceError, match="changes the slopes too.*weight_type='sampling'"):
            model.fit().with_prevalence(0.01)
    for prevalence in 0, 1, 5, np.nan, "1%":
        with pytest.raises(ValueError, match="above 0 and below 1"):
            MtCLM.from_formula("y ~ x", df).fit().with_prevalence(prevalence)


def test_a_sandwich_takes_the_prevalence_as_known_too():
    rng = np.random.default_rng(0)
    model = MtCLM(rng.integers(3, size=600), rng.normal(size=(600, 1)))
    robust = model.fit(cov_type="HC0")
    assert robust.with_prevalence(0.05).bse["screening.0/1"] < 0.2 * robust.bse["screening.0/1"]
