"""The text of the parameters that several public functions share, and the decorator that fills it in."""

from __future__ import annotations

import re
import textwrap
from typing import Any, TypeVar

T = TypeVar("T")

_TEXT = """
endog/model : array, Series or str
    The outcome, or the name of its column in `exog`.
exog : array, DataFrame, AnnData or [covariates, array]
    The predictors, without an intercept. Text and categorical columns become factors. A large array may be sparse, on
    disk or on Dask, and may have a frame of covariates beside it.
formula : str
    Such as ``"stage ~ age + np.log(LYVE1) + C(sex)"``. ``.`` stands for all other columns, backticks quote a
    column's name, and ``offset(z)`` adds z to the linear predictor. ``(1 | id)`` is a random intercept.
    ``s(x)`` is a smooth term, and ``s(.)`` gives one to each column with many values.
data : DataFrame, dict or [covariates, array]
    A table of pandas, polars or Arrow, or a dict of columns. With an array beside it, the formula is about the table,
    and all the array's columns follow its terms.
copy : bool
    With False, an array in memory is read where it lies, and must not change while the model or its results are in
    use. Large arrays on disk or on Dask are never copied.
exog_names : list of str, optional
    The names of an array's columns; by default x1, x2 and so on.
healthy_level : label or list of labels, optional
    By default the first of `levels` or of an ordered categorical, and otherwise 0.
levels : list, optional
    The outcome's labels in order; needed for unordered text.
severity : str or list of str, optional
    The severity task's own right side, such as ``"age + size"``, or its columns. A column that only it uses may be
    missing among the healthy and the unstaged.
unstaged : label or list of labels, optional
    Outcomes that mean "diseased, level unknown". Such rows serve screening only.
parallel : {True, False, "partial"}, optional
    One slope vector (proportional odds, the default); one per threshold; or shared slopes plus a deviation at each
    threshold, all penalised alike. With the last two, cumulative curves can cross. With False, the ``fused`` penalty
    draws the slopes at neighbouring thresholds together.
healthy_level/clm : label or list of labels, optional
    The lowest level, if it is not first in the outcome's order.
family : {"cumulative", "continuation_ratio", "adjacent_category", "multinomial"}
    In place of P(Y ≤ k), the others model P(Y = k | Y ≥ k), P(k + 1) / P(k), and P(k) / P(0). The last two need the
    logit link. Multinomial levels have no order, and each but the first has slopes of its own.
tasks : dict
    Each task's groups in order, a group being a label or a list of labels. The first task splits all labels, and
    its first group is the healthy one. Each other task splits a group of an earlier one, its parent. A dict in place
    of a task's list names branches that have no order; each is compared with the first.
formulas : dict, optional
    Right sides of their own for some tasks.
link : {"logit", "probit", "cloglog", "loglog"}
    Only the logit's coefficients are log odds ratios.
weights/model : array or column name, optional
    A weight for each row; 0 leaves it out.
weight_type/model : {"frequency", "sampling"}, optional
    Whether a weight counts individuals (the default), or is a survey's sampling weight.
missing : {"drop", "raise", "impute"}
    What to do with incomplete rows. "impute" gives a predictor's gaps its median or its commonest label in the
    training rows, and does the same in new rows. Rows without an outcome or a weight are still dropped.
standardize : bool
    Whether the penalty acts on columns of unit standard deviation. Estimates are in the original units either way.
loss_scale : {"pooled", "per_task"}
    Whether a task's loss is divided by the number of all rows, or of its own.
unpenalized : list of str
    Terms or columns that no penalty touches.
penalty_weights : dict, optional
    A factor on the penalties of some terms or columns.
group_by : {"column", "term"}
    With "term", the group penalty and selection treat a factor's or a spline's columns as one.
random_intercept : array or column name, optional
    Each row's cluster, such as its patient or centre. A cluster has a normal intercept in every task.
subset/model : array, optional
    The rows to use: a boolean per row, or index labels.
eval_env : int, dict or EvalEnvironment
    Where the formula's functions and constants are found; 0 is the caller.

l1 : float or dict, optional
    The lasso's strength in every task, or a dict of strengths by task. It weighs against the mean loss, on
    standardised columns: 0.001 is weak, and 0.1 keeps only strong effects.
l1_screening, l1_severity : float, optional
    Its strength in one task of an `MtCLM`, in place of `l1`.
fused : float, optional
    On the absolute difference between a column's coefficients in a task and in its parent; in a `CLM` with
    ``parallel=False``, at neighbouring thresholds.
group : float, optional
    On the Euclidean norm of each column's (or term's) coefficients in all tasks. A `CLM` has none, unless it is
    multinomial.
ridge : float, optional
    On half the sum of squares.
**l1_by_task : float
    For a `TreeCLM`, ``l1_`` followed by a task's name.
l1_weights : DataFrame or array, optional
    A factor on each coefficient's L1 penalty, laid out like ``res.coef``; infinity excludes the coefficient.
adaptive : True, Results or DataFrame, optional
    Weight the L1 penalty by 1/|first estimate|. True takes that from a fit with the same penalty.
concave : {"mcp", "scad"}, optional
    Replace L1 by this penalty, through a sequence of reweighted L1 fits.
concavity : float, optional
    Its γ: by default 3 for MCP and 3.7 for SCAD.
relax : float, optional
    Refit with the zeros and ties held and the penalty multiplied by this, from 0 to 1.
method : {"admm", "newton", "cvxpy"}
    The solver. All find the same optimum.
tol : float
    The largest allowed violation of the optimality conditions.
maxiter : int, optional
    By default 10,000 for ADMM, 500 for Newton and 300 for cvxpy. With a random intercept it is 60, and holds for each
    number of quadrature points.
grid : str, dict of lists, or list of dicts
    "l1", "fused" and "group" build one sequence from the data, from the smallest penalty that selects nothing until
    the fit saturates; "auto" builds several, with different sharing between the tasks. A dict of lists, such as
    ``{"l1": [0.1, 0.01], "fused": [0, 0.01]}``, stands for their product.
cov_type : {"nonrobust", "HC0", "HC1", "cluster", "survey"}, optional
    For unpenalised fits. By default "nonrobust"; with sampling weights, "survey" with each row its own unit.
cov_kwds : dict, optional
    For "cluster": ``groups``, a column name or a label per row, and ``use_correction`` (True). For "survey":
    ``strata`` and ``groups`` (the primary sampling units), each optional, and ``lonely_psu`` for a stratum of one
    unit: "fail" (the default), "certainty", "remove", "adjust" or "average", as in R.
use_t : bool, optional
    Whether tests and intervals use t and F: on clusters less strata, or else on rows less parameters. By default
    only for "survey", and for "cluster" beside a random intercept.
params : array or Series
    Laid out like ``res.params``. A Series is matched by name.
random_state : int, Generator or None
    The seed. The same one gives the same result.
n_jobs : int, optional
    The number of joblib workers; -1 for all cores. The result does not depend on it.
progress : bool, optional
    Whether to show a bar. By default one appears after two seconds, in a terminal or a notebook.

alpha : float
    One minus the level of the intervals.
exog/predict : DataFrame or array, optional
    Another name for `new`, as in statsmodels.
history : DataFrame, optional
    With a random intercept: other visits of these patients, with their outcomes. The predictions then take each
    patient's own into account, whether or not the fit saw the patient. One who has none gets the average. Both tables
    need the intercept's column.
new/predict : DataFrame, dict, Series or array, optional
    Columns are matched by name, and a large array is given as it was to the model. By default, the rows of the fit.
new : DataFrame or array, optional
    Rows with their outcomes. By default the rows used in the fit, which flatter it and are marked "apparent".
endog : array, optional
    The outcome, if it is not a column of `new`.
level : label, optional
    The event is this label or a worse one of its own branch; or a branch, by its name. By default it is disease.
weights : array or column name, optional
    Of the new rows. By default the model's weights column, if they have it.
weight_type : {"frequency", "sampling"}, optional
    What those weights mean. By default as in the model.
groups : array or column name, optional
    Clusters, or a survey's sampling units. By default the fit's.
strata : array or column name, optional
    A survey's strata. By default the fit's.
prevalence : float, optional
    Weight a case-control sample to this share of disease. The fit's own rows default to the share that was given
    to `with_prevalence`.
subset : array or column name, optional
    The rows to score: a boolean per row of the data, or index labels. The others still count in a survey's design,
    and in cross-validation they still train the folds.
by : array or column name, optional
    Give the table for each value of this, such as each centre. It becomes the first level of the index.
task : str, optional
    Score only this task's rows, by their risks given that they are in it. The event is then any of its groups but the
    first, unless `level` says otherwise.
by/cases : array or column name, optional
    What divides the cases into groups, such as the kind of tumour. By default it is their level.
specificity/table : float, optional
    The threshold is the lowest that reaches this specificity in the controls.
threshold/table : float, optional
    Or else disease is called at a risk of at least this.
task/validation : str, optional
    Score one task alone, on its own rows. An unordered one scores each branch against the others, and the branch
    becomes a level of the index.
cv/validation : int, splitter, or list of (train, test), optional
    A number of stratified folds, a scikit-learn splitter, or row positions. By default 5 to 40 folds, more where
    there are many columns for the rows. They keep `groups` whole.
n_repeats : int, optional
    How often random folds are drawn; by default once.
threshold, sensitivity, specificity : float, optional
    Give one. The event is called at a risk of at least `threshold`, by default 0.5; or at the highest threshold that
    reaches this sensitivity in these rows, or the lowest that reaches this specificity.
thresholds : list of float, optional
    The risks from which one would act; by default 0.01 to 0.99.
thresholds/plot : list of float, optional
    The risks from which one would act; by default, up to the highest that was predicted.
bins : int
    How many, of about equal size. Tied predictions can leave fewer.
bins/plot : int or None
    The number of bins that are drawn beside the curve; None draws none.
band : bool
    Whether to draw the intervals.
prevalence/population : float
    The population's share of disease, above 0 and below 1.
r_matrix : str, list of str, matrix, or (matrix, values)
    Linear constraints, such as ``"screening.age = severity.age"``. A name that is also a number, such as the
    threshold 1/2, goes in backticks.
fdr : float
    The largest expected share of false entries in a list. The expectation is under the model and its prior, so it
    is no frequentist guarantee.
task/list : str, optional
    A column of `coef`, such as "screening"; "both" for the variables of all tasks; or None for those of any.
path : str or path
    The file, which is replaced if it exists.

ax : matplotlib Axes, optional
    Where to draw; by default on a new figure.
label : str, optional
    The curve's name in the legend.
labels : dict, optional
    Text to show for variables, the outcome, branches, terms or design columns, and for levels, as in
    ``{"age": "Age", "arm": {0: "Placebo", 1: "Drug"}, "sex": ("Sex", {"F": "Female", "M": "Male"})}``.
log : bool, optional
    Whether the axis is logarithmic; by default, if the formula takes the variable's logarithm.
rug : bool
    Whether to mark the training values along the axis.
standardized : bool
    Per standard deviation. Factors and 0/1 columns stay in their own units.
Axes/returned
    The axes that were drawn on.
Summary/returned
    It prints as text, shows as HTML in notebooks, and has `as_latex` and `as_csv`.
ScoreTable/validate
    A DataFrame with a `summary`. The columns are ``estimate``, ``lower``, ``upper`` and, after cross-validation,
    ``apparent``: the fit scored on its own rows. For the event: ``auc``; the ``calibration_intercept`` and
    ``calibration_slope`` of a logistic regression on the predicted log odds, ideally 0 and 1; and last,
    ``calibration_in_the_large``, the intercept with the slope held at 1, and ``observed_expected``, the events over
    the sum of their risks. Over all levels: ``brier`` and ``log_loss``, as in `evaluate`. Among the staged diseased:
    ``severity_c_index`` and ``severity_calibration_slope``. A measure that the rows leave undefined is NaN.
ScoreTable/accuracy
    A DataFrame with a `summary`. Its rows are ``threshold``, ``sensitivity``, ``specificity``, ``ppv`` and ``npv``.
    Its columns are ``estimate``, ``lower`` and ``upper``. The limits are Wilson's; at a stated sensitivity or
    specificity they also allow for the error of the threshold. The summary and ``attrs["counts"]`` have the
    ``true_positives``, ``false_negatives``, ``false_positives`` and ``true_negatives``.
SensitivityTable/returned
    A DataFrame with a `summary` and a `plot`. It has a row for each group of cases, and then "all". The columns are
    ``n``, ``detected``, ``sensitivity`` with its limits ``lower`` and ``upper``, and ``auc``, ``auc_lower`` and
    ``auc_upper``. At a stated specificity, the sensitivity's limits allow for the error of the threshold.
ScoreTable/roc
    A DataFrame with the ``sensitivity`` and ``specificity`` of calling the event when its risk is at least each
    ``threshold``. ``attrs`` holds ``auc``, ``auc_lower`` and ``auc_upper``, as `validate` gives them.
ScoreTable/benefit
    A DataFrame with a row per threshold: the model's ``net_benefit`` with its ``lower`` and ``upper`` limits,
    ``treat_all`` and ``treat_none``.
ScoreTable/curve
    A DataFrame: ``predicted``, over the middle 98% of the predictions, and ``observed`` with ``lower`` and ``upper``
    limits.
ScoreTable/bins
    A DataFrame with a row per bin: ``n``, ``predicted``, ``observed``, and Wilson's limits for that, ``lower`` and
    ``upper``.

harada/reference
    .. [1] Harada, K., Kawano, S. and Taguri, M. (2025). Expert Systems with Applications,
       doi:10.1016/j.eswa.2025.129408.
"""

_ENTRY = re.compile(r"^(?P<key>\**\w+(?:/\w+)?)(?P<rest>.*(?:\n    .*)+)", re.MULTILINE)
_SHARED = {found["key"].lstrip("*"): found["key"].partition("/")[0] + found["rest"] for found in _ENTRY.finditer(_TEXT)}
_SHARED["harada"] = textwrap.dedent(_SHARED.pop("harada/reference").partition("\n")[2])
_SHARED["study"] = "\n".join(
    _SHARED[name] for name in ("weights", "weight_type", "groups", "strata", "prevalence", "subset")
)
_SHARED["rows"] = "\n".join(_SHARED[name] for name in ("prevalence", "subset"))
_SHARED["penalties"] = "\n".join(_SHARED[name] for name in ("l1", "l1_screening", "fused", "group", "ridge"))
_SHARED["stages"] = "\n".join(_SHARED[name] for name in ("l1_weights", "adaptive", "concave", "concavity", "relax"))
_PLACEHOLDER = re.compile(r"^(?P<indent> *)%\((?P<keys>[^)]*)\)s$", re.MULTILINE)


def _fill(target: Any) -> None:
    def entries(found: re.Match[str]) -> str:
        return textwrap.indent("\n".join(_SHARED[key] for key in found["keys"].split(", ")), found["indent"])

    if "%(" in (target.__doc__ or ""):
        target.__doc__ = _PLACEHOLDER.sub(entries, target.__doc__)


def documented(target: T) -> T:
    """Fill in the docstring of a function, or those of a class and its methods.

    A line such as ``%(alpha, weights/model)s`` becomes those entries of the shared text. A slash tells apart the
    meanings of one name, and ``study``, ``rows``, ``penalties`` and ``stages`` stand for several entries each.
    """
    _fill(target)
    for member in vars(target).values() if isinstance(target, type) else ():
        while callable(member) or isinstance(member, classmethod):  # Each wrapper has its own copy of the text.
            _fill(member)
            member = getattr(member, "__wrapped__", None)
    return target
