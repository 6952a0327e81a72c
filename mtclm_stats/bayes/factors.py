"""The factors that the candidate columns have in common, along which the slab may lean."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.kernels.sampler.records import Data
from mtclm_stats.parallel import one_blas_thread

MOST_FACTORS = 3


@one_blas_thread()
def common_factors(data: Data) -> Floats:
    """Columns by the leading principal components of the one-column units. Other columns have loadings of 0.

    A component's squared loadings add up to its variance less the most that independent columns reach by chance, which
    is the edge of Marchenko and Pastur's law. So such columns have no factors, or hardly any.
    """
    from scipy.linalg import eigh

    columns = data.units["first"][data.units["size"] == 1]
    if columns.size == 0:
        return np.zeros((len(data.xt), 0))
    share = data.weights / data.weights.sum()
    xt = data.xt[columns]
    xt -= (xt @ share)[:, None]
    xt *= np.sqrt(share)
    wide = columns.size > share.size
    gram = xt.T @ xt if wide else xt @ xt.T
    variances, vectors = eigh(gram, subset_by_index=(max(0, len(gram) - MOST_FACTORS), len(gram) - 1))
    excess = variances - (1.0 + np.sqrt(columns.size / data.weights.sum())) ** 2
    kept = np.flatnonzero(excess > 0)[::-1]
    directions = xt @ vectors[:, kept] / np.sqrt(variances[kept]) if wide else vectors[:, kept]
    # The sign of an eigenvector is arbitrary. Fixing it keeps a seed's draws the same for weights as for repeated rows.
    signs = np.where(np.sqrt(1.0 + columns) @ directions < 0, -1.0, 1.0)
    loadings = np.zeros((len(data.xt), kept.size))
    loadings[columns] = directions * signs * np.sqrt(excess[kept])
    return loadings
