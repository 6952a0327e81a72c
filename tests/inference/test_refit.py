import numpy as np
import pytest

from mtclm_stats import CLM, InferenceError, MtCLM
from tests.helpers import close, jacobian
from tests.inference.studies import case, survey


@pytest.mark.parametrize("loss_scale", ["pooled", "per_task"])
def test_refit_is_the_constrained_maximum(sim, loss_scale):
    model = MtCLM.from_formula("y ~ .", sim.train, loss_scale=loss_scale)
    selected = model.fit(l1=0.04, fused=0.03)
    res, (b, g) = selected.refit(), selected.coef.to_numpy().T
    assert (res.coef == 0).equals(selected.coef == 0) and res.df_model == selected.df_model
    tied, unit = np.flatnonzero((b == g) & (b != 0)), np.eye(63)
    assert tied.size and (res.coef.iloc[tied].diff(axis=1)["severity"] == 0).all()
    free = [unit[j] + unit[30 + j] for j in tied] + [
        unit[e] for e in np.flatnonzero(res.params) if e >= 60 or e % 30 not in tied
    ]
    basis = np.array(free).T
    close(model.score(res.params) @ basis, 0, 1e-5)
    covariance = basis @ np.linalg.inv(-basis.T @ model.hessian(res.params) @ basis) @ basis.T
    close(res.bse.fillna(0), np.sqrt(covariance.diagonal()), 1e-8)
    assert "ignore the selection" in " ".join(res.summary().notes) and res.check().ok
    with pytest.raises(InferenceError, match="tie"):
        res.t_test(f"screening.x{tied[0] + 1} = severity.x{tied[0] + 1}")


@pytest.mark.parametrize(("name", "fused"), [("non-parallel", 0.004), ("tree", 0.025)])
def test_ties_along_thresholds_and_trees_are_held(name, fused):
    study = case(name)
    selected = study.model.fit(fused=fused)
    res, names = selected.refit(cov_type="HC0"), selected.params.index
    basis = (selected.params.to_numpy()[:, None] == selected.params.unique()) * 1.0
    assert basis.sum(axis=0).max() > 1 and res.df_model == basis.shape[1] - len(res.thresholds) > 2

    def scores(free):
        return jacobian(lambda own: study.logs(basis @ own, names), free, 1e-4)

    free = np.linalg.lstsq(basis, res.params)[0]
    own, bread = scores(free), basis @ np.linalg.inv(-jacobian(lambda at: scores(at).sum(axis=0), free, 1e-4))
    close(own.sum(axis=0), 0, 1e-4)
    close(res.cov_params(), bread @ own.T @ own @ bread.T, 1e-6)
    assert res.wald_test_terms().table.loc[["x", "z"], "df_constraint"].sum() == res.df_model


def test_full_fusion_refits_to_the_parallel_model():
    data = survey()
    for family in "cumulative", "continuation_ratio":
        parallel = CLM.from_formula("y ~ x + z", data, family=family).fit()
        model = CLM.from_formula("y ~ x + z", data, parallel=False, family=family)
        fused = model.fit(fused=1.0).refit()
        close(fused.bse[-6:], parallel.bse)
        close(fused.conf_int(method="profile")[-6:], parallel.conf_int(method="profile"), 1e-6)
        close(fused.wald_test_terms().table.loc["x"], parallel.wald_test_terms().table.loc["x"], 1e-5)
        close(model.fit().compare_lr_test(fused), model.fit().compare_lr_test(parallel), 1e-6)
