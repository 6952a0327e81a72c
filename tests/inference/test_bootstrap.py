import numpy as np
import pandas as pd
import pytest

from mtclm_stats import ConvergenceWarning, DataError, InferenceError, MtCLM, MtCLMWarning
from mtclm_stats.inference.resampling import within_levels
from tests.helpers import close, jacobian
from tests.inference.studies import DESIGN, FORMULA, case, sampled, survey


def test_bootstrap(df, sim_model):
    res = MtCLM.from_formula("y ~ age + x", df).fit()
    boot = res.bootstrap(400)
    np.testing.assert_allclose(boot.summary_frame()["se"][:4], res.bse[:4], rtol=0.2)
    close(MtCLM.from_formula("y ~ 1", df).fit().bootstrap(5).samples.std(), 0, 1e-12)
    boot = sim_model.fit(l1=0.04).bootstrap(40)
    assert (
        boot.selection_frequency["screening"][:10].mean()
        > 0.8
        > 0.4
        > boot.selection_frequency["screening"][12:].mean()
    )
    assert "not confidence intervals" in " ".join(boot.summary().notes)


@pytest.mark.slow
def test_workers_do_not_change_the_draws(df):
    res = MtCLM.from_formula("y ~ age + x", df).fit()
    for options in {}, {"groups": df.index // 4}:
        parallel, serial = res.bootstrap(6, n_jobs=2, **options), res.bootstrap(10, **options)
        pd.testing.assert_frame_equal(parallel.samples, serial.samples[:6], check_exact=True)


@pytest.mark.parametrize("name", ["own formula, unstaged, offset", "tree", "continuation ratio"])
def test_a_resample_is_the_fit_to_its_rows(name):
    study, seed = case(name), np.random.default_rng(0).integers(2**63)
    res, resample = study.model.fit(), within_levels(study.model._prepared.problem.sample, np.random.default_rng(seed))
    weights = np.bincount(*resample, minlength=len(study.model.endog))
    close(np.bincount(study.model.endog, weights), np.bincount(study.model.endog))
    drawn = res.bootstrap(2).samples.iloc[0]
    close(jacobian(lambda own: weights @ study.logs(own, drawn.index), drawn), 0, 1e-4)


def test_clusters_and_strata_reproduce_the_design_based_errors():
    res = sampled(formula="y ~ x", subset="domain").fit(**DESIGN)
    with pytest.warns(MtCLMWarning, match="29 clusters were resampled whole, within 10 strata"):
        boot = res.bootstrap(400)
    np.testing.assert_allclose(boot.samples.std(), res.bse, rtol=0.15)


def test_copies_of_a_row_count_once(df):
    data = df.loc[df.index.repeat(4)].reset_index(names="patient")
    res = MtCLM.from_formula("y ~ x", data).fit()
    expected = MtCLM.from_formula("y ~ x", df).fit(cov_type="HC0").bse
    np.testing.assert_allclose(res.bootstrap(300, groups="patient").samples.std(), expected, rtol=0.15)
    clustered = res.model.fit(cov_type="cluster", cov_kwds={"groups": "patient"})
    close(clustered.bootstrap(3).samples, res.bootstrap(3, groups="patient").samples, 0)
    tuned = res.model.fit_cv({"l1": [0.01]}, cv=2, groups="patient")
    close(tuned.bootstrap(3).samples, res.model.fit(l1=0.01).bootstrap(3, groups="patient").samples)


def test_a_penalised_survey_fit_takes_its_design():
    model = sampled()
    given = model.fit(ridge=1e-12).bootstrap(3, groups="psu", strata="stratum")
    close(given.samples, model.fit(**DESIGN).bootstrap(3).samples, 1e-5)


def test_resamples_that_lack_a_level_or_a_column_are_left_out():
    data = survey()
    for formula, own in [
        ("y ~ x", data.assign(y=np.where(data["cluster"] == 4, data["y"], np.minimum(data["y"], 1)))),
        ("y ~ x + local", data.assign(y=np.minimum(data["y"], 1), local=data["z"] * (data["cluster"] == 4))),
    ]:
        with pytest.warns(ConvergenceWarning, match="lacked a level"):
            boot = MtCLM.from_formula(formula, own).fit().bootstrap(20, groups="cluster")
        assert 0 < boot.n_failed < 20 and (boot.samples.filter(like="screening") != 0).all(axis=None)


def test_what_cannot_be_resampled():
    data = survey()
    shares = MtCLM.from_formula(FORMULA, data, weights=data["w"] / data["w"].sum(), weight_type="frequency").fit()
    for options in {}, {"strata": "stratum"}:
        with pytest.raises(InferenceError, match="weight_type='sampling'"):
            shares.bootstrap(2, **options)
    with pytest.raises(DataError, match="two clusters"):
        shares.bootstrap(2, groups=np.zeros(len(data)))
