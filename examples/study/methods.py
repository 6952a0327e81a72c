"""The paper's six methods on its grids, and this library's two defaults."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from mtclm_stats import CLM, MtCLM, MtCLMWarning, Results

SELECTING = ["MtCLM L1", "MtCLM L1 + fused", "MtCLM L1 + group", "fit_cv()", "fit_select()"]
METHODS = ["logistic L1", "CLM L1", "non-parallel CLM L1", *SELECTING]


@dataclass(frozen=True)
class Grids:
    baseline: Sequence[float]
    screening: Sequence[float]
    severity: Sequence[float]
    sharing: Sequence[float]


SIMULATION_GRIDS = Grids([0.01, 0.05, 0.1], [0.01, 0.05], [0.05, 0.1], [0, 0.01, 0.05])
METABRIC_GRIDS = Grids(*[[0.001, 0.005, 0.01, 0.05, 0.1]] * 4)


def fit_and_score(
    outcome: str, train: pd.DataFrame, test: pd.DataFrame, grids: Grids
) -> Iterator[tuple[Results, dict]]:
    """Each method's fit, tuned by 5-fold cross-validation, and its row of test scores."""
    formula, l1 = f"{outcome} ~ .", {"l1_screening": grids.screening, "l1_severity": grids.severity}
    with warnings.catch_warnings():
        # Coarse grids end at their edges and non-parallel curves cross; convergence is recorded below.
        warnings.simplefilter("ignore", MtCLMWarning)
        model = MtCLM.from_formula(formula, train, loss_scale="per_task")
        fits = [
            CLM.from_formula(f"I({outcome} > 0) ~ .", train).fit_cv({"l1": grids.baseline}),
            *(CLM.from_formula(formula, train, parallel).fit_cv({"l1": grids.baseline}) for parallel in (True, False)),
            *(model.fit_cv(l1 | sharing) for sharing in ({}, {"fused": grids.sharing}, {"group": grids.sharing})),
            model.fit_cv(),
            model.fit_select(),
        ]
        scores = [res.evaluate(test) for res in fits]
    scores[0] = scores[0][["auc", "f1", "f1_healthy"]]  # The logistic model knows nothing of severity.
    for method, res, own in zip(METHODS, fits, scores):
        yield res, {"method": method, **own, "converged": res.converged}
