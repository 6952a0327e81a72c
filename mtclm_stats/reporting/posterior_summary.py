"""The summary of a posterior."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.exceptions import listing
from mtclm_stats.fitted.display_names import labelled
from mtclm_stats.fitted.fitted import imputation_notes
from mtclm_stats.fitted.narrowing import narrowed
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.reporting.cell_tables import cell_tables
from mtclm_stats.reporting.cells import Numeral, frame_table
from mtclm_stats.reporting.estimate_tables import estimate_tables, intercept_tables, without_smooths
from mtclm_stats.reporting.facts import INDEPENDENT_ROWS, data_facts, model_notes, prevalence_facts
from mtclm_stats.reporting.posterior_tables import credible_sets_table, posterior_frame, sharing_table
from mtclm_stats.reporting.report import Report, Table
from mtclm_stats.reporting.smooth_tables import posterior_smooth_tables
from mtclm_stats.sampler.credible_sets import SetRule
from mtclm_stats.sampler.draws import MEASURES
from mtclm_stats.sampler.target import has_tree_prior

_ALL_ROWS_UP_TO = 30
_RUNNERS_UP = 10  # Per task, beyond its list.


def _facts(posterior: PosteriorFit) -> list[tuple[str, str]]:
    draws, findings = posterior.draws, posterior.findings
    facts: list[tuple[str, str]] = [
        ("Draws", f"{draws.chains} x {len(draws) // draws.chains}"),
        ("Sweeps per draw", Numeral(draws.thin)),
        ("Highest R-hat", Numeral(f"{findings.mixing.r_hat:.3f}")),
    ]
    if draws.n_imputations > 1:
        facts.append(("Imputations", Numeral(draws.n_imputations)))
    effective = np.fmin.reduce(findings.mixing.predictors[:, MEASURES.index("ess_bulk")])
    if not np.isnan(effective):
        facts.append(("Lowest ESS, predictors", Numeral(round(effective))))
    if (findings.candidates >= 0).any():
        used = posterior.candidate_inclusion(None)
        facts.append(("Candidates used, prior", f"{findings.expected_size:.1f} of {used.size}"))
        facts.append(("Candidates used, mean", f"{used.sum():.1f} of {used.size}"))
    return facts


def _shown(frame: pd.DataFrame) -> pd.DataFrame:
    """Each task's list and its runners-up, the most probable first."""
    slopes = frame[frame["kind"] == "slope"].sort_values("inclusion", ascending=False, kind="stable")
    beyond = (~slopes["selected"]).groupby(slopes["task"].to_numpy()).cumsum()
    return pd.concat([slopes[slopes["selected"] | (beyond <= _RUNNERS_UP)], frame[frame["kind"] == "threshold"]])


def _shared_sets(posterior: PosteriorFit) -> list[Table]:
    """The credible sets that name more than one candidate; the others can be read from the estimates."""
    frame = credible_sets_table(posterior, None, SetRule())
    frame = frame.iloc[[i for i, found in enumerate(posterior.findings.sets) if len(found.columns) > 1]]
    shown = pd.DataFrame({"": frame["task"], "columns": frame["variables"].map(lambda names: ", ".join(names))})
    shown = shown.assign(probability=frame["probability"], correlation=frame["min_correlation"])
    digits = {"probability": 3, "correlation": 2}
    title = "Credible sets: at least one column of each has an effect"
    return [frame_table(title, shown, n_labels=2, digits=digits)] if len(shown) else []


def _sharing(posterior: PosteriorFit) -> list[Table]:
    """Only for a tree: with two tasks, the estimates say as much."""
    if not has_tree_prior(posterior.description.structure) or (posterior.findings.candidates < 0).all():
        return []
    frame = sharing_table(posterior)
    numbers = [f"({number})" for number in range(1, len(frame) + 1)]
    names = [f"{number} {name}" for number, name in zip(numbers, frame.index)]
    shown = pd.DataFrame({"": names} | dict(zip(numbers, frame.to_numpy())))
    title = "Sharing: the expected number of candidates that both use"
    return [frame_table(title, shown, n_labels=1, digits=dict.fromkeys(numbers, 1))]


def _notes(posterior: PosteriorFit, fdr: float, shortened: bool) -> list[str]:
    description, findings = posterior.description, posterior.findings
    notes = [*findings.notes, *model_notes(description)]
    notes.append("Means and credible intervals are over all draws, including those in which a coefficient is 0.")
    if (findings.candidates >= 0).any():
        notes.append(
            f"'P(in)' is the probability that it is not 0. '*' marks each task's list, whose expected share of false "
            f"entries under the prior is at most {fdr:g}."
        )
        if not posterior.listed_by_task(fdr)[findings.candidates >= 0].any():
            notes.append("No candidate is sure enough for such a list. The average over lists may still predict well.")
    notes += imputation_notes(description)
    if description.setup.random is None:
        notes.append(INDEPENDENT_ROWS)
    if posterior.draws.n_imputations > 1:
        notes.append(
            "The draws of all imputations are taken together. R-hat and ESS are those of the worst imputation."
        )
    if shortened:
        notes.append(f"Beyond its list, a task shows its {_RUNNERS_UP} most probable columns; summary_frame() has all.")
    if posterior.always_in.any():
        kept = description.design.list_names(np.flatnonzero(posterior.always_in.any(axis=1)))
        notes.append(f"Always in, under a wide prior: {listing(kept)}.")
    if description.setup.group_by == "term":
        notes.append("Each term enters a task whole.")
    if not description.setup.standardize or description.setup.loss_scale != "pooled":
        notes.append(
            "standardize and loss_scale shape penalties only. The posterior has the plain likelihood, and a prior on "
            "standardised columns."
        )
    return notes


def posterior_report(whole: PosteriorFit, alpha: float, fdr: float, labels: Any) -> Report:
    posterior = labelled(narrowed(whole), labels)
    description = posterior.description
    frame = without_smooths(description, posterior_frame(posterior, alpha, fdr))
    is_long = np.count_nonzero(~description.design.in_smooth) + description.n_left_out > _ALL_ROWS_UP_TO
    shown = _shown(frame) if is_long else frame
    is_slope = shown["kind"] == "slope"
    is_candidate = is_slope & ~shown["variable"].isin(description.design.index[posterior.always_in.any(axis=1)])
    marks = np.select([is_candidate & shown["selected"], is_slope & shown["selected"]], ["*", "always in"], "")
    shown = shown.assign(inclusion=shown["inclusion"].where(is_candidate), mark=marks)
    headers = {"coef": "mean", "se": "sd", "ci_lower": f"[{alpha / 2:g}", "ci_upper": f"{1 - alpha / 2:g}]"}
    headers |= {"inclusion": "P(in)", "mark": "list"}
    moved_facts, moved_notes = prevalence_facts(description)
    if moved_notes:
        moved_notes.append(
            "That threshold's interval keeps the doubt about the sample's share, so it is a little wide."
        )
    *of_slopes, of_thresholds = estimate_tables(description, shown, headers, digits={"P(in)": 3})
    of_intercepts = intercept_tables(posterior, alpha, "mean", "sd")
    of_smooths, term_notes = posterior_smooth_tables(posterior, fdr)
    return Report(
        f"{description.presentation.title}: Posterior",
        data_facts(description) + moved_facts + _facts(whole),
        [
            *of_slopes,
            *of_smooths,
            of_thresholds,
            *of_intercepts,
            *_shared_sets(posterior),
            *_sharing(posterior),
            *cell_tables(description),
        ],
        _notes(posterior, fdr, shortened=len(shown) < len(frame) + description.n_left_out) + term_notes + moved_notes,
    )
