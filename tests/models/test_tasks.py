"""Per-task formulas, unstaged rows, offsets and outcome trees."""

import pickle

import numpy as np
import pandas as pd
import pytest

from mtclm_stats import CLM, DataError, MtCLM, TreeCLM, compare_models, load
from tests.helpers import close, random_problem, reference

R = reference("tasks.json")
DATA = pd.DataFrame(R["data"])
STAGES = ["healthy", "I", "II", "III"]
TREE = {
    "screening": ["control", ["benign", "I", "II", "III"]],
    "malignancy": ["benign", ["I", "II", "III"]],
    "severity": ["I", "II", "III"],
}
METHODS = ["admm", "newton", "cvxpy"]


def staged_model(data=DATA, **options):
    formula, severity = "stage ~ age + np.log(marker) + offset(z)", "age + size + offset(z / 2)"
    return MtCLM.from_formula(formula, data, levels=STAGES, severity=severity, unstaged="unknown", **options)


def tree_model(data=DATA, **options):
    formula = "status ~ sex + age + np.log(marker)"
    return TreeCLM.from_formula(formula, data, TREE, formulas={"severity": "age + size"}, **options)


MODELS = {"own_formulas": staged_model, "tree": tree_model}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", MODELS)
def test_each_task_matches_glm_or_clm(name, method):
    res = MODELS[name]().fit(method=method)
    for task, expected in R[name].items():
        own = res.params.index.str.startswith(task)
        close(res.params[own], expected["params"], 1e-5)
        close(res.bse[own], expected["bse"], 1e-5)
    close(res.llf, sum(task["llf"] for task in R[name].values()), 1e-7)
    assert res.nobs == len(DATA)


def test_the_null_likelihood_keeps_the_offsets():
    close(staged_model().fit().llnull, sum(task["llnull"] for task in R["own_formulas"].values()), 1e-7)


def test_a_column_that_a_task_lacks_has_no_parameter():
    model = staged_model()
    res = model.fit()
    assert "severity.size" in res.params and "screening.size" not in res.params
    assert res.coef.loc["size", "screening"] == 0 and res.df_model == 4
    close(model.loglike(res.params), res.llf, 1e-9)
    close(model.score(res.params), 0, 1e-6)
    close(np.linalg.inv(-model.hessian(res.params)), res.cov_params(), 1e-8)


def test_the_objective_skips_fusion_and_scales_on_the_rows_that_use_a_column():
    res = staged_model().fit(l1_screening=0.004, l1_severity=0.002, fused=0.003, group=0.005, ridge=0.01)
    staged = DATA[DATA["stage"].isin(STAGES[1:])]
    spread = [DATA["age"].std(ddof=0), np.log(DATA["marker"]).std(ddof=0), staged["size"].std(ddof=0)]
    b, g = res.coef.loc[["age", "np.log(marker)", "size"]].to_numpy().T * spread
    penalty = 0.004 * abs(b) + 0.002 * abs(g) + 0.005 * np.hypot(b, g) + 0.005 * (b**2 + g**2)
    close(res.objective, -res.llf / len(DATA) + penalty.sum() + 0.003 * abs(b[0] - g[0]), 1e-12)


def test_a_row_without_a_severity_column_still_gets_its_risk():
    res = staged_model().fit()
    new = pd.DataFrame({"age": 60, "marker": 1.5, "z": 0.2, "size": [3.0, np.nan]})
    eta = res.params["screening.age"] * 60 + res.params["screening.np.log(marker)"] * np.log(1.5) + 0.2
    risk = 1 / (1 + np.exp(res.thresholds.iloc[0] - eta))
    close(res.predict(new, "disease"), risk, 1e-12)
    close(res.predict(new.drop(columns="size"), "disease"), risk, 1e-12)
    close(res.predict(new, "linpred")["screening"], eta, 1e-12)
    prob = res.predict(new)
    close(prob["healthy"], 1 - risk, 1e-12)
    assert prob.iloc[0].notna().all() and prob.iloc[1, 1:].isna().all()
    for which in "class", "mean":
        assert res.predict(new, which).isna().tolist() == [False, True]


def test_unstaged_rows_serve_screening_only():
    options = {"levels": STAGES, "loss_scale": "per_task"}
    res = MtCLM.from_formula("stage ~ age + z", DATA, unstaged=["unknown"], **options).fit()
    screening = MtCLM.from_formula("stage ~ age + z", DATA.replace({"stage": {"unknown": "I"}}), **options).fit()
    severity = MtCLM.from_formula("stage ~ age + z", DATA[DATA["stage"] != "unknown"], **options).fit()
    close(res.coef, np.column_stack([screening.coef["screening"], severity.coef["severity"]]), 1e-8)
    scores = res.evaluate(DATA)
    close(scores[["auc", "log_loss"]], [screening.evaluate()["auc"], -res.llf / len(DATA)], 1e-10)
    assert list(res.predict(DATA)) == STAGES


def test_an_offset_is_a_coefficient_held_at_its_value():
    for build in MtCLM, CLM:
        free = build.from_formula("y ~ age + z", DATA).fit()
        slopes = [float(slope) for slope in free.coef.loc["z"]]
        own = {"severity": f"age + offset({slopes[-1]!r} * z)"} if build is MtCLM else {}
        held = build.from_formula(f"y ~ age + offset({slopes[0]!r} * z + 500)", DATA, **own).fit()
        close(held.predict(DATA), free.predict(DATA), 1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mtclm_stats.TuningWarning")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("options", [{}, {"loss_scale": "per_task", "standardize": False, "group_by": "term"}])
def test_every_way_of_fitting_serves_them(name, options, tmp_path):
    model = MODELS[name](**options)
    penalty = {"l1": 0.003, "fused": 0.004, "group": 0.002, "ridge": 0.01}
    fits = [model.fit(method=method, tol=1e-6, **penalty) for method in METHODS]
    fits += [
        model.fit_cv(),
        model.fit_cv("fused", scoring="auc", rule="1se"),
        model.fit_ic(),
        model.fit_path("group")[20],
    ]
    fits += [model.fit(l1=0.005, **stage) for stage in ({"adaptive": True}, {"concave": "mcp"}, {"relax": 0.5})]
    fits += [fits[0].refit(), *([model.fit_select()] if isinstance(model, MtCLM) else [])]
    for res in fits:
        assert res.converged and res.check().ok
        assert res.coef.loc["size", "screening"] == 0
        close(-res.evaluate(DATA)["log_loss"] * len(DATA), res.llf, 1e-8)
        res.save(tmp_path / "model.json")
        for other in load(tmp_path / "model.json"), pickle.loads(pickle.dumps(res)):
            pd.testing.assert_frame_equal(other.predict(DATA), res.predict(DATA), check_exact=True)
            assert str(other.summary()) == str(res.summary()) and other.penalty == res.penalty


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mtclm_stats.TuningWarning")
@pytest.mark.parametrize("name", MODELS)
def test_held_out_scores_are_those_of_separate_fits(name):
    build, first = MODELS[name], np.arange(len(DATA)) % 3 > 0
    res = build().fit_cv({"l1": [0.02, 0.004], "fused": 0.003}, cv=[(np.flatnonzero(first), np.flatnonzero(~first))])
    alone = [build(DATA[first]).fit(l1=l1, fused=0.003).evaluate(DATA[~first])["log_loss"] for l1 in (0.02, 0.004)]
    close(res.tuning.table["score"], alone, 1e-5)
    nested = compare_models({name: (build(), lambda m: m.fit())}, cv=[(np.flatnonzero(first), np.flatnonzero(~first))])
    close(nested["log_loss"], build(DATA[first]).fit().evaluate(DATA[~first])["log_loss"], 1e-7)
    with pytest.raises(DataError, match="every level's probability"):
        build().fit_cv(scoring="mae")


def test_fit_select_finds_a_severity_only_effect():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(DATA), 20))).add_prefix("n")
    data = DATA[["stage", "marker", "size"]].join(noise)
    res = MtCLM.from_formula("stage ~ . - size", data, levels=STAGES, severity=".", unstaged="unknown").fit_select()
    assert res.selected_variables("screening") == ["marker"] and "size" in res.selected_variables("severity")


def random_tree(rng, n_tasks):
    """Tasks made by splitting random leaves in two or three, and the number of leaves."""
    root = []
    leaves, nodes = [root], []
    for _ in range(n_tasks):
        node = leaves.pop(rng.integers(len(leaves)))
        node += [[] for _ in range(rng.integers(2, 4))]
        leaves += node
        nodes.append(node)
    label = {id(leaf): int(k) for leaf, k in zip(leaves, rng.permutation(len(leaves)))}

    def labels(node):
        return [own for child in node for own in labels(child)] if node else [label[id(node)]]

    return {f"t{t}": [labels(child) for child in node] for t, node in enumerate(nodes)}, len(leaves)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(32))
def test_three_solvers_agree_on_random_trees(seed):
    rng = np.random.default_rng(seed)
    tasks, n_levels = random_tree(rng, 3 + seed % 4)
    n, p = [(200, 6), (90, 40), (150, 15)][seed % 3]
    y, x = random_problem(seed, n, p, n_levels - 1, rho=rng.choice([0, 0.8]))
    y = np.where(rng.uniform(size=n) < 0.4, np.arange(n) % n_levels, y)
    y[: 2 * n_levels] = np.arange(2 * n_levels) % n_levels
    options = {"loss_scale": str(rng.choice(["pooled", "per_task"])), "standardize": bool(rng.integers(2))}
    if seed % 5 == 0:
        options |= {"formulas": {"t1": ["x1", "x3", "x4"]}, "penalty_weights": {"x1": 0.3}}
    penalty = {"l1": {task: rng.uniform(0.002, 0.03) for task in tasks}, "fused": rng.uniform(0.002, 0.04)}
    penalty |= [{}, {"group": 0.01}, {"ridge": 0.02}, {"l1": 0, "group": 0.02}][seed // 4 % 4]
    model = TreeCLM(y, x, tasks, **options)
    exact = model.fit(method="cvxpy", tol=1e-6, **penalty)
    for method in "admm", "newton":
        res = model.fit(method=method, **penalty)
        assert res.converged and res.kkt <= 1e-7
        close(res.params, exact.params, 1e-4)
        close(res.objective, exact.objective, 1e-7)


def test_fusion_joins_each_task_to_its_parent():
    tasks = {"root": [[0, 1], [2, 3, 4]], "high": [2, [3, 4]], "low": [0, 1], "top": [3, 4]}
    model = TreeCLM.from_formula("y ~ age + marker + z", DATA, tasks, standardize=False)
    res = model.fit(l1={"root": 0.001, "top": 0.002}, fused=0.002, group=0.001)
    root, high, low, top = res.coef.to_numpy().T
    fusion = abs(high - root) + abs(low - root) + abs(top - high)
    penalty = 0.001 * abs(root) + 0.002 * abs(top) + 0.002 * fusion + 0.001 * np.linalg.norm(res.coef, axis=1)
    close(res.objective, -res.llf / len(DATA) + penalty.sum(), 1e-12)
    assert res.penalty.l1 == {"root": 0.001, "high": 0, "low": 0, "top": 0.002}
    close(model.fit(**vars(res.penalty)).params, res.params, 0)
    assert model.fit(fused=1).df_model == 3
    close(res.predict(DATA, "disease"), res.predict(DATA)[[2, 3, 4]].sum(axis=1), 1e-12)
    assert list(res.predict(DATA, "severity")) == [2, 3, 4]
    screening = CLM.from_formula("I(y > 1) ~ age + marker + z", DATA).fit()
    close(model.fit().evaluate()[["auc", "f1"]], screening.evaluate()[["auc", "f1"]], 1e-10)


@pytest.mark.filterwarnings("ignore::mtclm_stats.TuningWarning")
@pytest.mark.parametrize("loss_scale", ["pooled", "per_task"])
def test_a_tree_of_two_tasks_is_an_mtclm(sim, loss_scale):
    tasks = {"screening": [0, [1, 2, 3]], "severity": [1, 2, 3]}
    tree = TreeCLM.from_formula("y ~ .", sim.train, tasks, loss_scale=loss_scale)
    plain = MtCLM.from_formula("y ~ .", sim.train, loss_scale=loss_scale)
    for fit in lambda m: m.fit(l1={"screening": 0.01, "severity": 0.03}, fused=0.01, group=0.01), lambda m: m.fit_cv():
        pd.testing.assert_series_equal(fit(tree).params, fit(plain).params, check_exact=True)
        pd.testing.assert_series_equal(fit(tree).evaluate(sim.test), fit(plain).evaluate(sim.test), check_exact=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mtclm_stats.TuningWarning")
@pytest.mark.parametrize("loss_scale", ["pooled", "per_task"])
def test_a_fold_may_lack_a_whole_task(loss_scale):
    data = DATA[DATA["y"] < 3].reset_index(drop=True)
    data.loc[:1, "y"] = 3, 4
    tasks = {"a": [0, [1, 2, 3, 4]], "b": [1, 2, [3, 4]], "c": [3, 4]}
    model = TreeCLM.from_formula("y ~ age + marker", data, tasks, loss_scale=loss_scale)
    rows = np.arange(len(data))
    res = model.fit_cv({"l1": [0.05, 0.01], "fused": 0.01}, cv=[(rows[40:], rows[:40]), (rows[1:200], rows[200:])])
    assert np.isfinite(res.tuning.table["score"]).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"screening": ["control", ["benign", "I", "II", "III", "control"]]}, "'screening' lists 'control' twice"),
        ({"severity": ["I", "II"]}, "'severity'.*lacks 'III'"),
        ({"severity": ["benign", "I", "II", "III"]}, "'severity'.*also has 'benign'"),
        ({"severity": ["I", "II", "IIII"]}, "also has 'IIII' and lacks 'III'"),
        ({"severity": ["I", ["II", "III"]]}, "No task tells 'II', 'III' apart"),
        ({"again": ["I", "II", "III"]}, "'again' must split one whole group"),
        ({"severity": [["I", "II", "III"]]}, "'severity'.*two groups"),
        ({"severity": ["I", ["II", ["III"]]]}, "flat list"),
        ({"severity": "I"}, "list of groups"),
        ({"screening": ["control", "other", ["benign", "I", "II", "III"]]}, "'other', but no complete row"),
        ({"screening": ["Kontrolle", ["benign", "I", "II", "III"]]}, "'control'.*tasks"),
    ],
)
def test_a_list_that_is_no_tree_is_refused_with_the_label_at_fault(change, words):
    with pytest.raises(ValueError, match=words):
        TreeCLM.from_formula("status ~ age", DATA, TREE | change)


def test_unknown_tasks_are_refused():
    with pytest.raises(ValueError, match="'stage'.*'malignancy'"):
        TreeCLM.from_formula("status ~ age", DATA, TREE, formulas={"stage": "age"})
    with pytest.raises(ValueError, match="'stage'.*'malignancy'"):
        tree_model().fit(l1={"stage": 0.1})


def test_a_dot_leaves_a_column_that_the_healthy_lack_to_severity():
    """The unstaged have a size too, and the benign of the tree get one."""
    options = {"levels": STAGES, "unstaged": "unknown"}
    written = MtCLM.from_formula("stage ~ age + z", DATA, severity="age + size", **options).fit()
    dotted = MtCLM.from_formula("stage ~ .", DATA[["stage", "age", "z", "size"]], severity="age + size", **options)
    arrays = MtCLM(DATA["stage"], DATA[["age", "z", "size"]], severity=["age", "size"], **options)
    for model in dotted, arrays:
        pd.testing.assert_series_equal(model.fit().params, written.params)
    data = DATA[["status", "age", "size"]].assign(size=DATA["size"].mask(DATA["status"] == "benign", 1.0))
    tree = TreeCLM.from_formula("status ~ .", data, TREE, formulas={"severity": "age + size"}).fit()
    assert tree.nobs == len(DATA) and list(tree.params.filter(like="size").index) == ["severity.size"]
