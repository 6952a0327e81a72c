from itertools import islice

import numpy as np
import pytest

from mtclm_stats import CLM, ConvergenceWarning, MtCLM
from tests.helpers import close, random_problem
from tests.solvers import literal

Y, X = random_problem(3, 120, 5, 3)
L1 = {"l1_screening": 0.02, "l1_severity": 0.01}
CASES = {
    "l1": ({}, {}),
    "fused": ({"fused": 0.02}, {"λ_F": 0.02}),
    "two steps": ({"fused": 0.02, "rho": (0.3, 0.1)}, {"λ_F": 0.02, "μ_F": 0.3, "μ_1": 0.1}),
    "group": ({"group": 0.02, "rho": 0.5}, {"λ_G": 0.02, "μ_1": 0.5}),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_the_iterates_are_those_of_a_transcription_and_reach_the_optimum(case, standardize):
    options, letters = CASES[case]
    model = MtCLM(Y, X, standardize=standardize)
    scale = X.std(axis=0) if standardize else np.ones(5)
    for step, expected in enumerate(islice(literal.iterates(Y, X / scale, [0.02, 0.01], **letters), 6), start=1):
        with pytest.warns(ConvergenceWarning):
            res = model.fit(**L1, **options, method="admm_paper", maxiter=step)
        close(res.coef * scale[:, None], expected, 1e-7)
    assert expected.any()
    res = model.fit(**L1, **options, method="admm_paper")
    assert res.check().ok and res.method == "admm_paper" and len(res.history) == res.iterations
    close(res.history["augmented_lagrangian"].iloc[-1], res.objective, 1e-6)


@pytest.mark.parametrize(
    "sharing, screening, creatinine, step, distance",
    [  # From the paper's table for the PDAC data. Of severity's coefficients, only creatinine's is not 0.
        ({}, [0.711, -0.467, 2.001, 0.594, 0.113], 0.259, 195, 0.0019),
        ({"fused": 0.005}, [0.677, -0.376, 1.761, 0.582, 0.066], 0.241, 334, 0.0011),
        ({"group": 0.005}, [0.680, -0.377, 1.666, 0.592, 0.089], 0.249, 110, 0.0032),
    ],
)
def test_the_published_coefficients_are_near_early_iterates(pdac, sharing, screening, creatinine, step, distance):
    model = MtCLM.from_formula("stage ~ .", pdac, standardize=False, loss_scale="per_task")
    penalty = {"l1_screening": 0.005, "l1_severity": 0.05, **sharing}
    with pytest.warns(ConvergenceWarning):
        early = model.fit(**penalty, method="admm_paper", maxiter=step)
    close(early.coef.T, [screening, [0, creatinine, 0, 0, 0]], distance)
    assert np.abs(model.fit(**penalty).coef["screening"] - screening).max() > 0.05


@pytest.mark.parametrize(
    "model, options, words",
    [
        (lambda: CLM(Y, X), {}, "one task"),
        (lambda: MtCLM(Y, X, link="probit"), {}, "probit"),
        (lambda: MtCLM(Y, X, weights=1 + Y), {}, "weights"),
        (lambda: MtCLM(Y, X, unpenalized="x1"), {}, "unpenalized"),
        (lambda: MtCLM(Y, X, severity=["x1"]), {}, "own formula"),
        (lambda: MtCLM(Y, X, unstaged=3), {}, "unstaged"),
        (lambda: MtCLM(Y, X), {"fused": 0.01, "group": 0.01}, "either fused or group"),
        (lambda: MtCLM(Y, X), {"ridge": 0.01}, "ridge"),
        (lambda: MtCLM(Y, X), {"adaptive": True}, "adaptive"),
        (lambda: MtCLM(Y, X), {"start_params": np.arange(13.0)}, "starts at zero"),
        (lambda: MtCLM(Y, X), {"rho": (1, 0)}, "rho"),
    ],
)
def test_what_the_paper_lacks_is_refused(model, options, words):
    with pytest.raises(ValueError, match=words):
        model().fit(l1=0.02, method="admm_paper", **options)


def test_it_is_for_single_fits_of_columns_that_vary():
    with pytest.raises(ValueError, match="choose from"):
        MtCLM(Y, X).fit_cv(method="admm_paper")
    with pytest.warns(Warning, match="Constant"), pytest.raises(ValueError, match="vary in both tasks"):
        MtCLM(Y, np.column_stack([np.ones(120), X])).fit(l1=0.02, method="admm_paper")
