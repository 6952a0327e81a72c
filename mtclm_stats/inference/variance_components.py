"""The random intercepts' standard deviations, correlation and intraclass correlations, with intervals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.core.intercepts import cholesky_factor
from mtclm_stats.families.links import LINKS
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.fitted.study_options import require_random_intercepts
from mtclm_stats.fitted.uncertainty import DrawnEstimate, Estimate, Linearised, critical_value


@dataclass
class _Components:
    """The `Quantity` of the dispersion, followed by the intraclass correlations."""

    residual: float  # The link's variance.
    keeps_draws: bool = True

    def icc(self, sd: Floats) -> Floats:
        return sd**2 / (sd**2 + self.residual)

    def linearised(self, fit: PointFit) -> Iterator[Linearised]:
        sd = fit.dispersion[:2]
        gradients = None
        if fit.has_intervals:
            gradients = np.eye(fit.estimated.size)[fit.estimated.extra]
            slopes = 2 * sd * self.residual / (sd**2 + self.residual) ** 2
            gradients = np.vstack([gradients, slopes[:, None] * gradients[:2]])
        yield Linearised(np.append(fit.dispersion, self.icc(sd)), gradients)

    def draws(self, posterior: PosteriorFit) -> Iterator[Floats]:
        yield posterior.draws.dispersion
        yield self.icc(posterior.draws.dispersion[:, :2])


def _wald_limits(estimate: Estimate, components: _Components, size: int, alpha: float) -> tuple[Floats, Floats]:
    """Symmetric in the log of a standard deviation, and in Fisher's z. `size` is the length of the dispersion.

    Near a boundary those scales would put the far limit anywhere, so it reaches at most twice as far as a plain one.
    """
    half = np.outer([-1.0, 1.0], critical_value(estimate.df, alpha) * estimate.se)[:, :size]
    sd, correlation = np.split(estimate.value[:size], [2])
    with np.errstate(all="ignore"):
        of_sd = sd * np.exp(half[:, :2] / sd)
        of_correlation = np.tanh(np.arctanh(correlation) + half[:, 2:] / (1.0 - correlation**2))
    limits = np.hstack([of_sd, of_correlation]).clip(*(estimate.value[:size] + 2 * half))
    lower, upper = np.hstack([limits, components.icc(limits[:, :2])])
    return lower, upper


def dispersion_names(fitted: Fitted) -> list[str]:
    description = fitted.description
    names = [f"{task}.sd" if description.named_tasks else "sd" for task in description.random_names]
    return [*names, "correlation"] if len(names) == 2 else names


def covariance_of_intercepts(fitted: Fitted) -> pd.DataFrame:
    require_random_intercepts(fitted.description, "cov_re")
    factor = cholesky_factor(fitted.dispersion)
    return pd.DataFrame(factor @ factor.T, fitted.description.random_names, fitted.description.random_names)


def variance_components(fitted: Fitted, alpha: float) -> pd.DataFrame:
    random = require_random_intercepts(fitted.description, "variance_components")
    components = _Components(LINKS[fitted.description.structure.link].variance)
    estimate = fitted.estimate(components)
    is_drawn = isinstance(estimate, DrawnEstimate)
    lower, upper = estimate.limits(alpha) if is_drawn else _wald_limits(estimate, components, random.size, alpha)
    names = dispersion_names(fitted)
    names += [name.removesuffix("sd") + "icc" for name in names[:2]]
    frame = pd.DataFrame({"estimate": estimate.value, "se": estimate.se, "ci_lower": lower, "ci_upper": upper}, names)
    frame.loc[(frame["estimate"] == 0) | (frame["se"] == 0), "se":] = np.nan
    if not random.correlated:
        return frame.drop(index="correlation", errors="ignore")
    if not fitted.dispersion[:2].all():
        frame.loc["correlation"] = np.nan
    return frame
