"""Random intercepts in one or two tasks of a larger tree."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

from mtclm_stats import InferenceError, TreeCLM, load
from tests.helpers import close

# The first task has three groups, and the others divide its first and its middle one.
ORDERED = {"top": [[0, 1], [2, 3], 4], "low": [0, 1], "middle": [2, 3]}
BRANCHES = {"top": {"A": [0, 1], "B": [2, 3], "C": 4}, "low": [0, 1], "middle": [2, 3]}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    patient, x = np.arange(600) // 10, rng.normal(size=600)
    latent = x[:, None] + rng.multivariate_normal(np.zeros(3), 1 + np.eye(3), 60)[patient] + rng.logistic(size=(600, 3))
    group = np.digitize(latent[:, 0], [-0.7, 1.5])
    y = 2 * group + np.select([group == 0, group == 1], [latent[:, 1] > -1, latent[:, 2] > 0])
    return pd.DataFrame({"y": y.astype(int), "x": x, "id": patient})


def model_of(data, tasks, mixed):
    return TreeCLM.from_formula("y ~ x", data, tasks, formulas=dict.fromkeys(mixed, "x + (1 | id)"))


def on_grid(res, data):
    """Rows by nodes by levels, and the nodes' prior weights."""
    axis = np.arange(-6, 6.1, 0.3)
    z = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    intercepts = pd.DataFrame(z[:, : len(res.cov_re)] @ np.linalg.cholesky(res.cov_re).T, columns=res.cov_re.columns)
    eta = res.predict(data, "linpred")
    eta = eta.to_numpy()[:, None] + intercepts.reindex(columns=eta.columns, fill_value=0.0).to_numpy()
    cuts = res.thresholds.to_numpy()
    if eta.shape[2] == 3:
        top = np.diff(expit(cuts[:2] - eta[:, :, :1]), prepend=0, append=1)
    else:
        top = softmax(np.dstack([0 * eta[:, :, 0], eta[:, :, :2] - cuts[:2]]), axis=2)
    low, middle = np.moveaxis(expit(cuts[2:] - eta[:, :, -2:]), 2, 0)
    within = np.dstack([low, 1 - low, middle, 1 - middle, np.ones(low.shape)])
    return top[:, :, [0, 0, 1, 1, 2]] * within, stats.norm.pdf(z).prod(axis=1) * 0.09


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("tasks", "mixed"),
    [(ORDERED, ["top", "low"]), (ORDERED, ["top", "middle"]), (ORDERED, ["middle"]), (BRANCHES, ["low", "middle"])],
)
def test_the_likelihood_and_the_predictions_equal_a_plain_grid(data, tasks, mixed, tmp_path):
    res = model_of(data, tasks, mixed).fit()
    assert res.converged and res.random_effects.columns.tolist() == mixed
    by_level, prior = on_grid(res, data)
    logs = pd.DataFrame(np.log(by_level[data.index, :, data["y"]])).groupby(data["id"]).sum() + np.log(prior)
    close(res.llf, logsumexp(logs, axis=1).sum(), 1e-3)
    close(res.predict(), prior @ by_level, 1e-5)
    given = np.einsum("rq,rql->rl", softmax(logs, axis=1)[data["id"]], by_level)
    close(res.predict(conditional=True), given, 1e-4)
    res.save(tmp_path / "fit.json")
    new, history = data.drop(columns="y").assign(visit=-1), data.assign(visit=data.index)
    close(load(tmp_path / "fit.json").predict(new, history=history), given, 1e-4)
    plain = model_of(data, tasks, []).fit()
    others = ~res.params.index.str.startswith(tuple(mixed))
    close([res.params[others], res.bse[others]], [plain.params[others], plain.bse[others]], 1e-5)
    assert res.plot_random_effects().collections
    predictors = [step.split("#")[0] for step in str(res.equation()).split("\neta")[1:]]
    assert ["+ u" in line for line in predictors] == [name in mixed for name in res.coef.columns]


def test_penalties_and_a_sandwich_work_but_the_sampler_does_not(data):
    model = model_of(data, BRANCHES, ["low", "middle"])
    assert "In low and middle, coefficients" in " ".join(model.fit().summary().notes)
    assert model.fit(l1=0.01, fused=0.01, group=0.01).kkt < 1e-7
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "id", "use_correction": False}}
    robust, plain = model.fit(**options), model_of(data, BRANCHES, []).fit(**options)
    close(robust.bse[:2], plain.bse[:2], 1e-6)
    with pytest.raises(InferenceError, match=r"sampler for trees.*fit_cv"):
        model.fit_bayes()
