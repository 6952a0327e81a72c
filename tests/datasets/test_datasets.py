import gzip
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

from mtclm_stats import CLM, MtCLM, datasets
from tests.helpers import close

# Invented rows in the layouts of the two files.
PDAC = """sample_id,sample_origin,age,sex,diagnosis,stage,plasma_CA19_9,creatinine,LYVE1,REG1B,TFF1,REG1A
A1,Zürich,41,F,1,,3.5,1.25,0.5,20.125,300.5,
A2,"Lyon, FR",57,M,2,,,0.75,2.5,1500.25,12.5,88
A3,Oslo,66,M,3,IIB,410,2.5,7.125,95.5,900.75,1020.5
"""
METABRIC = """patient_id,tumor_stage,brca1,hla-g,ugt2b7,tp53_mut,kras_mut
7,1.0,-0.5,1.25,0.75,0,0
8,,0.5,0.25,-1.5,R1H,0
9,4.0,1.5,-2.25,0.125,A2T V3fs,0
"""


def zipped(**members):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


VARIANTS = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 without mark": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: text.encode("cp1252"),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "upper": lambda text: text.upper().encode(),
    "lower": lambda text: text.lower().encode(),
    "empty rows": lambda text: text.replace("\n", "\r\n,,,\r\n\r\n").encode(),
    "title": lambda text: ("Export, March\n\n" + text).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "zip": lambda text: zipped(data=text, documentation="notes"),
}


@pytest.fixture
def read(tmp_path):
    def read(loader, content):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return loader(tmp_path / "file")

    return read


def test_small_files_have_the_right_values(read):
    pdac = read(datasets.load_pdac, PDAC)
    assert (
        pdac["stage"].tolist() == [0, 0, 2] and pdac.loc["A2", "REG1B"] == 1500.25 and np.isnan(pdac.loc["A1", "REG1A"])
    )
    assert read(datasets.load_metabric, METABRIC).to_dict("split") == {
        "index": [7, 9],
        "columns": ["stage", "brca1", "hla-g", "ugt2b7", "tp53_mut", "kras_mut"],
        "data": [[0, -0.5, 1.25, 0.75, 0, 0], [3, 1.5, -2.25, 0.125, 1, 0]],
    }


@pytest.mark.parametrize("variant", VARIANTS)
def test_files_that_went_through_a_spreadsheet(read, variant):
    for loader, text in (datasets.load_pdac, PDAC), (datasets.load_metabric, METABRIC):
        pd.testing.assert_frame_equal(read(loader, VARIANTS[variant](text)), read(loader, text))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (PDAC.replace("IIB", "V"), "line 4.*'stage' has 'V'"),
        (PDAC.replace("IIB", ""), "line 4.*diagnosis is 3"),
        (PDAC.replace("1500.25", '"1,500"'), "line 3.*'1,500'.*thousands separator"),
        (PDAC.replace("1500.25", '"15,00.25"'), "line 3.*'15,00.25'"),
        (PDAC.replace("1500.25", '"1.500,25"'), "line 3.*'1.500,25'"),
        (PDAC.replace("1500.25", "10²"), "line 3.*'10²'"),
        (re.sub(r"\.\d+", "", PDAC).replace(",", ";").replace("1500", "1.500"), "line 3.*'1.500'.*thousands"),
        (PDAC.replace("LYVE1", "other"), "'LYVE1'"),
        (PDAC.replace(",", ";").replace(".", ",").replace("1020,5", "1.020"), "line 4.*'1.020'"),
        (PDAC[:-20], "line 4.*cut short"),
        (METABRIC, "right file"),
        (gzip.compress(PDAC.encode(), mtime=0)[:-20], "truncated"),
    ],
)
def test_broken_files_name_the_cause(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(datasets.load_pdac, content)


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("separator", ["other", " ", "\xa0", "\u202f", "'", "’"])
def test_thousands_separators(read, mark, separator):
    separator = ".,".replace(mark, "") if separator == "other" else separator
    text = PDAC.replace(",", ";").replace("1500.25", "1_234_500.25").replace("95.5", "2_095").replace("410", "1_410")
    text = re.sub(r"(?<=\d)_(?=\d{3})", separator, text.replace(".", mark))
    pdac = read(datasets.load_pdac, text)
    assert pdac["REG1B"].tolist() == [20.125, 1234500.25, 2095] and pdac.loc["A3", "plasma_CA19_9"] == 1410


def test_other_spellings_of_numbers(read):
    text = PDAC.replace("1500.25", '"12,34,500.25"').replace("95.5", "９５．５").replace("20.125", "−2.5E1")
    assert read(datasets.load_pdac, text)["REG1B"].tolist() == [-25, 1234500.25, 95.5]
    assert read(datasets.load_metabric, METABRIC.replace("\n9,", '\n"7,299",')).index.tolist() == [7, 7299]


def test_workbooks_are_named(read):
    with pytest.raises(ValueError, match="workbook"):
        read(datasets.load_pdac, zipped(**{"[Content_Types].xml": ""}))


def test_the_real_files(data_dir):
    assert np.bincount(datasets.load_pdac(data_dir / "pdac.csv")["stage"]).tolist() == [391, 16, 86, 76, 21]
    metabric = datasets.load_metabric(data_dir / "metabric.csv.gz")
    assert np.bincount(metabric["stage"]).tolist() == [479, 800, 115, 9] and metabric.shape == (
        1403,
        1 + 489 + 173,
    )


@pytest.mark.parametrize(
    ("name", "same", "opposite"),
    [
        ("parallel", 10, 0),
        ("identical", 10, 0),
        ("almost_inverse", 2, 8),
        ("similar", 8, 0),
        ("almost_independent", 2, 0),
    ],
)
def test_scenarios_follow_their_stated_truth(name, same, opposite):
    sim = datasets.make_scenario(name, n=30_000, p=18, rho=0.5, n_test=5000)
    products, sizes = sim.coef.prod(axis=1), sim.coef.abs().to_numpy()
    assert ((products > 0).sum(), (products < 0).sum(), np.count_nonzero(sizes)) == (same, opposite, 20)
    assert sizes[sizes > 0].min() >= 0.75 and sizes.max() <= 1.25
    close(sim.train[["x2", "x3"]].corrwith(sim.train["x1"]), [0.5, 0.25], 0.02)
    close(np.bincount(sim.test["y"]) / 5000, [1 / 2, 1 / 6, 1 / 6, 1 / 6], 0.03)
    coef = (CLM if name == "parallel" else MtCLM).from_formula("y ~ .", sim.train).fit().coef
    close(coef, sim.coef.iloc[:, : coef.shape[1]], 0.1)
