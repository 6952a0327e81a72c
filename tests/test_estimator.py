import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from mtclm_stats.estimator import MtCLMClassifier
from tests.helpers import close

EXEMPT = {
    "check_classifiers_classes": "It fits the labels 'one', 'two', 'three', whose order the model refuses to guess."
}


@pytest.mark.filterwarnings("ignore::mtclm_stats.DataWarning")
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


def test_pipelines_and_searches(sim):
    x, y = sim.train.drop(columns="y"), sim.train["y"]
    pipeline = make_pipeline(StandardScaler(), MtCLMClassifier())
    search = GridSearchCV(pipeline, {"mtclmclassifier__l1": [0.02, 1.0]}, scoring="neg_log_loss").fit(x, y)
    assert search.best_params_ == {"mtclmclassifier__l1": 0.02}
    close(cross_val_score(MtCLMClassifier(0.02), x, y, scoring="neg_log_loss").mean(), search.best_score_, 1e-6)
