"""Multi-task cumulative logit models for screening and severity."""

from mtclm_stats import datasets
from mtclm_stats._moved import restore_earlier_paths
from mtclm_stats._version import __version__
from mtclm_stats.comparison import compare_models, selection_metrics
from mtclm_stats.exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    CrossingWarning,
    DataError,
    DataWarning,
    FormulaError,
    InferenceError,
    MtCLMWarning,
    SeparationWarning,
    SolverError,
    StorageError,
    TuningWarning,
    ValidationWarning,
)
from mtclm_stats.models.clm import CLM
from mtclm_stats.models.mtclm import MtCLM
from mtclm_stats.models.treeclm import TreeCLM
from mtclm_stats.precompilation import precompile
from mtclm_stats.results.loading import load
from mtclm_stats.results.penalties import Penalty
from mtclm_stats.results.pooled import PooledResults, pool
from mtclm_stats.results.posterior import Posterior
from mtclm_stats.results.results import Results

__all__ = [
    "CLM",
    "CollinearityWarning",
    "ConvergenceWarning",
    "CrossingWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "InferenceError",
    "MtCLM",
    "MtCLMWarning",
    "Penalty",
    "PooledResults",
    "Posterior",
    "Results",
    "SeparationWarning",
    "SolverError",
    "StorageError",
    "TreeCLM",
    "TuningWarning",
    "ValidationWarning",
    "__version__",
    "compare_models",
    "datasets",
    "load",
    "pool",
    "precompile",
    "selection_metrics",
]


restore_earlier_paths()
