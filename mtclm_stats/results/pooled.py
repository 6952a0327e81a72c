"""Fits to several imputations, combined."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.exceptions import require_option
from mtclm_stats.inference import pooling
from mtclm_stats.inference.common_knots import fit_with_knots, posterior_with_knots
from mtclm_stats.inference.posterior_pooling import pool_posteriors, require_poolable_posteriors
from mtclm_stats.inference.prevalence import with_prevalence
from mtclm_stats.results.posterior import Posterior
from mtclm_stats.results.results import Results
from mtclm_stats.results.wald_results import WaldResults
from mtclm_stats.storage.files import write_fit


@documented
class PooledResults(WaldResults):
    """Fits to several imputations, combined by Rubin's rules; `pool` returns it.

    The methods are those of `Results`, on the mean estimates and their total covariance. Tests and intervals use t
    on Barnard and Rubin's degrees of freedom, and joint tests use the F statistic D1.
    """

    recalibrate = Results.recalibrate

    @property
    def model(self) -> Any:
        """The model of the first imputation; None for results loaded from a file."""
        return None if self._fitted.source is None else self._fitted.source.model

    @property
    def fits(self) -> list[Results]:
        """The fit to each imputation. A saved file does not hold them."""
        return [Results(member) for member in getattr(self._fitted, "imputations", ())]

    @property
    def n_imputations(self) -> int:
        """How many fits were pooled."""
        return self._fitted.require_covariance().n_imputations

    @property
    def df(self) -> pd.Series:
        """Each parameter's degrees of freedom."""
        return self._by_parameter(self._fitted.parameter_estimates().df)

    @property
    def fmi(self) -> pd.Series:
        """Each parameter's fraction of missing information."""
        return pooling.missing_information(self._fitted)

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals from t, on Barnard and Rubin's degrees of freedom.

        Parameters
        ----------
        %(alpha)s
        method : {"wald"}
            Profile intervals cannot be pooled.

        Returns
        -------
        DataFrame
            A row per parameter, with the limits in columns 0 and 1 as in statsmodels.
        """
        require_option("For pooled results, method", method, ("wald",))
        return self._limits(alpha)

    def with_prevalence(self, prevalence: float) -> PooledResults:
        """Move fits to a case-control sample to a population with another share of disease.

        Only the threshold between the healthy and the diseased moves. It needs the logit link, and a task that only
        parts those two.

        Parameters
        ----------
        %(prevalence/population)s

        Returns
        -------
        PooledResults
            New results, which predict for that population.
        """
        return PooledResults(with_prevalence(self._fitted, prevalence))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the pooled estimates, without any data rows, to a JSON file that `load` opens.

        Parameters
        ----------
        %(path)s
        """
        write_fit(path, self._fitted)

    def __getattr__(self, name: str) -> Any:
        if hasattr(type(self), name):  # A property that this fit cannot give, and which says why.
            return object.__getattribute__(self, name)
        if not name.startswith("_") and hasattr(Results, name):
            raise AttributeError(f"{name} cannot be pooled. Take it from each imputation's fit, in .fits.")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __repr__(self) -> str:
        model = self._fitted.description.presentation.model
        return f"<{model} results, pooled over {self.n_imputations} imputations; see .summary()>"


def pool(results: Iterable[Results] | Iterable[Posterior]) -> PooledResults | Posterior:
    """Combine the fits of one model to several imputations: unpenalised ones by Rubin's rules, or posteriors.

    Parameters
    ----------
    results : iterable of Results or of Posterior
        Two or more. Their columns must mean the same. Where the knots of ``cr()`` or ``s()`` differ, the fits are
        made again with the first one's; any other transform that follows each data set is refused. Their rows may
        differ, as those of a subgroup do that an imputed column defines.

    Returns
    -------
    PooledResults or Posterior
        The mean estimates with their total covariance, or a posterior with the draws of all.

    See Also
    --------
    PooledResults.fmi : How much information the missing values cost.

    References
    ----------
    .. [1] Barnard, J. and Rubin, D. B. (1999). Biometrika 86, 948-955.

    Examples
    --------
    >>> import numpy as np
    >>> from mtclm_stats import MtCLM, datasets
    >>> data, rng = datasets.make_scenario("similar", n=300, p=20).train, np.random.default_rng(0)
    >>> imputed = [data.assign(x20=np.append(rng.normal(size=90), data["x20"][90:])) for _ in range(5)]
    >>> pooled = pool([MtCLM.from_formula("y ~ x1 + x20", rows).fit() for rows in imputed])
    >>> pooled.fmi[["screening.x1", "screening.x20"]].idxmax()
    'screening.x20'
    """
    fits = list(results) if isinstance(results, Iterable) else [results]
    kind = Posterior if fits and isinstance(fits[0], Posterior) else Results
    if strange := [type(fit).__name__ for fit in fits if not isinstance(fit, kind)]:
        raise ValueError(
            "pool takes a list with the results of fit() on each imputation, or of fit_bayes() on each; not "
            f"{strange[0]} objects here."
        )
    if len(fits) < 2:
        raise ValueError(f"pool needs the fits to at least two imputations, but got {len(fits)}; 20 or more is usual.")
    members: list[Any] = [fit._fitted for fit in fits]
    design = members[0].description.design
    if kind is Posterior:
        require_poolable_posteriors(members)
        return Posterior(pool_posteriors([posterior_with_knots(member, design) for member in members]))
    pooling.require_poolable(members)
    return PooledResults(pooling.pool_fits([fit_with_knots(member, design) for member in members]))
