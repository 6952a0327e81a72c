"""Every key of a saved file, with the kind of its value. docs/reference/file-format.md says what they mean.

`codec` explains the notation. These are the file's names, not the code's. To rename an attribute, add it to its
record's `attributes`. Any other change here needs a new `FORMAT_VERSION`, a migration and fixtures.
"""

from __future__ import annotations

from mtclm_stats.core.intercepts import RandomIntercepts
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.data.censoring import Censoring
from mtclm_stats.fitted.description import Presentation, Setup
from mtclm_stats.fitted.estimates import Covariance, Estimates, JointTest, SmoothTest
from mtclm_stats.fitted.posterior_fit import SelectionSummary
from mtclm_stats.fitted.redundancy import Redundancy
from mtclm_stats.sampler.credible_sets import CredibleSet
from mtclm_stats.sampler.draws import Mixing
from mtclm_stats.storage.codec import FLOATS, INTS, PLAIN, Record, TupleOf

FORMAT = "mtclm_stats"
FORMAT_VERSION = 4

_CELL = (int, float, str)  # Of a table.

# The design. `saved_design` and `saved_expressions` convert these from and to its objects.

_CENSORING = Record(
    Censoring,
    {
        "limit": (float, None),
        "below": TupleOf(str),
        "above": TupleOf(str),
        "low": (float, None),
        "high": (float, None),
        "limits": TupleOf(float),
    },
)
_VARIABLE = Record(
    dict,
    {
        "name": str,
        "kind": str,
        "categories": PLAIN,
        "ordered": bool,
        "precision": str,
        "zone": (str, None),
        "converted": bool,
        "digits": int,
        "censoring": (_CENSORING, None),
    },
)
# One of these says what a name in a formula stands for. "value" is format 1's "constant".
_NAME = Record(dict, {"library": str, "constant": PLAIN, "namespace": bool, "value": PLAIN})
# Either "column", or the other keys.
_SOURCE = Record(
    dict,
    {
        "column": str,
        "code": str,
        "columns": {str: str},
        "names": {str: _NAME},
        "states": [{str: PLAIN}],
        "rowwise": bool,
        "converted": bool,
        "variables": [_VARIABLE],
    },
)
_OUTCOME = Record(
    dict,
    {
        "name": str,
        "source": _SOURCE,
        "labels": PLAIN,
        "healthy": PLAIN,
        "counts": [float],
        "unstaged": PLAIN,
        "n_unstaged": float,
    },
)
_FACTOR = Record(dict, {"name": str, "source": _SOURCE, "levels": PLAIN, "width": int, "rowwise": bool})
_CONTRAST = Record(dict, {"shape": [int], "rows": [int], "columns": [int], "values": [float]})
_CODED_FACTOR = Record(dict, {"factor": int, "contrast": (_CONTRAST, None)})
# Either "name" and "column", or all but "column".
_TERM = Record(dict, {"name": str, "column": str, "names": [str], "parts": [[_CODED_FACTOR]], "kept": ([int], None)})
_SIDE = Record(dict, {"unused": [int], "factors": [int], "offsets": [int]})
_DESIGN = Record(
    dict,
    {
        "formula": (str, None),
        "inputs": [str],
        "named": bool,
        "variables": [_VARIABLE],
        "factors": [_FACTOR],
        "terms": [_TERM],
        "markers": (int, [str]),
        "sides": [_SIDE],
        "formulas": {str: str},
        "fills": {str: (bool, int, float, str)},
    },
)

# The model.

_TASK = Record(
    dict,
    {
        "name": str,
        "bounds": TupleOf(int),
        "parent": (int, None),
        "family": str,
        "link": str,
        "slopes": str,
        "branches": TupleOf(str),
    },
)
_RANDOM = Record(
    RandomIntercepts, {"grouping": str, "tasks": TupleOf(int), "n_clusters": TupleOf(int), "correlated": bool}
)
_SETUP = Record(
    Setup,
    {
        "standardize": bool,
        "loss_scale": str,
        "group_by": str,
        "n_rows": int,
        "n_incomplete": int,
        "n_excluded": int,
        "dropped_by_level": {str: int},
        "filled": {str: int},
        "censored": {str: [int]},
        "weighted": bool,
        "weights_column": (str, None),
        "weight_type": str,
        "clustered": bool,
        "stratified": bool,
        "groups_column": (str, None),
        "strata_column": (str, None),
        "lonely_psu": str,
        "lone_strata": [str],
        "unpenalized": [str],
        "penalty_weights": {str: float},
        "prevalence": (float, None),
        "random": (_RANDOM, None),
    },
)
_PRESENTATION = Record(
    Presentation,
    {"model": str, "title": str, "task_titles": [str], "l1_names": {str: int}, "l1_by_task": bool, "n_healthy": int},
)

# A single fit, or pooled ones.

_PENALTY = Record(Strengths, {"l1": TupleOf(float), "fused": float, "group": float, "ridge": float})
_COVARIANCE = Record(
    Covariance,
    {
        "index": INTS,
        "matrix": FLOATS,
        "kind": str,
        "use_t": bool,
        "task_df": [float],
        "task_clusters": [int],
        "n_strata": int,
        "n_imputations": int,
        "between": (FLOATS, None),
    },
)
_REDUNDANCY = Record(Redundancy, {"predictor": int, "columns": INTS, "weights": FLOATS})
_TEST = Record(JointTest, {"statistic": float, "df": int, "pvalue": float, "df_denom": float})
_SMOOTH = Record(SmoothTest, {"smooth": int, "slot": (int, None), "edf": float, "whole": _TEST, "curve": _TEST})
_ESTIMATES = Record(
    Estimates,
    {
        "coef": FLOATS,
        "centred_thresholds": FLOATS,
        "penalty": _PENALTY,
        "objective": float,
        "llf": float,
        "llnull": float,
        "df_model": int,
        "kkt": float,
        "converged": bool,
        "iterations": int,
        "method": str,
        "status": str,
        "history": {str: [_CELL]},
        "tied": INTS,
        "penalised": bool,
        "selection": str,
        "covariance": (_COVARIANCE, None),
        "dispersion": FLOATS,
        "n_quad": int,
        "smooths": [_SMOOTH],
        "n_crossing": int,
        "notes": [str],
        "redundancies": ([_REDUNDANCY], None),
    },
)
_TUNING = Record(dict, {"table": {str: [_CELL]}, "score": str, "best": int, "chosen": int})

# A posterior.

_SLOPE_DRAWS = Record(dict, {"counts": INTS, "columns": INTS, "values": FLOATS})
_CREDIBLE_SET = Record(
    CredibleSet,
    {"task": int, "columns": TupleOf(int), "probability": float, "correlation": float},
    attributes={"task": "predictor"},
)
_MIXING = Record(Mixing, {"predictors": FLOATS, "r_hat": float, "inclusion_error": float})
_FINDINGS = Record(
    SelectionSummary,
    {
        "inclusion": FLOATS,
        "in_both": FLOATS,
        "units": INTS,
        "sets": [_CREDIBLE_SET],
        "mixing": _MIXING,
        "expected_size": float,
        "notes": [str],
    },
    attributes={"units": "candidates"},
)
_POSTERIOR = Record(
    dict,
    {
        "chains": int,
        "thin": int,
        "n_imputations": int,
        "slopes": [_SLOPE_DRAWS],
        "thresholds": FLOATS,
        "learnt": FLOATS,
        "dispersion": FLOATS,
        "findings": _FINDINGS,
    },
)

DOCUMENT = Record(
    dict,
    {
        "format": str,
        "format_version": int,
        "library_version": str,
        "outcome": _OUTCOME,
        "design": _DESIGN,
        "setup": _SETUP,
        "presentation": _PRESENTATION,
        "offset_ranges": [[float]],
        "required_columns": [str],
        "kept": INTS,
        "center": FLOATS,
        "scale": FLOATS,
        "lowest": FLOATS,
        "highest": FLOATS,
        "tasks": [_TASK],
        "estimates": _ESTIMATES,  # A point fit has this and "tuning"; a posterior has "posterior" instead.
        "tuning": (_TUNING, None),
        "posterior": _POSTERIOR,
    },
)
