"""The names that users bring from statsmodels, scikit-learn and ArviZ mean here what they do there."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from sklearn import config_context
from sklearn.model_selection import GroupKFold, cross_val_score
from statsmodels.iolib.summary2 import summary_col

from mtclm_stats import CLM, ConvergenceWarning, InferenceError, MtCLM, Penalty, TreeCLM, load, pool
from mtclm_stats.estimator import MtCLMClassifier
from tests.helpers import close


@pytest.mark.parametrize("clustered", [False, True])
def test_two_levels_are_statsmodels_logit(df, clustered):
    data = df.assign(y=1 * (df["y"] > 0), g=df.index % 40)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["g"]}} if clustered else {}
    res, logit = (fit("y ~ x + age", data).fit(disp=0, **options) for fit in (CLM.from_formula, smf.logit))
    close(res.fittedvalues.iloc[:, 0] - res.thresholds.iloc[0], logit.fittedvalues, 1e-6)
    close(res.resid, logit.resid_response, 1e-6)
    close(res.predict(exog=data[:5], which="disease"), logit.predict(exog=data[:5]), 1e-6)
    close(res.get_prediction(exog=data[:5], which="disease").se, logit.get_prediction(exog=data[:5]).se, 1e-6)
    mine, theirs = res.f_test("x = 1, age = 0"), logit.f_test("x = 1, age = 0")
    close([mine.fvalue, mine.pvalue, mine.df_denom], [theirs.fvalue, theirs.pvalue, theirs.df_denom], 1e-5)
    close(*(fit.wald_test("x = 1", scalar=True).statistic for fit in (res, logit)), 1e-5)
    close(res.llr, logit.llr, 1e-6)
    if clustered:
        with pytest.raises(InferenceError, match="wald_test"):
            _ = res.llr_pvalue
    else:
        close(np.log(res.llr_pvalue), np.log(logit.llr_pvalue), 1e-5)


def test_llr_is_the_test_against_thresholds_alone(df):
    res = MtCLM.from_formula("y ~ sex + age", df).fit()
    close([res.llr, res.llr_pvalue], res.compare_lr_test(MtCLM.from_formula("y ~ 1", df).fit())[:2], 1e-7)


@pytest.mark.filterwarnings("ignore:All fits have the same")
def test_summary_col_sets_fits_side_by_side(df):
    small, large = (MtCLM.from_formula(formula, df).fit() for formula in ("y ~ x", "y ~ x + age"))
    table = summary_col([small, large], stars=True, info_dict={"N": lambda res: f"{res.nobs:g}"}).tables[0]
    assert table.loc["severity.age"].tolist()[0] == "" and table.loc["N"].tolist() == [str(len(df))] * 2
    assert table.loc["screening.x"].iloc[1] == f"{large.params['screening.x']:.4f}"
    assert "screening.x" in str(summary_col([pool([small, small])]))


def test_a_penalty_repeats_its_fit(df):
    tree = TreeCLM.from_formula("y ~ x + age", df, {"a": [0, [1, 2, 3]], "b": [1, [2, 3]], "c": [2, 3]})
    for model in MtCLM.from_formula("y ~ x + age", df), CLM.from_formula("y ~ x + age", df), tree:
        res = model.fit(l1={"a": 0.01, "c": 0.03}, fused=0.01) if model is tree else model.fit_ic()
        close(model.fit(penalty=res.penalty).params, res.params, 1e-5)
    close(model.fit(penalty=model.fit().penalty).bse, model.fit().bse)
    for options in {"penalty": Penalty(ridge=1), "l1": 0.1}, {"penalty": "l1"}:
        with pytest.raises(ValueError, match="in place of l1"):
            model.fit(**options)


def test_the_repr_says_when_a_fit_did_not_converge(df):
    model = MtCLM.from_formula("y ~ x + age", df)
    with pytest.warns(ConvergenceWarning):
        assert "not converged" in repr(model.fit(maxiter=1))
    assert "converged" not in repr(model.fit())


def test_alpha_says_how_to_convert_it(df):
    data = df.assign(y=1 * (df["y"] > 0))
    model = CLM.from_formula("y ~ x + age", data, standardize=False)
    with pytest.raises(ValueError, match=f"l1=alpha / {len(df)}"):
        model.fit_regularized(method="l1", alpha=5)
    theirs = smf.logit("y ~ x + age", data).fit_regularized(alpha=[0, 5, 5], disp=0, acc=1e-12)
    close(model.fit_regularized(l1=5 / len(df)).params[:2], theirs.params[1:], 1e-4)


def test_disp_prints_only_when_asked(df, capsys):
    model = MtCLM.from_formula("y ~ x", df)
    model.fit()
    assert not capsys.readouterr().out
    assert f"{model.fit(disp=True).objective:.6f}" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:All fits have the same")
def test_what_users_get_back_has_a_short_repr(df, sim):
    model = MtCLM.from_formula("y ~ x + age", df)
    res, tuned = model.fit(), model.fit_ic("l1")
    objects = [sim, model, res, tuned, tuned.tuning, tuned.penalty, model.fit_path("l1"), res.check(), res.bootstrap(3)]
    objects += [res.get_prediction(), res.get_margeff(), res.get_influence(), res.cross_validate(cv=2)]
    for text in map(repr, [*objects, model.to_cvxpy(), model.test_univariate(), pool([res, res])]):
        assert len(text) < 120 and "\n" not in text and " at 0x" not in text
    assert eval(repr(Penalty(fused=0.25))) == Penalty(fused=0.25)


def test_the_classifier_tunes_itself(sim):
    x, y, groups = sim.train.drop(columns="y"), sim.train["y"], sim.train.index % 20
    tuned = MtCLMClassifier(cv=3, grid="l1").fit(x, y, groups=groups)
    close(tuned.coef_.T, MtCLM(y, x).fit_cv("l1", cv=3, groups=groups).coef)
    assert cross_val_score(MtCLMClassifier(cv=3), x, y, cv=2, scoring="roc_auc_ovr").min() > 0.6
    with pytest.raises(ValueError, match="Give the classifier cv"):
        MtCLMClassifier().fit(x, y, groups=groups)


def test_routed_groups_go_to_the_splitter_alone(sim):
    x, y, groups = sim.train.drop(columns="y"), sim.train["y"], sim.train.index // 4
    expected = cross_val_score(MtCLMClassifier(), x, y, groups=groups, cv=GroupKFold(3))
    with config_context(enable_metadata_routing=True):
        close(cross_val_score(MtCLMClassifier(), x, y, params={"groups": groups}, cv=GroupKFold(3)), expected)


@pytest.mark.slow
def test_loo_from_arviz_is_leaving_each_individual_out(df, tmp_path):
    from arviz_stats import loo

    data = df.assign(w=1 + df.index % 2, y=df["y"].mask((df["y"] > 0) & (df.index % 7 == 0), 9))
    posterior = MtCLM.from_formula("y ~ x + age", data, weights="w", unstaged=9).fit_bayes()
    tree = posterior.to_arviz()
    chances = np.column_stack([posterior.predict(), posterior.predict(which="disease")])
    own = chances[np.arange(len(data)), data["y"].clip(upper=4)].repeat(data["w"])
    close(np.exp(tree["log_likelihood"]["y"]).mean(["chain", "draw"]), own)
    # With weak priors, leaving one out costs about one for each parameter, as in AIC.
    close(np.log(own).sum() - loo(tree).elpd, posterior.params.size, 2)
    assert "log_likelihood" not in posterior.with_prevalence(0.01).to_arviz()
    posterior.save(tmp_path / "posterior.json")
    with pytest.raises(AttributeError, match="training data"):
        _ = load(tmp_path / "posterior.json").resid
