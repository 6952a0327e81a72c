"""A study's design follows its fit: into refits, resamples, folds, new rows and files."""

import numpy as np
import pytest
from scipy import stats

from mtclm_stats import DataError, DataWarning, InferenceError, MtCLM, load
from tests.helpers import ROOT, close, reference
from tests.inference.studies import DESIGN, FORMULA, of_task, sampled, survey

LONELY = reference("lonely.json")
WEAK = [{"ridge": 1e-9}]


def lonely_survey():
    data = survey()
    return data.assign(psu=data["psu"].mask(data["stratum"].isin([1, 2, 8]), 1))


def lonely_fit(option, **options):
    return sampled(lonely_survey(), **options).fit(cov_kwds=DESIGN["cov_kwds"] | {"lonely_psu": option})


@pytest.mark.parametrize("option", ["certainty", "remove", "adjust", "average"])
def test_a_lone_unit_has_rs_options(option, tmp_path):
    res, expected, data = lonely_fit(option), LONELY[option], lonely_survey()
    for task in "screening", "severity":
        close(of_task(res.bse, task), expected[task], 1e-5)
    close(of_task(res.summary_frame()["df"], "screening"), expected["df"], 0)
    close(res.refit().bse, res.bse, 1e-6)
    res.save(tmp_path / "fit.json")
    share, error = expected["share"]
    df = data[data["domain"]].groupby("stratum")["psu"].nunique().sub(1).sum()
    for fit, new in (res, None), (load(tmp_path / "fit.json"), data):
        found = fit.net_benefit(new, thresholds=0, subset="domain").iloc[0]
        close([found["net_benefit"], found["upper"]], [share, share + stats.t.isf(0.025, df) * error], 1e-8)
    assert f"'{option}'" in " ".join(res.summary().notes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .* clusters were resampled")
def test_the_bootstrap_follows_the_option_for_lone_units():
    for option in "certainty", "adjust":
        res = lonely_fit(option, formula="y ~ x")
        np.testing.assert_allclose(res.bootstrap(400).samples.std(), res.bse, rtol=0.2)
    with pytest.raises(InferenceError, match="another 'lonely_psu'"):
        lonely_fit("average").bootstrap(2)
    with pytest.raises(ValueError, match="lonely_psu='drop'"):
        lonely_fit("drop")


def test_advice_on_a_lone_unit_can_be_followed():
    tuned = sampled(lonely_survey()).fit_cv(WEAK, groups="psu", strata="stratum")
    with pytest.raises(DataError, match="Stratum 1, 2, 8 has only one.*'lonely_psu'"):
        tuned.refit()
    close(tuned.refit(cov_kwds={"lonely_psu": "adjust"}).bse, lonely_fit("adjust").bse, 1e-6)


def test_held_out_units_are_one_stratum():
    data = survey()
    res, held_out = sampled().fit(**DESIGN), data[data["psu"] == 2]
    expected = res.validate(held_out.drop(columns="stratum"), groups="cluster")
    close(res.validate(held_out), expected)
    close(res.validate(data, subset=data["psu"] == 2)["estimate"], expected["estimate"])
    with pytest.raises(DataError, match="subset keeps none"):
        res.validate(data, subset=data["psu"] > 99)


def test_a_refit_has_the_errors_of_the_design():
    plain = MtCLM.from_formula(FORMULA, survey())
    clustered = plain.fit(cov_type="cluster", cov_kwds={"groups": "cluster", "use_correction": False}, use_t=True)
    by_cluster = plain.fit(cov_type="cluster", cov_kwds={"groups": "cluster"})
    with_t = plain.fit(cov_type="cluster", cov_kwds={"groups": "cluster"}, use_t=True)
    for found, expected in [
        (clustered.refit(), clustered),
        (clustered.refit(cov_type="nonrobust"), plain.fit()),
        (clustered.refit(cov_type="HC0").refit(cov_type="cluster"), by_cluster),
        (plain.fit(cov_type="HC1").refit(), plain.fit(cov_type="HC1")),
        (plain.fit_cv(WEAK, groups="cluster").refit(), with_t),
        (plain.fit_cv(WEAK, groups="cluster").refit("cluster", {"groups": "cluster"}), by_cluster),
        (plain.fit_cv([{"l1": 0.0}], groups="cluster"), with_t),
        (sampled().fit_cv(WEAK, groups="cluster").refit(), sampled().fit(cov_kwds={"groups": "cluster"})),
        (sampled().fit_cv(WEAK, groups="psu", strata="stratum").refit(), sampled().fit(**DESIGN)),
    ]:
        close(found.conf_int(), expected.conf_int(), 1e-5)


def test_new_rows_have_the_design_of_any_fit_live_or_loaded(tmp_path):
    data = survey()
    model = MtCLM.from_formula(FORMULA, data, weights=data["w"], weight_type="sampling")
    res = model.fit_cv(WEAK, groups=data["psu"], strata=data["stratum"])
    res.save(tmp_path / "fit.json")
    for fit in res, load(tmp_path / "fit.json"):
        close(fit.validate(data), sampled().fit(**DESIGN).validate(data), 1e-5)
    close(res.validate(), sampled().fit(**DESIGN).validate(), 1e-4)


def test_new_rows_that_lack_the_design_are_warned_of():
    data, res = survey(), sampled().fit(**DESIGN)
    with pytest.warns(DataWarning, match="sampling weights.*'w'.*weights="):
        unweighted = res.evaluate(data.drop(columns="w"))
    close(res.evaluate(data, weights=np.ones(len(data))), unweighted)
    with pytest.warns(DataWarning, match="clusters.*'psu'.*groups="):
        independent = res.validate(data.drop(columns=["psu", "stratum"]))
    close(res.validate(data, groups=np.arange(len(data)), strata=np.zeros(len(data))), independent)


def test_groups_that_cut_across_the_strata_stay_whole():
    data = survey().assign(wave=lambda rows: rows.index % 14)
    close(sampled(data).fit(**DESIGN).validate(groups="wave"), sampled(data).fit().validate(groups="wave"))


def test_a_format_2_file_still_names_its_design():
    loaded = load(ROOT / "tests" / "fixtures" / "format_2_survey.json")
    close(loaded.validate(survey()), sampled().fit(**DESIGN).validate(survey()), 1e-6)


@pytest.mark.filterwarnings("ignore:The .* clusters were resampled")
def test_a_refit_and_the_bootstrap_keep_such_groups_whole_too():
    model = sampled(survey().assign(wave=lambda rows: rows.index % 14))
    res, by_wave = model.fit(**DESIGN), model.fit(cov_kwds={"groups": "wave"})
    close(res.refit(cov_kwds={"groups": "wave"}).bse, by_wave.bse, 1e-6)
    close(res.bootstrap(3, groups="wave").samples, by_wave.bootstrap(3).samples)


def test_a_lone_units_option_does_not_reach_held_out_units():
    data = lonely_survey()
    held_out = data[(data["psu"] == 1) | (data["stratum"] == 7)]
    close(lonely_fit("certainty").validate(held_out), lonely_fit("adjust").validate(held_out))


def test_lost_strata_are_warned_of():
    data = survey()
    res = sampled().fit(cov_kwds={"groups": "cluster", "strata": data["stratum"].to_numpy()})
    with pytest.warns(DataWarning, match="had strata.*strata="):
        res.validate(data)


def test_tuning_that_chooses_no_penalty_says_how_it_took_lone_units():
    res = sampled(lonely_survey()).fit_cv([{"l1": 0.0}], groups="psu", strata="stratum")
    close(res.bse, lonely_fit("adjust").bse, 1e-5)
    assert "'adjust'" in " ".join(res.summary().notes)


def test_renamed_units_that_may_be_numbered_within_strata_are_warned_of():
    data, res = survey().rename(columns={"psu": "unit"}), sampled().fit(**DESIGN)
    with pytest.warns(DataWarning) as seen:
        res.validate(data, groups="unit")
    assert "give the strata too" in str(seen[0].message)
    close(res.validate(data, groups="unit", strata="stratum"), res.validate(survey()))


def test_a_subset_of_one_cluster_is_judged_on_its_own_rows():
    res = MtCLM.from_formula(FORMULA, survey()).fit(cov_type="cluster", cov_kwds={"groups": "cluster"})
    new = survey().assign(cluster=lambda rows: rows.index % 4)
    close(res.validate(new, subset=new["cluster"] == 0), res.validate(new[new["cluster"] == 0]))
