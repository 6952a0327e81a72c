"""Every feature with every other, and with every method of results.

A cell equals a plain computation from `predict`, or is a refusal: one from the table of what combines, or one that is
listed here. A new feature joins `FEATURES` and `Case`; a new method joins `CHECKS`.
"""

import warnings
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit, logit
from sklearn.metrics import f1_score, roc_auc_score
from sklearn.model_selection import GroupKFold

from mtclm_stats import CLM, MtCLM, TreeCLM, compare_models, load, pool
from mtclm_stats.fitted.support import REFUSALS, Feature
from tests.helpers import close
from tests.reporting.test_equation import evaluate

# Each feature, with what the table calls it.
FEATURES = {
    **dict.fromkeys(("own formula", "unstaged", "offset", "counts", "clusters", "strata", "prevalence"), ()),
    **dict.fromkeys(("pooled", "posterior", "markers", "one task", "censored", "imputed"), ()),
    "sampling weights": (Feature.SAMPLING,),
    "saved": (Feature.LOADED,),
    "given": (Feature.GIVEN,),
    "firth": (Feature.FIRTH,),
    "lasso": (Feature.PENALISED,),
    "panel": (Feature.PANEL, Feature.PENALISED),
    "branches": (Feature.UNORDERED, Feature.MULTINOMIAL),
    "random intercept": (Feature.RANDOM,),
    "smooth": (Feature.SMOOTH,),
}
# Options that contradict each other, or that the other kind of model or fit does not have.
EXCLUSIVE = [
    *({"counts", other} for other in ("sampling weights", "strata")),
    *({"posterior", other} for other in ("clusters", "strata", "lasso")),
    *({"given", other} for other in ("posterior", "lasso", "clusters", "strata")),
    *({"panel", other} for other in ("posterior", "lasso", "given")),
    *({"firth", other} for other in ("posterior", "lasso", "given", "panel", "clusters", "strata")),
    {"branches", "unstaged"},
    *({"one task", other} for other in ("own formula", "unstaged", "branches", "prevalence")),
]
PREVALENCE, UNSTAGED, LEVELS, MARKERS = 0.1, 9, [0, 1, 2, 3], ["g1", "g2"]
pytestmark = pytest.mark.filterwarnings(
    "ignore:The imputation saw",
    "ignore:Not estimable",
    "ignore:The chains",
    "ignore:The risks now follow the cohort",
    "ignore:Whether 'flag' is missing",  # By chance, in a few of the sets.
    "ignore:.*repeated fits warned",
    "ignore:.*learnt its centre",
)


def refusals(call, features):
    """The reasons for which the table refuses a call."""
    return [REFUSALS[call][named].reason for name in features for named in FEATURES[name] if named in REFUSALS[call]]


def can_be_fitted(features):
    is_plain_fit = features.isdisjoint({"posterior", "lasso", "panel"})
    calls = {
        "(1 | g)": "random intercept" in features,
        "fit_bayes": "posterior" in features,
        "fit with firth=True": "firth" in features,
        "fit_cv": "lasso" in features,
        "fit_panel": "panel" in features,
        "fit with cov_type='HC0', 'HC1' or 'survey'": is_plain_fit and "strata" in features,
        "fit with a robust cov_type": is_plain_fit and not features.isdisjoint({"clusters", "strata"}),
        "with_prevalence": "prevalence" in features,
        "pool": "pooled" in features,
        "results_at": "given" in features,
    }
    refused = any(refusals(call, features) for call, is_made in calls.items() if is_made)
    return not refused and not any(pair <= features for pair in EXCLUSIVE)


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
        if self.has("pooled") and self.has("smooth"):  # Pooling has fitted them again, with the same knots.
            self.members = [type(self.members[0])(member) for member in self.res._fitted.members]
        if self.has("saved"):
            self.res.save(folder / "fit.json")
            self.res = load(folder / "fit.json")

    def has(self, *names):
        return not self.features.isdisjoint(names)

    def draw(self, seed, n=320):
        rng, centre = np.random.default_rng(seed), np.arange(n) % 32
        x, size, exposure = rng.normal(size=(3, n))
        flag, shared = rng.integers(0, 2, n), 0.5 * rng.normal(size=32)[centre]
        flag = flag | (np.arange(n) % 3 == 0) if self.has("imputed") else flag
        ill = x + 0.8 * flag + 0.3 * exposure + shared + rng.logistic(size=n) > 0.2
        y = ill * (1 + np.digitize(0.8 * x + 0.6 * size + rng.logistic(size=n), [-0.3, 1.2]))
        if self.has("unstaged"):
            y = np.where(ill & (rng.random(n) < 0.2), UNSTAGED, y)
        w = rng.integers(1, 4, n) if self.has("counts") else rng.uniform(1, 4, n) if self.has("sampling weights") else 1
        size = np.where(np.isin(y, LEVELS[1:]), size, np.nan)
        markers = dict(zip(MARKERS, rng.normal(size=(2, n)) + 0.3 * ill))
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
                "dose": rng.lognormal(size=n),
                **markers,
            }
        )

    def model(self, rows, options):
        terms = ("s(x) + flag" if self.has("smooth") else "x + flag") + " + (1 | centre)" * self.has("random intercept")
        if self.has("censored"):
            terms = terms.replace("flag", "flag + np.log(censored(dose, limit=0.5))")
        if self.has("imputed"):  # The median fills in just what is taken out.
            rows = rows.assign(flag=rows["flag"].mask((rows["flag"] == 1) & (rows.index % 5 == 0)))
            options = options | {"missing": "impute"}
        formula = f"y ~ {terms}" + " + offset(o)" * self.has("offset")
        own = f"{terms} + size" if self.has("own formula") else None
        data = [rows.drop(columns=MARKERS), rows[MARKERS]] if self.has("markers") else rows
        if self.has("branches"):
            tasks = {"screening": [0, [1, 2, 3]], "kind": {"A": 1, "B": 2, "C": 3}}
            return TreeCLM.from_formula(formula, data, tasks, formulas=own and {"kind": own}, **options)
        if self.has("one task"):
            return CLM.from_formula(formula, data, levels=LEVELS, **options)
        return MtCLM.from_formula(formula, data, levels=LEVELS, severity=own, **options)

    @property
    def has_clusters(self):
        return self.has("clusters", "random intercept")

    @property
    def is_refit_alike(self):
        """A fold's fit by hand is then only like the library's: it has its own draws, knots or limits."""
        return self.has("posterior", "smooth", "panel", "censored")

    def within_knots(self, rows):
        """In its tails, a curve depends on the knots and varies much between draws."""
        return (rows["x"].abs() < (1.5 if self.has("smooth") else np.inf)).to_numpy()

    def fit(self, rows, seed=0):
        options = {}
        if self.has("unstaged"):
            options["unstaged"] = UNSTAGED
        if self.has("counts", "sampling weights"):
            options |= {"weights": "w", "weight_type": "frequency" if self.has("counts") else "sampling"}
        model = self.model(rows, options)
        design = {"groups": "centre"} if self.has("clusters") else {}
        design |= {"strata": "region"} if self.has("strata") else {}
        if self.has("posterior"):
            res = model.fit_bayes(chains=1, draws=100)
        elif self.has("lasso"):
            res = model.fit_cv([{"l1": 0.01}], cv=2, **design)
        elif self.has("panel"):
            res = model.fit_panel(9, reference="fit_cv", random_state=seed, **design)
        elif self.has("strata"):
            res = model.fit(cov_type="survey", cov_kwds=design)
        elif self.has("clusters"):
            res = model.fit(cov_type="cluster", cov_kwds={"groups": "centre"}, use_t=True)
        else:
            res = model.fit(firth=self.has("firth"))
        if self.has("given"):
            res = model.results_at(res.params)
        return res.with_prevalence(PREVALENCE) if self.has("prevalence") else res

    def population_weights(self, rows):
        ill = rows["y"] > 0
        share = np.average(ill, weights=rows["w"])
        moved = np.where(ill, PREVALENCE / share, (1 - PREVALENCE) / (1 - share))
        return rows["w"].to_numpy() * (moved if self.has("prevalence") else 1)

    def standard_error(self, values):
        """Of a weighted mean over the new rows, with its degrees of freedom."""
        w = self.new["w"].to_numpy()
        if not (self.has_clusters or self.has("strata", "sampling weights")):
            return stats.sem(np.repeat(values, w)), np.inf
        deviations = pd.Series(w * (values - np.average(values, weights=w)) / w.sum())
        units = self.new["centre"] if self.has_clusters else self.new.index
        strata = deviations.groupby([self.new["region"] * self.has("strata"), units]).sum().groupby(level=0)
        return np.sqrt((strata.size() * strata.var()).sum()), (strata.size() - 1).sum()


def losses(res, rows, **options):
    """Each row's negative log probability of what is known of its outcome."""
    own = res.predict(rows, **options).to_numpy()[np.arange(len(rows)), rows["y"].clip(upper=3)]
    return -np.log(np.where(rows["y"] == UNSTAGED, res.predict(rows, "disease", **options), own))


def screening_names(case):
    """The columns of the first task, and the names of their slopes and of its first threshold."""
    columns = ["x", "flag", *MARKERS * case.has("markers")]
    return columns, [("" if case.has("one task") else "screening.") + name for name in [*columns, "0/1"]]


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
    if case.has("own formula") and not case.has("imputed"):  # The healthy have no size, and so no likeliest level.
        assert found[["accuracy", "mae", "kendall_tau", "brier"]].isna().all()
        return
    probabilities = case.res.predict(staged)
    errors = (probabilities.idxmax(axis=1) - staged["y"]).abs()
    close(found["mae"], np.nan if case.has("branches") else np.average(errors, weights=staged["w"]), equal_nan=True)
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
    c_index = np.nan if case.has("branches") else np.average(score[:, None] > score, weights=pairs)
    close(table.loc["severity_c_index", "estimate"], c_index, equal_nan=True)
    older = new["x"] > 0
    close(
        case.res.validate(new, subset=older)["estimate"],
        case.res.validate(new[older])["estimate"],
        1e-7,
        equal_nan=True,
    )


FOLD_SEEDS = np.random.default_rng(0).integers(2**31, size=3).tolist()


def check_validate_in_folds(case):
    splits = list(GroupKFold(3).split(case.sets[0], groups=case.sets[0]["centre"]))
    found, expected = case.res.validate(cv=splits)["estimate"], []
    for data in case.sets:
        risk, loss, weights = np.empty(len(data)), np.empty(len(data)), case.population_weights(data)
        for (train, test), seed in zip(splits, FOLD_SEEDS):
            fit = case.fit(data.iloc[train], seed)
            risk[test], loss[test] = fit.predict(data.iloc[test], "disease"), losses(fit, data.iloc[test])
        expected.append([*calibration_line(data["y"] > 0, risk, weights), np.average(loss, weights=weights)])
    found, expected = found[["calibration_intercept", "calibration_slope", "log_loss"]], np.mean(expected, axis=0)
    close(found[:2], expected[:2], 0.1 if case.is_refit_alike else 1e-5)
    close(found["log_loss"], expected[2], 0.01 if case.is_refit_alike else 1e-5)


def check_held_out_predictions(case):
    splits = list(GroupKFold(3).split(case.sets[0], groups=case.sets[0]["centre"]))
    held, each, rates = case.res.cross_validate(cv=splits), [], []
    for data in case.sets:
        parts = [
            case.fit(data.iloc[train], seed).predict(data.iloc[test], "disease")
            for (train, test), seed in zip(splits, FOLD_SEEDS)
        ]
        each.append(pd.concat(parts).sort_index())
        rates.append(np.average(each[-1], weights=case.population_weights(data)))
    usual = case.within_knots(case.sets[0])
    close(held.predict("disease")[usual], np.mean(each, axis=0)[usual], 0.1 if case.is_refit_alike else 1e-5)
    close(held.calibration(bins=1)["predicted"], np.mean(rates), 0.01 if case.is_refit_alike else 1e-5)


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
    found, data = case.res.get_influence().dfbetas.loc[5], case.sets[0]
    units = data["centre"] if case.has("random intercept") else data.index
    dropped = (case.res.params - case.fit(data[units != 5]).params) / case.res.bse
    close(found, dropped, 0.1 * dropped.abs().max())


def check_history(case):
    """By the chain rule, the probability of two visits is the same in either order."""
    first, second = (case.new.iloc[start : start + 32].assign(w=1) for start in (0, 32))
    if not case.has("random intercept"):
        with pytest.raises(ValueError, match="needs a random intercept"):
            case.res.predict(second, history=first)
        return
    both = [
        losses(case.res, one) + losses(case.res, other, history=one) for one, other in permutations([first, second])
    ]
    close(*both, 0.2 if case.has("posterior") else 1e-5)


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
    worse = [2] if case.has("branches") else [2, 3]
    close(found, roc_auc_score(new["y"].isin(worse), case.res.predict(new)[worse].sum(axis=1), sample_weight=new["w"]))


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
    if not case.has("posterior", "random intercept", "smooth", "censored"):
        columns, names = screening_names(case)
        x = np.column_stack([case.new[columns], -np.ones(len(case.new))])
        variances = ((x @ case.res.cov_params().loc[names, names].to_numpy()) * x).sum(axis=1)
        close(table["se"], np.sqrt(variances) * table["predicted"] * (1 - table["predicted"]))


def check_get_effects(case):
    rows = pd.DataFrame(
        {"x": [0.0, 0.0, 2.0], "flag": [0, 1, 0], "size": 0.0, "o": 0.0, "g1": 0.0, "g2": 0.0, "dose": 1.0}
    )
    eta = case.res.predict(rows, "linpred").to_numpy()
    close(
        np.log(case.res.get_effects({"flag": 1, "x": (0, 2)}).summary_frame()["odds_ratio"]), (eta[1:] - eta[0]).ravel()
    )


def check_get_margeff(case):
    averages, at_means = [], []
    found = [case.res.get_margeff("flag", at=at).margeff.loc["flag", 0] for at in ("overall", "mean")]
    everybody = pd.concat(case.sets)
    if case.has("censored"):
        model = case.members[0].model
        low = np.exp(model.exog[:, model.exog_names.index("np.log(censored(dose, limit=0.5))")].min())
        everybody["dose"] = everybody["dose"].mask(everybody["dose"] <= 0.5, low)
    weights = np.concatenate([case.population_weights(data) / data["w"].mean() for data in case.sets])
    numbers = ["x", "o", "dose", *MARKERS]
    typical = pd.DataFrame([np.average(everybody[numbers], axis=0, weights=weights)], columns=numbers)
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
    if case.has("random intercept") and case.has("lasso", "panel"):
        expected = "nonrobust"
    if case.has("sampling weights") and (case.has("lasso") or not case.has("clusters")):
        expected = "survey"
    assert refitted.cov_type == expected
    note = case.res.bootstrap(2).notes[0]
    assert ("32 clusters" in note, "4 strata" in note) == (case.has_clusters, case.has("strata"))


def check_predictions_follow_the_parameters(case):
    new, (columns, names) = case.new, screening_names(case)
    eta = case.res.predict(new, "linpred").iloc[:, 0].to_numpy()
    if not case.has("smooth", "censored"):
        close(eta, new[columns] @ case.res.params[names[:-1]].to_numpy() + new["o"] * case.has("offset"))
    sd = case.res.variance_components()["estimate"].iloc[0] if case.has("random intercept") else 0.0
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    risk = expit((eta - case.res.params[names[-1]])[:, None] + sd * nodes) @ weights / weights.sum()
    usual = case.within_knots(new)
    close(case.res.predict(new, "disease")[usual], risk[usual], 0.02 if case.has("posterior") else 1e-6 if sd else 1e-9)


def check_markers_in_any_order(case):
    new = case.new
    pair = [new.drop(columns=MARKERS), new[MARKERS[::-1]].sample(frac=1, random_state=0)]
    close(case.res.predict(pair), case.res.predict(new), equal_nan=True)
    close(case.res.evaluate(pair), case.res.evaluate(new), equal_nan=True)


def check_only_the_required_columns_matter(case):
    needed = case.res.required_columns
    assert needed == [name for name in case.new if name in needed] and ("o" in needed) == case.has("offset")
    close(case.res.predict(case.new[needed]), case.res.predict(case.new), equal_nan=True)
    for name in set(needed) - {"size"}:
        with pytest.raises(ValueError, match="lack the column"):
            case.res.predict(case.new.drop(columns=name))


def check_marks_and_gaps_in_new_rows(case):
    raw = case.new.assign(dose=case.new["dose"].astype(object).mask(case.new["dose"] < 0.5, "ND"))
    if case.has("imputed"):
        raw["flag"] = raw["flag"].mask(raw["flag"] == 1)
    close(case.res.predict(raw), case.res.predict(case.new), equal_nan=True)


def check_sensitivity_table(case):
    new, table = case.new, case.res.sensitivity_table(case.new, specificity=0.8)
    risk, controls = case.res.predict(new, "disease"), new["y"] == 0
    called = risk >= table.attrs["threshold"] - 1e-12
    for level in table.index[:-1]:
        cases = new["y"] == (UNSTAGED if level == "unstaged" else level)
        area = roc_auc_score(cases[cases | controls], risk[cases | controls], sample_weight=new["w"][cases | controls])
        close(table.loc[level, ["sensitivity", "auc"]], [np.average(called[cases], weights=new["w"][cases]), area])
    assert len(table) == 4 + case.has("unstaged") and table.attrs["specificity"] >= 0.8 - 1e-12
    row = compare_models([case.res], new, specificity=0.8).iloc[0]
    close(row["sensitivity"], table.loc["all", "sensitivity"])


def check_recalibrate(case):
    new, updated = case.new, case.res.recalibrate(case.new, slope=True)
    risk, ill = updated.predict(new, "disease"), new["y"] > 0
    if not case.has("one task"):
        close(np.average(risk - ill, weights=new["w"]), 0.0, 1e-8)
    if not case.has("one task", "offset"):  # The factor leaves an offset alone.
        close(calibration_line(ill, risk, new["w"]), [0, 1], 1e-6)
    close(updated.recalibrate(new, slope=True).params, updated.params, 1e-6)
    assert updated.accuracy(new).attrs["origin"] == "apparent"


def check_equation(case):
    text = str(case.res.equation(12))
    assert ("unwritten(" in text) == (case.has("smooth") and "x" in case.res.required_columns)
    if not case.has("smooth", "random intercept"):
        rows = case.new[case.new["size"].notna() & (case.new["dose"] > 0.5)][:5]
        close(evaluate(text, rows), case.res.predict(rows))


def check_simulate(case):
    rows = case.new.assign(centre=np.arange(len(case.new)), size=0.0)
    ill = pd.concat([case.res.simulate(rows, random_state=seed) > 0 for seed in range(3)])
    close(ill.mean(), case.res.predict(rows, "disease").mean(), 0.07)


def check_the_gap_and_the_cvxpy_problem(case):
    gap = case.res.duality_gap
    assert (
        np.isnan(gap)
        if case.has("random intercept", "panel", "firth")
        else gap < 1e-8 or case.features >= {"given", "smooth"}
    )
    if case.has("lasso") and not case.has("random intercept"):
        close(case.res.model.to_cvxpy(l1=0.01).problem.solve(), case.res.objective, 1e-7)


def check_statsmodels_names(case):
    means = np.mean([case.res.predict(exog=data, which="mean") for data in case.sets], axis=0)
    y = case.sets[0]["y"]
    close(case.res.resid, y.mask(y == UNSTAGED) - means, equal_nan=True)
    close(
        case.res.fittedvalues,
        np.mean([case.res.predict(data, "linpred") for data in case.sets], axis=0),
        equal_nan=True,
    )


NO_SINGLE_FIT = {"pooled": "cannot be pooled", "posterior": "has no"}
# Each check, with its calls in the table; and other features under which it is refused, with the refusal's words.
CHECKS = {
    check_predictions_follow_the_parameters: ((), {}),
    check_markers_in_any_order: ((), {}),
    check_marks_and_gaps_in_new_rows: ((), {}),
    check_only_the_required_columns_matter: ((), {}),
    check_evaluate: ((), {}),
    check_sensitivity_table: ((), {}),
    check_recalibrate: (("recalibrate",), {"posterior": "has no"}),
    check_equation: ((), {"posterior": "has no"}),
    check_simulate: ((), {}),
    check_validate_on_new_rows: ((), {}),
    check_validate_in_folds: (("cross_validate",), {}),
    check_held_out_predictions: (("cross_validate",), {}),
    check_accuracy: ((), {}),
    check_get_risks: (("get_risks",), {}),
    check_get_influence: (("get_influence",), NO_SINGLE_FIT),
    check_history: ((), {}),
    check_statsmodels_names: (("resid",), {}),
    check_thresholds: ((), {}),
    check_a_level_or_worse: ((), {"own formula": "lack a column", "unstaged": "Unstaged rows"}),
    check_pred_table: ((), {"own formula": "lack a column"}),
    check_compare_models: ((), {}),
    check_get_prediction: (("bse, pvalues, conf_int and tests",), {}),
    check_get_effects: ((), {}),
    check_cases_that_lack_a_severity_column: ((), {}),
    check_a_refit_keeps_the_design: (("refit", "bootstrap"), NO_SINGLE_FIT),
    check_the_gap_and_the_cvxpy_problem: ((), NO_SINGLE_FIT | {"saved": "training data"}),
    check_get_margeff: (("get_margeff",), {}),
}


def words_of_refusal(check, features):
    calls, others = CHECKS[check]
    features = set(features) - ({"own formula"} if "imputed" in features else set())  # Then no row lacks a column.
    listed = [words for name, words in others.items() if name in features]
    return listed + [reason for call in calls for reason in refusals(call, features)]


def feature_sets():
    """Few sets, among which each check runs on every pair of features that can meet in it."""

    def cells(features):
        pairs = list(combinations(sorted(features), 2))
        return {(check, pair) for check in CHECKS if not words_of_refusal(check, features) for pair in pairs}

    rng = np.random.default_rng(0)
    drawn = [frozenset(name for name in FEATURES if rng.random() < 0.3) for _ in range(3000)]
    candidates = {
        found: cells(found) for found in [*map(frozenset, combinations(FEATURES, 2)), *drawn] if can_be_fitted(found)
    }
    chosen, covered = [frozenset()], set()
    while candidates := {found: its for found, its in candidates.items() if not its <= covered}:
        chosen.append(max(candidates, key=lambda found: len(candidates[found] - covered)))
        covered |= candidates[chosen[-1]]
    return [sorted(found) for found in chosen]


@pytest.mark.parametrize("features", feature_sets(), ids=" + ".join)
@pytest.mark.slow
def test_each_method_equals_a_plain_computation_or_is_refused(features, tmp_path):
    case = Case(features, tmp_path)
    for check in CHECKS:
        if words := words_of_refusal(check, features):
            with pytest.raises((ValueError, AttributeError), match="|".join(words)):
                check(case)
        else:
            check(case)
