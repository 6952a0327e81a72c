"""Choosing a short, reliable list of variables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.exceptions import DataError, require_count, require_number, require_option
from mtclm_stats.models.tuning import Tunable
from mtclm_stats.parallel import one_blas_thread, run_jobs
from mtclm_stats.results.resampled import Stability
from mtclm_stats.results.results import Results, make_results
from mtclm_stats.tuning.folds import generator
from mtclm_stats.tuning.grids import MIXES, has_groups
from mtclm_stats.tuning.resampling import complementary_pair, false_selection_bound
from mtclm_stats.tuning.selection import Selection

_HOW = (
    "Selected by fit_select: from lasso and group lasso candidates, a search found the list with the highest "
    "posterior probability, under a prior that charges for the number of candidates and learns how much the tasks "
    "share. The estimates are lightly shrunk by a Student t prior: the ridge penalty above, relaxed for large effects."
)


class Selecting(Tunable):
    def fit_select(self, random_state: Any = 0, n_jobs: int | None = None, progress: bool | None = None) -> Results:
        """Find a short list of variables with few false discoveries, and estimate their effects.

        The list has the highest posterior probability that a search from two lasso paths could find. Its
        coefficients carry only a light ridge penalty, which keeps them finite under separation.

        Parameters
        ----------
        random_state : int, Generator or None
            Seeds the search's restarts.
        n_jobs, progress
            As in `fit_cv`.
        """
        seed = int(generator(random_state).integers(2**63))
        with one_blas_thread():
            fit = Selection(seed, n_jobs, progress)(self._problem)
        return make_results(self._description, self._source(fit, Selection(seed)), (_HOW,))

    def stability_selection(
        self,
        n_subsamples: int = 100,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        *,
        threshold: float = 0.75,
        n_selected: int | None = None,
        sharing: str = "none",
    ) -> Stability:
        """Complementary-pairs stability selection (Shah and Samworth 2013).

        Parameters
        ----------
        n_subsamples : int
            The number of stratified halves, in disjoint pairs; it must be even.
        random_state, n_jobs, progress
            As in `fit_cv`.
        threshold : float
            The frequency, above 0.5, from which a variable counts as selected.
        n_selected : int, optional
            How many variables each half selects per task: the first to enter its path. By default, the most
            that keeps the bound on each task's expected false selections at 1, and at least one.
        sharing : {"none", "fused", "group"}
            What the path adds to L1.
        """
        if require_count("n_subsamples", n_subsamples, 2) % 2:
            raise ValueError(
                f"n_subsamples={n_subsamples} is not allowed; halves come in pairs, so give an even number."
            )
        if threshold != 1:
            require_number("threshold", threshold, 0.5, 1.0)
        require_option("sharing", sharing, ("none", "fused", "group"))
        problem, description, sample = self._problem, self._description, self._problem.sample
        counts = np.bincount(sample.codes, sample.weights if (sample.weights % 1 == 0).all() else None)
        if min(counts[0], counts[1:].sum()) < 2:
            raise DataError(
                "Stability selection halves the data, so it needs at least two healthy and two diseased rows."
            )
        starts = sample.group_starts
        penalised = sample.factors[starts] > 0
        if not penalised.any():
            raise DataError("There is nothing to select: the model has no penalised columns.")
        candidates = (np.logical_or.reduceat(~problem.constant, starts) & penalised[:, None]).sum(axis=0)
        if n_selected is None:
            n_selected = max(
                1,
                int(np.sqrt((2 * threshold - 1) * candidates[candidates > 0].min(initial=candidates.max()))),
            )
        budget = require_count("n_selected", n_selected, 1)
        mix = (0.0, 0.0, 1.0) if has_groups(problem) else MIXES["l1" if sharing == "none" else sharing][0]
        jobs = [
            (sample, mix, budget, seed) for seed in generator(random_state).integers(2**63, size=int(n_subsamples) // 2)
        ]
        shares = np.mean(run_jobs(complementary_pair, jobs, n_jobs, progress, "stability selection"), axis=(0, 1))
        design, tasks = description.design, description.predictor_names
        names = [term.name for term in design.terms] if description.setup.group_by == "term" else design.names
        bounds = [false_selection_bound(min(budget, count), count, threshold) for count in candidates]
        return Stability(pd.DataFrame(shares, names, tasks)[penalised], threshold, budget, pd.Series(bounds, tasks))
