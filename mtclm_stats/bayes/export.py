"""The draws as ArviZ's data tree."""

from __future__ import annotations

from typing import Any

import numpy as np

from mtclm_stats.bayes.averaged import Averaged
from mtclm_stats.bayes.tables import learnt_draws
from mtclm_stats.exceptions import require_number
from mtclm_stats.limits import MAX_CELLS


def to_arviz(averaged: Averaged, min_inclusion: float) -> Any:
    try:
        from arviz_base import from_dict
    except ImportError as error:
        raise ImportError("to_arviz needs arviz-base: pip install arviz-base, or install the 'arviz' extra.") from error

    description, draws, tasks = averaged.description, averaged.draws, averaged.description.structure.fitted_tasks
    least = require_number("min_inclusion", min_inclusion, 0.0, 1.0, closed=True)
    columns = np.flatnonzero(averaged.findings.inclusion.max(axis=1) >= least)
    if len(draws) * columns.size * len(tasks) > MAX_CELLS:
        raise ValueError(f"{len(draws):,} draws of {columns.size:,} columns are too many; raise min_inclusion.")
    coef = np.stack([averaged.slope_draws(t)[:, columns].toarray() for t in tasks], axis=2)
    variables = {"coef": coef, "thresholds": averaged.threshold_draws()}
    variables |= {name.replace(" ", "_"): values.to_numpy() for name, values in learnt_draws(averaged).items()}
    return from_dict(
        {"posterior": {name: draws.by_chain(values) for name, values in variables.items()}},
        sample_dims=["chain", "draw"],
        dims={"coef": ["column", "task"], "thresholds": ["threshold"]},
        coords={
            "column": list(description.design.index[columns]),
            "task": list(description.predictor_names[tasks]),
            "threshold": list(description.param_names[-description.structure.n_cuts :]),
        },
    )
