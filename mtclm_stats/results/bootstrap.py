"""`Bootstrap`, and the call that makes it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.exceptions import ConvergenceWarning, InferenceError, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.display_names import DisplayNames
from mtclm_stats.fitted.fitted import needs_data
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.support import require_support
from mtclm_stats.fitted.uncertainty import equal_tailed
from mtclm_stats.inference.resampling import (
    BootstrapJob,
    bootstrap_draws,
    choose_resampler,
    resampled_clusters,
    selection_notes,
)
from mtclm_stats.reporting.cells import frame_table
from mtclm_stats.results.summary import Summary


@documented
@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Estimates on resamples of the individuals within each outcome level, or of whole clusters.

    Attributes
    ----------
    params : Series
        The original estimates.
    samples : DataFrame
        A row per resample whose fit converged, a column per parameter.
    selection_frequency : DataFrame
        How often each coefficient was not zero, laid out like ``res.coef``.
    n_failed : int
        Resamples that are left out, because they lacked a level, were separated or did not converge.
    notes : tuple of str
        What the intervals do and do not mean.
    title : str
        The summary's heading.
    """

    params: pd.Series
    samples: pd.DataFrame
    selection_frequency: pd.DataFrame
    n_failed: int
    notes: tuple[str, ...]
    title: str
    _description: Description

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals.

        Parameters
        ----------
        %(alpha)s

        Returns
        -------
        DataFrame
            A row per parameter, with the limits in columns 0 and 1 as in statsmodels.
        """
        return pd.DataFrame(equal_tailed(self.samples.to_numpy(), alpha).T, self.samples.columns)

    def summary_frame(self, alpha: float = 0.05, *, labels: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The estimates with their spread over the resamples.

        Parameters
        ----------
        %(alpha, labels)s

        Returns
        -------
        DataFrame
            A row per parameter: ``coef``, ``se``, ``ci_lower``, ``ci_upper`` and selection ``frequency``.
        """
        limits = self.conf_int(alpha)
        samples = self.samples
        spread = {"se": samples.std(), "ci_lower": limits[0], "ci_upper": limits[1]}
        frame = pd.DataFrame({"coef": self.params, **spread, "frequency": (samples != 0).mean()})
        return frame.set_axis(DisplayNames(self._description, labels).description.param_names.view())

    def summary(self, alpha: float = 0.05, *, labels: Mapping[str, Any] | None = None) -> Summary:
        """The same as a report. A long one keeps what was selected originally, or half the time.

        Parameters
        ----------
        %(alpha, labels)s

        Returns
        -------
        %(Summary/returned)s
        """
        frame = self.summary_frame(alpha, labels=labels)
        notes = list(self.notes)
        if len(frame) > 60:
            frame = frame[(frame["coef"] != 0) | (frame["frequency"] >= 0.5)]
            notes.append("Coefficients that are zero, and selected in under half the resamples, are not shown.")
        facts = [
            ("Resamples", str(len(self.samples))),
            ("Failed", str(self.n_failed)),
            ("Intervals", f"{1 - alpha:.4g} percentile"),
        ]
        return Summary(self.title, facts, [frame_table("", frame.rename_axis(" ").reset_index())], notes)

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self.samples)} resamples; see .summary()>"


def bootstrap(
    fitted: PointFit,
    *,
    n_boot: int,
    random_state: Any,
    n_jobs: int | None,
    progress: bool | None,
    groups: Any = None,
    strata: Any = None,
) -> Bootstrap:
    require_support("bootstrap", fitted)
    source = needs_data(fitted.source, "bootstrap")
    description = fitted.description
    problem = source.problem
    clusters = resampled_clusters(source, description.setup, groups, strata)
    resampler, note = choose_resampler(problem.sample, clusters)
    # Without a penalty, a coefficient that a resample cannot estimate is unknown, not zero.
    required = np.empty(0, dtype=np.int64) if fitted.estimates.penalised else source.fit.active_set(problem).index
    resampling = BootstrapJob(sample=problem.sample, procedure=source.procedure, resampler=resampler, required=required)
    draws, odds = bootstrap_draws(
        resampling, n_boot=n_boot, random_state=random_state, n_jobs=n_jobs, progress=progress
    )
    notes = [note]
    if n_failed := int(n_boot) - len(draws):
        message = f"{n_failed} of {n_boot} resamples were separated, lacked a level or did not converge"
        if len(draws) < 2:
            raise InferenceError(f"{message}. Merge rare levels, or add a penalty, such as ridge=0.01.")
        notes.append(
            f"{message}. They are left out, which narrows the intervals; merging rare levels or a small ridge avoids "
            "this."
        )
        warn(notes[-1], ConvergenceWarning)
    if (prevalence := description.setup.prevalence) is not None:
        moved = draws[:, problem.layout.thresholds][:, : problem.structure.n_screening_thresholds]
        moved += np.log(odds * (1 - prevalence) / prevalence)[:, None]
        notes.append(f"Each resample was moved to a prevalence of {prevalence:.4g}.")
    slopes = problem.layout.coef(draws)
    frequency = (slopes @ description.structure.loadings.T != 0).mean(axis=0)
    return Bootstrap(
        params=pd.Series(fitted.params, description.param_names.view()),
        samples=pd.DataFrame(draws[:, description.order], columns=description.param_names),
        selection_frequency=pd.DataFrame(frequency, description.design.index, description.predictor_names),
        n_failed=n_failed,
        notes=(*notes, *selection_notes(fitted, source)),
        title="Stratified Bootstrap" if clusters is None else "Cluster Bootstrap",
        _description=description,
    )
