import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold

from mtclm_stats import CLM, MtCLM, compare_models, selection_metrics
from tests.helpers import close


def test_fitted_models_on_a_test_set(sim, sim_model):
    fits = {"a": sim_model.fit(l1=0.02), "b": CLM.from_formula("y ~ .", sim.train).fit(l1=0.02)}
    close(compare_models(fits, sim.test), [res.evaluate(sim.test) for res in fits.values()])


def test_nested_cross_validation_tunes_inside_each_fold(sim, sim_model):
    splits = list(KFold(3).split(sim.train))
    models = {
        "tuned": sim_model,
        "fixed": (CLM.from_formula("y ~ .", sim.train), lambda model: model.fit(l1=0.02)),
    }
    table = compare_models(models, cv=splits, n_jobs=2)
    folds = pd.DataFrame(
        [MtCLM.from_formula("y ~ .", sim.train.iloc[a]).fit_cv().evaluate(sim.train.iloc[b]) for a, b in splits]
    )
    close(table.loc["tuned"], [*folds.mean(), *folds.sem()], 1e-6)
    assert list(table.index) == ["tuned", "fixed"] and table.columns[8] == "auc_se"


@pytest.mark.filterwarnings("ignore::mtclm_stats.DataWarning")
def test_unfair_comparisons_are_refused(df):
    gappy = df.assign(x=df["x"].mask(df.index < 3))
    first, second = MtCLM.from_formula("y ~ x", gappy), MtCLM.from_formula("y ~ age", gappy)
    cases = [
        ([first, second], None, "other rows"),
        ([first.fit(), second.fit()], gappy, "different rows"),
        ([first, second.fit()], None, "all fitted"),
        ([first.fit()], None, "test set"),
        ([first.fit(), CLM.from_formula("I(y > 0) ~ x", df).fit()], df, "different outcome levels"),
        ([(first, lambda model: first.fit())], None, "model that it is given"),
    ]
    for models, data, words in cases:
        with pytest.raises(ValueError, match=words):
            compare_models(models, data)


def test_selection_metrics():
    truth = pd.DataFrame({"screening": [1, 1, 0, 0], "severity": [1, 0, 0, 0]}, list("abcd"))
    estimated = pd.DataFrame({"severity": [2, 0, 3], "screening": [2, 0, 1]}, list("abc"))
    close(selection_metrics(estimated, truth), [2 / 4, 2 / 3, 3 / 5, 4 / 7, 4])
    close(selection_metrics(estimated * 0, truth, "screening"), [0, 0, 1, 0, 0])
    assert np.isnan(selection_metrics(estimated, truth * 0)["power"])
