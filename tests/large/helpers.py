"""Large designs at a small size. The same numbers, held densely, are the reference."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

from tests.helpers import draw_outcome

_SMALL_BLOCKS = {
    "core.tiles._TILE_VALUES": 1500,
    "core.tiles._LEAST_ROWS": 30,
    "core.tiles._RESULT_VALUES": 6000,
    "core.tiles._CLUSTER_RESULT_VALUES": 6000,
    "core.tiles._KEPT_BYTES": 20_000,
    "core.tile_sums._PIECE_CELLS": 2000,
    "core.large_matrix._READ_CELLS": 3000,
    "core.large_scaled._HELD_CELLS": 3000,
    "solvers.batched_path._SPARE_COLUMNS": (4, 8),
    "data.markers._LARGE_COLUMNS": 40,
    "data.markers._LARGE_CELLS": 0,
    "data.markers._LARGE_SPARSE_CELLS": 0,
    "data.markers._LARGE_LAZY_CELLS": 0,
    "storage.saved_design._MANY_MARKERS": 40,
}


@contextmanager
def small_blocks():
    """Makes 40 columns a large design, which takes many tiles and whose working sets miss columns."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in _SMALL_BLOCKS.items():
            patch.setattr(f"mtclm_stats.{name}", value)
        yield


def study(seed=0, n=150, p=70):
    """An outcome, covariates, and counts that every type holds exactly. Half of those are 0."""
    rng = np.random.default_rng(seed)
    x = (rng.integers(1, 6, (n, p)) * (rng.random((n, p)) < 0.5)).astype(float)
    covariates = pd.DataFrame({"age": rng.normal(60, 10, n), "site": rng.choice(["east", "north", "west"], n)})
    screening = 0.05 * (covariates["age"] - 60) + x[:, [3, 33, -1]] @ [0.8, -0.7, 0.6]
    y = draw_outcome(rng, screening, x[:, [3, 20]] @ [0.6, -0.6], onset=0.8)
    return y, covariates, x


def frame_of(covariates, x):
    return pd.concat([covariates, pd.DataFrame(x, covariates.index, [f"x{j + 1}" for j in range(x.shape[1])])], axis=1)
