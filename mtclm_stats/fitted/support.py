"""The table of what combines: each call, with the features that it does not take, the reason and the remedy.

`require_support` words its errors from `REFUSALS`. The page docs/reference/combinations.md is made from it, and the
crossed tests hold every call to it.
"""

from __future__ import annotations

from collections.abc import Collection
from enum import Enum
from typing import TYPE_CHECKING, NamedTuple

from mtclm_stats.exceptions import DataError, FormulaError, InferenceError, StorageError, listing
from mtclm_stats.families.cumulative.family import Cumulative
from mtclm_stats.families.softmax.family import Multinomial
from mtclm_stats.fitted.description import Description
from mtclm_stats.limits import MAX_MARGINAL_COLUMNS, MAX_SAMPLED_TASKS

if TYPE_CHECKING:
    from mtclm_stats.fitted.fitted import Fitted


class Feature(Enum):
    """Something that a model or a fit has. Its value names it in messages and in the docs."""

    RANDOM = "a random intercept"
    RANDOM_WIDE = f"a random intercept beside over {MAX_MARGINAL_COLUMNS:,} columns"
    RANDOM_PER_TASK = "a random intercept with loss_scale='per_task'"
    RANDOM_TREE = "a random intercept in a tree"
    THREE_INTERCEPTS = "being in three tasks or more"
    SMOOTH = "a smooth term"
    SAMPLING = "sampling weights"
    LINK = "another link than the logit"
    TREE = "a tree with more than screening and severity"
    UNORDERED = "unordered branches"
    MULTINOMIAL = "the multinomial family"
    SEQUENTIAL = "the continuation-ratio or the adjacent-category family"
    NONPARALLEL = "slopes that differ between thresholds"
    MANY_TASKS = "a very large tree"
    BEYOND_PAPER = "anything that the paper's model lacks"
    PENALISED = "a penalised fit"
    PANEL = "a panel"
    FIRTH = "Firth's penalty"
    GIVEN = "parameters from results_at"
    RECALIBRATED = "a recalibrated fit"
    ROBUST = "robust standard errors"
    USE_T = "use_t=True"
    DIVERGED = "separation in some task"
    LOADED = "a saved model"


class Refusal(NamedTuple):
    """Why a call does not take a feature, and what to do instead."""

    reason: str
    remedy: str = ""
    instead: tuple[str, ...] = ()  # Other fits. A message offers those that take the model at hand.
    error: type[ValueError] = InferenceError


F = Feature
_CLUSTER_ERRORS = "Leave the term out, and use fit(cov_type='cluster', cov_kwds={'groups': ...})."
_FIXED_CURVE = "Use a fixed curve, such as cr(x, df=3, constraints='center')."
_TERM_TESTS = "Use wald_test_terms() or test_nonlinearity()."
REWEIGHT = (
    "give each case the weight prevalence / (share of cases) and each control (1 - prevalence) / (share of controls), "
    "with weight_type='sampling'"
)
_NOT_BY_ROW = "It needs a likelihood that is a sum over rows."
_SHRUNK_CURVE = "It would take the curve's shrunken columns for ordinary ones."
_NEEDS_MAXIMUM = "It rests on plain maximum likelihood."
_NO_LIKELIHOOD = "It needs a likelihood, which they do not give."

_NOT_REFITTED = {
    F.RECALIBRATED: Refusal("Its slopes were not estimated on this cohort.", "Use the original fit for that.")
}
_NEEDS_ROWS = {
    **_NOT_REFITTED,
    F.LOADED: Refusal(
        "It needs the training data, which a file does not hold.", "Fit the model again to use it.", error=StorageError
    ),
}
_NOT_ESTIMATED = _NOT_REFITTED | {
    F.GIVEN: Refusal("They were not estimated here, so they have no standard errors.", "Use fit().")
}
_NOT_REPEATABLE = Refusal("There is no fit to repeat on other rows.", "Pass rows with their outcomes to validate().")
_NO_CONIC_FORM = Refusal(
    "An exact conic form needs the logit link.",
    "Use fit() and then check(), which verifies any link with cvxpy.",
)
_NEEDS_ERRORS = {
    **_NOT_ESTIMATED,
    F.PENALISED: Refusal(
        "A penalty shrinks the estimates, so they have no standard errors.",
        "Fit without a penalty.",
        ("refit", "bootstrap", "fit_bayes"),
    ),
}
_CHOSEN = {
    F.PANEL: Refusal(
        "Its markers were chosen from these rows, so it has no standard errors.",
        "Use get_effects() for odds ratios, and fit() its markers to new rows for intervals.",
    )
}
_ERRORS_AFTER_PENALTY = {
    F.PENALISED: Refusal("cov_type and use_t apply to unpenalised fits.", "After a penalty, use refit(cov_type=...).")
}
_NEEDS_OPTIMUM = {
    F.DIVERGED: Refusal("It needs finite estimates.", "Drop the separating columns, merge levels, or use firth=True.")
}
_NO_PENALTY = {
    F.RANDOM_WIDE: Refusal(
        "A penalised marginal likelihood holds all of them in memory, and takes too long.",
        "Leave the term out, and use fit_cv(groups=...), which keeps the clusters whole.",
        ("fit_bayes",),
    ),
    F.RANDOM_PER_TASK: Refusal("The tasks then have no loss of their own to scale.", "Leave loss_scale out."),
}
_NOT_MIXED = Refusal(
    "It can stand only in a cumulative task with parallel slopes.", _CLUSTER_ERRORS, error=FormulaError
)
_NOT_CONVEX = Refusal("The marginal likelihood is not convex.", "Leave the term out.")
_NO_ORDER = {F.UNORDERED: Refusal("It needs one order over all labels.", "Use predict(), or validate(task=...).")}

REFUSALS: dict[str, dict[Feature, Refusal]] = {
    # Models
    "(1 | g)": {
        **dict.fromkeys((F.MULTINOMIAL, F.SEQUENTIAL, F.NONPARALLEL), _NOT_MIXED),
        F.THREE_INTERCEPTS: Refusal(
            "It can stand in at most two of them.",
            "Give the others formulas of their own without it.",
            error=FormulaError,
        ),
        F.SAMPLING: Refusal(
            _NO_LIKELIHOOD,
            "Leave the term out, and use fit(cov_type='survey', cov_kwds={'groups': ...}).",
            error=DataError,
        ),
    },
    # Fits
    "fit": {},
    "fit with a penalty": _NO_PENALTY,
    "fit with firth=True": {
        F.RANDOM: Refusal(_NOT_BY_ROW, instead=("fit_bayes",)),
        F.SMOOTH: Refusal(_SHRUNK_CURVE, _FIXED_CURVE, ("fit_bayes",)),
        F.SAMPLING: Refusal(_NO_LIKELIHOOD, "Merge rare levels, or give a penalty such as ridge=0.01."),
        F.LINK: Refusal("It is made for the logit link.", "Use that, or a penalty such as ridge=0.01."),
        F.NONPARALLEL: Refusal("Its information does not exist where curves cross.", "Give parallel=True."),
    },
    "fit with a robust cov_type": _ERRORS_AFTER_PENALTY,
    "fit with cov_type='HC0', 'HC1' or 'survey'": {
        F.RANDOM: Refusal("Its independent units are the clusters.", "Use cov_type='cluster'.")
    },
    "fit with use_t": _ERRORS_AFTER_PENALTY,
    "fit with rho or polish": {
        F.RANDOM: Refusal("The marginal likelihood is solved by Newton's method, and not by ADMM.", "Leave those out.")
    },
    "fit with start_params and no penalty": {
        F.SMOOTH: Refusal("The search for the smoothness finds its own start.", "Leave start_params out."),
    },
    "fit with method='cvxpy'": {F.RANDOM: _NOT_CONVEX._replace(remedy="Leave method out."), F.LINK: _NO_CONIC_FORM},
    "fit with method='admm_paper'": {
        F.BEYOND_PAPER: Refusal(
            "The paper has an MtCLM with the logit link, rows of equal weight, and the same penalties on every column.",
            "Use method='admm'.",
        )
    },
    "fit_path": _NO_PENALTY,
    "fit_cv": _NO_PENALTY,
    "fit_ic": {
        **_NO_PENALTY,
        F.SAMPLING: Refusal(_NO_LIKELIHOOD, "Use fit_cv(), with groups= for sampling units."),
    },
    "fit_select": {
        F.RANDOM: Refusal(_NOT_BY_ROW, instead=("fit_bayes", "fit")),
        F.SMOOTH: Refusal(_SHRUNK_CURVE, instead=("fit_bayes", "fit_cv")),
        F.LINK: Refusal("It needs the logit link, as its priors are on log odds ratios.", instead=("fit_cv",)),
        F.SAMPLING: Refusal(_NO_LIKELIHOOD, "Use fit_cv(), with groups= for sampling units, or wald_test_terms()."),
    },
    "fit_bayes": {
        F.RANDOM_TREE: Refusal("Its sampler for trees has no intercepts.", instead=("fit_cv", "fit")),
        F.LINK: Refusal("Its sampler needs the logit link.", instead=("fit_cv", "fit")),
        F.SEQUENTIAL: Refusal("It needs the cumulative or the multinomial family.", instead=("fit_cv", "fit")),
        F.NONPARALLEL: Refusal("It needs parallel slopes.", "Give parallel=True.", ("fit_cv", "fit")),
        F.MANY_TASKS: Refusal(
            f"Its sampler takes at most {MAX_SAMPLED_TASKS} linear predictors.", "Merge some levels.", ("fit_cv",)
        ),
        F.SAMPLING: Refusal(_NO_LIKELIHOOD, instead=("fit_cv", "fit")),
    },
    "fit_panel": _NO_PENALTY,
    "test_univariate": {
        F.RANDOM: Refusal("Its tests take the rows as independent.", "Fit each marker, and use wald_test_terms()."),
        F.SAMPLING: Refusal(_NO_LIKELIHOOD, "Fit each marker, and use wald_test_terms()."),
        F.SMOOTH: Refusal(_SHRUNK_CURVE, _FIXED_CURVE),
    },
    "stability_selection": {
        F.RANDOM: Refusal(_NOT_BY_ROW, instead=("fit_bayes", "fit")),
        F.SMOOTH: Refusal(_SHRUNK_CURVE, instead=("fit_bayes", "fit_cv")),
    },
    "compare_solvers": {F.RANDOM: Refusal(_NOT_BY_ROW, "Compare fits with different n_quad instead.")},
    "results_at": {F.RANDOM: Refusal("Its variance is not among the params.", "Leave the term out.")},
    "to_cvxpy": {F.LINK: _NO_CONIC_FORM, F.RANDOM: _NOT_CONVEX},
    "to_cvxpy without a penalty": {
        F.SMOOTH: Refusal("fit() then chooses a penalty for each curve.", "Give a penalty, such as ridge=0.01.")
    },
    "loglike, score or hessian": {F.RANDOM: Refusal(_NOT_BY_ROW, "Use the llf of fit().")},
    # Methods of results
    "bse, pvalues, conf_int and tests": _CHOSEN | _NEEDS_ERRORS,
    "AIC or BIC": {
        **_NOT_REFITTED,
        F.SAMPLING: Refusal(_NO_LIKELIHOOD, "Use wald_test(), or compare_models()."),
        F.GIVEN: Refusal("It charges for parameters that were estimated from these rows.", "Use llf."),
    },
    "llf and llnull": _NOT_REFITTED,
    "prsquared and llr": {
        **_NOT_REFITTED,
        F.RANDOM: Refusal("It would count the clusters as explained.", "Use validate(), or compare_lr_test()."),
    },
    "llr_pvalue": {
        F.RANDOM: Refusal("It would count the clusters as explained.", "Use compare_lr_test()."),
        F.SMOOTH: Refusal(_SHRUNK_CURVE, _TERM_TESTS),
        F.SAMPLING: Refusal(_NO_LIKELIHOOD, "Use wald_test()."),
        **_CHOSEN,
        **_NEEDS_ERRORS,
        **_NEEDS_OPTIMUM,
        F.FIRTH: Refusal(_NEEDS_MAXIMUM, "Use compare_lr_test() against a model without columns."),
        F.ROBUST: Refusal("A likelihood ratio ignores robust covariances.", "Use wald_test()."),
    },
    "odds_ratios": {
        F.LINK: Refusal(
            "Odds ratios need the logit link.",
            "Use conf_int() for the coefficients, or get_margeff() for effects on the probabilities.",
        ),
        **_CHOSEN,
        **_NEEDS_ERRORS,
    },
    "A test of a curve's columns": {F.SMOOTH: Refusal(_SHRUNK_CURVE, _TERM_TESTS)},
    "A profile interval": {
        F.SAMPLING: Refusal(_NO_LIKELIHOOD, "Use method='wald', or bootstrap()."),
        F.SMOOTH: Refusal(_SHRUNK_CURVE, _FIXED_CURVE),
        **_NEEDS_ROWS,
        **_NEEDS_ERRORS,
        F.ROBUST: Refusal("It ignores cov_type.", "Use method='wald', or bootstrap()."),
        F.USE_T: Refusal("It rests on chi-squared.", "Fit without use_t."),
    },
    "compare_lr_test": {
        F.SMOOTH: Refusal(_SHRUNK_CURVE, _TERM_TESTS),
        F.SAMPLING: Refusal(_NO_LIKELIHOOD, "Use wald_test() or wald_test_terms()."),
        **_NEEDS_ERRORS,
        **_NEEDS_OPTIMUM,
        F.ROBUST: Refusal("A likelihood ratio ignores robust covariances.", "Use wald_test()."),
        **_NEEDS_ROWS,
    },
    "test_proportional_odds": {
        F.SMOOTH: Refusal(_SHRUNK_CURVE, _FIXED_CURVE),
        F.RANDOM: Refusal(_NOT_BY_ROW, _CLUSTER_ERRORS),
        **_NEEDS_ERRORS,
        **_NEEDS_OPTIMUM,
        F.FIRTH: Refusal(_NEEDS_MAXIMUM, "Use it on fit() without firth."),
        **_NEEDS_ROWS,
    },
    "test_shared_effects": {**_CHOSEN, **_NEEDS_ERRORS, F.SMOOTH: Refusal(_SHRUNK_CURVE, _FIXED_CURVE)},
    "get_influence": {
        F.SMOOTH: Refusal(_SHRUNK_CURVE, _FIXED_CURVE),
        **_NEEDS_ERRORS,
        **_NEEDS_OPTIMUM,
        F.FIRTH: Refusal(_NEEDS_MAXIMUM, "Fit again without the row in question."),
        **_NEEDS_ROWS,
    },
    "refit": {
        F.FIRTH: Refusal("It has selected nothing.", "For maximum likelihood, use fit()."),
        F.SMOOTH: Refusal(_SHRUNK_CURVE, "Use fit() on a formula with the terms that you want to keep."),
        F.GIVEN: Refusal("Nothing selected their variables here.", "Use fit() on a formula with the terms to keep."),
        **_NEEDS_ROWS,
    },
    "bootstrap": {
        F.SMOOTH: Refusal(_SHRUNK_CURVE, instead=("fit_bayes", "fit")),
        F.GIVEN: _NOT_REPEATABLE._replace(remedy="Use fit()."),
        F.PANEL: Refusal("It cannot repeat the full model.", "Use cross_validate().selection_frequencies."),
        **_NEEDS_ROWS,
    },
    "check": {
        F.FIRTH: Refusal("That objective is not convex, so cvxpy cannot solve it.", "Read kkt."),
        F.RANDOM: Refusal(_NOT_BY_ROW, "Repeat the fit with a larger n_quad instead."),
        F.PANEL: Refusal("It imitates a full model, and is no optimum for the outcomes.", "Use cross_validate()."),
        **_NEEDS_ROWS,
    },
    "pool": {
        **_NOT_ESTIMATED,
        F.PENALISED: Refusal(
            "Penalised estimates have no standard errors to pool.",
            "Choose the variables once, and fit() those to every imputation.",
            ("fit_bayes",),
        ),
        **_NEEDS_OPTIMUM,
    },
    "recalibrate": {
        F.RANDOM: Refusal("The cohort's clusters would need their own intercepts.", "Fit the model to the cohort."),
        **_NEEDS_OPTIMUM,
    },
    "equation": _NEEDS_OPTIMUM,
    "with_prevalence": {
        F.RECALIBRATED: Refusal("It has the cohort's share of disease.", "Give recalibrate() the prevalence=."),
        F.GIVEN: Refusal("The share of disease behind them is unknown.", "Move the first threshold yourself."),
        F.RANDOM: Refusal("Sampling cases changes its distribution.", "Leave the term out."),
        F.LINK: Refusal(
            "It needs the logit link; with any other, sampling cases changes the slopes too.",
            f"Use the logit, or {REWEIGHT}.",
        ),
    },
    "get_margeff": _NEEDS_ROWS,
    "get_risks": _NEEDS_ROWS,
    "cross_validate": {
        F.RECALIBRATED: _NOT_REPEATABLE,
        F.LOADED: _NEEDS_ROWS[F.LOADED]._replace(remedy=_NOT_REPEATABLE.remedy),
        F.GIVEN: _NOT_REPEATABLE,
    },
    "fittedvalues": _NEEDS_ROWS,
    "resid": _NO_ORDER | _NEEDS_ROWS,
    "resid_quantile": _NO_ORDER,
    "predict with which='cumprob' or 'mean'": _NO_ORDER,
}


def features_of(subject: Description | Fitted) -> dict[Feature, str]:
    """Those of a model or of a fit, each with its name in a message."""
    description = subject if isinstance(subject, Description) else subject.description
    structure, setup = description.structure, description.setup
    families = [task.family for task in structure.tasks]
    has = {
        F.SAMPLING: setup.weight_type == "sampling",
        F.TREE: len(structure.tasks) > 2 or (len(structure.tasks) == 2 and not structure.is_screening_and_severity),
        F.UNORDERED: not structure.is_ordered,
        F.MULTINOMIAL: any(isinstance(family, Multinomial) for family in families),
        F.SEQUENTIAL: not all(isinstance(family, Cumulative | Multinomial) for family in families),
        F.NONPARALLEL: structure.has_threshold_slopes,
        F.MANY_TASKS: len(structure.fitted_predictors) > MAX_SAMPLED_TASKS,
    }
    if setup.random is not None:
        has[F.RANDOM_WIDE] = len(description.design.uses) > MAX_MARGINAL_COLUMNS
        has[F.RANDOM_PER_TASK], has[F.RANDOM_TREE] = setup.loss_scale == "per_task", has[F.TREE] or has[F.MULTINOMIAL]
    if not isinstance(subject, Description):
        has[F.LOADED], has[F.GIVEN], has[F.PANEL] = subject.source is None, subject.is_given, subject.is_panel
        has[F.FIRTH], has[F.RECALIBRATED] = subject.is_firth, subject.is_recalibrated
        if (estimates := getattr(subject, "estimates", None)) is not None:  # A posterior has none.
            covariance = estimates.covariance
            has[F.PENALISED] = estimates.penalised and not (subject.is_given or subject.is_recalibrated)
            has[F.DIVERGED] = covariance is not None and bool(estimates.diverged_tasks(description))
            if (errors := covariance or getattr(subject.source, "covariance", None)) is not None:  # Or as requested.
                has[F.ROBUST], has[F.USE_T] = errors.kind != "nonrobust", errors.use_t
    found = {feature: feature.value for feature, present in has.items() if present}
    if F.DIVERGED in found and len(structure.tasks) > 1 and not isinstance(subject, Description):
        found[F.DIVERGED] = f"separation in {listing([description.task_names[t] for t in subject.diverged_tasks])}"
    if setup.random is not None:
        found[F.RANDOM] = f"the random intercept of {setup.random.grouping!r}"
    if smooths := description.design.smooths:
        found[F.SMOOTH] = f"the smooth term {smooths[0].name}"
    if structure.link != "logit":
        found[F.LINK] = f"link={structure.link!r}"
    if extras := [*found.values(), *_beyond_paper(description)] if isinstance(subject, Description) else []:
        found[F.BEYOND_PAPER] = extras[0]
    return found


def _beyond_paper(description: Description) -> list[str]:
    """What a model has that the paper's lacks, and that is no feature of its own."""
    setup, design = description.setup, description.design
    has = {
        "a model with one task": len(description.structure.tasks) == 1,
        "weights": setup.weighted,
        "an offset": any(design.has_offset),
        "a task's own formula": bool(design.formulas),
        "unstaged rows": bool(description.outcome.n_unstaged),
        "unpenalized or penalty_weights": bool(setup.unpenalized or setup.penalty_weights),
        "group_by='term'": setup.group_by == "term",
    }
    return [name for name, present in has.items() if present]


def supports(call: str, subject: Description | Fitted) -> bool:
    return REFUSALS[call].keys().isdisjoint(features_of(subject))


def advice(refusal: Refusal, subject: Description | Fitted | None = None) -> str:
    """The remedy, and those other fits that take the subject's model."""
    description = subject if isinstance(subject, Description | None) else subject.description
    instead = [fit for fit in refusal.instead if not (getattr(subject, "is_panel", False) and F.PANEL in REFUSALS[fit])]
    fits = " or ".join(f"{fit}()" for fit in instead if description is None or supports(fit, description))
    if not fits:
        return refusal.remedy or "Simplify the model."
    return f"{refusal.remedy} Or use {fits}." if refusal.remedy else f"Use {fits}."


def require_support(
    call: str,
    subject: Description | Fitted,
    name: str | None = None,
    *,
    also: Collection[Feature] = (),
    despite: Collection[Feature] = (),
) -> None:
    """Refuse a model or a fit that has a feature which the call does not take.

    `name` is what the user called. `also` has the features that its arguments add, and `despite` those that they make
    harmless.
    """
    features = features_of(subject) | {feature: feature.value for feature in also}
    for feature, refusal in REFUSALS[call].items():
        if feature in features and feature not in despite:
            verb = {F.PENALISED: "is not valid for", F.LOADED: "is not available for"}.get(feature, "cannot allow for")
            raise refusal.error(
                f"{name or call} {verb} {features[feature]}. {refusal.reason} {advice(refusal, subject)}"
            )
