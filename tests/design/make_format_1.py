"""Writes format_1_designs.json. Run it with the release that wrote format 1 (commit 766b125) on the path."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

FORMULAS = [
    "y ~ I(a1c >= 5.7) + np.log(a1c) + C(dose) + I(age ** 12 / 1e20) + np.reciprocal(age) + C(age // 30)",
    "y ~ I(date > '2021-05-31') + raw + C(wait) + I((code == 1) | (x > 0)) + C(code)",
    "I(y > 0) ~ np.where(np.isnan(x), 0, x) + I((x > 0) & (age > 50)) + np.isin(g, ['a']) + np.isin(age, some)",
    "np.minimum(y, 2) ~ bs(x, 4) + cr(age, 3, constraints='center') + standardize(a1c):flag + C(grade, Poly)",
    "raw ~ te(cr(x, 3), cc(age, 3), constraints='center') + center(text) + I(bs(x, 4)[:, 1]) + I(grade > 'low')",
]


def training_rows(n=120):
    k = np.arange(n)
    return pd.DataFrame(
        {
            "y": k % 4,
            "x": np.where(k % 11 == 3, np.nan, np.sin(k)),
            "age": (30 + k * 7 % 55).astype("int8"),
            "a1c": np.float32([5.6, 5.7, 5.8, 6.1, 5.7])[k % 5],
            "dose": np.float32([0, 0.1, 0.3])[k % 3],
            "g": np.array(["a", "b", "c"])[k // 2 % 3],
            "raw": np.array([b"a", b"b"], dtype=object)[k // 3 % 2],
            "code": np.array(["1", "2", "x", "y", "z"])[k // 2 % 5],
            "text": (k % 7).astype(str),
            "flag": k % 7 < 3,
            "grade": pd.Categorical.from_codes(k // 4 % 3, ["low", "mid", "high"], ordered=True),
            "date": pd.Timestamp("2021-01-01") + pd.to_timedelta(150 * (k % 4), "D"),
            "wait": pd.to_timedelta(np.array([1, 2, 10])[k // 5 % 3], "D"),
        }
    )


def new_rows():
    return training_rows()[:8]


if __name__ == "__main__":
    from mtclm_stats.design import build, codec
    from mtclm_stats.design.outcome import outcome_values

    cases = []
    for formula in FORMULAS:
        request = build.Request("b'a'" if formula.startswith("raw") else None, None, None, "drop", True)
        training = build.from_formula(formula, training_rows(), {"some": (30, 37, 51)}, request)
        design, outcome = training.design, training.outcome
        x, rows = design.transform(new_rows())
        levels = outcome.encode(outcome_values(outcome.source, new_rows()))
        document = codec.to_json(codec.write_design(design, outcome)[0])
        cases.append({"document": document, "x": x.tolist(), "rows": rows.tolist(), "levels": levels.tolist()})
    Path(__file__).with_name("format_1_designs.json").write_text(json.dumps(cases))
