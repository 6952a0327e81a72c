"""Which changes in the design columns have an effect that the training rows determine."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.effects.uncertainty import is_selected
from mtclm_stats.exceptions import listing
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.estimates import Estimates
from mtclm_stats.fitted.fitted import Fitted, Predictor
from mtclm_stats.fitted.redundancy import Redundancy
from mtclm_stats.fitted.source import Origin, Source

_ROUNDING = 1e-6
_CANCELLED = 1e-3  # Derivatives of float32 columns are no more exact than this.


def estimated(fitted: Predictor) -> Bools:
    """Columns by linear predictors: the slopes that are not simply 0."""
    if not isinstance(fitted, Fitted) or fitted.estimates.covariance is None:
        return np.asarray(fitted.slopes != 0)
    structure, free = fitted.description.structure, np.zeros(fitted.estimates.coef.shape)
    free.flat[fitted.estimates.covariance.index[: -structure.n_cuts]] = 1.0
    return np.asarray(free @ structure.loadings.T > 0)


def redundancies(fitted: Predictor) -> list[Redundancy]:
    description, source = fitted.description, fitted.source  # Of pooled fits, the first stands for all.
    if source is None:
        return _saved(fitted) if isinstance(fitted, Fitted) else []
    structure, free, found = description.structure, estimated(fitted), []
    aliased = np.zeros(description.exists.shape)
    if isinstance(source, Source):
        aliased.flat[list(source.fit.solution.aliased)] = 1.0
    for q in np.unique(structure.cut_predictors).tolist():
        rows = _rows_of(description, source, q)
        held = np.flatnonzero(description.design.uses[:, structure.predictor_tasks[q]] & ~free[:, q])
        x = source.training.x[np.ix_(rows, held)]
        constant = np.ptp(x, axis=0) <= 1e-15 * np.abs(x).max(axis=0)
        found += [Redundancy(q, np.array([j]), np.ones(1)) for j in held[constant]]
        for j in held[~constant & (aliased[held] @ structure.loadings[q] > 0)]:
            assert isinstance(source, Source)
            # A penalty settles how penalised columns share an effect.
            unpenalised = source.problem.sample.factors == 0
            basis = free[:, q] & unpenalised if source.fit.penalised and unpenalised[j] else free[:, q]
            found.append(_combination(description, source.training.x[rows], q, np.append(j, np.flatnonzero(basis))))
    return found


def _rows_of(description: Description, source: Origin, predictor: int) -> Bools:
    cuts = [cut for cut in description.structure.cuts if cut.predictor == predictor]
    low, high = min(cut.low for cut in cuts), max(cut.high for cut in cuts)
    observed, training = description.outcome.observed, source.training
    level = np.minimum(np.searchsorted(observed, training.levels), observed.size - 1)
    return np.asarray(training.seen[:, cuts[0].task] & (level >= low) & (level < high))


def _combination(description: Description, x: Floats, predictor: int, columns: Ints) -> Redundancy:
    """The first of the columns as a combination of the others."""
    scale = description.scale[columns]
    own = (x[:, columns] - x[:, columns].mean(axis=0)) / scale
    weights = np.append(1.0, -np.linalg.lstsq(own[:, 1:], own[:, 0])[0])
    kept = np.abs(weights) > _ROUNDING
    return Redundancy(predictor, columns[kept], (weights / scale)[kept])


def estimates_to_save(fitted: Fitted) -> Estimates:
    """The estimates, with what only the rows can tell about them."""
    if fitted.source is None:
        return fitted.estimates
    return replace(fitted.estimates, redundancies=redundancies(fitted))


def _is_undocumented(fitted: Predictor) -> bool:
    """Whether the fit comes from a file that does not hold its redundancies, as none of format 1 does."""
    return isinstance(fitted, Fitted) and fitted.source is None and fitted.estimates.redundancies is None


def _saved(fitted: Fitted) -> list[Redundancy]:
    """Those in the file; or failing that, the coefficients that an unpenalised fit could not estimate."""
    if fitted.estimates.redundancies is not None:
        return fitted.estimates.redundancies
    if fitted.estimates.covariance is None or is_selected(fitted):
        return []
    structure = fitted.description.structure
    held = fitted.description.design.uses[:, structure.predictor_tasks] & ~estimated(fitted)
    return [Redundancy(q, np.array([j]), np.ones(1)) for j, q in np.argwhere(held) if q in structure.cut_predictors]


class Estimability:
    def __init__(self, fitted: Predictor) -> None:
        self._description, self._found = fitted.description, redundancies(fitted)
        self.is_unsure = bool(self._found) and _is_undocumented(fitted)  # Whether it may miss some obstacles.
        self._by_column: dict[int, list[Redundancy]] = defaultdict(list)
        for redundancy in self._found:
            for j in redundancy.columns.tolist():
                self._by_column[j].append(redundancy)

    def touching(self, columns: Ints) -> list[Redundancy]:
        return list({id(own): own for j in columns.tolist() for own in self._by_column.get(j, ())}.values())

    def obstacles(self, columns: Ints, moves: Floats) -> dict[int, str]:
        """For each linear predictor that cannot tell the effect of these moves (rows by `columns`), the reason."""
        reasons: dict[int, str] = {}
        scale = self._description.scale
        for redundancy in self.touching(columns):
            weights = redundancy.on(columns)
            noise = _ROUNDING * np.abs(moves / scale[columns]).max(axis=1) * np.abs(weights * scale[columns]).max()
            if (np.abs(moves @ weights) > _CANCELLED * (np.abs(moves) @ np.abs(weights)) + noise).any():
                reasons.setdefault(redundancy.predictor, self.reason(redundancy))
        return reasons

    def unsupported(self, x: Floats, training: Floats) -> str:
        """Why the fit does not determine some linear predictor in these rows, if it does not."""
        for redundancy in self._found:
            own = np.vstack([x[:, redundancy.columns], training[:, redundancy.columns]])
            own = own[~np.isnan(own).any(axis=1)]
            if np.ptp(own @ redundancy.weights) > _CANCELLED * np.ptp(own, axis=0) @ np.abs(redundancy.weights):
                return self.reason(redundancy)
        return ""

    def reason(self, redundancy: Redundancy) -> str:
        description = self._description
        held, *others = description.design.index[redundancy.columns]
        where = "in the data"
        if len(description.predictor_names) > 1:
            name = description.predictor_names[redundancy.predictor]
            where = f"in the rows of the {name} task" if description.named_tasks else f"at the threshold {name}"
        if others:
            return f"{held!r} cannot be told from {listing(others, 4)} {where}."
        return f"{held!r} is {'collinear or ' if self.is_unsure else ''}constant {where}."
