"""Every feature with every other, and with every method of results.

A cell equals a plain computation from `predict`, or is a refusal that is expected here. A new feature joins `FEATURES`
and `Case`; a new method joins `CHECKS`.
"""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit, logit
from sklearn.metrics import f1_score, roc_auc_score
from sklearn.model_selection import GroupKFold

from mtclm_stats import MtCLM, compare_models, load, pool
from tests.helpers import close

FEATURES = (
    *("own formula", "unstaged", "offset", "counts", "sampling weights", "clusters", "prevalence", "pooled", "saved"),
    *("strata", "lasso", "posterior"),
)
EXCLUSIVE = [
    {"counts", "sampling weights"},
    *({"posterior", other} for other in ("sampling weights", "clusters", "strata", "lasso")),
    {"counts", "strata"},
    {"lasso", "pooled"},
]
PREVALENCE, UNSTAGED, LEVELS = 0.1, 9, [0, 1, 2, 3]
pytestmark = pytest.mark.filterwarnings(
    "ignore:The imputation saw", "ignore:Not estimable", "ignore:The chains", "ignore:.*repeated fits warned"
)


def feature_sets():
    """All pairs, and some larger sets at random."""
    rng = np.random.default_rng(0)
    larger = [tuple(name for name in FEATURES if rng.random() < 0.55) for _ in range(60)]
    candidates = dict.fromkeys([(), *combinations(FEATURES, 2), *larger])
    return [names for names in candidates if not any(pair <= set(names) for pair in EXCLUSIVE)]


class Case:
    def __init__(self, features, folder):
        self.features = set(features)
        self.new, data = self.draw(seed=1), self.draw(seed=2)
        self.sets = [data]
        if self.has("pooled"):
            noise = np.random.default_rng(3).normal(size=(3, len(data)))
            self.sets = [data.assign(x=data["x"].mask(data.index % 4 == 0, values)) for values in noise]
        self.members = [self.fit(rows) for rows in self.sets]
        self.res = pool(self.members) if self.has("pooled") else self.members[0]
        if self.has("saved"):
            self.res.save(folder / "fit.json")
            self.res = load(folder / "fit.json")

    def has(self, *names):
        return not self.features.isdisjoint(names)

    def draw(self, seed, n=320):
        rng, centre = np.random.default_rng(seed), np.arange(n) % 32
        x, size, exposure = rng.normal(size=(3, n))
        flag, shared = rng.integers(0, 2, n), 0.5 * rng.normal(size=32)[centre]
        ill = x + 0.8 * flag + 0.3 * exposure + shared + rng.logistic(size=n) > 0.2
        y = ill * (1 + np.digitize(0.8 * x + 0.6 * size + rng.logistic(size=n), [-0.3, 1.2]))
        if self.has("unstaged"):
            y = np.where(ill & (rng.random(n) < 0.2), UNSTAGED, y)
        w = rng.integers(1, 4, n) if self.has("counts") else rng.uniform(1, 4, n) if self.has("sampling weights") else 1
        size = np.where(np.isin(y, LEVELS[1:]), size, np.nan)
        return pd.DataFrame(
            {
                "y": y,
                "x": x,
                "flag": flag,
                "size": size,
                "o": 0.3 * exposure,
                "w": w,
                "centre": centre,
                "region": centre % 4,
            }
        )

    def fit(self, rows):
        options = {"levels": LEVELS}
        if self.has("own formula"):
            options["severity"] = "x + flag + size"
        if self.has("unstaged"):
            options["unstaged"] = UNSTAGED
        if self.has("counts", "sampling weights"):
            options |= {"weights": "w", "weight_type": "frequency" if self.has("counts") else "sampling"}
        model = MtCLM.from_formula("y ~ x + flag" + " + offset(o)" * self.has("offset"), rows, **options)
        design = {"groups": "centre"} if self.has("clusters") else {}
        design |= {"strata": "region"} if self.has("strata") else {}
        if self.has("posterior"):
            res = model.fit_bayes(chains=1, draws=100)
        elif self.has("lasso"):
            res = model.fit_cv([{"l1": 0.01}], cv=2, **design)
        elif self.has("strata"):
            res = model.fit(cov_type="survey", cov_kwds=design)
        elif self.has("clusters"):
            res = model.fit(cov_type="cluster", cov_kwds={"groups": "centre"}, use_t=True)
        else:
            res = model.fit()
        return res.with_prevalence(PREVALENCE) if self.has("prevalence") else res

    def population_weights(self, rows):
        ill = rows["y"] > 0
        share = np.average(ill, weights=rows["w"])
        moved = np.where(ill, PREVALENCE / share, (1 - PREVALENCE) / (1 - share))
        return rows["w"].to_numpy() * (moved if self.has("prevalence") else 1)

    def standard_error(self, values):
        """Of a weighted mean over the new rows, with its degrees of freedom."""
        w = self.new["w"].to_numpy()
        if not self.has("clusters", "strata", "sampling weights"):
            return stats.sem(np.repeat(values, w)), np.inf
        deviations = pd.Series(w * (values - np.average(values, weights=w)) / w.sum())
        units = self.new["centre"] if self.has("clusters") else self.new.index
        strata = deviations.groupby([self.new["region"] * self.has("strata"), units]).sum().groupby(level=0)
        return np.sqrt((strata.size() * strata.var()).sum()), (strata.size() - 1).sum()


def losses(res, rows):
    """Each row's negative log probability of what is known of its outcome."""
    own = res.predict(rows).to_numpy()[np.arange(len(rows)), rows["y"].clip(upper=3)]
    return -np.log(np.where(rows["y"] == UNSTAGED, res.predict(rows, "disease"), own))


def calibration_line(ill, risk, weights):
    return (
        sm.GLM(ill, sm.add_constant(logit(np.asarray(risk))), sm.families.Binomial(), var_weights=weights).fit().params
    )


def check_evaluate(case):
    new, found = case.new, case.res.evaluate(case.new)
    ill, risk, w = new["y"] > 0, case.res.predict(new, "disease"), new["w"]
    close(found["auc"], roc_auc_score(ill, risk, sample_weight=w))
    close(found["f1"], f1_score(ill, risk > 0.5, sample_weight=w))
    close(found["log_loss"], np.average(losses(case.res, new), weights=w))
    staged = new[new["y"] != UNSTAGED]
    if case.has("own formula"):  # The healthy have no size, and so no likeliest level.
        assert found[["accuracy", "mae", "kendall_tau", "brier"]].isna().all()
        return
    probabilities = case.res.predict(staged)
    close(found["mae"], np.average((probabilities.idxmax(axis=1) - staged["y"]).abs(), weights=staged["w"]))
    close(found["brier"], np.average(((probabilities - np.eye(4)[staged["y"]]) ** 2).sum(axis=1), weights=staged["w"]))


def check_validate_on_new_rows(case):
    new, table = case.new, case.res.validate(case.new)
    close(table["estimate"][1:3], calibration_line(new["y"] > 0, case.res.predict(new, "disease"), new["w"]), 1e-6)
    values = losses(case.res, new)
    error, df = case.standard_error(values)
    close(table.loc["log_loss", "upper"], np.average(values, weights=new["w"]) + stats.t.isf(0.025, df) * error)
    staged = new[new["y"].between(1, 3)]
    worse, score = staged["y"].to_numpy(), case.res.predict(staged, "severity").to_numpy() @ np.arange(3)
    pairs = np.outer(staged["w"], staged["w"]) * (worse[:, None] > worse)
    close(table.loc["severity_c_index", "estimate"], np.average(score[:, None] > score, weights=pairs))
    older = new["x"] > 0
    close(
        case.res.validate(new, subset=older)["estimate"],
        case.res.validate(new[older])["estimate"],
        1e-7,
        equal_nan=True,
    )


def check_validate_in_folds(case):
    splits = list(GroupKFold(3).split(case.sets[0], groups=case.sets[0]["centre"]))
    found, expected = case.res.validate(cv=splits)["estimate"], []
    for data in case.sets:
        risk, loss, weights = np.empty(len(data)), np.empty(len(data)), case.population_weights(data)
        for train, test in splits:
            fit = case.fit(data.iloc[train])
            risk[test], loss[test] = fit.predict(data.iloc[test], "disease"), losses(fit, data.iloc[test])
        expected.append([*calibration_line(data["y"] > 0, risk, weights), np.average(loss, weights=weights)])
    found, expected = found[["calibration_intercept", "calibration_slope", "log_loss"]], np.mean(expected, axis=0)
    # Each fold of a posterior has draws of its own.
    close(found[:2], expected[:2], 0.1 if case.has("posterior") else 1e-5)
    close(found["log_loss"], expected[2], 0.01 if case.has("posterior") else 1e-5)


def check_held_out_predictions(case):
    splits = list(GroupKFold(3).split(case.sets[0], groups=case.sets[0]["centre"]))
    held, each, rates = case.res.cross_validate(cv=splits), [], []
    for data in case.sets:
        parts = [case.fit(data.iloc[train]).predict(data.iloc[test], "disease") for train, test in splits]
        each.append(pd.concat(parts).sort_index())
        rates.append(np.average(each[-1], weights=case.population_weights(data)))
    close(held.predict("disease"), np.mean(each, axis=0), 0.1 if case.has("posterior") else 1e-5)
    close(held.calibration(bins=1)["predicted"], np.mean(rates), 0.01 if case.has("posterior") else 1e-5)


def check_accuracy(case):
    new, table = case.new, case.res.accuracy(case.new, sensitivity=0.8, by="flag")
    for flag, rows in new.groupby("flag"):
        ill, called = (
            rows["y"] > 0,
            case.res.predict(rows, "disease") >= table.loc[(flag, "threshold"), "estimate"] - 1e-12,
        )
        rates = [np.average(a[b], weights=rows["w"][b]) for a, b in ((called, ill), (~called, ~ill), (ill, called))]
        close(table.loc[flag, "estimate"][1:4], rates)
        assert rates[0] >= 0.8 - 1e-12


def check_get_risks(case):
    risks = [
        [np.average(fit.predict(data.assign(flag=k), "disease"), weights=case.population_weights(data)) for k in (0, 1)]
        for fit, data in zip(case.members, case.sets)
    ]
    close(case.res.get_risks("flag").summary_frame()["risk"], np.mean(risks, axis=0))


def check_get_influence(case):
    found, data = case.res.get_influence().dfbetas.iloc[5], case.sets[0]
    dropped = (case.res.params - case.fit(data.drop(5)).params) / case.res.bse
    close(found, dropped, 0.1 * dropped.abs().max())


def check_thresholds(case):
    new, risk = case.new, case.res.predict(case.new, "disease")
    ill, w, point = new["y"] > 0, new["w"], case.res.roc_curve(new).iloc[100]
    called = risk >= point["threshold"]
    rates = [np.average(called[ill], weights=w[ill]), np.average(~called[~ill], weights=w[~ill])]
    close(point[["sensitivity", "specificity"]], rates)
    ppv = np.average(ill[called], weights=case.population_weights(new)[called])
    close(case.res.screening_performance(new, threshold=point["threshold"])[:3], [*rates, ppv])
    gains = (called * np.where(ill, 1, -point["threshold"] / (1 - point["threshold"]))).to_numpy()
    error, df = case.standard_error(gains)
    benefit = case.res.net_benefit(new, thresholds=point["threshold"]).iloc[0]
    close(benefit["upper"], np.average(gains, weights=w) + stats.t.isf(0.025, df) * error)
    close(case.res.calibration(new, bins=1).iloc[0, 1:3], np.average(np.column_stack([risk, ill]), axis=0, weights=w))


def check_a_level_or_worse(case):
    new = case.new
    found = case.res.roc_curve(new, level=2).attrs["auc"]
    close(found, roc_auc_score(new["y"] >= 2, case.res.predict(new)[[2, 3]].sum(axis=1), sample_weight=new["w"]))


def check_pred_table(case):
    found, staged = case.res.pred_table(case.new), case.new[case.new["y"] != UNSTAGED]
    cells = staged["w"].groupby([staged["y"], case.res.predict(staged, "class")]).sum()
    expected = cells.unstack(fill_value=0).reindex(columns=LEVELS, fill_value=0)
    close(found, expected / (case.new["w"].mean() if case.has("sampling weights") else 1))


def check_compare_models(case):
    other = case.fit(case.new)
    row = compare_models({"fit": case.res, "other": other}, case.new, reference="other").loc["fit"]
    differences = losses(case.res, case.new) - losses(other, case.new)
    error, df = case.standard_error(differences)
    close(row["log_loss_diff_upper"], np.average(differences, weights=case.new["w"]) + stats.t.isf(0.025, df) * error)


def check_get_prediction(case):
    table = case.res.get_prediction(case.new, "disease").summary_frame()
    close(table["predicted"], case.res.predict(case.new, "disease"))
    if not case.has("posterior"):
        x = np.column_stack([case.new[["x", "flag"]], -np.ones(len(case.new))])
        names = ["screening.x", "screening.flag", "screening.0/1"]
        variances = ((x @ case.res.cov_params().loc[names, names].to_numpy()) * x).sum(axis=1)
        close(table["se"], np.sqrt(variances) * table["predicted"] * (1 - table["predicted"]))


def check_get_effects(case):
    rows = pd.DataFrame({"x": [0.0, 0.0, 2.0], "flag": [0, 1, 0], "size": 0.0, "o": 0.0})
    eta = case.res.predict(rows, "linpred").to_numpy()
    close(
        np.log(case.res.get_effects({"flag": 1, "x": (0, 2)}).summary_frame()["odds_ratio"]), (eta[1:] - eta[0]).ravel()
    )


def check_get_margeff(case):
    averages, at_means = [], []
    found = [case.res.get_margeff("flag", at=at).margeff.loc["flag", 0] for at in ("overall", "mean")]
    everybody = pd.concat(case.sets)
    weights = np.concatenate([case.population_weights(data) / data["w"].mean() for data in case.sets])
    typical = pd.DataFrame([np.average(everybody[["x", "o"]], axis=0, weights=weights)], columns=["x", "o"])
    for member, data in zip(case.members, case.sets):
        for rows, w, out in (data, case.population_weights(data), averages), (typical, None, at_means):
            before, after = (member.predict(rows.assign(flag=flag), "disease") for flag in (0, 1))
            out.append(np.average(before - after, weights=w))
    close(found, [np.mean(averages), np.mean(at_means)])


def check_cases_that_lack_a_severity_column(case):
    new = case.new.assign(size=case.new["size"].mask(case.new.index % 2 == 0))
    close(
        case.res.roc_curve(new).attrs["auc"],
        roc_auc_score(new["y"] > 0, case.res.predict(new, "disease"), sample_weight=new["w"]),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*lack a column of a later task")
        close(case.res.validate(new)[:3], case.res.validate(case.new)[:3])


def check_a_refit_keeps_the_design(case):
    refitted, data = case.res.refit(), case.sets[0]
    close(
        refitted.predict(data, "disease").to_numpy() @ case.population_weights(data) / data["w"].sum(),
        PREVALENCE if case.has("prevalence") else np.average(data["y"] > 0, weights=data["w"]),
        0.02,
    )
    expected = "survey" if case.has("strata") else "cluster" if case.has("clusters") else "nonrobust"
    if case.has("sampling weights") and (case.has("lasso") or not case.has("clusters")):
        expected = "survey"
    assert refitted.cov_type == expected
    note = case.res.bootstrap(2).notes[0]
    assert ("32 clusters" in note, "4 strata" in note) == (case.has("clusters"), case.has("strata"))


def check_predictions_follow_the_parameters(case):
    new, params = case.new, case.res.params
    eta = new["x"] * params["screening.x"] + new["flag"] * params["screening.flag"] + new["o"] * case.has("offset")
    close(
        case.res.predict(new, "disease"), expit(eta - params["screening.0/1"]), 0.02 if case.has("posterior") else 1e-9
    )


# Each check, with the features under which its method refuses, and the words of the refusal.
CHECKS = {
    check_predictions_follow_the_parameters: {},
    check_evaluate: {},
    check_validate_on_new_rows: {},
    check_validate_in_folds: {"saved": "needs the training data"},
    check_held_out_predictions: {"saved": "needs the training data"},
    check_accuracy: {},
    check_get_risks: {"saved": "needs the training data"},
    check_get_influence: {
        "saved": "needs the training",
        "pooled": "cannot be pooled",
        "posterior": "has no",
        "lasso": "penalised",
    },
    check_thresholds: {},
    check_a_level_or_worse: {"own formula": "lack a column", "unstaged": "Unstaged rows"},
    check_pred_table: {"own formula": "lack a column"},
    check_compare_models: {},
    check_get_prediction: {"lasso": "penalised"},
    check_get_effects: {},
    check_cases_that_lack_a_severity_column: {},
    check_a_refit_keeps_the_design: {
        "saved": "needs the training",
        "pooled": "cannot be pooled",
        "posterior": "has no",
    },
    check_get_margeff: {"saved": "needs the training data"},
}


@pytest.mark.parametrize("features", feature_sets(), ids=" + ".join)
@pytest.mark.slow
def test_each_method_equals_a_plain_computation_or_is_refused(features, tmp_path):
    case = Case(features, tmp_path)
    for check, refusals in CHECKS.items():
        if words := [words for feature, words in refusals.items() if case.has(feature)]:
            with pytest.raises((ValueError, AttributeError), match="|".join(words)):
                check(case)
        else:
            check(case)
