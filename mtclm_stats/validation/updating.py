"""`recalibrate`: a fit's thresholds, and perhaps one factor on each task's slopes, estimated anew on a cohort."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.margin_loss import MarginLoss
from mtclm_stats.core.minimise import Iterate, newton_iterates
from mtclm_stats.exceptions import DataError, DataWarning, listing, require_number, require_option, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.estimates import RECALIBRATED
from mtclm_stats.fitted.fitted import SeenRows, predictors_of_rows
from mtclm_stats.fitted.point_fit import PointFit, RecalibratedFit
from mtclm_stats.fitted.support import require_support
from mtclm_stats.validation.new_data import StudyOptions, read_outcomes
from mtclm_stats.validation.recalibration import CONSTANT
from mtclm_stats.validation.sampling_error import sums_by

_FEWEST = 10  # Rows outside a task's largest group. With so many, a threshold's standard error is about 0.3.
_MOST_STEPS = 100
_DECREMENT = 1e-18  # For one row.


class _Update(NamedTuple):
    """One task's new parameters."""

    thresholds: Floats
    factor: float
    llf: float
    llnull: float
    kkt: float


def _groups_of_rows(description: Description, t: int, cohort: SeenRows) -> Ints:
    """Each row's group in a task; −1 where the task does not see the row, or the row lacks one of its columns."""
    by_label = np.full(len(description.outcome.labels) + 1, -1)
    for g, labels in enumerate(description.task_groups(t)):
        by_label[labels] = g
    if t == 0 and description.outcome.unstaged:
        by_label[-1] = by_label.max()
    return np.where(cohort.rows.complete[:, t], by_label[cohort.levels], -1)


def _obstacle(description: Description, t: int, cohort: SeenRows) -> str:
    """Why the cohort cannot update a task, if it cannot."""
    groups, study = _groups_of_rows(description, t, cohort), cohort.study
    spans = description.task_groups(t)
    counts = np.bincount(groups[groups >= 0], study.counts[groups >= 0] if study.frequencies else None, len(spans))
    if not counts.all():
        lacking = [description.outcome.labels[level] for span, n in zip(spans, counts) if not n for level in span]
        return f"the cohort has no complete row of level {listing(lacking)}"
    if (n_rarer := counts.sum() - counts.max()) < _FEWEST:
        return f"the cohort has only {n_rarer:g} rows outside its largest group, and it needs {_FEWEST}"
    return ""


def _require_enough(description: Description, tasks: list[int], cohort: SeenRows) -> None:
    obstacles = {t: _obstacle(description, t, cohort) for t in description.structure.fitted_tasks}
    for t in tasks:
        if obstacles[t]:
            possible = [description.task_names[u] for u, obstacle in obstacles.items() if not obstacle]
            remedy = f"tasks={possible!r} updates the rest." if possible else "validate() still shows its calibration."
            raise DataError(
                f"{description.task_names[t] or 'The model'} cannot be recalibrated: {obstacles[t]}. {remedy}"
            )


def _least(loss: MarginLoss, start: Floats) -> Iterate | None:
    """None if there is no minimum."""
    for point in islice(newton_iterates(loss.loss, loss.derivatives, start), _MOST_STEPS):
        if point.decrement < _DECREMENT * loss.weights.sum():
            return point if np.abs(point.step).max() < 1e-4 else None
    return None


def _update(fitted: PointFit, t: int, cohort: SeenRows, *, slope: bool) -> _Update:
    description = fitted.description
    structure, groups = description.structure, _groups_of_rows(description, t, cohort)
    family, at, used = structure.tasks[t].family, structure.task_thresholds[t], groups >= 0
    rows, weights = cohort.rows.take(used), cohort.study.weights[used]
    eta = predictors_of_rows(description, replace(rows, offsets=None), fitted.slopes, description.center)
    eta = eta[:, structure.threshold_predictors[at]]
    offsets = 0.0 if rows.offsets is None else rows.offsets[:, [t]]
    start = fitted.estimates.centred_thresholds[at]
    z = np.tile(np.eye(start.size), (len(eta), 1, 1))
    loss = MarginLoss(family=family, groups=groups[used], weights=weights, origin=-eta - offsets, z=z)
    if not np.isfinite(loss.loss(start)):
        raise DataError("The fit's cumulative curves cross in this cohort. Recalibrate a fit with parallel slopes.")
    # Far from the optimum the steps are useless, so the thresholds first go where the cohort's shares put them.
    shares = sums_by(groups[used], weights, start.size + 1)
    start = start + float(np.mean(family.null_thresholds(shares) - start - loss.origin.mean(axis=0)))
    has_factor = slope and np.ptp(eta, axis=0).max() > CONSTANT
    if has_factor:  # Its parameter is the factor less 1.
        loss, start = replace(loss, z=np.dstack([z, -eta])), np.append(start, 0.0)
    if (least := _least(loss, start)) is None:
        remedy = "Leave slope=True out" if has_factor else "Check the units of its columns"
        raise DataError(
            f"{description.task_names[t] or 'The model'} cannot be recalibrated: its predictions separate the cohort's "
            f"levels, or are all but certain. {remedy}."
        )
    return _Update(
        thresholds=least.x[: z.shape[1]],
        factor=1.0 + least.x[-1] if has_factor else 1.0,
        llf=-least.value,
        llnull=float(shares @ np.log(shares / shares.sum())),
        kkt=float(np.abs(least.gradient).max() / weights.sum()),
    )


def _read_tasks(description: Description, tasks: Any) -> list[int]:
    if tasks is None:
        return description.structure.fitted_tasks
    if not (names := [tasks] if isinstance(tasks, str) else list(tasks)):
        raise ValueError("tasks is empty. Name some, or leave it out for all.")
    return sorted(set(map(description.task_number, names)))


def _note(description: Description, updates: dict[int, _Update], n_rows: int) -> str:
    parts = [
        f"{description.task_names[t] or 'the model'} has new thresholds"
        + (f", and its slopes were multiplied by {update.factor:.3g}" if update.factor != 1 else "")
        for t, update in updates.items()
    ]
    return f"Recalibrated on a cohort of {n_rows:,} rows: {'; '.join(parts)}. The rows above are the original fit's."


def recalibrate(fitted: PointFit, new: Any, endog: Any, options: StudyOptions, *, slope: bool, tasks: Any) -> PointFit:
    require_support("recalibrate", fitted)
    require_option("slope", slope, (True, False))
    if options.prevalence is not None:
        require_number("prevalence", options.prevalence, 0.0, 1.0)
    fitted.require_estimates("recalibrate")
    description, estimates = fitted.description, fitted.estimates
    structure, outcome, chosen = description.structure, description.outcome, _read_tasks(description, tasks)
    if options.prevalence is not None and 0 not in chosen:
        raise ValueError(f"prevalence= concerns {description.task_names[0]}. Add that to tasks=, or leave it out.")
    _, cohort = read_outcomes(fitted, new, endog, options, screening_only=chosen == [0])
    if unknown := [outcome.labels[k] for k in np.setdiff1d(cohort.levels, outcome.observed) if k < len(outcome.labels)]:
        raise DataError(f"The fit had no rows of level {listing(unknown)}. Merge it with another, or leave those out.")
    _require_enough(description, chosen, cohort)
    cohort = cohort._replace(study=replace(cohort.study, prevalence=options.prevalence))
    updates = {t: _update(fitted, t, cohort, slope=slope) for t in chosen}
    coef, thresholds = estimates.coef.copy(), estimates.centred_thresholds.copy()
    for t, update in updates.items():
        thresholds[structure.task_thresholds[t]] = update.thresholds
        coef[:, structure.slot_tasks == t] *= update.factor
    notes = [*(estimates.notes if fitted.is_recalibrated else ()), _note(description, updates, cohort.levels.size)]
    if 0 in chosen and options.prevalence is None and (earlier := description.setup.prevalence) is not None:
        notes.append(
            f"The risks now follow the cohort's share of disease, and no longer the prevalence of {earlier:g}. To keep "
            f"that, give recalibrate() prevalence={earlier:g}."
        )
        warn(notes[-1], DataWarning)
    if reversed_tasks := [description.task_names[t] or outcome.name for t, u in updates.items() if u.factor <= 0]:
        notes.append(
            f"The slopes of {listing(reversed_tasks)} have changed sign, so the fit does not rank this cohort in that "
            "task. Leave slope=True out, or fit the task anew."
        )
        warn(notes[-1], DataWarning)
    llf = sum(update.llf for update in updates.values())
    estimates = replace(
        estimates,
        coef=coef + 0.0,  # A negative factor leaves zeros with a sign.
        centred_thresholds=thresholds,
        objective=-llf / cohort.study.counts.sum(),
        llf=llf,
        llnull=sum(update.llnull for update in updates.values()),
        kkt=max(update.kkt for update in updates.values()),
        converged=True,
        method=RECALIBRATED,
        status="",
        history=estimates.history if fitted.is_panel else {},
        tied=estimates.tied[:0] if slope else estimates.tied,  # Two factors part tied coefficients.
        penalised=True,  # As for given parameters, this marks estimates that have no covariance.
        selection="fit_panel" if fitted.is_panel else "",
        covariance=None,
        smooths=[],
        notes=notes,
        redundancies=fitted.redundancies(),
    )
    if 0 in updates:
        description = replace(description, setup=replace(description.setup, prevalence=options.prevalence))
    description = replace(description, data_order=fitted.in_data_order(fitted.required))
    return RecalibratedFit(description, estimates, None, (*fitted.seen_rows(), cohort))
