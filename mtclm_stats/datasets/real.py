"""Real data sets. Two are read from files that users download; one ships with statsmodels."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import pandas as pd

from mtclm_stats.datasets.text_tables import TextTable
from mtclm_stats.exceptions import DataError, require_count

_PDAC_STAGES: dict[str, object] = {
    "I": 1,
    "IA": 1,
    "IB": 1,
    "II": 2,
    "IIA": 2,
    "IIB": 2,
    "III": 3,
    "IV": 4,
    "0": 0,
}
_PDAC_MARKERS = ["creatinine", "LYVE1", "REG1B", "TFF1", "plasma_CA19_9", "REG1A"]


def load_pdac(path: str | os.PathLike[str], *, encoding: str | None = None) -> pd.DataFrame:
    """Urinary biomarkers for pancreatic cancer (Debernardi et al. 2020, doi:10.1371/journal.pmed.1003489).

    Parameters
    ----------
    path : str or path
        The CSV file from Kaggle's "Urinary biomarkers for pancreatic cancer", plain, gzipped or zipped.
    encoding : str, optional
        Needed only if it is not Unicode or Western European.

    Returns
    -------
    DataFrame
        Indexed by ``sample_id``. ``stage`` is 0 without cancer and 1 to 4 for stages I to IV. Then come ``age``,
        ``sex`` and the markers in their own units: ``creatinine``, ``LYVE1``, ``REG1B``, ``TFF1``, and the often
        missing ``plasma_CA19_9`` and ``REG1A``. The diagnosis columns, which give the outcome away, are left out.
    """
    required = ("sample_id", "stage", "diagnosis", "age", "sex", *_PDAC_MARKERS)
    table = TextTable(Path(path).expanduser(), required, encoding)
    numbers = table.numbers(["diagnosis", "age", *_PDAC_MARKERS])
    stage = table.coded("stage", _PDAC_STAGES).fillna(0).astype(int)
    table.refuse("diagnosis", ~numbers["diagnosis"].isin([1, 2, 3]), "1, 2 or 3")
    table.refuse("stage", (stage > 0) != (numbers["diagnosis"] == 3), "a stage exactly where diagnosis is 3 (cancer)")
    sex = table.coded("sex", {"F": "F", "M": "M", "female": "F", "male": "M"})
    frame = pd.concat([stage, numbers["age"], sex, numbers[_PDAC_MARKERS]], axis=1)
    return frame.set_axis(pd.Index(table.text("sample_id").str.upper().tolist(), name="sample_id"))


def load_metabric(path: str | os.PathLike[str], *, min_mutated: int = 0, encoding: str | None = None) -> pd.DataFrame:
    """METABRIC breast cancer expression and mutation profiles (Curtis et al. 2012; Alharbi 2020).

    Parameters
    ----------
    path : str or path
        Kaggle's METABRIC_RNA_Mutation.csv, plain, gzipped or zipped.
    min_mutated : int
        Leave out mutation columns with fewer mutated rows.
    encoding : str, optional
        Needed only if it is not Unicode or Western European.

    Returns
    -------
    DataFrame
        The rows with a tumour stage, indexed by ``patient_id``. ``stage`` is 0 for tumour stages 0 and 1, and
        1 to 3 for stages 2 to 4. Then come the expression columns ``brca1`` to ``ugt2b7``, and the ``*_mut``
        columns as 0 or 1.
    """
    require_count("min_mutated", min_mutated, 0)
    table = TextTable(Path(path).expanduser(), ("patient_id", "tumor_stage", "brca1", "ugt2b7"), encoding)
    names = list(table.cells.columns)
    genes = names[names.index("brca1") : names.index("ugt2b7") + 1]
    if not genes or "tumor_stage" in genes or any(name.endswith("_mut") for name in genes):
        raise DataError(f"{path} has its columns in another order: the genes must run from 'brca1' to 'ugt2b7'.")
    numbers = table.numbers(["patient_id", "tumor_stage", *genes], whole=("patient_id",))
    stage = numbers["tumor_stage"]
    table.refuse("tumor_stage", stage.notna() & ~stage.isin(range(5)), "0 to 4")
    table.refuse("patient_id", numbers["patient_id"] % 1 != 0, "a whole number")
    mutations = {}
    for name in (name for name in names if name.endswith("_mut")):
        text = table.text(name)
        table.refuse(name, text.isna(), "0 or a mutation")
        mutations[name] = (~text.str.fullmatch(r"0+([.,]0*)?").astype(bool)).astype(int)
    level = (stage.fillna(0) - 1).clip(lower=0).astype(int).rename("stage")
    frame = pd.concat([level, numbers[genes], pd.DataFrame(mutations, stage.index)], axis=1)
    frame = frame.set_axis(pd.Index(numbers["patient_id"].astype(int), name="patient_id"))[stage.notna().to_numpy()]
    return frame.drop(columns=[name for name in mutations if frame[name].sum() < min_mutated]).copy()


def load_rand_health() -> pd.DataFrame:
    """The RAND Health Insurance Experiment, from the public-domain copy in statsmodels.

    Returns
    -------
    DataFrame
        20,190 person-years. ``health`` is self-rated, an ordered categorical: excellent, good, fair, poor. The
        predictors are ``mdvis`` (doctor visits), ``disea`` (chronic diseases), ``physlm`` (physical
        limitation), and the insurance plan's ``lncoins``, ``idp``, ``lpi`` and ``fmde``.

    Examples
    --------
    >>> load_rand_health()["health"].value_counts(sort=False).to_dict()
    {'excellent': 11019, 'good': 7309, 'fair': 1560, 'poor': 302}
    """
    from statsmodels.datasets import randhie

    data = randhie.load_pandas().data
    ratings = ["hlthg", "hlthf", "hlthp"]
    codes = (data[ratings].to_numpy() @ np.arange(1, 4)).astype(int)
    frame = data.drop(columns=ratings)
    frame.insert(0, "health", pd.Categorical.from_codes(codes, ["excellent", "good", "fair", "poor"], ordered=True))
    return frame
