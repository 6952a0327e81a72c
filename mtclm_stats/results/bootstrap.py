"""What the bootstrap returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from mtclm_stats.exceptions import ConvergenceWarning, InferenceError, require_number, warn
from mtclm_stats.fitted.fitted import Fitted, needs_data
from mtclm_stats.inference.assembly import REFIT_NOTE
from mtclm_stats.reporting.tables import Summary, frame_table
from mtclm_stats.resampling.bootstrap import bootstrap_draws
from mtclm_stats.solvers.fitter import Penalised


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Estimates on resamples that keep each outcome level's count.

    Attributes
    ----------
    params : Series
        The original estimates.
    samples : DataFrame
        A row per resample whose fit converged, a column per parameter.
    selection_frequency : DataFrame
        How often each coefficient was not zero, laid out like ``res.coef``.
    n_failed : int
        Resamples that are left out, because their fit was separated or did not converge.
    notes : tuple of str
        What the intervals do and do not mean.
    """

    params: pd.Series
    samples: pd.DataFrame
    selection_frequency: pd.DataFrame
    n_failed: int
    notes: tuple[str, ...]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, in columns 0 and 1."""
        require_number("alpha", alpha, 0.0, 1.0)
        return self.samples.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per parameter: ``coef``, ``se``, ``ci_lower``, ``ci_upper`` and selection ``frequency``."""
        limits, samples = self.conf_int(alpha), self.samples
        spread = {"se": samples.std(), "ci_lower": limits[0], "ci_upper": limits[1]}
        return pd.DataFrame({"coef": self.params, **spread, "frequency": (samples != 0).mean()})

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same table, for reading; long ones keep what was selected originally or half the time."""
        frame, notes = self.summary_frame(alpha), list(self.notes)
        if len(frame) > 60:
            frame = frame[(frame["coef"] != 0) | (frame["frequency"] >= 0.5)]
            notes.append("Coefficients that are zero, and selected in under half the resamples, are not shown.")
        facts = [
            ("Resamples", str(len(self.samples))),
            ("Failed", str(self.n_failed)),
            ("Intervals", f"{1 - alpha:.4g} percentile"),
        ]
        return Summary("Stratified Bootstrap", facts, [frame_table("", frame.rename_axis(" ").reset_index())], notes)

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self.samples)} resamples; see .summary()>"


def bootstrap(
    fitted: Fitted, *, n_boot: int, random_state: Any, n_jobs: int | None, progress: bool | None
) -> Bootstrap:
    source, description = needs_data(fitted.source, "bootstrap"), fitted.description
    if source.units is not None:
        raise InferenceError("bootstrap() resamples rows, not clusters; use this fit's cluster-robust errors.")
    draws = bootstrap_draws(
        source.problem.sample,
        source.procedure,
        n_boot=n_boot,
        random_state=random_state,
        n_jobs=n_jobs,
        progress=progress,
    )
    notes = ["Level counts are fixed, so the thresholds' intervals leave out the uncertainty in them."]
    if n_failed := int(n_boot) - len(draws):
        message = f"{n_failed} of {n_boot} resamples were separated or did not converge"
        if len(draws) < 2:
            raise InferenceError(f"{message}. Add a penalty, such as ridge=0.01.")
        notes.append(f"{message}. They are left out, which narrows the intervals; a small ridge avoids this.")
        warn(notes[-1], ConvergenceWarning)
    if fitted.estimates.penalised:
        note = (
            "The intervals show how the shrunken estimates vary; they are not confidence intervals for the true "
            "effects."
        )
        if isinstance(source.procedure, Penalised):
            note += " They ignore the choice of penalty."
        notes.append(note)
    elif REFIT_NOTE in fitted.estimates.notes:
        notes.append("The variables are held as selected, so the intervals ignore the selection.")
    slopes = draws[:, : source.problem.n_slopes].reshape(len(draws), *fitted.estimates.coef.shape)
    frequency = (slopes @ description.structure.loadings.T != 0).mean(axis=0)
    return Bootstrap(
        params=pd.Series(fitted.params, description.param_names.view()),
        samples=pd.DataFrame(draws[:, description.order], columns=description.param_names),
        selection_frequency=pd.DataFrame(frequency, description.design.index, description.predictor_names),
        n_failed=n_failed,
        notes=tuple(notes),
    )
