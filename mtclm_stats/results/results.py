"""The results object, and loading one."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.exceptions import ConvergenceWarning, InferenceError, require_count, require_number, warn
from mtclm_stats.parallel import one_blas_thread, run_jobs
from mtclm_stats.results import storage
from mtclm_stats.results.assembly import estimates_of, faults
from mtclm_stats.results.base import Source
from mtclm_stats.results.checking import Check, check_solution
from mtclm_stats.results.covariance import read_covariance
from mtclm_stats.results.effects import Effects
from mtclm_stats.results.hypotheses import Hypotheses
from mtclm_stats.results.plotting import Plots
from mtclm_stats.results.records import Description
from mtclm_stats.results.resampled import Bootstrap
from mtclm_stats.results.summary import Summaries, describe_penalty
from mtclm_stats.results.tuning import Tuning
from mtclm_stats.tuning.fitting import Constrained, Penalised, support_constraints
from mtclm_stats.tuning.folds import generator
from mtclm_stats.tuning.resampling import bootstrap_draw

_REFIT_NOTE = (
    "Refitted on variables that were selected from these data: its p-values and intervals ignore the selection, "
    "and are too optimistic."
)


class Results(Summaries, Hypotheses, Effects, Plots):
    """A fitted model, as returned by `fit`, `fit_cv`, `fit_ic`, `fit_select` and `load`."""

    def check(self, coef_tol: float = 1e-4, objective_tol: float = 1e-7) -> Check:
        """Solve the same convex problem with cvxpy, and compare.

        After adaptive weights, MCP, SCAD, a relaxed refit or `fit_select`, that is the last convex step.
        """
        source = self._needs_data("check")
        tolerances = (
            require_number("coef_tol", coef_tol, 0.0),
            require_number("objective_tol", objective_tol, 0.0),
        )
        return check_solution(source.problem, source.fit.terms(source.problem), source.fit.solution, *tolerances)

    @one_blas_thread()
    def refit(self, cov_type: str = "nonrobust", cov_kwds: Mapping[str, Any] | None = None) -> Results:
        """Maximum likelihood with this fit's zeros and ties held. Its p-values ignore the selection."""
        source = self._needs_data("refit")
        problem, request = source.problem.pooled(), read_covariance(cov_type, cov_kwds, source.training.rows)
        procedure = Constrained(*support_constraints(problem, source.fit.terms(problem), source.fit.solution.params))
        selected = self._estimates.penalised or _REFIT_NOTE in self._estimates.notes
        refitted = replace(source, problem=problem, fit=procedure(problem), procedure=procedure, covariance=request)
        return make_results(self._description, refitted, (_REFIT_NOTE,) * selected)

    def bootstrap(
        self,
        n_boot: int = 200,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Repeat the fit on resamples drawn within each outcome level.

        A tuned penalty stays as chosen; `fit_select` is repeated whole. Rows are resampled one by one, so
        clustered data are refused.
        """
        source, description = self._needs_data("bootstrap"), self._description
        if source.covariance.groups is not None:
            raise InferenceError("bootstrap() resamples rows, not clusters; use this fit's cluster-robust errors.")
        seeds = generator(random_state).integers(2**63, size=require_count("n_boot", n_boot, 2))
        jobs = [(source.problem.sample, source.procedure, seed) for seed in seeds]
        draws = np.array([d for d in run_jobs(bootstrap_draw, jobs, n_jobs, progress, "bootstrap") if d is not None])
        notes = ["Level counts are fixed, so the thresholds' intervals leave out the uncertainty in them."]
        if len(draws) < len(jobs):
            message = f"{len(jobs) - len(draws)} of {len(jobs)} resamples were separated or did not converge"
            if len(draws) < 2:
                raise InferenceError(f"{message}. Add a penalty, such as ridge=0.01.")
            notes.append(f"{message}. They are left out, which narrows the intervals; a small ridge avoids this.")
            warn(notes[-1], ConvergenceWarning)
        if self._estimates.penalised:
            notes.append(
                "The intervals show how the shrunken estimates vary; they are not confidence intervals for the true "
                "effects." + " They ignore the choice of penalty." * isinstance(source.procedure, Penalised)
            )
        elif _REFIT_NOTE in self._estimates.notes:
            notes.append("The variables are held as selected, so the intervals ignore the selection.")
        slopes = draws[:, : source.problem.n_slopes].reshape(len(draws), *self._estimates.coef.shape)
        frequency = (slopes @ description.structure.loadings.T != 0).mean(axis=0)
        samples = pd.DataFrame(draws[:, description.order], columns=description.param_names)
        frequencies = pd.DataFrame(frequency, description.design.index, description.predictor_names)
        return Bootstrap(self.params, samples, frequencies, len(jobs) - len(draws), tuple(notes))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without any data rows, to a JSON file that `load` opens."""
        storage.write(path, self._description, self._estimates, self._tuning)

    def __repr__(self) -> str:
        model = "MtCLM" if self._description.two_tasks else "CLM"
        return (
            f"<{model} results: {self.df_model} free slopes, penalty {describe_penalty(self.penalty)}; see .summary()>"
        )


def make_results(
    description: Description,
    source: Source,
    notes: tuple[str, ...] = (),
    tuning: Tuning | None = None,
    quiet: bool = False,
) -> Results:
    if not quiet:
        for message, category in faults(description, source.fit):
            warn(message, category)
    return Results(
        description,
        estimates_of(description, source.problem, source.fit, source.covariance, notes),
        source,
        tuning,
    )


def load(path: str | os.PathLike[str], namespace: Mapping[str, Any] | None = None) -> Results:
    """Open a model written by `Results.save`. Nothing is unpickled.

    Parameters
    ----------
    path : str or path
    namespace : mapping, optional
        Your own functions that the formula calls, by name.
    """
    description, estimates, tuning = storage.read(path, namespace or {})
    return Results(description, estimates, None, tuning)
