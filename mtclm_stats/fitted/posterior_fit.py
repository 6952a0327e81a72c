"""The record behind a `Posterior`: draws that predict by averaging, and what was learnt from the training rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csc_array, diags_array, hstack

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core import probabilities
from mtclm_stats.design.design import DesignRows
from mtclm_stats.exceptions import require_number, require_option
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import N_SAMPLES, Fitted, censoring_notes, cluster_notes, imputation_notes, smooth_notes
from mtclm_stats.fitted.source import Source
from mtclm_stats.fitted.uncertainty import DrawnEstimate, Estimate, Quantity, SparseDrawnEstimate
from mtclm_stats.mixed.averaging import averaged_margins
from mtclm_stats.sampler.credible_sets import CredibleSet, within_fdr
from mtclm_stats.sampler.draws import Draws, Mixing, share_in_at_least
from mtclm_stats.sampler.target import has_tree_prior

_CHUNK_CELLS = 400_000  # Draws times rows times levels that are worked on at once.
_FAR = 1e200  # In standard deviations; sums of such values stay finite.


@dataclass(frozen=True, kw_only=True)
class SelectionSummary:
    """Inclusion probabilities, credible sets and diagnostics, which need more than the kept draws."""

    inclusion: Floats  # Columns by linear predictors.
    in_both: Floats  # In all of them.
    candidates: Ints  # Equal for columns that enter together; −1 for one that is always in, or constant.
    sets: list[CredibleSet]  # Under the default rule.
    mixing: Mixing
    expected_size: float
    notes: list[str] = field(default_factory=list)


def _log_mean(logs: Floats) -> Floats:
    """The log of the mean over the first axis, from logs."""
    top = np.maximum(logs.max(axis=0), -np.finfo(float).max)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logs - top).mean(axis=0))


@dataclass(frozen=True)
class PosteriorFit(Fitted):
    """The draws are on the columns as `description.center` and `description.scale` standardise them."""

    description: Description
    draws: Draws
    findings: SelectionSummary
    source: Source | None

    @cached_property
    def slopes(self) -> Floats:
        """The posterior means, columns by linear predictors, in the original units."""
        sums = np.column_stack([draws.sum(axis=0) for draws in self.draws.slopes])
        return sums / len(self.draws) / self.description.scale[:, None]

    @property
    def params(self) -> Floats:
        return self.description.params(self.slopes, self.draws.thresholds.mean(axis=0))

    @property
    def dispersion(self) -> Floats:
        return np.asarray(self.draws.dispersion.mean(axis=0))

    @property
    def acting(self) -> Bools:
        return self._share_in_any > 0

    @property
    def always_in(self) -> Bools:
        return (self.findings.candidates < 0)[:, None] & (self.findings.inclusion > 0)

    @property
    def is_shrunk(self) -> bool:
        return True

    @cached_property
    def _share_in_any(self) -> Floats:
        return share_in_at_least(self.draws.slopes, 1)

    def _inclusion_in(self, task: str | None) -> Floats:
        """Each column's probability of being used in a task, in "both", or (None) in any."""
        tasks = list(self.description.predictor_names)
        findings = self.findings
        require_option("task", task, [None, *tasks, "both"])
        if task is None and has_tree_prior(self.description.structure):
            return np.maximum(self._share_in_any, findings.inclusion.max(axis=1))
        if task is None:
            return findings.inclusion.sum(axis=1) - findings.in_both
        if task in tasks:
            return findings.inclusion[:, tasks.index(task)]
        return findings.in_both if len(tasks) > 1 else findings.inclusion[:, 0]

    def candidate_inclusion(self, task: str | None) -> Floats:
        """The inclusion probability of each candidate, be it a column or a term."""
        candidates = self.findings.candidates
        probability = np.zeros(candidates.max(initial=-1) + 1)
        np.maximum.at(probability, candidates[candidates >= 0], self._inclusion_in(task)[candidates >= 0])
        return probability

    def listed(self, task: str | None, fdr: float) -> Bools:
        """The columns of the list. A term counts once, and what is always in is no discovery and dilutes nothing."""
        candidates = self.findings.candidates
        chosen = np.flatnonzero(within_fdr(self.candidate_inclusion(task), require_number("fdr", fdr, 0.0, 1.0)))
        return (np.isin(candidates, chosen) | (candidates < 0)) & (self._inclusion_in(task) > 0)

    def listed_by_task(self, fdr: float) -> Bools:
        return np.column_stack([self.listed(task, fdr) for task in self.description.predictor_names])

    @property
    def selected(self) -> Bools:
        return self.listed_by_task(fdr=0.1)

    def parameter_estimates(self) -> Estimate:
        return SparseDrawnEstimate.of_matrix(self.param_draws(), self.params)

    def estimate(self, quantity: Quantity) -> Estimate:
        return DrawnEstimate.of(partial(quantity.draws, self), keep=quantity.keeps_draws)

    def uncertainty_notes(self) -> list[str]:
        notes = [
            "The estimates are posterior means, with equal-tailed credible intervals.",
            *cluster_notes(self.description),
            *smooth_notes(self.description),
            *imputation_notes(self.description),
            *censoring_notes(self.description),
        ]
        if self.draws.n_imputations > 1:
            notes.append(f"The draws of {self.draws.n_imputations} imputations are taken together.")
        return notes

    def slope_draws(self, predictor: int) -> csc_array:
        """Draws by columns, in the original units."""
        return csc_array(self.draws.slopes[predictor] @ diags_array(1.0 / self.description.scale))

    def threshold_draws(self) -> Floats:
        """Draws by thresholds, for raw columns."""
        shifts = np.column_stack(
            [draws @ (self.description.center / self.description.scale) for draws in self.draws.slopes]
        )
        return self.draws.thresholds + shifts[:, self.description.structure.threshold_predictors]

    def param_draws(self) -> csc_array:
        """Draws by the parameters of `description.param_names`."""
        slopes = [self.slope_draws(t)[:, np.flatnonzero(exists)] for t, exists in enumerate(self.description.exists.T)]
        return hstack([*slopes, csc_array(self.threshold_draws())], format="csc")

    def _margins(self, rows: DesignRows, chosen: slice) -> Iterator[Floats]:
        """Some draws by rows by thresholds, a few rows at a time; NaN where the task lacks something."""
        description = self.description
        thresholds = self.draws.thresholds[chosen]
        step = max(1, _CHUNK_CELLS // (len(thresholds) * description.structure.n_levels))
        slopes = [draws[chosen] for draws in self.draws.slopes]
        used = np.unique(np.concatenate([draws.indices for draws in slopes]))
        slopes = [draws[:, used] for draws in slopes]
        center, scale = description.center[used], description.scale[used]
        tasks = description.structure.predictor_tasks
        for start in range(0, max(len(rows), 1), step):
            at = np.arange(start, min(start + step, len(rows)))
            with np.errstate(over="ignore"):
                x = np.nan_to_num((rows.x.columns(used, at) - center) / scale).clip(-_FAR, _FAR)
            eta = np.stack([draws @ x.T for draws in slopes], axis=2)
            if rows.offsets is not None:
                eta += rows.offsets[at][:, tasks]
            eta[:, ~rows.complete[at][:, tasks]] = np.nan
            yield thresholds[:, None, :] - eta[:, :, description.structure.threshold_predictors]

    def margin_draws(self, rows: DesignRows, thin: int = 1) -> Iterator[Floats]:
        """The margins in one draw of every `thin`, a few rows at a time, for someone from an unknown cluster."""
        structure, random = self.description.structure, self.description.setup.random
        draws = None if thin == 1 else np.arange(0, len(self.draws), thin)
        for margins in self._margins(rows, slice(None, None, thin)):
            yield averaged_margins(structure, random, margins, self.draws.dispersion, draws)

    def margin_samples(self, rows: DesignRows, count: int = N_SAMPLES) -> Iterator[tuple[Floats, Floats]]:
        for draw in range(0, len(self.draws), max(len(self.draws) // count, 1)):
            yield np.hstack(list(self._margins(rows, slice(draw, draw + 1))))[0], self.draws.dispersion[draw]

    def _over_rows(self, rows: DesignRows, summarise: Callable[[Floats], Floats]) -> Floats:
        """Join what `summarise` makes of each piece of `margin_draws`, with the rows along its first axis."""
        return np.concatenate([summarise(margins) for margins in self.margin_draws(rows)])

    def log_probabilities(self, rows: DesignRows) -> Floats:
        structure = self.description.structure
        return self._over_rows(rows, lambda margins: _log_mean(probabilities.log_probabilities(structure, margins)))

    def log_given_disease(self, rows: DesignRows) -> Floats:
        """Each draw counts by its probability of disease, so that these follow from `log_probabilities`."""
        structure = self.description.structure

        def summarise(margins: Floats) -> Floats:
            by_group = structure.tasks[0].family.log_probabilities(margins[:, :, structure.task_thresholds[0]])
            with np.errstate(invalid="ignore"):
                disease = np.logaddexp.reduce(by_group[:, :, 1:], axis=2, keepdims=True)
            weights = np.nan_to_num(disease - disease.max(axis=0))  # Equal where screening lacks something.
            return _log_mean(weights + probabilities.log_given_disease(structure, margins)) - _log_mean(weights)

        return self._over_rows(rows, summarise)


@dataclass(frozen=True)
class PooledPosteriorFit(PosteriorFit):
    """The draws of several imputations together. Its source is the first member's."""

    imputations: tuple[PosteriorFit, ...]

    @property
    def members(self) -> Sequence[PosteriorFit]:
        return self.imputations

    def on_each_data_set(self) -> Sequence[Fitted]:
        return [PosteriorFit(self.description, self.draws, self.findings, member.source) for member in self.imputations]

    def estimate_over_members(self, quantities: Sequence[Quantity]) -> Estimate:
        def draws() -> Iterator[Floats]:
            each = [quantity.draws(member) for member, quantity in zip(self.imputations, quantities, strict=True)]
            return map(np.vstack, zip(*each, strict=True))

        return DrawnEstimate.of(draws, keep=True)
