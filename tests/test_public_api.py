"""What `help` shows for the public names, and that their published paths import."""

import inspect
import pydoc
import re
from importlib import import_module

import pytest

import mtclm_stats
from tests.helpers import ROOT

PUBLISHED = re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.MULTILINE)
EARLIER_PATHS = """
    results.tables.Summary results.checking.Check results.tuning.Path results.tuning.Tuning results.resampled.Bootstrap
    results.resampled.Stability results.effects.MarginalEffects results.effects.PredictionResults
    reporting.tables.Summary solvers.check.Check results.path.Path results.tuning_scores.Tuning
    results.bootstrap.Bootstrap results.stability.Stability results.effects.Effects
    inference.predictions.PredictionResults bayes.predictions.PosteriorPrediction fitted.penalty.TreePenalty
"""
MAIN = {
    *("MtCLM", "CLM", "TreeCLM", "MtCLMClassifier", "from_formula", "fit_cv", "fit_path", "fit_bayes", "fit_select"),
    *(
        "validate",
        "cross_validate",
        "get_risks",
        "get_effects",
        "get_margeff",
        "check",
        "pool",
        "load",
        "compare_models",
    ),
}
# The summary starts on the first line, needs no further paragraph and may be a noun phrase. Only `MAIN` needs the rest.
WAIVED = {"GL01", "GL02", "ES01", "SS05", "SA01", "EX01"}


def public_callables():
    """The path of every published function and class, and of each method where a published class first has it."""
    seen = set()
    for path in PUBLISHED:
        value = pydoc.locate(path)
        if callable(value):
            yield path
        for name, method in inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else ():
            function = getattr(method, "__func__", method)
            is_ours = (getattr(function, "__module__", None) or "").startswith("mtclm_stats")
            if is_ours and not name.startswith("_") and function not in seen:
                seen.add(function)
                yield f"{path}.{name}"


def test_the_reference_has_every_public_name():
    errors = {name for name in mtclm_stats.__all__ if name.endswith(("Error", "Warning"))}
    names = {*mtclm_stats.__all__, *mtclm_stats.datasets.__all__} - errors - {"__version__", "datasets", "SCENARIOS"}
    assert names <= {path.rpartition(".")[2] for path in PUBLISHED}


@pytest.mark.parametrize("path", list(public_callables()))
@pytest.mark.slow
def test_docstrings_pass_numpydoc(path):
    from numpydoc.validate import validate

    value, waived = pydoc.locate(path), set(WAIVED)
    if (path.rpartition(".")[2] in MAIN and "HeldOut" not in path) or path == "mtclm_stats.MtCLM.fit":
        waived -= {"SA01", "EX01"}
    if inspect.isclass(value) and "Parameters" not in value.__doc__:  # Users get these, and do not construct them.
        waived.add("PR01")
    assert [error for error in validate(path)["errors"] if error[0] not in waived] == []
    assert "%(" not in value.__doc__
    catch_all = [name for name, p in inspect.signature(value).parameters.items() if p.kind is p.VAR_KEYWORD]
    assert catch_all in ([], ["l1_by_task"])  # Only a tree's tasks have names that a signature cannot know.


@pytest.mark.parametrize("path", EARLIER_PATHS.split())
def test_the_class_paths_of_earlier_releases_import(path):
    module, _, name = f"mtclm_stats.{path}".rpartition(".")
    found = getattr(import_module(module), name)
    assert f"{found.__module__}.{found.__name__}" in PUBLISHED
    assert eval(f"mtclm_stats.{path}") is found
