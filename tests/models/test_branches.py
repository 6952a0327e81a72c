"""The multinomial and adjacent-category families, and trees with unordered tasks."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import same_color
from matplotlib.lines import Line2D
from matplotlib.text import Text
from scipy.special import logit
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold

from mtclm_stats import CLM, MtCLM, TreeCLM, compare_models, load, pool
from tests.branches import LABELS, PREDICTORS, TASKS, study, tree_probabilities
from tests.helpers import close, jacobian, random_problem, reference
from tests.solvers.test_agreement import assert_solvers_agree

R = reference("branches.json")
FORMULA = "y ~ x1 + x2 + x3"
PENALTIES = [
    {"l1": 0.02},
    {"l1": 0.01, "fused": 0.02},
    {"group": 0.04},
    {"l1": 0.005, "fused": 0.01, "group": 0.02, "ridge": 0.01},
    {"fused": 0.05, "ridge": 0.03},
]


@pytest.fixture(scope="module")
def data():
    return study().assign(centre=np.arange(400) % 20, o=np.linspace(-1, 1, 400), w=1 + np.arange(400) % 3)


@pytest.fixture(scope="module")
def new():
    return study(seed=1).assign(o=0.3)


@pytest.fixture(scope="module")
def fit(data):
    return TreeCLM.from_formula(FORMULA, data, TASKS).fit()


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("multinomial", "", {"family": "multinomial"}),
        ("offset", " + offset(z)", {"family": "multinomial"}),
        ("parallel", "", {"family": "adjacent_category"}),
        ("nonparallel", "", {"family": "adjacent_category", "parallel": False}),
    ],
)
def test_estimates_and_errors_equal_nnet_and_vgam(name, formula, options):
    res = CLM.from_formula("y ~ age + marker" + formula, pd.DataFrame(R["data"]), weights="w", **options).fit()
    close(res.params, R[name]["params"], 1e-6)
    close(res.bse, R[name]["bse"], 1e-6)
    if name == "multinomial":
        close(res.llf, R[name]["llf"], 1e-8)


def random_tree(rng, labels):
    """Each split has two or three groups, and is unordered more often than not."""
    tasks, waiting = {}, [labels]
    while waiting:
        group = waiting.pop(0)
        cuts = np.sort(rng.choice(np.arange(1, len(group)), min(len(group) - 1, rng.integers(1, 4)), replace=False))
        parts = [part.tolist() for part in np.split(np.array(group), cuts)]
        name = f"t{len(tasks)}"
        tasks[name] = {f"{name}b{k}": part for k, part in enumerate(parts)} if rng.random() < 0.7 else parts
        waiting += [part for part in parts if len(part) > 1]
    return tasks


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 5)) for seed in range(30)])
def test_three_solvers_agree_on_random_trees(seed):
    rng = np.random.default_rng(seed)
    n, p = [(60, 30), (150, 5), (90, 12)][seed % 3]
    y, x = random_problem(seed, n, p, 3 + seed % 4, rho=rng.choice([0, 0.8]))
    options = {"standardize": bool(rng.integers(2)), "loss_scale": str(rng.choice(["pooled", "per_task"]))}
    if seed % 4 == 0:
        options |= {"weights": rng.uniform(0.3, 3, n), "weight_type": "frequency", "penalty_weights": {"x1": 0.5}}
    assert_solvers_agree(TreeCLM(y, x, random_tree(rng, list(range(y.max() + 1))), **options), PENALTIES[seed % 5])


@pytest.mark.parametrize(
    ("options", "penalty"),
    [
        ({"family": "multinomial"}, {"l1": 0.01, "group": 0.02}),
        ({"family": "adjacent_category"}, {"l1": 0.03}),
        ({"family": "adjacent_category", "parallel": False}, {"l1": 0.02, "fused": 0.02}),
        ({"family": "adjacent_category", "parallel": "partial"}, {"l1": 0.02, "ridge": 0.01}),
    ],
)
def test_three_solvers_agree_on_the_families(options, penalty):
    assert_solvers_agree(CLM(*random_problem(1, 70, 25, 3, rho=0.5), **options), penalty)


def test_probabilities_and_errors_follow_the_textbook(data, fit):
    x, observed = data[["x1", "x2", "x3"]].to_numpy(), np.eye(7)[pd.Categorical(data["y"], LABELS).codes]

    def probabilities(params):
        return tree_probabilities(x @ params[:15].reshape(5, 3).T, params[15:])

    def score(params):
        return jacobian(lambda at: (observed * np.log(probabilities(at))).sum(), params, 1e-4)

    params = fit.params.to_numpy()
    assert list(fit.coef) == PREDICTORS and list(fit.predict(data)) == LABELS
    close(fit.predict(data), probabilities(params), 1e-12)
    close(score(params), 0, 1e-4)
    close(fit.cov_params(), np.linalg.inv(-jacobian(score, params, 1e-3)), 1e-5)
    by_branch = fit.predict(data, "branch")
    assert list(by_branch) == ["healthy", "a", "b", "c"]
    close(by_branch, np.add.reduceat(probabilities(params), [0, 1, 4, 6], axis=1))
    gradient = jacobian(lambda at: probabilities(at)[0, 1:4].sum(), params)
    table = fit.get_prediction(data[:1], "branch").summary_frame()
    close(table["se"].iloc[1], np.sqrt(gradient @ fit.cov_params() @ gradient))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("method", ["fit", "fit_cv", "fit_bayes"])
def test_a_dict_of_two_branches_is_the_ordered_split(df, method):
    trees = [
        TreeCLM.from_formula("y ~ age + marker + x", df, {"screening": split, "severity": [1, 2, 3]})
        for split in ({"healthy": 0, "ill": [1, 2, 3]}, [0, [1, 2, 3]])
    ]
    options = {"fit": {"l1": 0.01, "fused": 0.02}, "fit_cv": {}, "fit_bayes": {"chains": 2}}[method]
    unordered, ordered = (getattr(tree, method)(**options) for tree in trees)
    close(unordered.params, ordered.params, 1e-6)
    close(unordered.validate(df), ordered.validate(df), 1e-5)


@given(st.permutations(["a", "b", "c"]), st.sampled_from(PENALTIES))
def test_the_order_of_the_other_branches_does_not_matter(order, penalty):
    data = study(n=120)
    reordered = TASKS | {"screening": {name: TASKS["screening"][name] for name in ["healthy", *order]}}
    one, other = (TreeCLM.from_formula(FORMULA, data, tasks).fit(**penalty) for tasks in (TASKS, reordered))
    close(other.coef[PREDICTORS], one.coef, 1e-5)
    close(other.predict(data)[LABELS], one.predict(data), 1e-5)


@pytest.mark.slow
def test_nor_does_it_matter_to_tuning_and_validation(data):
    reordered = TASKS | {"screening": {name: TASKS["screening"][name] for name in ["healthy", "c", "b", "a"]}}
    one, other = (TreeCLM.from_formula(FORMULA, data, tasks).fit_cv() for tasks in (TASKS, reordered))
    close(other.coef[PREDICTORS], one.coef, 1e-5)
    close(other.validate(cv=2)["estimate"], one.validate(cv=2)["estimate"], 1e-3, equal_nan=True)


def test_fusion_joins_a_grade_to_its_own_branch_and_groups_span_all(data):
    model = TreeCLM.from_formula(FORMULA, data, TASKS)
    coef = model.fit(fused=10).coef
    close(coef[["a_grade", "b_grade"]], coef[["screening:a", "screening:b"]], 1e-12)
    assert np.abs(coef["screening:a"] - coef["screening:b"]).max() > 1
    used = TreeCLM.from_formula(FORMULA + " + x4", data, TASKS).fit(group=0.06).coef != 0
    assert used.all(axis=1).tolist() == used.any(axis=1).tolist() == [True, True, True, False]


def test_own_formulas_offsets_and_cluster_errors_equal_the_separate_models(data):
    cluster = {"cov_type": "cluster", "cov_kwds": {"groups": "centre"}, "use_t": True}
    tree = TreeCLM.from_formula("y ~ x1 + x3", data, TASKS, formulas={"a_grade": "x2 + offset(o)"}).fit(**cluster)
    grade = CLM.from_formula("y ~ x2 + offset(o)", data[data["y"].str.startswith("a")], levels=TASKS["a_grade"]).fit()
    close(tree.params.filter(like="a_grade"), grade.params)
    branch = pd.Categorical(data["y"].str[0], list("wabc")).codes
    peer = sm.MNLogit(branch, sm.add_constant(data[["x1", "x3"]])).fit(disp=0, tol=1e-12)
    close(tree.coef.loc[["x1", "x3"], PREDICTORS[:3]], peer.params[1:])
    sums = pd.DataFrame(peer.model.score_obs(peer.params.to_numpy().ravel("F"))).groupby(data["centre"]).sum()
    errors = np.linalg.norm(peer.cov_params().to_numpy() @ sums.T, axis=1).reshape(3, 3)[:, 1:].ravel()
    ratios = tree.bse[:6] / errors  # The small-sample correction, which statsmodels lacks here.
    close(ratios, np.sqrt(20 / 19 * 399 / (400 - 9)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains")
@pytest.mark.parametrize("method", ["fit", "fit_cv", pytest.param("fit_bayes", marks=pytest.mark.slow)])
def test_weights_offsets_and_files_leave_every_result_as_predict_has_it(data, new, method, tmp_path):
    model = TreeCLM.from_formula(FORMULA + " + offset(o)", data, TASKS, formulas={"b_grade": "x3"}, weights="w")
    live = getattr(model, method)(**({"draws": 100, "chains": 2} if method == "fit_bayes" else {}))
    live.save(tmp_path / "fit.json")
    res, probabilities, new = load(tmp_path / "fit.json"), live.predict(new), new.assign(w=1)
    close(res.predict(new), probabilities, 1e-12)
    assert str(res.summary()) == str(live.summary())
    eta = new[["x1", "x2", "x3"]].to_numpy() @ res.coef.to_numpy() + [0.3, 0.3, 0.3, 0.3, 0]
    close(res.predict(new, "linpred"), eta)
    close(probabilities, tree_probabilities(eta, res.thresholds), 0.05 if method == "fit_bayes" else 1e-9)
    close(res.predict(new, "severity"), probabilities.iloc[:, 1:].div(1 - probabilities["well"], axis=0))
    for level, labels in {"a2": ["a2", "a3"], "b": ["b1", "b2"], "c": ["c"]}.items():
        auc = roc_auc_score(new["y"].isin(labels), probabilities[labels].sum(axis=1))
        close(res.roc_curve(new, level=level).attrs["auc"], auc)
    close(np.log(res.get_effects({"x3": 2}).summary_frame()["odds_ratio"]), 2 * res.coef.loc["x3"])
    low, high = (np.average(live.predict(data.assign(x1=x1)), axis=0, weights=data["w"]) for x1 in (-1e-4, 1e-4))
    close(live.get_margeff("x1", at={"x1": 0}).margeff.iloc[0], (high - low) / 2e-4, 1e-6)


def test_validation_by_task_and_by_branch(fit, new):
    by_branch, risks = fit.validate(new, task="screening")["estimate"], fit.predict(new, "branch")
    for branch in "abc":
        cases = new["y"].str.startswith(branch)
        close(by_branch[branch, "auc"], roc_auc_score(cases, risks[branch]))
        line = sm.Logit(cases, sm.add_constant(logit(risks[branch].to_numpy()))).fit(disp=0)
        close(by_branch[branch, "calibration_slope"], line.params.iloc[1], 1e-6)
    rows = new[new["y"].isin(TASKS["b_grade"])]
    within = fit.predict(rows)["b2"] / risks["b"][rows.index]
    table = fit.validate(new, task="b_grade")["estimate"]
    close(table["auc"], roc_auc_score(rows["y"] == "b2", within))
    close(table["log_loss"], -np.log(np.where(rows["y"] == "b2", within, 1 - within)).mean())


def test_held_out_predictions_by_task_equal_a_loop(data, fit):
    splits = list(KFold(3).split(data))
    parts = [
        TreeCLM.from_formula(FORMULA, data.iloc[train], TASKS).fit().predict(data.iloc[test], "branch")
        for train, test in splits
    ]
    close(fit.cross_validate(cv=splits).predict("branch"), pd.concat(parts))
    line = sm.Logit(data["y"] == "c", sm.add_constant(logit(pd.concat(parts)["c"].to_numpy()))).fit(disp=0)
    close(
        fit.validate(cv=splits, task="screening").loc[("c", "calibration_slope"), "estimate"], line.params.iloc[1], 1e-6
    )


def test_what_needs_one_order_is_unknown_or_refused_with_the_reason(fit, new):
    assert fit.evaluate(new)[["mae", "kendall_tau"]].isna().all()
    table = fit.validate(new)
    assert np.isnan(table.loc["severity_c_index", "estimate"]) and "order" in str(table.summary())
    with pytest.raises(ValueError, match="order"):
        fit.predict(new, "cumprob")
    assert "a2 or a3" in " ".join(text.get_text() for text in fit.plot_roc(new, level="a2").figure.findobj(Text))


@pytest.mark.slow
def test_a_multinomial_and_a_tree_are_compared_label_by_label(data, fit, new):
    flat = CLM.from_formula(FORMULA, data, family="multinomial", healthy_level="well").fit()
    table = compare_models({"tree": fit, "flat": flat}, new)
    for name, res in {"tree": fit, "flat": flat}.items():
        close(table.loc[name, "log_loss"], -np.log([res.predict(new).at[i, y] for i, y in new["y"].items()]).mean())


def test_a_stated_prevalence_moves_every_branch_alike(data, fit):
    moved = fit.with_prevalence(0.05)
    ill = data["y"] != "well"
    weights = np.where(ill, 0.05 / ill.mean(), 0.95 / (1 - ill.mean()))
    close(np.average(moved.predict(data, "disease"), weights=weights), 0.05, 0.005)
    close(moved.predict(data, "severity"), fit.predict(data, "severity"))
    draws = moved.bootstrap(60).samples.iloc[:, 15:18]
    close(draws.mean(), moved.thresholds[:3], 0.15)
    dropped = TreeCLM.from_formula(FORMULA, data.drop(0), TASKS).fit().with_prevalence(0.05)
    close(moved.get_influence().dfbetas.iloc[0], (moved.params - dropped.params) / moved.bse, 0.01)


def test_tests_and_pooling_take_a_tree(data, fit):
    smaller = TreeCLM.from_formula("y ~ x1 + x2", data, TASKS).fit()
    assert tuple(fit.compare_lr_test(smaller))[2] == 5
    grade = CLM.from_formula(FORMULA, data[data["y"].str.startswith("a")], levels=TASKS["a_grade"]).fit()
    close(fit.test_proportional_odds(), grade.test_proportional_odds(), 1e-6)
    fits = [fit, TreeCLM.from_formula(FORMULA, data.assign(x1=data["x1"].mask(data.index < 30, 0)), TASKS).fit()]
    close(pool(fits).params, (fits[0].params + fits[1].params) / 2)
    assert fit.check().ok


@pytest.mark.parametrize(
    ("screening", "words"),
    [
        ({"healthy": "well", "a": ["a1", "a2", "a3"], "b": ["b1", "b2"], "c": ["c", "a1"]}, "'a1'"),
        ({"healthy": "well", "a": ["a1", "a2", "a3"], "b": ["b1", "b2"], "c": "c", "d": "d"}, "branch 'd' has no"),
        ({"healthy": "well", "a": ["a1", "a2", "a3"], "b": ["b1", "b2"], "c": "c", "d": []}, "'d'"),
        ({"healthy": "well", "a_grade": ["a1", "a2", "a3"], "b": ["b1", "b2"], "c": "c"}, "'a_grade'"),
        ({"healthy": "well", "a2": ["a1", "a2", "a3"], "b": ["b1", "b2"], "c": "c"}, "'a2' is used twice"),
    ],
)
def test_a_faulty_tree_is_refused_by_name(data, screening, words):
    with pytest.raises(ValueError, match=words):
        TreeCLM.from_formula(FORMULA, data, TASKS | {"screening": screening})


def test_the_softmax_families_refuse_what_they_cannot_have(df):
    with pytest.raises(ValueError, match="logit"):
        CLM.from_formula("y ~ x", df, family="adjacent_category", link="probit")
    with pytest.raises(ValueError, match="slopes for each level"):
        CLM.from_formula("y ~ x", df, family="multinomial", parallel=True)
    with pytest.raises(ValueError, match="cumulative or the multinomial"):
        CLM.from_formula("y ~ x", df, family="adjacent_category").fit_bayes()
    with pytest.raises(ValueError, match="branch"):
        MtCLM.from_formula("y ~ x", df).fit().predict(df, "branch")


@pytest.mark.filterwarnings("ignore::mtclm_stats.MtCLMWarning")
def test_a_branch_that_a_fold_lacks_has_an_infinite_loss(data):
    rows = data[(data["y"] != "c") | (data.index == 6)]
    held = TreeCLM.from_formula(FORMULA, rows, TASKS).fit(l1=0.01).cross_validate(cv=3)
    losses = held.validate(task="screening")["estimate"].xs("log_loss", level=1)
    assert losses["c"] == np.inf and losses["a"] < 1


def test_an_event_is_never_everybody_and_a_branch_keeps_its_name(data):
    kinds = {"A2": TASKS["a_grade"], "b": TASKS["b_grade"], "c": "c"}
    tasks = {"screening": ["well", LABELS[1:]], "kind": kinds, "a_grade": kinds["A2"], "b_grade": kinds["b"]}
    res = TreeCLM.from_formula("y ~ x1 + x3", data, tasks).fit()
    close(
        res.roc_curve(level="A2").attrs["auc"],
        roc_auc_score(data["y"].isin(kinds["A2"]), res.predict(data, "branch")["A2"]),
    )
    with pytest.raises(ValueError, match="level='well' is not allowed"):
        res.roc_curve(level="well")


def test_labels_rename_branches_and_a_branch_has_one_colour(fit, new):
    labels = {"a": "Asthma", "healthy": "Controls"}
    assert "screening:Asthma against Controls" in str(fit.summary(labels=labels))
    assert "each branch against Controls" in " ".join(str(fit.get_effects(labels=labels).summary()).split())
    assert fit.validate(new, labels=labels).attrs["event"] == "other than Controls"
    for ax in fit.plot_coefficients(labels=labels), fit.plot_tasks(labels=labels):
        assert any("screening:Asthma" in text.get_text() for text in ax.figure.findobj(Text))
    curves = {line.get_label(): line for line in fit.plot_probabilities("x1", which="branch", labels=labels).lines}
    effects = {line.get_label(): line for line in fit.plot_effect("x1", labels=labels).figure.findobj(Line2D)}
    assert same_color(curves["Asthma"].get_color(), effects["screening:Asthma"].get_color())


def test_a_likelihood_ratio_needs_one_order_of_the_levels(data):
    larger, smaller = (
        CLM.from_formula(formula, data, family="multinomial", healthy_level=first).fit()
        for formula, first in (("y ~ x1", "well"), ("y ~ 1", "c"))
    )
    with pytest.raises(ValueError, match="different orders"):
        larger.compare_lr_test(smaller)


def test_survey_errors_are_the_sandwich_of_the_textbook_scores(data):
    data = data.assign(region=data["centre"] % 4)
    model = TreeCLM.from_formula(FORMULA, data, TASKS, weights="w", weight_type="sampling")
    res = model.fit(cov_type="survey", cov_kwds={"groups": "centre", "strata": "region"})
    x, observed = data[["x1", "x2", "x3"]].to_numpy(), pd.Categorical(data["y"], LABELS).codes

    def logs(params):
        probabilities = tree_probabilities(x @ params[:15].reshape(5, 3).T, params[15:])
        return data["w"].to_numpy() * np.log(probabilities[np.arange(len(x)), observed])

    bread = np.linalg.inv(jacobian(lambda at: jacobian(logs, at, 1e-4).sum(axis=0), res.params, 1e-3))
    totals = pd.DataFrame(jacobian(logs, res.params)).groupby([data["region"], data["centre"]]).sum()
    deviations = (totals - totals.groupby(level=0).transform("mean")).to_numpy()
    close(res.bse, np.sqrt(5 / 4) * np.linalg.norm(deviations @ bread, axis=0), 1e-5)
