"""Fitting a model with a given penalty."""

from __future__ import annotations

import time
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.core.penalty import Penalty, read_penalty
from mtclm_stats.exceptions import InferenceError, SolverError
from mtclm_stats.models.arguments import STAGE_OPTIONS, read_params, read_stages, refuse_unknown
from mtclm_stats.models.base import ModelBase
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.results.base import Source
from mtclm_stats.results.checking import distance
from mtclm_stats.results.covariance import CovarianceRequest, read_covariance
from mtclm_stats.results.results import Results, make_results
from mtclm_stats.solvers.driver import Solver
from mtclm_stats.solvers.options import FIT_TOL, METHODS, Options
from mtclm_stats.tuning.fitting import Fit, Fitter, Penalised, Procedure, Stages

_SOLVER_OPTIONS = ("method", "tol", "maxiter", "start_params", "rho", "polish", "cov_type", "cov_kwds")


def require_l1(stages: Stages, penalties: list[Penalty]) -> None:
    if stages.reweights and not any(point.l1_screening or point.l1_severity for point in penalties):
        raise ValueError("l1_weights, adaptive and concave act on the L1 penalty; give l1 too.")


class Fitting(ModelBase):
    def _source(self, fit: Fit, procedure: Procedure, request: CovarianceRequest | None = None) -> Source:
        return Source(self, self._training, self._problem, fit, procedure, request or CovarianceRequest())

    @one_blas_thread()
    def fit(
        self,
        *,
        method: str = "admm",
        tol: float = FIT_TOL,
        maxiter: int | None = None,
        start_params: Any = None,
        rho: float | None = None,
        polish: bool = True,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        **penalties: Any,
    ) -> Results:
        """Fit by maximum likelihood, or with any mix of penalties.

        Parameters
        ----------
        method : {"admm", "newton", "cvxpy"}
        tol : float
            The largest allowed violation of the optimality conditions.
        maxiter : int, optional
            By default 10,000 for ADMM, 500 for Newton and 300 for cvxpy.
        start_params : array or Series, optional
            Laid out like ``res.params``. A start that is worse than the null fit is drawn towards it.
        rho : float, optional
            Fixes the ADMM step, which otherwise adapts.
        polish : bool
            Whether ADMM finishes with Newton steps on its support.
        cov_type : {"nonrobust", "HC0", "cluster"}
            For unpenalised fits.
        cov_kwds : dict, optional
            For "cluster": ``groups``, a column name or a label per row, and ``use_correction`` (True).

        Other Parameters
        ----------------
        l1, l1_screening, l1_severity, fused, group, ridge : float
            The strengths; ``l1`` sets both tasks'. A `CLM` takes ``l1`` and ``ridge``.
        l1_weights : DataFrame or array
            A factor on each coefficient's L1 penalty, laid out like ``res.coef``; infinity excludes it.
        adaptive : True, results or DataFrame
            Weight the L1 penalty by 1/|first estimate|; True takes that from a fit with the same penalty.
        concave : {"mcp", "scad"}
            Replace L1 by this penalty, through a sequence of reweighted L1 fits.
        concavity : float
            Its γ: by default 3 for MCP and 3.7 for SCAD.
        relax : float
            Refit with the zeros and ties held and the penalty multiplied by this, from 0 to 1.
        """
        refuse_unknown(penalties, self._PENALTIES + STAGE_OPTIONS + _SOLVER_OPTIONS)
        penalty = read_penalty({k: v for k, v in penalties.items() if k not in STAGE_OPTIONS}, self._PENALTIES)
        stages = read_stages(penalties, self._description, self._problem)
        require_l1(stages, [penalty])
        request = read_covariance(cov_type, cov_kwds, self._training.rows)
        if penalty and request.kind != "nonrobust":
            raise InferenceError("cov_type applies to unpenalised fits; after a penalty, use refit(cov_type=...).")
        fitter, start = Fitter(self._problem, Options(method, tol, maxiter, rho, polish), stages), None
        if start_params is not None:
            scaled = self._problem.rescale(*read_params(start_params, self._description, "start_params"))
            start = fitter.solver.admissible(fitter.terms(penalty), scaled)
        return make_results(
            self._description, self._source(fitter.fit(penalty, start), Penalised(penalty, stages), request)
        )

    fit_regularized = fit

    @one_blas_thread()
    def compare_solvers(self, *, tol: float = FIT_TOL, **penalties: float) -> pd.DataFrame:
        """Solve one problem with every solver.

        Returns
        -------
        DataFrame
            A row per solver: ``objective``, ``kkt``, ``max_coef_diff`` (from cvxpy, on standardised columns;
            NaN if cvxpy failed), ``iterations``, ``seconds``, ``converged`` and cvxpy's ``status``.
        """
        problem = self._problem
        terms = problem.terms(read_penalty(penalties, self._PENALTIES))
        rows, params = {}, {}
        import_module("mtclm_stats.solvers.reference")  # Importing and compiling are not the solvers' time.
        for method in METHODS:
            if method != "cvxpy":
                Solver(problem, Options(method, tol, maxiter=2)).solve(terms)
            started = time.perf_counter()
            try:
                solution = Solver(problem, Options(method, tol)).solve(terms)
            except SolverError:
                rows[method] = {"converged": False, "status": "solver_error"}
                continue
            seconds, params[method] = time.perf_counter() - started, solution.params
            status = solution.status or (
                "separated" if solution.diverging else "optimal" if solution.converged else "stopped"
            )
            rows[method] = vars(solution) | {"seconds": seconds, "status": status}
        for method, own in params.items():
            rows[method]["max_coef_diff"] = distance(problem, own, params["cvxpy"]) if "cvxpy" in params else np.nan
        columns = ["objective", "kkt", "max_coef_diff", "iterations", "seconds", "converged", "status"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="solver"), columns)
