"""What a reader must know about a fit's standard errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mtclm_stats.exceptions import MtCLMWarning, Notice, listing
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.estimates import Covariance
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.inference.covariance import uses_expected_information
from mtclm_stats.inference.prevalence import sample_sizes

FEW_CLUSTERS = 30  # Below this, the normal distribution is too narrow.
_FEW_DF = 8  # Below this, t cannot be trusted either.
_LONE_STRATUM = {
    "certainty": "adds no variance",
    "remove": "adds no variance",
    "adjust": "is measured from the overall mean",
    "average": "adds the average variance of the others",
}


def _by_task(description: Description, values: Sequence[float]) -> str:
    """One number, or each task's if they differ."""
    own = {description.task_names[t]: values[t] for t in description.structure.fitted_tasks}
    if len(set(own.values())) == 1:
        return f"{values[0]:.10g}"
    return ", ".join(f"{value:.10g} ({name})" for name, value in own.items())


def doubts(description: Description, covariance: Covariance) -> list[Notice]:
    """The warnings for standard errors that cannot be trusted."""
    messages, tasks = [], description.structure.fitted_tasks
    if covariance.task_clusters:
        what = "clusters" if covariance.kind == "cluster" else "sampling units"
        few = f"There are only {_by_task(description, covariance.task_clusters)} {what}"
        df = min(covariance.task_df[t] for t in tasks)
        if df < _FEW_DF:
            advice = "" if covariance.use_t else " use_t=True widens the intervals."
            messages.append(
                f"{few}, which leave {df:g} degrees of freedom. The standard errors are unreliable, and often too "
                f"small.{advice}"
            )
        elif df + 1 < FEW_CLUSTERS and not covariance.use_t:
            messages.append(f"{few}, so normal intervals and p-values are too optimistic. Fit with use_t=True.")
    vanished = covariance.index[covariance.matrix.diagonal() == 0]
    if vanished.size and covariance.kind != "nonrobust":
        names = description.param_names[np.isin(description.order, vanished)]
        messages.append(
            f"The {covariance.kind} variance of {listing(names)} is zero, as when the model has a parameter for "
            "each cluster. Such errors are not valid: drop those columns, or use larger samples of clusters."
        )
    return [Notice(message, MtCLMWarning) for message in messages]


def prevalence_facts(description: Description) -> tuple[list[tuple[str, str]], list[str]]:
    """The fact and the note of results that were moved to a stated prevalence."""
    prevalence = description.setup.prevalence
    if prevalence is None:
        return [], []
    healthy, diseased = sample_sizes(description)
    note = (
        f"The first threshold was moved from the sample's share of disease, {diseased / (healthy + diseased):.4g}, "
        f"to a prevalence of {prevalence:.4g}, which is taken as known. Predictions are for that population; the "
        "slopes and log-likelihoods are the sample's."
    )
    return [("Prevalence", f"{prevalence:.4g}")], [note]


def describe(fitted: Fitted) -> tuple[list[tuple[str, str]], list[str]]:
    """The facts and the notes on the study's design and the errors, for the summary of any fit."""
    description, covariance = fitted.description, fitted.estimates.covariance
    facts, notes = prevalence_facts(description)
    if facts and covariance is not None and covariance.kind != "nonrobust":
        notes.append("That threshold's error still holds the error of the sample's share, and is somewhat too large.")
    if description.setup.weight_type == "sampling":
        notes.append("Sampling weights are scaled to a mean of 1. The log-likelihoods are weighted, and allow no test.")
    if covariance is None:
        return facts, notes
    facts.append(("Covariance Type", covariance.kind))
    if uses_expected_information(covariance.kind, description.structure.tasks[0].sequential):
        facts.append(("Information", "expected"))
    if covariance.kind == "survey":
        facts.append(("Strata", str(covariance.n_strata)))
        facts.append(("Sampling units", _by_task(description, covariance.task_clusters)))
        if (option := description.setup.lonely_psu) != "fail":
            notes.append(f"A stratum of one sampling unit {_LONE_STRATUM[option]} (lonely_psu={option!r}).")
    elif covariance.task_clusters:
        facts.append(("Clusters", _by_task(description, covariance.task_clusters)))
    if covariance.n_imputations:
        facts.append(("Imputations", str(covariance.n_imputations)))
        notes.append("Pooled by Rubin's rules. Tests and intervals use t on Barnard and Rubin's degrees of freedom.")
    elif covariance.use_t:
        facts.append(
            ("Design df" if covariance.kind == "survey" else "Df of t", _by_task(description, covariance.task_df))
        )
    return facts, notes
