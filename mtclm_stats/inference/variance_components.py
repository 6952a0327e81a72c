"""The random intercepts' standard deviations, correlation and intraclass correlations, with intervals."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.families.links import LINKS
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.fitted.study_options import require_random_intercepts
from mtclm_stats.fitted.uncertainty import DrawnEstimate, Estimate, Linearised, critical_value
from mtclm_stats.mixed.intercepts import cholesky_factor


class _Dispersion:
    """The `Quantity` of `Fitted.dispersion`."""

    keeps_draws = True

    def linearised(self, fit: PointFit) -> Iterator[Linearised]:
        gradients = np.eye(fit.estimated.size)[fit.estimated.extra] if fit.has_intervals else None
        yield Linearised(fit.dispersion, gradients)

    def draws(self, posterior: PosteriorFit) -> Iterator[Floats]:
        yield posterior.draws.dispersion


def _limits(estimate: Estimate, alpha: float) -> tuple[Floats, Floats]:
    """Wald's limits are symmetric in the log of a standard deviation, and in Fisher's z of the correlation."""
    if isinstance(estimate, DrawnEstimate):
        return estimate.limits(alpha)
    half = np.outer([-1.0, 1.0], critical_value(estimate.df, alpha) * estimate.se)
    sd, correlation = estimate.value[:2], estimate.value[2:]
    with np.errstate(all="ignore"):
        of_sd = sd * np.exp(half[:, :2] / sd)
        of_correlation = np.tanh(np.arctanh(correlation) + half[:, 2:] / (1.0 - correlation**2))
    lower, upper = np.hstack([of_sd, of_correlation])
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
    estimate = fitted.estimate(_Dispersion())
    lower, upper = _limits(estimate, alpha)
    columns = {"estimate": estimate.value, "se": estimate.se, "ci_lower": lower, "ci_upper": upper}
    frame = pd.DataFrame(columns, dispersion_names(fitted)).iloc[: random.n_free]
    sd = frame.iloc[: len(random.tasks)]
    if not sd["estimate"].all():
        frame.iloc[len(sd) :] = np.nan
    residual = LINKS[fitted.description.structure.link].variance
    icc = 1.0 - residual / (sd**2 + residual)
    icc["se"] = sd["se"] * 2 * sd["estimate"] * residual / (sd["estimate"] ** 2 + residual) ** 2
    return pd.concat([frame, icc.set_axis([name.removesuffix("sd") + "icc" for name in sd.index])])
