import numpy as np
import pandas as pd
import pytest

from mtclm_stats import CLM, DataError, DataWarning, InferenceError, MtCLM, TreeCLM, load
from tests.helpers import clinic, close, reference

R = reference("evidence.json")
TRAIN, COHORT = clinic(300), clinic(400, seed=1).set_axis(range(1000, 1400))


@pytest.fixture(scope="module")
def res():
    return MtCLM.from_formula("y ~ age + x + np.log(marker)", TRAIN).fit()


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("kind", ["thresholds", "slope"])
def test_it_equals_glm_and_clm(link, kind):
    data = pd.DataFrame(R["data"])
    given = MtCLM.from_formula("y ~ x + offset(o)", data[:60], link=link).results_at([0.8, 0.5, 3.0, -4.0, 0.0])
    close(given.recalibrate(data, slope=kind == "slope", weights="w").params, R[link][kind], 1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda rows: TreeCLM.from_formula("y ~ x + age", rows, {"a": [0, [1, 2, 3]], "b": {"A": 1, "B": 2, "C": 3}}),
        lambda rows: CLM.from_formula("y ~ x + age", rows, family="continuation_ratio", parallel=False),
        lambda rows: MtCLM.from_formula("y ~ age", rows.assign(y=rows["y"].replace(2, 9)), severity="x", unstaged=9),
    ],
)
def test_a_fit_is_calibrated_on_its_own_rows(build):
    model = build(TRAIN)
    res, rows = model.fit(), TRAIN.assign(y=np.array([*model.levels, 9])[model.endog])
    moved = model.results_at(res.params * np.where(res.params.index.isin(res.thresholds.index), 1.0, 0.5))
    close(moved.recalibrate(rows, slope=True).params, res.params, 1e-6)


def test_the_results_predict_save_and_know_what_they_saw(res, tmp_path):
    res.save(tmp_path / "fit.json")
    updated, of_file = res.recalibrate(COHORT), load(tmp_path / "fit.json").recalibrate(COHORT)
    close(updated.coef, res.coef)
    close(updated.predict(COHORT, "disease").mean(), (COHORT["y"] > 0).mean())
    close(of_file.params, updated.params)
    others = clinic(seed=2)
    origins = [[fit.validate(rows).attrs["origin"] for rows in (COHORT, TRAIN, others)] for fit in (updated, of_file)]
    assert origins == [["apparent", "apparent", "new rows"], ["apparent", "given rows", "given rows"]]
    updated.save(tmp_path / "fit.json")
    assert str(load(tmp_path / "fit.json").summary()) == str(updated.summary())
    assert "cohort of 400 rows" in str(updated.summary())
    close(load(tmp_path / "fit.json").predict(others), updated.predict(others))
    with pytest.raises(InferenceError, match="recalibrated fit"):
        updated.conf_int()


def test_a_panel_needs_only_its_markers():
    panel = MtCLM.from_formula("y ~ age + x + marker + sex", TRAIN).fit_panel(2, reference="fit_cv")
    cohort = COHORT[["y", *panel.required_columns]]
    updated = panel.recalibrate(cohort, slope=True)
    assert updated.required_columns == panel.required_columns and "order of entry" in str(updated.summary())
    for rows in cohort, COHORT:
        table = updated.validate(rows)
        close(table["estimate"][["calibration_slope", "severity_calibration_slope"]], 1, 1e-6)
        assert table.attrs["origin"] == "apparent"


def test_a_case_control_cohort(res):
    updated = res.recalibrate(COHORT, prevalence=0.05)
    close(updated.validate(COHORT, prevalence=0.05)["estimate"]["calibration_in_the_large"], 0)


def test_a_cohort_that_is_too_small_is_told_what_it_can_do(res):
    early = COHORT[COHORT["y"] < 3]
    with pytest.raises(DataError, match=r"no complete row of level 3\. tasks=\['screening'\] updates"):
        res.recalibrate(early)
    updated = res.recalibrate(early, tasks="screening")
    close(updated.predict(early, "severity"), res.predict(early, "severity"))
    close(updated.predict(early, "disease").mean(), (early["y"] > 0).mean())
    with pytest.raises(DataError, match=r"only 4 rows outside its largest group.*validate\(\)"):
        res.recalibrate(pd.concat([COHORT[COHORT["y"] == 0], COHORT[COHORT["y"] > 0][:4]]))


def test_slopes_that_cannot_be_updated(res):
    with pytest.raises(DataError, match="separate the cohort's levels.*Leave slope=True out"):
        res.recalibrate(COHORT.assign(y=1 * (res.predict(COHORT, "disease") > 0.6)), slope=True, tasks="screening")
    with pytest.warns(DataWarning, match="'severity' have changed sign"):
        res.recalibrate(COHORT.assign(y=COHORT["y"].replace({1: 3, 3: 1})), slope=True)


def test_no_setting_or_earlier_update_is_lost_in_silence(res):
    with pytest.warns(DataWarning, match="no longer the prevalence of 0.01"):
        res.with_prevalence(0.01).recalibrate(COHORT)
    with pytest.raises(ValueError, match="prevalence= concerns screening"):
        res.recalibrate(COHORT, tasks="severity", prevalence=0.01)
    twice = res.recalibrate(COHORT, slope=True, tasks="screening").recalibrate(COHORT, tasks="severity")
    assert str(twice.summary()).count("Recalibrated on a cohort") == 2
