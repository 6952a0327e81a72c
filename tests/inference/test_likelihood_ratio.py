import pytest
from scipy import stats

from mtclm_stats import CLM, InferenceError, MtCLM
from tests.helpers import close
from tests.inference.studies import TREE, case, survey


def test_likelihood_ratio_needs_nested_fits_on_the_same_rows(df):
    def fit(formula, data=df):
        return MtCLM.from_formula(formula, data).fit()

    assert fit("y ~ bs(x, 4)").compare_lr_test(fit("y ~ x")).df == 6
    assert CLM.from_formula("y ~ x", df, False).fit().compare_lr_test(CLM.from_formula("y ~ x", df).fit()).df == 2
    for other, words in (
        (fit("y ~ marker"), "not nested"),
        (fit("y ~ x", df[1:]), "different rows"),
        (fit("y ~ x + age + sex"), "not nested"),
    ):
        with pytest.raises(InferenceError, match=words):
            fit("y ~ x + age").compare_lr_test(other)


@pytest.mark.parametrize(
    ("name", "formula", "options", "df"),
    [
        ("cloglog", "y ~ x", {"link": "cloglog"}, 2),
        ("own formula, unstaged, offset", "y ~ x + offset(shift)", {"severity": "size", "unstaged": 9}, 2),
        ("tree", "y ~ x", {"tasks": TREE}, 2),
        ("continuation ratio", "y ~ z", {"family": "continuation_ratio", "link": "probit"}, 1),
    ],
)
def test_the_statistic_is_the_textbook_one(name, formula, options, df):
    study = case(name)
    larger, smaller = study.model.fit(), type(study.model).from_formula(formula, study.data, **options).fit()
    names = larger.params.index
    gain = study.logs(larger.params, names) - study.logs(smaller.params.reindex(names, fill_value=0), names)
    close(larger.compare_lr_test(smaller), [2 * gain.sum(), stats.chi2.sf(2 * gain.sum(), df), df])


def test_an_offset_is_nested_in_its_slope_and_a_link_in_nothing():
    def fit(formula, **options):
        return MtCLM.from_formula(formula, survey(), **options).fit()

    assert fit("y ~ x + z").compare_lr_test(fit("y ~ x + offset(z)")).df == 2
    for smaller in fit("y ~ offset(z)"), fit("y ~ 1", link="probit"), fit("y ~ 1", severity="z"):
        with pytest.raises(InferenceError, match="not nested"):
            fit("y ~ x").compare_lr_test(smaller)
