"""`precompile`, which fills the cache of compiled code."""

from __future__ import annotations

import numpy as np

from mtclm_stats.console import tracked
from mtclm_stats.exceptions import collect_warnings
from mtclm_stats.kernels import stop_interpreting
from mtclm_stats.models.mtclm import MtCLM
from mtclm_stats.solvers.fast_path.compiled_path import always_take_loop


def precompile(*, progress: bool | None = None) -> None:
    """Compile the numerical code of the usual fits now, so that no later call waits for it.

    Run it once when you build an image or set up a shared server; it takes about a minute. The code is cached on disk,
    beside the package or in the folder that ``NUMBA_CACHE_DIR`` names, for this kind of processor. It covers the logit
    link for an `MtCLM` or a proportional odds `CLM`, on data in memory. Other models compile when first used.

    Parameters
    ----------
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in a terminal or a notebook.

    Examples
    --------
    >>> import mtclm_stats
    >>> mtclm_stats.precompile()  # doctest: +SKIP
    """
    stop_interpreting()
    always_take_loop()
    rng = np.random.default_rng(0)
    y, x = np.arange(60) % 4, rng.normal(size=(60, 700))
    with collect_warnings():  # The data are noise.
        narrow, wide = MtCLM(y, x[:, :3]), MtCLM(y, x)
        calls = (
            lambda: narrow.fit(l1=0.01, fused=0.01),
            lambda: narrow.fit(l1=0.01, method="newton"),
            lambda: narrow.fit_cv(n_jobs=1, progress=False),
            lambda: narrow.fit_bayes(chains=1, draws=10, progress=False),
            lambda: wide.fit_bayes(chains=1, draws=10, progress=False),
        )
        for call in tracked(calls, len(calls), "compiling", progress):
            call()
