"""`fit_bayes` on trees of more than two linear predictors."""

import numpy as np
import pytest

from mtclm_stats import CLM, TreeCLM, load, pool
from tests.branches import PREDICTORS, TASKS, study
from tests.helpers import close
from tests.sampler import tree_calibration
from tests.sampler.calibration import rank_p_values

pytestmark = pytest.mark.slow  # These kernels take long to compile.


@pytest.fixture(scope="module")
def data():
    return study(n=600, p=12)


@pytest.fixture(scope="module")
def posterior(data):
    return TreeCLM.from_formula("y ~ .", data, TASKS).fit_bayes()


def test_ranks_of_the_truth_among_the_draws_are_uniform():
    p_values = rank_p_values(repeats=300, seed=0, thin=20, ranks=tree_calibration.ranks)
    assert p_values.min() > 0.01 / p_values.size


def test_it_learns_which_tasks_share_their_variables(posterior):
    found = [posterior.inclusion.index[posterior.inclusion[task] > 0.9].tolist() for task in PREDICTORS]
    assert posterior.converged and found == [["x1", "x2"], ["x1", "x3"], ["x1"], ["x2"], ["x3"]]
    assert posterior.selected_variables(fdr=0.01) == ["x1", "x2", "x3"] and not posterior.selected_variables("both")
    used = (posterior.to_arviz()["posterior"]["coef"].to_numpy() != 0).astype(float)
    close(posterior.sharing, np.einsum("cdjq,cdjr->qr", used, used) / 2000)
    close(np.diag(posterior.sharing), posterior.inclusion.sum(), 0.1)
    assert "Sharing" in str(posterior.summary()) and "prior: scale in screening:b" in posterior.diagnostics.index
    assert set(posterior.credible_sets("b_grade")["variables"]) == {("x3",)}
    legend = [text.get_text() for text in posterior.plot_inclusion().get_legend().get_texts()]
    assert legend[:5] == PREDICTORS


@pytest.mark.parametrize(
    "tasks",
    [
        TASKS,
        {
            "ill": ["well", ["a1", "a2", "a3", "b1", "b2", "c"]],
            "kind": [["a1", "a2", "a3"], ["b1", "b2"], "c"],
            "a": ["a1", "a2", "a3"],
            "b": ["b1", "b2"],
        },
    ],
)
def test_with_every_column_forced_in_it_is_near_maximum_likelihood(tasks):
    data = study(n=800, p=3).assign(o=np.linspace(-1, 1, 800), w=2)
    model = TreeCLM.from_formula("y ~ x1 + x2 + offset(o)", data, tasks, unpenalized=["x1", "x2"], weights="w")
    fit, table = model.fit(), model.fit_bayes().summary_frame()
    close((table["coef"] - fit.params) / fit.bse, 0, 0.3)
    close(table["se"] / fit.bse, 1, 0.1)


def test_twin_columns_split_their_probability_and_terms_enter_whole(data):
    data = data.assign(twin=data["x2"], site=np.resize(list("pqr"), 600))
    posterior = TreeCLM.from_formula("y ~ x1 + x2 + twin + x3 + site", data, TASKS, group_by="term").fit_bayes()
    close(posterior.inclusion.loc["x2"], posterior.inclusion.loc["twin"], 0.15)
    close(*posterior.inclusion.filter(like="site", axis=0).to_numpy())


@pytest.mark.filterwarnings("ignore:The chains", "ignore:.*repeated fits warned", "ignore:Some folds")
def test_a_fold_may_lose_a_whole_task(data):
    rare = data[(data["y"] != "b2") | (data.index == 5)].reset_index(drop=True)
    tasks = {name: TASKS[name] for name in ("screening", "b_grade", "a_grade")}
    posterior = TreeCLM.from_formula("y ~ x1 + x2", rare, tasks).fit_bayes(chains=1, draws=200)
    held = posterior.cross_validate(cv=3).predict()
    close(held.sum(axis=1), 1)
    assert np.corrcoef(held["a3"], posterior.predict(rare)["a3"])[0, 1] > 0.98


@pytest.mark.filterwarnings("ignore:The chains")
def test_a_multinomial_posterior_is_pooled_moved_and_saved(data, tmp_path):
    sets = [data.assign(y=data["y"].str[0], x1=data["x1"].mask(data.index < 40, value)) for value in (-1, 1)]
    each = [
        CLM.from_formula("y ~ x1 + x2 + x4", rows, family="multinomial", healthy_level="w").fit_bayes(draws=50)
        for rows in sets
    ]
    pooled = pool(each)
    close(pooled.predict(data), (each[0].predict(data) + each[1].predict(data)) / 2)
    moved = each[0].with_prevalence(0.1)
    share = (sets[0]["y"] != "w").mean()
    close(moved.thresholds - each[0].thresholds, np.log(share / (1 - share) * 9))
    pooled.save(tmp_path / "pooled.json")
    assert str(load(tmp_path / "pooled.json").summary()) == str(pooled.summary())
