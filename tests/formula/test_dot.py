import numpy as np
import pytest

from mtclm_stats import FormulaError, MtCLM
from tests.helpers import clinic, close

DATA = clinic().drop(columns=["site", "x"]).rename(columns={"marker": "a.b c"})
ODD = "Q('a.b c')"


@pytest.mark.parametrize(
    ("dotted", "written"),
    [
        ("np.log(.)", f"np.log(age) + np.log({ODD}) + sex"),
        ("age + np.log( . )", f"age + np.log({ODD}) + sex"),
        ("np.log(.) - age - sex", f"np.log({ODD})"),
        ("np.log(.) - np.log(age)", f"np.log({ODD}) + sex"),
        (". + I(. ** 2.)", f"age + `a.b c` + sex + I(age ** 2.) + I({ODD} ** 2.)"),
        ("(np.sqrt(.) - age - sex):sex", f"np.sqrt({ODD}):sex"),
        ("np.log(./age) - age", f"np.log({ODD} / age) + sex"),
        ("censored(., below='.') - age", f"censored({ODD}, below='.') + sex"),
        ('np.log(.+1) - np.log(age + 1) - np.log(Q("a.b c")+1)', "sex"),
        (". + np.log(.) + age", f"age + `a.b c` + sex + np.log(age) + np.log({ODD})"),
        ("np.log(.) + sex:np.log(.) - age - sex:age", f"sex * np.log({ODD})"),
        (". + s(.)", f"s(age) + s({ODD}) + sex"),
    ],
)
def test_a_dot_in_a_function_is_each_numeric_column(dotted, written):
    found, expected = (MtCLM.from_formula(f"y ~ {terms}", DATA) for terms in (dotted, written))
    assert found.exog_names == expected.exog_names
    close(found.exog, expected.exog)


def test_a_function_cannot_reach_an_array():
    with pytest.raises(FormulaError, match=r"np.log\(.\) cannot reach them"):
        MtCLM.from_formula("y ~ np.log(.)", [DATA, np.ones((len(DATA), 3))])
    with pytest.raises(FormulaError, match=r"np.log\(.\) cannot reach them"):
        MtCLM.from_formula("y ~ age", [DATA, np.ones((len(DATA), 3))], severity="np.log(.)")
