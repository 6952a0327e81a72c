import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.ensemble import AdaBoostClassifier, BaggingClassifier, StackingClassifier, VotingClassifier
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from mtclm_stats import DataWarning, MtCLM
from mtclm_stats.estimator import MtCLMClassifier
from tests.helpers import close

EXEMPT = {
    "check_classifiers_classes": "It fits the labels 'one', 'two', 'three', whose order the model refuses to guess."
}


@pytest.mark.filterwarnings("ignore::mtclm_stats.DataWarning", "ignore::mtclm_stats.TuningWarning")
@parametrize_with_checks([MtCLMClassifier()], expected_failed_checks=lambda estimator: EXEMPT)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_it_is_the_model(sim, sim_model):
    x, words = sim.train.drop(columns="y"), ["none", "mild", "moderate", "bad"]
    expected = sim_model.fit(l1=0.02, fused=0.01)
    labels = sim.train["y"].map(dict(enumerate(words)))
    for y, options in (
        (labels, {"levels": words}),
        (labels.astype(pd.CategoricalDtype(words, ordered=True)), {}),
    ):
        fitted = MtCLMClassifier(0.02, fused=0.01, **options).fit(x, y)
        assert list(fitted.classes_) == sorted(words)
        close(fitted.predict_proba(x), expected.predict()[[3, 1, 2, 0]], 1e-6)
        assert list(fitted.predict(x)) == [words[k] for k in expected.predict(which="class")]
    with pytest.raises(ValueError, match="levels="):
        MtCLMClassifier(healthy_level="none").fit(x, labels)


def test_other_links(df):
    fitted = MtCLMClassifier(link="probit").fit(df[["age", "x"]], df["y"])
    close(fitted.coef_.T, MtCLM.from_formula("y ~ age + x", df, link="probit").fit(l1=0.01).coef, 1e-6)


def test_sparse_predictors(df):
    x = df[["age", "x"]].clip(lower=0)
    expected = MtCLMClassifier().fit(x, df["y"]).predict_proba(x)
    for own in sparse.coo_array(x), x.astype(pd.SparseDtype(float, 0.0)):
        close(MtCLMClassifier().fit(own, df["y"]).predict_proba(own), expected)


def test_pipelines_and_searches(sim):
    x, y = sim.train.drop(columns="y"), sim.train["y"]
    pipeline = make_pipeline(StandardScaler(), MtCLMClassifier())
    search = GridSearchCV(pipeline, {"mtclmclassifier__l1": [0.02, 1.0]}, scoring="neg_log_loss").fit(x, y)
    assert search.best_params_ == {"mtclmclassifier__l1": 0.02}
    close(cross_val_score(MtCLMClassifier(0.02), x, y, scoring="neg_log_loss").mean(), search.best_score_, 1e-6)


WORDS = ["none", "mild", "moderate", "bad"]
FOLDS = KFold(2)
RECODERS = {
    "cross_val_predict": lambda own, x, y: cross_val_predict(own, x, y, cv=FOLDS, method="predict_proba"),
    "voting": lambda own, x, y: VotingClassifier([("own", own)], voting="soft").fit(x, y).predict_proba(x),
    "stacking": lambda own, x, y: StackingClassifier([("own", own)], cv=FOLDS).fit(x, y).transform(x),
    "bagging": lambda own, x, y: BaggingClassifier(own, 2, random_state=0).fit(x, y).predict_proba(x),
}


@pytest.fixture
def xy(df):
    return df[["age", "x"]].to_numpy(), df["y"].to_numpy()


@pytest.mark.parametrize("levels", [WORDS, [9, 1, 2, 3], [1, 2, 3, 4], [3, 2, 1, 0]])
@pytest.mark.parametrize("recoder", RECODERS)
def test_levels_work_where_scikit_learn_recodes_the_labels(xy, recoder, levels):
    x, y = xy
    named = RECODERS[recoder](MtCLMClassifier(levels=levels), x, np.array(levels)[y])
    close(named, RECODERS[recoder](MtCLMClassifier(), x, y)[:, np.argsort(levels)], 1e-6)


@pytest.mark.parametrize("recoder", RECODERS)
def test_a_lost_order_is_reported_at_the_users_line(xy, recoder):
    x, y = xy
    with pytest.warns(DataWarning, match="order may be lost") as seen:
        RECODERS[recoder](MtCLMClassifier(), x, pd.Series(pd.Categorical.from_codes(y, WORDS, ordered=True)))
    assert seen[0].filename == __file__
    with pytest.warns(DataWarning, match="order may be lost"):
        RECODERS[recoder](MtCLMClassifier(healthy_level=1), x, y + 1)


def test_workers_read_levels_alike_and_boosting_needs_none(xy):
    x, y = xy
    own, words = MtCLMClassifier(levels=WORDS), np.array(WORDS)[y]
    with joblib.parallel_config(backend="threading"):
        threaded = cross_val_predict(own, x, words, cv=FOLDS, method="predict_proba", n_jobs=2)
    close(threaded, RECODERS["cross_val_predict"](own, x, words))
    assert list(AdaBoostClassifier(own, n_estimators=1).fit(x, words).estimators_[0].classes_) == sorted(WORDS)


def test_codes_that_could_mean_two_things(xy):
    x, y = xy
    with pytest.warns(DataWarning, match="sorted order: 'bad', 'mild'"):
        MtCLMClassifier(levels=WORDS).fit(x, y)
    with pytest.raises(ValueError, match="which level is absent"):
        RECODERS["voting"](MtCLMClassifier(levels=[*WORDS, "fatal"]), x, np.array(WORDS)[y])


@pytest.mark.parametrize("levels", [WORDS, [0, 3, 2, 1]])
def test_categoricals_keep_their_order(xy, levels):
    x, y = xy
    plain = pd.Categorical.from_codes(y, levels, ordered=True)
    arrow = pa.DictionaryArray.from_arrays(y, levels, ordered=True)
    kinds = [plain, pd.DataFrame({"y": plain}), arrow, pa.chunked_array([arrow[:9], arrow[9:]])]
    kinds.append(pd.Series(pd.arrays.ArrowExtensionArray(arrow)))
    if levels is WORDS:
        kinds.append(pl.Series(list(plain), dtype=pl.Enum(WORDS)))
    expected = MtCLMClassifier().fit(x, y).predict_proba(x)[:, np.argsort(levels)]
    for kind in kinds:
        close(MtCLMClassifier().fit(x, kind).predict_proba(x), expected)
