import numpy as np
import pandas as pd
import pytest

from mtclm_stats import DataWarning, MtCLM, datasets, load
from tests.helpers import clinic

ROW = {"age": 60.0, "marker": 1.0, "x": 0.0, "site": "east"}


@pytest.mark.parametrize("formula", ["age + x", "np.log(age) + x", "age * site", "cr(age, 3, constraints='center')"])
@pytest.mark.parametrize("method", ["predict", "get_prediction", "evaluate"])
def test_days_for_years_are_noticed_through_any_term(df, formula, method):
    res = MtCLM.from_formula("y ~ " + formula, df).fit()
    with pytest.warns(DataWarning, match="1 of 2 rows lie far outside.*age.*position 1.*units") as seen:
        getattr(res, method)(pd.DataFrame([ROW, ROW | {"age": 60 * 365}]).assign(y=[0, 1]))
    assert seen[0].filename == __file__


def test_a_code_for_missing_is_noticed_after_loading(df, tmp_path):
    MtCLM.from_formula("y ~ age + x", df).fit().save(tmp_path / "model.json")
    with pytest.warns(DataWarning, match="'x' is -99"):
        load(tmp_path / "model.json").predict(ROW | {"x": -99})


def test_a_column_that_does_not_matter_is_passed_over(df):
    res = MtCLM.from_formula("y ~ age + x", df, penalty_weights={"age": 100}).fit(l1=0.01)
    pd.testing.assert_frame_equal(res.predict(ROW | {"age": 1e6}), res.predict(ROW))
    res = MtCLM.from_formula("y ~ age", df, severity="x").fit()
    pd.testing.assert_series_equal(res.predict(ROW | {"x": 1e6}, "disease"), res.predict(ROW, "disease"))


def test_ordinary_new_rows_stay_quiet():
    """Warnings are errors here."""
    res = MtCLM.from_formula("y ~ age + marker + x * site", clinic(80)).fit(ridge=0.01)
    assert res.predict(clinic(5000, seed=1)).notna().all(axis=None)


def test_skewed_real_markers_stay_quiet(data_dir):
    data = datasets.load_pdac(data_dir / "pdac.csv")
    for seed in range(10):
        half = np.random.default_rng(seed).uniform(size=len(data)) < 0.5
        res = MtCLM.from_formula("stage ~ age + creatinine + LYVE1 + REG1B + TFF1", data[half]).fit(l1=0.001)
        assert res.predict(data[~half]).notna().all(axis=None)


def test_an_offset_is_watched_too(df, tmp_path):
    MtCLM.from_formula("y ~ age + offset(x)", df).fit().save(tmp_path / "model.json")
    res = load(tmp_path / "model.json")
    assert res.predict(ROW | {"x": 5}).notna().all(axis=None)
    with pytest.warns(DataWarning, match=r"'offset\(x\)' is 999"):
        res.predict(ROW | {"x": 999})
