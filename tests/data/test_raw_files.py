"""A new user's way from the downloaded files to a right fit, doing only what each message says."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from mtclm_stats import DataWarning, MtCLM, SeparationWarning, datasets
from tests.helpers import close


def test_pdac(data_dir):
    data = pd.read_csv(data_dir / "pdac.csv")
    with pytest.raises(ValueError, match="391 rows are missing") as error:
        MtCLM.from_formula("stage ~ .", data, healthy_level=0)
    exec(str(error.value).split("first: ")[1])
    with pytest.raises(ValueError, match="levels="):
        MtCLM.from_formula("stage ~ .", data, healthy_level=0)
    data["stage"] = data["stage"].map(lambda stage: str(stage).rstrip("AB"))
    levels = [0, "I", "II", "III", "IV"]
    with pytest.raises(ValueError, match="only healthy|No rows") as error:
        MtCLM.from_formula("stage ~ .", data, levels=levels)
    assert all(name in str(error.value) for name in ("benign_sample_diagnosis", "REG1A", "plasma_CA19_9"))
    formula = "stage ~ . - benign_sample_diagnosis"
    with pytest.warns(DataWarning, match="REG1A"), pytest.raises(ValueError, match="- sample_id"):
        MtCLM.from_formula(formula, data, levels=levels)
    formula += " - REG1A - plasma_CA19_9 - sample_id"
    with (
        pytest.warns(DataWarning, match="constant among the diseased"),
        pytest.warns(SeparationWarning, match="'diagnosis'"),
    ):
        MtCLM.from_formula(formula, data, levels=levels).fit()
    res = MtCLM.from_formula(formula + " - diagnosis - sample_origin - patient_cohort", data, levels=levels).fit()
    loaded = datasets.load_pdac(data_dir / "pdac.csv")
    close(res.params, MtCLM.from_formula("stage ~ . - REG1A - plasma_CA19_9", loaded).fit().params)


@pytest.mark.filterwarnings("ignore::pandas.errors.DtypeWarning", "ignore::mtclm_stats.CollinearityWarning")
@pytest.mark.slow
def test_metabric(data_dir):
    raw = pd.read_csv(data_dir / "metabric.csv.gz")
    data = pd.concat([raw[["patient_id", "tumor_stage"]], raw.loc[:, "brca1":]], axis=1)
    with pytest.raises(ValueError, match="`hla-g`"):
        MtCLM.from_formula("tumor_stage ~ brca1 + hla-g", data, healthy_level=[0, 1])
    with pytest.raises(ValueError, match=r"_mut' is mostly numbers.*astype\(str\) != '0'.*more columns"):
        MtCLM.from_formula("tumor_stage ~ .", data, healthy_level=[0, 1])
    for name in data.filter(like="_mut"):
        data[name] = data[name].astype(str) != "0"
    with pytest.warns(DataWarning) as caught:
        MtCLM.from_formula("tumor_stage ~ .", data, healthy_level=[0, 1])
    assert any("- patient_id" in str(warning.message) for warning in caught)
    res = MtCLM.from_formula(
        "tumor_stage ~ . - patient_id", data.dropna(subset="tumor_stage"), healthy_level=[0, 1]
    ).fit(l1=0.04)
    expected = MtCLM.from_formula("stage ~ .", datasets.load_metabric(data_dir / "metabric.csv.gz")).fit(l1=0.04)
    close(res.predict(), expected.predict())
    assert np.count_nonzero(res.coef) > 3


def test_pdac_through_the_formula_alone(data_dir):
    """The file as it comes, in pandas or polars: the terms do the cleaning."""
    formula = "stage.str.rstrip('AB').fillna('none') ~ age + sex + np.log(LYVE1) + np.log(REG1B) + np.log(TFF1)"
    options = {"levels": ["none", "I", "II", "III", "IV"], "severity": "age + np.log(LYVE1)"}
    loaded = datasets.load_pdac(data_dir / "pdac.csv")
    expected = MtCLM.from_formula("stage ~" + formula.split("~")[1], loaded, severity=options["severity"]).fit()
    for data in pd.read_csv(data_dir / "pdac.csv"), pl.read_csv(data_dir / "pdac.csv", infer_schema_length=None):
        res = MtCLM.from_formula(formula, data, **options).fit()
        close(res.params, expected.params)
        close(res.evaluate(data), expected.evaluate())


def test_hcv(data_dir):
    data = pd.read_csv(data_dir / "hcv.csv")
    with pytest.raises(ValueError, match="healthy level 0.*levels="):
        MtCLM.from_formula("Category ~ .", data)
    levels = ["0=Blood Donor", "1=Hepatitis", "2=Fibrosis", "3=Cirrhosis"]
    with pytest.raises(ValueError, match="'0s=suspect Blood Donor'.*Add it to levels="):
        MtCLM.from_formula("Category ~ .", data, levels=levels)
    data = data[data["Category"].isin(levels)]
    with pytest.warns(DataWarning, match="'ALP' \\(18\\).*'2=Fibrosis' loses 9 of 21"):
        MtCLM.from_formula("Category ~ .", data, levels=levels)
    formula = "Category ~ Age + Sex + ALB + np.log(AST) + np.log(ALT) + np.log(GGT) + np.log(BIL) + CHE"
    res = MtCLM.from_formula(formula, data, levels=levels, severity="Age + ALB + CHE").fit()
    assert res.converged and res.nobs == len(data.dropna(subset=["ALB", "ALT"]))
    assert res.predict(data).notna().all(axis=1).sum() == res.nobs
