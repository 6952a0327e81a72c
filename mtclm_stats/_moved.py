"""Paths that the API reference of an earlier release gave for the classes in `results`. They keep importing."""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType

from mtclm_stats.results.bootstrap import Bootstrap
from mtclm_stats.results.check import Check
from mtclm_stats.results.marginal_effects import MarginalEffects
from mtclm_stats.results.path import Path
from mtclm_stats.results.penalties import TreePenalty
from mtclm_stats.results.prediction_results import PredictionResults
from mtclm_stats.results.stability import Stability
from mtclm_stats.results.summary import Summary
from mtclm_stats.results.tuning import Tuning

_EARLIER_PATHS: dict[str, dict[str, type]] = {
    "bayes.predictions": {"PosteriorPrediction": PredictionResults},
    "fitted.penalty": {"TreePenalty": TreePenalty},
    "inference.predictions": {"PredictionResults": PredictionResults},
    "reporting.tables": {"Summary": Summary},
    "results.checking": {"Check": Check},
    "results.effects": {"MarginalEffects": MarginalEffects, "PredictionResults": PredictionResults},
    "results.resampled": {"Bootstrap": Bootstrap, "Stability": Stability},
    "results.tables": {"Summary": Summary},
    "results.tuning": {"Path": Path},
    "results.tuning_scores": {"Tuning": Tuning},
    "solvers.check": {"Check": Check},
}


def _module(name: str) -> ModuleType:
    """The module, or an empty one in its place."""
    try:
        return import_module(name)
    except ModuleNotFoundError:
        package, _, last = name.rpartition(".")
        sys.modules[name] = ModuleType(name)
        setattr(_module(package), last, sys.modules[name])
        return sys.modules[name]


def restore_earlier_paths() -> None:
    for path, classes in _EARLIER_PATHS.items():
        vars(_module(f"mtclm_stats.{path}")).update(classes)
