"""What the bootstrap returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.core.problem import Sample
from mtclm_stats.exceptions import ConvergenceWarning, DataError, InferenceError, MtCLMWarning, require_number, warn
from mtclm_stats.fitted.description import Setup
from mtclm_stats.fitted.fitted import Fitted, needs_data
from mtclm_stats.fitted.source import Source
from mtclm_stats.fitted.study import Clusters, labels_of
from mtclm_stats.fitted.study_options import completed, model_clusters
from mtclm_stats.inference.assembly import REFIT_NOTE
from mtclm_stats.inference.facts import FEW_CLUSTERS
from mtclm_stats.reporting.tables import Summary, frame_table
from mtclm_stats.resampling.bootstrap import Resampling, Scheme, WholeUnits, bootstrap_draws, within_levels
from mtclm_stats.solvers.fitter import Penalised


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
    title: str = "Stratified Bootstrap"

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
        return Summary(self.title, facts, [frame_table("", frame.rename_axis(" ").reset_index())], notes)

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self.samples)} resamples; see .summary()>"


def _clusters(source: Source, setup: Setup, groups: Any, strata: Any) -> Clusters | None:
    """What is resampled whole; None for individuals within each level. What is not given is the fit's."""
    if groups is None and strata is None:
        return source.clusters
    rows, (fitted_groups, fitted_strata) = source.training.rows, labels_of(source.clusters)
    if fitted_groups is None and strata is None:  # The groups are the units within the fit's strata.
        strata = fitted_strata
    return model_clusters(rows, setup, *completed(rows, groups, strata, fitted_groups, fitted_strata))


def _scheme(sample: Sample, given: Clusters | None) -> tuple[Scheme, str]:
    """How to resample, and a note on that."""
    if given is None:
        if sample.weights.sum() <= sample.structure.n_levels:
            raise InferenceError(
                f"The weights count {sample.weights.sum():.3g} individuals in all, too few to resample. If they are "
                "shares or survey weights, build the model with weight_type='sampling'."
            )
        return within_levels, "Level counts are fixed, so the thresholds' intervals leave out the uncertainty in them."
    clusters = given.with_lone_strata_merged()
    has_lone = bool((clusters.stratum_sizes == 1).any())
    if has_lone and clusters.lonely_psu == "average":
        raise InferenceError(
            "No resampling gives a lone unit the other strata's average variance. Use the fit's own intervals, or "
            "fit again with another 'lonely_psu', such as 'adjust'."
        )
    n_units, n_strata = clusters.count(np.arange(clusters.of_rows.size))
    if n_units == n_strata:
        raise DataError("bootstrap() needs rows in at least two clusters of one stratum.")
    note = f"The {n_units} {'rows' if clusters.are_rows else 'clusters'} were resampled whole"
    note += f", within {n_strata} strata." if n_strata > 1 else "."
    if clusters.stratum_sizes.size < given.stratum_sizes.size:
        note += " The strata of one unit were merged."
    if n_units < FEW_CLUSTERS:
        note += " With so few, percentile intervals are too narrow; prefer the t intervals of an unpenalised fit."
        warn(note, MtCLMWarning)
    return WholeUnits(clusters.of_rows, clusters.strata, lone_vary=clusters.lonely_psu == "adjust"), note


def _selection_notes(fitted: Fitted, source: Source) -> list[str]:
    if fitted.estimates.penalised:
        note = (
            "The intervals show how the shrunken estimates vary; they are not confidence intervals for the true "
            "effects."
        )
        if isinstance(source.procedure, Penalised):
            note += " They ignore the choice of penalty."
        return [note]
    if REFIT_NOTE in fitted.estimates.notes:
        return ["The variables are held as selected, so the intervals ignore the selection."]
    return []


def bootstrap(
    fitted: Fitted,
    *,
    n_boot: int,
    random_state: Any,
    n_jobs: int | None,
    progress: bool | None,
    groups: Any = None,
    strata: Any = None,
) -> Bootstrap:
    source, description = needs_data(fitted.source, "bootstrap"), fitted.description
    problem, clusters = source.problem, _clusters(source, description.setup, groups, strata)
    scheme, note = _scheme(problem.sample, clusters)
    # Without a penalty, a coefficient that a resample cannot estimate is unknown, not zero.
    required = np.empty(0, dtype=np.int64) if fitted.estimates.penalised else source.fit.face(problem).index
    resampling = Resampling(sample=problem.sample, procedure=source.procedure, scheme=scheme, required=required)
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
        draws[:, problem.n_slopes] += np.log(odds * (1 - prevalence) / prevalence)
        notes.append(f"Each resample's first threshold was moved to a prevalence of {prevalence:.4g}.")
    slopes = draws[:, : problem.n_slopes].reshape(len(draws), *fitted.estimates.coef.shape)
    frequency = (slopes @ description.structure.loadings.T != 0).mean(axis=0)
    return Bootstrap(
        params=pd.Series(fitted.params, description.param_names.view()),
        samples=pd.DataFrame(draws[:, description.order], columns=description.param_names),
        selection_frequency=pd.DataFrame(frequency, description.design.index, description.predictor_names),
        n_failed=n_failed,
        notes=(*notes, *_selection_notes(fitted, source)),
        title="Stratified Bootstrap" if clusters is None else "Cluster Bootstrap",
    )
