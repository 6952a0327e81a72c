"""Every call does what the table of what combines says: it is refused in the table's words, or it works."""

import inspect
import re
import runpy

import numpy as np
import pytest

from mtclm_stats import CLM, InferenceError, MtCLM, TreeCLM, load, pool
from mtclm_stats.fitted.support import REFUSALS
from mtclm_stats.fitted.support import Feature as F
from tests.helpers import ROOT, clinic, close

DATA = clinic(160).assign(id=np.arange(160) // 4, w=np.tile([1.0, 2.0], 80))
DATA["y"] = np.where(DATA["id"] % 3 == 0, DATA["y"].where(DATA["x"] < 0, 3), DATA["y"])
pytestmark = pytest.mark.filterwarnings("ignore::mtclm_stats.MtCLMWarning")


def mtclm(extra="", data=DATA, **options):
    return MtCLM.from_formula(f"y ~ x + age {extra}", data, **options)


def clm(extra="", **options):
    return CLM.from_formula(f"y ~ x + age {extra}", DATA, **options)


def tree(tasks, extra=""):
    return TreeCLM.from_formula(f"y ~ x + age {extra}", DATA, tasks)


def saved(res, folder):
    res.save(folder / "fit.json")
    return load(folder / "fit.json")


def fit(model, _):
    return model.fit()


# By name: the features, a model given more terms, and its fit.
KINDS = {
    "plain": ((), mtclm, fit),
    "markers": ((), lambda more="": mtclm(more, [DATA, np.log(DATA[["marker"]].to_numpy())]), fit),
    "random": ((F.RANDOM,), lambda more="": mtclm(f"+ (1 | id) {more}"), fit),
    "smooth": ((F.SMOOTH,), lambda more="": mtclm(f"+ s(marker) {more}"), fit),
    "sampling": ((F.SAMPLING, F.ROBUST), lambda more="": mtclm(more, weights="w", weight_type="sampling"), fit),
    "probit": ((F.LINK,), lambda more="": mtclm(more, link="probit"), fit),
    "tree": (
        (F.TREE, F.THREE_INTERCEPTS),
        lambda more="": tree({"a": [0, [1, 2, 3]], "b": [1, [2, 3]], "c": [2, 3]}, more),
        fit,
    ),
    "branches": (
        (F.UNORDERED, F.MULTINOMIAL),
        lambda more="": tree({"a": [0, [1, 2, 3]], "b": {"A": 1, "B": 2, "C": 3}}, more),
        fit,
    ),
    "sequential": ((F.SEQUENTIAL,), lambda more="": clm(more, family="continuation_ratio"), fit),
    "nonparallel": ((F.NONPARALLEL,), lambda more="": clm(more, parallel=False), fit),
    "penalised": ((F.PENALISED,), mtclm, lambda model, _: model.fit(l1=0.01)),
    "robust": ((F.ROBUST,), mtclm, lambda model, _: model.fit(cov_type="HC0")),
    "t": ((F.USE_T,), mtclm, lambda model, _: model.fit(use_t=True)),
    "separated": (
        (F.DIVERGED,),
        lambda more="": mtclm(more, DATA.assign(y=(DATA["y"] > 0) * (1 + (DATA["x"] > 0)))),
        fit,
    ),
    "panel": ((F.PANEL, F.PENALISED), mtclm, lambda model, _: model.fit_panel(2, reference="fit_cv")),
    "firth": ((F.FIRTH,), mtclm, lambda model, _: model.fit(firth=True)),
    "given": ((F.GIVEN,), mtclm, lambda model, _: model.results_at(model.fit().params)),
    "recalibrated": ((F.RECALIBRATED, F.LOADED), mtclm, lambda model, _: model.fit().recalibrate(DATA)),
    "saved": ((F.LOADED,), mtclm, lambda model, folder: saved(model.fit(), folder)),
}
OF_MODELS = {
    "fit": lambda m: m.fit(),
    "fit with a penalty": lambda m: m.fit(l1=0.02),
    "fit with firth=True": lambda m: m.fit(firth=True),
    "fit with a robust cov_type": lambda m: m.fit(cov_type="cluster", cov_kwds={"groups": "id"}),
    "fit with cov_type='HC0', 'HC1' or 'survey'": lambda m: m.fit(cov_type="HC0"),
    "fit with use_t": lambda m: m.fit(use_t=True),
    "fit with rho or polish": lambda m: m.fit(polish=False),
    "fit with start_params and no penalty": lambda m: m.fit(start_params=m.fit().params),
    "fit with method='cvxpy'": lambda m: m.fit(method="cvxpy"),
    "fit with method='admm_paper'": lambda m: m.fit(method="admm_paper", tol=1e-2),
    "results_at": lambda m: m.results_at(m.fit().params),
    "to_cvxpy": lambda m: m.to_cvxpy(l1=0.05),
    "to_cvxpy without a penalty": lambda m: m.to_cvxpy(),
    "fit_path": lambda m: m.fit_path({"l1": [0.05]}),
    "fit_cv": lambda m: m.fit_cv({"l1": [0.05]}, cv=2),
    "fit_ic": lambda m: m.fit_ic({"l1": [0.05]}),
    "fit_select": lambda m: m.fit_select() if isinstance(m, MtCLM) else NotImplemented,
    "fit_bayes": lambda m: m.fit_bayes(chains=1, draws=100),
    "fit_panel": lambda m: m.fit_panel(1, reference="fit_cv"),
    "test_univariate": lambda m: m.test_univariate(),
    "stability_selection": lambda m: m.stability_selection(4) if isinstance(m, MtCLM) else NotImplemented,
    "compare_solvers": lambda m: m.compare_solvers(l1=0.05),
    "loglike, score or hessian": lambda m: m.loglike(m.fit().params),
}
# These take the results, and those of the same fit with another term.
OF_RESULTS = {
    "bse, pvalues, conf_int and tests": lambda res, _: res.bse,
    "AIC or BIC": lambda res, _: (res.aic, res.bic),
    "llf and llnull": lambda res, _: (res.llf, res.llnull),
    "prsquared and llr": lambda res, _: (res.prsquared, res.llr),
    "llr_pvalue": lambda res, _: res.llr_pvalue,
    "fittedvalues": lambda res, _: res.fittedvalues,
    "resid": lambda res, _: res.resid,
    "odds_ratios": lambda res, _: res.odds_ratios(),
    "A test of a curve's columns": lambda res, _: res.t_test(np.ones(len(res.params))),
    "A profile interval": lambda res, _: res.conf_int(method="profile"),
    "compare_lr_test": lambda res, larger: larger.compare_lr_test(res),
    "test_proportional_odds": lambda res, _: res.test_proportional_odds(),
    "test_shared_effects": lambda res, _: res.test_shared_effects(),
    "get_influence": lambda res, _: res.get_influence().dfbetas,
    "refit": lambda res, _: res.refit(),
    "bootstrap": lambda res, _: res.bootstrap(4),
    "check": lambda res, _: res.check(),
    "pool": lambda res, _: pool([res, res]),
    "recalibrate": lambda res, _: res.recalibrate(
        [DATA, np.log(DATA[["marker"]].to_numpy())] if "x1" in res.coef.index else DATA[DATA["x"].abs() < 1.5]
    ),
    "equation": lambda res, _: res.equation(),
    "with_prevalence": lambda res, _: res.with_prevalence(0.1),
    "get_margeff": lambda res, _: res.get_margeff("age"),
    "get_risks": lambda res, _: res.get_risks({"age": [50, 60]}),
    "cross_validate": lambda res, _: res.cross_validate(cv=2),
    "resid_quantile": lambda res, _: res.resid_quantile(DATA) if res.model is None else res.resid_quantile(),
    "predict with which='cumprob' or 'mean'": lambda res, _: res.predict(DATA if res.model is None else None, "mean"),
}
# These take the function that builds the model.
OF_FORMULAS = {"(1 | g)": lambda build: build("+ (1 | id)")}
# Calls that make others, whose refusals come first.
ALSO_CALLS = {
    "to_cvxpy without a penalty": ["to_cvxpy"],
}
# Calls that these data or models give nothing to work on, with the words that say so.
NOTHING_TO_DO = {
    "test_proportional_odds": (("tree", "branches", "nonparallel"), "at least three levels"),
    "test_shared_effects": (("sequential", "nonparallel"), "a CLM has one"),
    "with_prevalence": (("nonparallel",), "only parts the healthy"),
    "A test of a curve's columns": (("penalised", "panel", "given", "recalibrated"), "no standard errors|recalibrated"),
    "recalibrate": (("nonparallel",), "curves cross"),
    "get_risks": (("nonparallel",), "curves cross"),
    "bootstrap": (("separated",), "Merge rare levels"),
}


def test_every_call_of_the_table_is_tried():
    assert REFUSALS.keys() == OF_MODELS.keys() | OF_RESULTS.keys() | OF_FORMULAS.keys()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_call_works_unless_the_table_refuses_it(kind, tmp_path):
    features, build, fitted = KINDS[kind]
    features += (F.BEYOND_PAPER,) * (kind not in ("plain", "markers", "separated"))
    res, larger = fitted(build(), tmp_path), fitted(build("+ sex"), tmp_path)
    calls = {call: (make, (res, larger)) for call, make in OF_RESULTS.items()}
    if fitted is fit:  # The others' models are plain.
        calls |= {call: (make, (build(),)) for call, make in OF_MODELS.items()}
        calls |= {call: (make, (build,)) for call, make in OF_FORMULAS.items()}
    for call, (make, arguments) in calls.items():
        refusals = [refusal for feature, refusal in REFUSALS[call].items() if feature in features]
        for first in ALSO_CALLS.get(call, ()):
            refusals = [refusal for feature, refusal in REFUSALS[first].items() if feature in features] or refusals
        kinds, words = NOTHING_TO_DO.get(call, ((), ""))
        if refusals:
            with pytest.raises(
                refusals[0].error, match=re.escape(f"{refusals[0].reason} {refusals[0].remedy}".strip())
            ):
                make(*arguments)
        elif kind in kinds:
            with pytest.raises(ValueError, match=words):
                make(*arguments)
        else:
            assert make(*arguments) is not None, call


def test_a_refusal_offers_only_fits_that_take_the_model():
    with pytest.raises(InferenceError, match=r"logit link\. Use fit_cv\(\) or fit\(\)\.$"):
        mtclm(link="probit").fit_bayes()
    with pytest.raises(InferenceError, match=r"logit link\. Use fit\(\)\.$"):
        mtclm("+ (1 | id)", link="probit", loss_scale="per_task").fit_bayes()


def test_the_structure_decides_and_not_the_class():
    res = tree({"screening": [0, [1, 2, 3]], "severity": [1, 2, 3]}, "+ (1 | id)").fit()
    close(res.params, mtclm("+ (1 | id)").fit().params)


def test_attributes_that_a_fit_lacks_can_be_inspected(tmp_path):
    mixed = mtclm("+ (1 | id)").fit()
    for res in mtclm().fit(l1=0.01), saved(mixed, tmp_path), pool([mtclm().fit()] * 2):
        assert "params" in dir(res) and not hasattr(res, "random_effects")
        inspect.getmembers(res)
    with pytest.raises(InferenceError, match="needs a random intercept"):
        _ = res.cov_re


def test_the_page_of_the_docs_is_the_table():
    page = runpy.run_path(ROOT / ".ci/combinations.py")
    assert page["PATH"].read_text(encoding="utf-8") == page["page"](), "run python .ci/combinations.py"
