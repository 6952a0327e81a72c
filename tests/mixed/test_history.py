"""Predictions given a patient's other visits."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from mtclm_stats import DataError, DataWarning, InferenceError, MtCLM, Results, load
from tests.clusters import FORMULA, grid_posteriors, moved, on_grid, visits
from tests.helpers import close, jacobian


@pytest.fixture(scope="module")
def res():
    return MtCLM.from_formula(FORMULA, visits(n_clusters=60)).fit()


@pytest.fixture(scope="module")
def unseen():
    """New patients' last visits, and their earlier ones."""
    data = visits(7, n_clusters=40)
    last = data.groupby("id").tail(1)
    return last, data.drop(last.index)


@pytest.mark.parametrize("which", ["prob", "severity", "linpred", "class", "disease"])
def test_the_training_rows_as_history_are_conditional(res, which, tmp_path):
    data = visits(n_clusters=60)
    new = data.drop(columns="y").assign(x=0.5)
    res.save(tmp_path / "fit.json")
    found = load(tmp_path / "fit.json").predict(new, which, history=data.sample(frac=1, random_state=0))
    close(found, res.predict(new, which, conditional=True), 1e-7)


@pytest.mark.slow
def test_unseen_patients_equal_a_plain_grid_and_others_get_the_average(res, unseen):
    last, earlier = unseen
    weights = grid_posteriors(res, earlier)[1].reindex(last["id"])
    by_level, prior, _ = on_grid(res, last)
    assert weights.isna().any(axis=None)
    expected = np.einsum("rq,rql->rl", np.where(weights.isna(), prior, weights), by_level)
    close(res.predict(last, history=earlier), expected, 1e-5)
    table = res.validate(last, history=earlier)
    close(table.loc["auc", "estimate"], roc_auc_score(last["y"] > 0, 1 - expected[:, 0]))
    assert "given the history" in " ".join(table.summary().notes)
    with pytest.warns(DataWarning, match="all get the average"):
        close(res.predict(last, history=earlier[:0]), res.predict(last))


def test_weights_unstaged_rows_and_gaps_count_as_in_a_fit():
    data = visits(3, n_clusters=45).assign(w=lambda rows: 1 + rows.index % 3)
    data["y"] = data["y"].mask((data["y"] > 0) & (data.index % 5 == 0), 9)
    res = MtCLM.from_formula("y ~ x + (1 | id)", data, severity="z + (1 | id)", unstaged=9, weights="w").fit()
    new = data.drop(columns="y").assign(t=-1)
    data["t"] = data.index
    close(res.predict(new, history=data), res.predict(conditional=True), 1e-7)
    lacking = data["y"].between(1, 3) & (data.index % 2 == 0)
    with pytest.warns(DataWarning, match=f"{lacking.sum()} of the history's"):
        found = res.predict(new, history=data.assign(z=data["z"].mask(lacking)))
    close(found, res.predict(new, history=data.assign(y=data["y"].mask(lacking, 9))), 1e-7)


def test_intervals_follow_the_parameters_through_the_history(res, unseen):
    last, earlier = unseen
    estimates = res._fitted.estimates

    def risks(values):
        coef, thresholds, dispersion = np.split(values, [4, 7])
        there = moved(res._fitted, coef=coef.reshape(2, 2), centred_thresholds=thresholds, dispersion=dispersion)
        return Results(there).predict(last, "severity", history=earlier).to_numpy().ravel()

    slopes = jacobian(risks, np.r_[estimates.coef.ravel(), estimates.centred_thresholds, estimates.dispersion])
    found = res.get_prediction(last, "severity", history=earlier)
    close(found.se.to_numpy().ravel(), np.sqrt(np.diag(slopes @ estimates.covariance.matrix @ slopes.T)), 1e-5)
    alone = ~last["id"].isin(earlier["id"])
    close(found.se[alone], res.get_prediction(last[alone], "severity").se, 1e-6)


@pytest.mark.slow
def test_a_posterior_takes_a_history_too(res, unseen):
    last, earlier = unseen
    posterior = res.model.fit_bayes(chains=2, draws=200)
    table = posterior.get_prediction(last, "disease", history=earlier).summary_frame()
    close(table, res.get_prediction(last, "disease", history=earlier).summary_frame(), 0.15)
    assert table["predicted"].between(table["ci_lower"], table["ci_upper"]).all()


def test_a_history_that_holds_the_visit_is_refused(res, unseen):
    last, earlier = unseen
    everything = pd.concat(unseen).assign(part="all")
    for history in pd.concat([last[:1], earlier]), everything.round(6).reset_index(drop=True), last:
        for call in res.predict, res.get_prediction, res.validate:
            with pytest.raises(DataError, match="far too good"):
                call(last.assign(part="test"), history=history)
    with pytest.warns(DataWarning, match="far too good"):
        res.predict(last.drop(columns="y"), history=everything)
    with pytest.raises(DataError, match="holds 1 of the 1 rows"):
        res.predict(last[:1].reset_index(drop=True), history=everything)
    with pytest.raises(DataError, match="holds 40 of the 40"):
        res.validate(last.drop(columns="y"), last["y"], history=pd.concat(unseen))


def test_visits_that_are_all_alike_are_told_apart_by_their_labels(unseen):
    res = MtCLM.from_formula("y ~ z + (1 | id)", visits(n_clusters=60)).fit()
    last, earlier = (rows.drop(columns="x") for rows in unseen)
    renumbered = [rows.sort_values("id", ignore_index=True) for rows in (last, earlier)]
    close(res.validate(renumbered[0], history=renumbered[1]), res.validate(last, history=earlier), 1e-7, equal_nan=True)
    with pytest.raises(DataError, match="far too good"):
        res.validate(last, history=pd.concat([earlier, last]))


@pytest.mark.parametrize("digits", [0, 1, 2])
def test_visits_that_match_by_chance_are_taken(res, digits):
    for seed in range(4):
        data = visits(seed, n_clusters=200).round({"x": digits})
        last = data.groupby("id").tail(1)
        rows = [part.sort_values("id", ignore_index=True) for part in (last, data.drop(last.index))]
        assert res.predict(rows[0], history=rows[1]).notna().all(axis=None)


def test_a_history_that_may_be_spoilt_warns(res, unseen):
    last, earlier = unseen
    with pytest.warns(DataWarning, match="there twice"):
        res.predict(last, history=pd.concat([earlier, earlier]))
    with pytest.warns(DataWarning, match="p1"):
        res.predict(last, history=earlier.replace({"id": {"p1": "p1 "}}))
    data = visits(n_clusters=30)
    with pytest.warns(DataWarning, match="counts once"):
        MtCLM.from_formula(FORMULA, data, weights=1 + data.index % 2).fit().predict(last, history=earlier)


def test_what_is_lacking_is_named(res, unseen):
    last, earlier = unseen
    for error, words, call in (
        (DataError, "'id' in the history", lambda: res.predict(last, history=earlier.drop(columns="id"))),
        (DataError, "'id' in the rows to predict", lambda: res.predict(last.drop(columns="id"), history=earlier)),
        (DataError, "outcomes. Include 'y'", lambda: res.predict(last, history=earlier.drop(columns="y"))),
        (ValueError, "Pass those rows too", lambda: res.predict(history=earlier)),
        (ValueError, "Pass those rows too", lambda: res.validate(history=earlier)),
        (ValueError, "only one of the two", lambda: res.predict(last, conditional=True, history=earlier)),
        (InferenceError, "needs a random", lambda: MtCLM.from_formula("y ~ x", last).fit().predict(last, history=last)),
    ):
        with pytest.raises(error, match=words):
            call()
