"""Saved posteriors."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import mtclm_stats
from mtclm_stats import CLM, MtCLM, StorageError, load
from tests.helpers import ROOT, close


@pytest.fixture(scope="module")
def path(post, tmp_path_factory):
    path = tmp_path_factory.mktemp("posterior") / "post.json"
    post.save(path)
    return path


def test_a_saved_posterior_is_the_same(post, path, study):
    for copy in (load(path), pickle.loads(pickle.dumps(post))):
        assert isinstance(copy, mtclm_stats.Posterior)
        assert copy.predict(study).equals(post.predict(study))
        for table in (lambda p: p.summary_frame(), lambda p: p.credible_sets(), lambda p: p.diagnostics):
            pd.testing.assert_frame_equal(table(copy), table(post), check_exact=True)
        assert str(copy.summary()) == str(post.summary())


@pytest.mark.parametrize(("cls", "formula"), [(MtCLM, "y ~ 1"), (MtCLM, "I(y > 0) ~ x"), (CLM, "y ~ x + age")])
def test_small_models_are_saved(df, tmp_path, cls, formula):
    post = cls.from_formula(formula, df).fit_bayes(draws=200)
    post.save(tmp_path / "post.json")
    assert load(tmp_path / "post.json").predict(df).equals(post.predict(df))


def test_it_holds_no_rows(path, study):
    text = path.read_text()
    assert not any(f"{value:.12f}"[:-1] in text for value in study[["age", "x", "z"]].to_numpy().ravel())
    loaded = load(path)
    assert loaded.model is None
    for call in (loaded.predict, lambda: loaded.credible_sets(level=0.9)):
        with pytest.raises(StorageError, match="needs the training data"):
            call()


@pytest.mark.slow
def test_it_predicts_without_the_sampler(path, study, tmp_path):
    study.to_csv(tmp_path / "new.csv")
    script = (
        "import sys, pandas, mtclm_stats; mtclm_stats.load(sys.argv[1]).predict(pandas.read_csv(sys.argv[2]));"
        "assert not {'numba', 'arviz_stats', 'joblib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, path, tmp_path / "new.csv"], check=True, cwd=ROOT)


def test_the_first_saved_posterior_still_opens():
    fixtures = ROOT / "tests" / "sampler"
    expected = json.loads((fixtures / "format_2_expected.json").read_text())
    post = load(fixtures / "format_2_posterior.json")
    close(post.predict(pd.DataFrame(expected["rows"])), expected["probabilities"], 1e-12)
    close(post.inclusion, expected["inclusion"], 0)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("where", "value"),
    [
        ("chains", 7),
        ("chains", 0),
        ("thin", 10**9),
        ("slopes", []),
        ("slopes 0 counts $array 0", 10**15),
        ("slopes 0 counts $array 0", -1),
        ("slopes 0 columns $array 0", 99),
        ("slopes 0 columns $array 0", -1),
        ("slopes 0 columns $array 0", 6),
        ("slopes 0 columns $array 0", 0.5),
        ("slopes 1 values $array 0", 1e300),
        ("slopes 1 values $array 0", np.nan),
        ("slopes 1 values $array 0", "1"),
        ("slopes 1 values $array", [1.0]),
        ("thresholds $array 5 1", 1e9),
        ("thresholds $array 5", [0.0]),
        ("thresholds $array", []),
        ("learnt $array", [[1.0]]),
        ("findings inclusion $array 0 0", 1.5),
        ("findings inclusion $array", [[0.5, 0.5]]),
        ("findings in_both $array 0", -0.5),
        ("findings units $array 0", 10**15),
        ("findings sets 0 columns", [99]),
        ("findings sets 0 columns", []),
        ("findings sets 0 task", 2),
        ("findings mixing predictors $array", [1.0]),
        ("findings expected_size", -1),
        ("findings notes", [3]),
        ("findings", None),
    ],
    ids=str,
)
def test_damage_is_reported(path, tmp_path, where, value):
    document = json.loads(path.read_text())
    *parents, last = (int(key) if key.isdigit() else key for key in where.split())
    part = document["posterior"]
    for key in parents:
        part = part[key]
    part[last] = value
    (tmp_path / "damaged.json").write_text(json.dumps(document))
    with pytest.raises(StorageError, match="damaged"):
        load(tmp_path / "damaged.json")
