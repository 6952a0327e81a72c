"""What a fit's summary says."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mtclm_stats.core.penalty import STRENGTHS, Penalty, strengths
from mtclm_stats.exceptions import listing
from mtclm_stats.results.inference import Inference
from mtclm_stats.results.records import TASKS
from mtclm_stats.results.tables import Figure, Summary, Table, figure, frame_table

_ALL_ROWS_UP_TO = 30
_TITLES = {
    "mtclm": "Multi-task Cumulative Logit Results",
    "parallel": "Cumulative Logit Results (proportional odds)",
    "nonparallel": "Cumulative Logit Results (non-parallel)",
    "partial": "Cumulative Logit Results (partially parallel)",
}


def describe_penalty(penalty: Penalty) -> str:
    values = dict(zip(STRENGTHS, strengths(penalty)))
    if penalty.l1_screening == penalty.l1_severity:
        values = {"l1": values.pop("l1_screening"), **values, "l1_severity": 0.0}
    return ", ".join(f"{name}={value:.4g}" for name, value in values.items() if value) or "none"


class Summaries(Inference):
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The summary's estimates, a row per parameter.

        The columns are ``task``, ``variable``, ``kind`` ("slope" or "threshold") and ``coef``; then ``se``,
        ``z``, ``pvalue``, ``ci_lower`` and ``ci_upper`` where inference is valid, or else ``selected`` and ``tied``.
        """
        description, estimates = self._description, self._estimates
        names, structure = description.design.names, description.structure
        cut_tasks = [description.predictor_names[cut.predictor] for cut in structure.cuts]
        frame = pd.DataFrame(
            {
                "task": [slot for slot in description.slot_names for _ in names] + cut_tasks,
                "variable": names * structure.width + description.cut_names,
                "kind": ["slope"] * estimates.coef.size + ["threshold"] * structure.n_cuts,
                "coef": self.params,
            },
            description.param_names,
        )
        if estimates.covariance is None:
            tied = np.append(
                np.tile(np.isin(np.arange(len(names)), estimates.tied), structure.width),
                [False] * structure.n_cuts,
            )
            return frame.assign(selected=(frame["coef"] != 0) | (frame["kind"] == "threshold"), tied=tied.astype(bool))
        limits = self.conf_int(alpha)
        return frame.assign(se=self.bse, z=self.tvalues, pvalue=self.pvalues, ci_lower=limits[0], ci_upper=limits[1])

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report of the fit, with ``1 - alpha`` intervals if it is unpenalised."""
        notes = self._notes()
        tables = self._side_by_side(notes) if self._estimates.covariance is None else self._with_errors(alpha, notes)
        return Summary(_TITLES[self._description.setup.kind], self._facts(), [t for t in tables if t.rows], notes)

    def _facts(self) -> list[tuple[str, str]]:
        description, estimates = self._description, self._estimates
        setup, outcome = description.setup, description.outcome
        labels = [" + ".join(map(str, outcome.healthy)), *map(str, outcome.labels[1:])]
        dropped = f"{setup.n_incomplete} missing" + (f", {setup.n_excluded} excluded" if setup.n_excluded else "")
        facts = [
            ("Dep. Variable", outcome.name),
            ("Log-Likelihood", figure(self.llf, 3)),
            ("Rows used", Figure(setup.n_rows)),
            ("LL-Null", figure(self.llnull, 3)),
            ("Rows dropped", dropped if setup.n_incomplete or setup.n_excluded else Figure(0)),
            ("Pseudo R-squ.", Figure(f"{self.prsquared + 0.0:.4f}")),
            ("Df Model", Figure(self.df_model)),
            ("AIC", figure(self.aic, 3)),
            ("Solver", estimates.method + (f" ({estimates.status})" if estimates.status else "")),
            ("BIC", figure(self.bic, 3)),
            ("Converged", f"{self.converged} (kkt {self.kkt:.0e})"),
            ("Iterations", Figure(estimates.iterations)),
        ]
        if estimates.penalised:
            facts += [("Objective", figure(self.objective, 6)), ("Standardized", str(setup.standardize))]
            facts += [("Loss scale", setup.loss_scale)] * description.two_tasks
        elif estimates.covariance is not None:
            facts.append(("Covariance Type", estimates.covariance.kind))
        facts.append(("Penalty", describe_penalty(self.penalty)))
        if setup.weighted:
            facts.append(("Sum of weights", Figure(f"{self.nobs:.10g}")))
        if not description.structure.parallel:
            facts.append(("Rows with crossing", Figure(estimates.n_crossing)))
        facts.append(("Levels (counts)", ", ".join(f"{label} ({n:.10g})" for label, n in zip(labels, outcome.counts))))
        if formula := " ".join((description.design.formula or "").split()):
            facts.append(("Formula", formula if len(formula) <= 200 else f"{formula[:196]} ..."))
        return facts

    def _notes(self) -> list[str]:
        description, setup = self._description, self._description.setup
        notes = [f"A positive coefficient means {'more disease' if description.two_tasks else 'a higher level'}."]
        if description.two_tasks and description.structure.n_cuts == 1:
            notes.append("With one diseased level there is no severity task: this is a logistic regression.")
        if self._estimates.penalised:
            if setup.unpenalized:
                notes.append(f"Not penalised: {listing(setup.unpenalized)}.")
            if setup.penalty_weights:
                notes.append(f"Penalty weights apply to {listing(setup.penalty_weights)}.")
            if setup.group_by == "term":
                notes.append("Each term's columns form one group.")
        return notes + self._estimates.notes

    def _with_errors(self, alpha: float, notes: list[str]) -> list[Table]:
        description, frame = self._description, self.summary_frame(alpha)
        headers = {"variable": "", "coef": "coef", "se": "std err", "z": "z", "pvalue": "P>|z|"}
        headers |= {"ci_lower": f"[{alpha / 2:g}", "ci_upper": f"{1 - alpha / 2:g}]"}
        healthy = description.outcome.labels[0]
        titles = {
            TASKS[0]: f"Screening: diseased or not (healthy is {healthy})",
            TASKS[1]: "Severity: among the diseased",
        }
        titles |= {"coef": "Coefficients", "shared": "Shared slopes"}
        other = "Deviations at {}" if description.setup.kind == "partial" else "Slopes at {}"
        slopes = frame[frame["kind"] == "slope"]
        if description.two_tasks and description.structure.n_cuts == 1:
            slopes = slopes[slopes["task"] == TASKS[0]]
        if (held := slopes["se"].isna()).any():
            short = len(description.design.names) <= _ALL_ROWS_UP_TO
            notes.insert(1, f"{held.sum()} coefficients are held at 0{'' if short else ' and not shown'}.")
            slopes = slopes if short else slopes[~held]
        if self._estimates.tied.size:
            notes.insert(1, f"Held equal in both tasks: {listing(description.design.index[self._estimates.tied], 20)}.")
        cuts = frame[frame["kind"] == "threshold"].assign(variable=self.thresholds.index)
        parts = [
            (titles.get(slot, other.format(slot)), slopes[slopes["task"] == slot]) for slot in description.slot_names
        ]
        parts.append(("Thresholds", cuts))
        return [frame_table(title, part[list(headers)].rename(columns=headers)) for title, part in parts]

    def _side_by_side(self, notes: list[str]) -> list[Table]:
        description, estimates = self._description, self._estimates
        names, slots = description.design.names, description.slot_names
        if description.two_tasks and description.structure.n_cuts == 1:
            slots = slots[:1]
        selected = np.flatnonzero(estimates.coef.any(axis=1))
        shown = selected if len(names) > _ALL_ROWS_UP_TO else np.arange(len(names))
        tied = set(estimates.tied.tolist())
        rows = [
            [
                names[j],
                *(figure(value) if value else Figure(".") for value in estimates.coef[j, : len(slots)]),
            ]
            + ["tied" if j in tied else ""] * bool(tied)
            for j in shown
        ]
        if estimates.penalised:
            legend = "'.' is exactly zero" + ("; 'tied' is equal in both tasks" if tied else "")
            hidden = f" The {len(names) - shown.size} columns that are zero throughout are not shown." * (
                shown.size < len(names)
            )
            notes.insert(1, f"{legend}.{hidden} A penalised fit has no p-values: see refit() and bootstrap().")
        if description.setup.kind == "partial":
            notes.insert(1, "The slope at a threshold is the shared slope plus that threshold's deviation.")
        title = (
            f"Coefficients ({selected.size} of {len(names)} columns selected)"
            if estimates.penalised
            else "Coefficients"
        )
        cuts = [[name, figure(value)] for name, value in self.thresholds.items()]
        coefficients = Table(
            title,
            ["", *slots] + [""] * bool(tied),
            rows or ([["(none)"] + [""] * len(slots)] if names else []),
        )
        return [coefficients, Table("Thresholds", ["", "estimate"], cuts)]
