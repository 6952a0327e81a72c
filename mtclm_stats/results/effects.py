"""Delta-method inference on probabilities: intervals for predictions, and average marginal effects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.probabilities import chain, crossing, log_jacobian, log_probabilities, sigmoid
from mtclm_stats.design.columns import Columns
from mtclm_stats.exceptions import InferenceError, require_option
from mtclm_stats.results.inference import Inference, critical_value, two_sided
from mtclm_stats.results.prediction import Predictions
from mtclm_stats.results.tables import Summary, frame_table

_STEP = 1e-5


@dataclass(frozen=True)
class PredictionResults:
    """Predicted probabilities (`predicted`) and their standard errors (`se`), shaped like `predict`'s output."""

    predicted: pd.DataFrame | pd.Series
    se: pd.DataFrame | pd.Series

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, a row per input row and level.

        The intervals are symmetric on the logit scale, so they stay inside [0, 1].
        """
        index = self.predicted.index
        if isinstance(self.predicted, pd.DataFrame):
            pairs = [index.to_flat_index(), self.predicted.columns]
            index = pd.MultiIndex.from_product(pairs, names=[index.name, "level"])
        p, se = self.predicted.to_numpy().ravel(), self.se.to_numpy().ravel()
        with np.errstate(divide="ignore", invalid="ignore"):
            logit = np.log(p) - np.log1p(-p)
            half = np.where((p > 0) & (p < 1), critical_value(alpha) * se / (p * (1 - p)), 0.0)
            lower, upper = np.minimum(sigmoid(logit - half), p), np.maximum(sigmoid(logit + half), p)
        return pd.DataFrame({"predicted": p, "se": se, "ci_lower": lower, "ci_upper": upper}, index)


@dataclass(frozen=True)
class MarginalEffects:
    """Average marginal effects (`margeff`) and their standard errors (`margeff_se`): variables by levels."""

    margeff: pd.DataFrame
    margeff_se: pd.DataFrame

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``effect``, ``se``, ``z``, ``pvalue``, ``ci_lower`` and ``ci_upper``, a row per variable and level."""
        index = pd.MultiIndex.from_product([self.margeff.index, self.margeff.columns], names=["variable", "level"])
        effect, se = (pd.Series(frame.to_numpy().ravel(), index) for frame in (self.margeff, self.margeff_se))
        z, half = effect / se, critical_value(alpha) * se
        return pd.DataFrame(
            {
                "effect": effect,
                "se": se,
                "z": z,
                "pvalue": two_sided(z),
                "ci_lower": effect - half,
                "ci_upper": effect + half,
            }
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same table, for reading."""
        note = "Numeric variables: the mean derivative. Factors: the mean change from the first level."
        table = frame_table("", self.summary_frame(alpha).reset_index(), n_labels=2)
        return Summary("Average marginal effects on each level's probability", [], [table], [note])


class Effects(Predictions, Inference):
    def _sensitivities(self, x: Floats) -> tuple[Floats, Floats]:
        """The fitted levels' probabilities, and the derivatives of their logarithms in the margins."""
        structure, margins = self._description.structure, self._margins(x)
        if crossing(structure, margins).any():
            raise InferenceError("The cumulative curves cross at these rows, so the delta method does not apply.")
        return np.exp(log_probabilities(structure, margins)), log_jacobian(structure, margins)

    def _estimated_columns(self) -> tuple[Ints, Ints]:
        """The design columns with an estimated coefficient, and where `chain` on them puts each estimate."""
        structure, index = self._description.structure, self._covariance().index
        columns, slots = np.divmod(index[: -structure.n_cuts], structure.width)
        used, position = np.unique(columns, return_inverse=True)
        return used, np.append(
            position * structure.width + slots, used.size * structure.width + np.arange(structure.n_cuts)
        )

    def get_prediction(self, new: Any = None, which: str = "prob") -> PredictionResults:
        """Predicted probabilities with standard errors; `which` is "prob", "cumprob", "severity" or "disease"."""
        covariance, description = self._covariance("get_prediction"), self._description
        require_option("which", which, ("prob", "cumprob", "severity", "disease"))
        predicted = self.predict(new, which)
        x, rows, _ = self._design_rows(new)
        probabilities, logs = self._sensitivities(x)
        slopes = np.zeros((len(x), len(description.outcome.labels), description.structure.n_cuts))
        if which == "severity":
            shares = predicted.to_numpy()[rows][:, description.outcome.observed[1:] - 1, None]
            slopes[:, description.outcome.observed[1:]] = shares * (
                logs[:, 1:] - (shares * logs[:, 1:]).sum(axis=1, keepdims=True)
            )
            slopes = slopes[:, 1:]
        else:
            slopes[:, description.outcome.observed] = probabilities[:, :, None] * logs
        if which == "cumprob":
            slopes = np.cumsum(slopes, axis=1)
            slopes[:, description.outcome.observed[-1] :] = 0.0
        used, kept = self._estimated_columns()
        se = np.full((len(predicted), 1 if which == "disease" else slopes.shape[1]), np.nan)
        for level in range(se.shape[1]):
            gradient = chain(description.structure, x[:, used] - description.center[used], slopes[:, level])[:, kept]
            se[rows, level] = np.sqrt(np.maximum(((gradient @ covariance.matrix) * gradient).sum(axis=1), 0.0))
        return PredictionResults(predicted, predicted * 0 + se.reshape(predicted.shape))

    def _contrasts(self) -> Iterator[tuple[str, Floats, Floats, Floats | float]]:
        """For each effect: its name, the design after and before the change, and each row's step."""
        training, design = self._needs_data("get_margeff").training, self._description.design
        active = {design.terms[term].name for term in design.term_of[self._estimated_columns()[0]]}
        plain = [design.locate(term.name, "")[0] for term in design.terms if term.column is not None]
        data = Columns(design.plain, training.x[:, plain], training.others)
        values = design.factor_values(data)
        done: set[int | str] = set()  # Factors and numeric variables.

        def with_column(name: str, column: Any) -> Floats:
            """The design with one data column changed; cut-off terms such as I(x > 5) keep their values."""
            block = data.block.copy() if name in design.plain else data.block
            if name in design.plain:
                block[:, design.plain.index(name)] = column
            changed = replace(data, block=block, others=data.others | {name: pd.Series(column)})
            own = [
                f.encode(f.raw(changed, design.variables)) if name in f.columns and f.levels is None else value
                for f, value in zip(design.factors, values)
            ]
            return design.assemble(changed, own)

        def with_level(i: int, level: int) -> Floats:
            return design.assemble(data, [*values[:i], np.full(len(data), level), *values[i + 1 :]])

        for term in design.terms:
            if term.name not in active:
                continue
            numeric = [] if term.column is None else [term.column]
            for i in dict.fromkeys(i for part in term.parts for i, _ in part):
                factor = design.factors[i]
                if factor.levels is None:
                    numeric += factor.columns
                elif i not in done:
                    done.add(i)
                    reference = with_level(i, 0)
                    for level in range(1, len(factor.levels)):
                        yield f"{factor.name}[{factor.levels[level]}]", with_level(i, level), reference, 1.0
            for name in numeric:
                if name in done:
                    continue
                done.add(name)
                column = data.others[name] if name in data.others else data.block[:, design.plain.index(name)]
                if name in design.variables and not design.variables[name].numeric:
                    present = pd.Series(column).drop_duplicates().sort_values()
                    first, *others = (present.iloc[[k] * len(data)].reset_index(drop=True) for k in range(len(present)))
                    for other in others:
                        yield f"{name}[{other[0]}]", with_column(name, other), with_column(name, first), 1.0
                    continue
                x = np.asarray(column, dtype=float)
                # Steps shrink near zero, for logarithms, and stay inside the range, for splines.
                step = _STEP * np.where(x == 0, x.std() * 1e-2, np.clip(np.abs(x), x.std() * 1e-5, x.std()))
                above, below = np.minimum(x + step, x.max()), np.maximum(x - step, x.min())
                if (above > below).all():
                    yield name, with_column(name, above), with_column(name, below), above - below

    def get_margeff(self) -> MarginalEffects:
        """Average marginal effects of the original variables on every level's probability.

        A numeric variable gets the mean derivative through all its transforms and interactions. A factor
        (or a cut-off such as ``I(age > 60)``) gets the mean change from its first level to each other.
        """
        covariance, description = self._covariance("get_margeff"), self._description
        structure, (used, kept) = description.structure, self._estimated_columns()
        weights = self._needs_data("get_margeff").training.weights
        by_slot = structure.cut_loadings

        def average(x: Floats, share: Floats) -> tuple[Floats, Floats]:
            probabilities, logs = self._sensitivities(x)
            slopes = (probabilities * share[:, None])[:, :, None] * logs
            in_coef = -np.tensordot(x[:, used] - description.center[used], slopes @ by_slot.T, (0, 0))
            gradient = np.hstack([in_coef.transpose(1, 0, 2).reshape(structure.n_levels, -1), slopes.sum(axis=0)])
            return share @ probabilities, gradient[:, kept]

        names, effects, errors = [], [], []
        for name, after, before, step in self._contrasts():
            share = weights / weights.sum() / step
            effect, gradient = (a - b for a, b in zip(average(after, share), average(before, share)))
            names.append(name)
            effects.append(effect)
            errors.append(np.sqrt(np.maximum(((gradient @ covariance.matrix) * gradient).sum(axis=1), 0.0)))
        labels = pd.Index(description.outcome.labels)
        frames = (pd.DataFrame(rows, names, labels[description.outcome.observed], float) for rows in (effects, errors))
        return MarginalEffects(*(frame.reindex(columns=labels, fill_value=0.0) for frame in frames))
