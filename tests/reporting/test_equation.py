import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from mtclm_stats import CLM, MtCLM, TreeCLM, load
from tests.helpers import clinic, close

DATA = clinic(400).assign(**{"CA-125 $": np.cos(np.arange(400)), "c1": np.sin(np.arange(400))})
CUT = 62
TERMS = "center(age) + C(site, Sum) * standardize(x) + sex:np.log1p(marker) + I(age > CUT) + `CA-125 $` + c1"


def evaluate(text, rows, **known):
    """Follow the printed steps, with nothing but the rows."""
    code = compile(re.sub(r"`([^`]*)`", r"row['\1']", text).replace("F(z) =", "F = lambda z:"), "equation", "exec")
    scopes = [
        {"log": np.log, "exp": np.exp, "Phi": norm.cdf, "P": {}, "row": row, **row, **known}
        for row in rows.to_dict("records")
    ]
    for scope in scopes:
        exec(code, scope)
    return pd.DataFrame([scope["P"] for scope in scopes])


@pytest.mark.parametrize(
    "build",
    [
        lambda: MtCLM.from_formula(f"y ~ {TERMS}", DATA, severity="poly(age, 3) + site + offset(-x / 10)"),
        lambda: MtCLM.from_formula(
            "y ~ poly(x, 2, raw=True):site + I(center(np.log(marker)) ** 2)", DATA, link="probit"
        ),
        lambda: CLM.from_formula("y ~ x + age", DATA, link="loglog"),
        lambda: CLM.from_formula("y ~ x + sex", DATA, link="cloglog", family="continuation_ratio", parallel=False),
        lambda: CLM.from_formula("y ~ x + sex", DATA, family="adjacent_category"),
        lambda: TreeCLM.from_formula("y ~ x + site", DATA, {"a b": {"H": 0, "A": 1, "B": [2, 3]}, "c": [2, 3]}),
    ],
)
def test_the_printed_equation_gives_the_predictions(build, tmp_path):
    res = build().fit()
    res.save(tmp_path / "fit.json")
    assert str(load(tmp_path / "fit.json").equation()) == str(res.equation())
    for digits in 4, 6, 12:
        close(evaluate(str(res.equation(digits)), DATA[:50]), res.predict(DATA[:50]), 10.0 ** (1 - digits))


def test_it_has_the_values_of_censored_and_missing_cells():
    raw = DATA.assign(marker=DATA["marker"].astype(str).mask(DATA["marker"] < 0.5, "<0.5"))
    raw.loc[::20, ["age", "sex"]] = np.nan
    res = MtCLM.from_formula("y ~ age + sex + np.log(censored(marker))", raw, missing="impute").fit()
    text = str(res.equation())
    fills = {name: eval(value) for name, value in re.findall(r"If (\w+) is missing, take (.*)\.", text)}
    low = re.search(r"If marker is reported as below the assay's range, take (\S+)\. ", text)[1]
    assert "began at about 0.5," in text.replace("\n#", "")
    rows = raw.fillna(fills).assign(marker=raw["marker"].replace("<0.5", low).astype(float))
    close(evaluate(text, rows), res.predict(raw), 1e-5)


@pytest.mark.filterwarnings("ignore:.*between two conditions")
@pytest.mark.parametrize("term", ["~(sex == 'F')", "(x > 0) + (age > 60)", "1 * (x > 0) + ~(age > 60)"])
def test_arithmetic_on_conditions_keeps_its_meaning(term):
    res = MtCLM.from_formula(f"y ~ I({term})", DATA).fit()
    close(evaluate(str(res.equation(12)), DATA[:30]), res.predict(DATA[:30]))


def test_what_cannot_be_written_is_named_and_what_is_unused_is_left_out():
    def own(x):
        return x**3

    res = MtCLM.from_formula("y ~ cr(age, 3, constraints='center') + own(x) + np.log(marker)", DATA).fit()
    text = " ".join(str(res.equation()).replace("# ", "").split())
    assert "unwritten('own(x)')" in text and 'unwritten("cr(age' in text and "Publish the file of save()" in text
    assert "c1 * " not in str(MtCLM.from_formula("y ~ x + c1", DATA).fit(l1=0.06).equation()).split("# A step")[0]


def test_random_intercepts_stand_in_the_equation():
    data = DATA.assign(id=DATA["y"].add(DATA["age"] / 5).rank().astype(int) // 20)
    res = CLM.from_formula("y ~ x + (1 | id)", data).fit()
    text = str(res.equation())
    sd = float(re.search(r"deviation of (\S+)\. ", " ".join(text.replace("# ", "").split()))[1])
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    close(sum(w * evaluate(text, data, u=sd * z) for z, w in zip(nodes, weights / weights.sum())), res.predict(), 1e-5)


def test_latex_keeps_names_as_text(tmp_path):
    data = DATA.assign(sex=DATA["sex"].replace("M", "50% \\input{x}\nM"))
    equation = MtCLM.from_formula(f"y ~ {TERMS} + x.clip(0, 1)", data).fit().equation(3)
    latex = equation.as_latex()
    assert r"\text{CA-125 \$}" in latex and r"\input" not in latex and r"\eta_{\text{severity}} &= " in latex
    assert "\nM" not in str(equation)
    if shutil.which("pdflatex"):
        opening = r"\documentclass{article}\usepackage{amsmath}\begin{document}"
        (tmp_path / "e.tex").write_text(rf"{opening}{latex}\end{{document}}")
        subprocess.run(["pdflatex", "-halt-on-error", "e.tex"], cwd=tmp_path, check=True, capture_output=True)
