"""A design that is read in blocks has the optimum of the dense one, under every option."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.model_selection import KFold

from mtclm_stats import CLM, MtCLM, TreeCLM
from tests.helpers import close
from tests.large.helpers import frame_of, small_blocks, study

pytestmark = pytest.mark.filterwarnings(
    *(f"ignore::mtclm_stats.{kind}Warning" for kind in ("Tuning", "Collinearity", "Crossing", "Separation"))
)
RNG = np.random.default_rng(0)
TREE = {"screening": {"none": 0, "mild": 1, "bad": [2, 3]}, "grade": [2, 3]}
MODELS = {
    "MtCLM": (MtCLM, {}),
    "probit": (MtCLM, {"link": "probit"}),
    "unstaged": (MtCLM, {"unstaged": 2}),
    "own formula": (MtCLM, {"severity": "age"}),
    "CLM": (CLM, {}),
    "not parallel": (CLM, {"parallel": False}),
    "multinomial": (CLM, {"family": "multinomial"}),
    "branches": (TreeCLM, {"tasks": TREE}),
}
OPTIONS = {
    "counts": {"weights": RNG.integers(0, 4, 150)},
    "sampling": {"weights": RNG.uniform(1, 5, 150), "weight_type": "sampling"},
    "subset": {"subset": RNG.random(150) < 0.85},
    "raw": {"standardize": False},
    "unpenalized": {"unpenalized": ["age", "x50"]},
    "factors": {"penalty_weights": {"x10": 0.2, "x4": 3.0}},
    "terms": {"group_by": "term"},
}
STAGES = [{}, {"adaptive": True}, {"relax": 0.5}, {"concave": "mcp", "concavity": 30.0}]
ARRAYS = {"float32": np.float32, "float64": np.float64, "sparse": sparse.csr_array}


def both_models(kind, options, array, seed, right="age + site"):
    """The dense model, and a function that builds the large one."""
    y, covariates, x = study(seed)
    x[:, 11], x[:, 12], x[:, 13] = 2.0, x[:, 12] * (y < 2), x[:, 13] + 2**20
    data = covariates.assign(y=y, exposure=np.linspace(-0.5, 0.5, y.size))
    model, own = MODELS[kind]
    if model is CLM:
        options = {name: value for name, value in options.items() if name != "group_by"}
    formula = " + ".join([f"y ~ {right}", *(f"x{j + 1}" for j in range(x.shape[1]))])
    dense = model.from_formula(formula, frame_of(data, x), **own, **options)
    return dense, lambda: model.from_formula(f"y ~ {right}", [data, ARRAYS[array](x)], **own, **options)


def assert_same_optimum(found, expected):
    assert found.converged and found.params.index.equals(expected.params.index)
    close(found.objective, expected.objective, 1e-8)
    close(found.predict(), expected.predict(), 2e-4)


cases = st.tuples(
    st.sampled_from(list(MODELS)),
    st.sets(st.sampled_from(list(OPTIONS)), max_size=3).map(
        lambda names: {key: value for name in sorted(names) for key, value in OPTIONS[name].items()}
    ),
    st.sampled_from(list(ARRAYS)),
    st.integers(0, 1000),
    st.sampled_from(["age + site", "age * site + offset(exposure)"]),
)


@pytest.mark.slow
@given(cases, st.sampled_from([{}, {"fused": 0.01}, {"group": 0.02}, {"ridge": 0.1}]), st.sampled_from(STAGES))
def test_single_fits_and_paths(case, sharing, stages):
    dense, build = both_models(*case)
    if MODELS[case[0]][0] is CLM:
        sharing = {"ridge": 0.1}
    grid = {"l1": np.geomspace(0.12, 0.04, 5), **sharing}
    expected = dense.fit_path(grid, tol=1e-10, **stages)
    assume(expected[-1].converged or "concave" not in stages)  # MCP can free a separating column, which has no optimum.
    with small_blocks():
        model = build()
        for found, reference in zip(model.fit_path(grid, tol=1e-10, **stages), expected, strict=True):
            assert_same_optimum(found, reference)
        for method in "admm", "newton":
            assert_same_optimum(model.fit(l1=0.04, method=method, tol=1e-10, **sharing, **stages), expected[-1])


@pytest.mark.slow
@settings(max_examples=40)
@given(cases, st.sampled_from([{}, {"rule": "1se"}, {"n_jobs": 2}, {"groups": np.arange(150) // 5}, {"relax": 0.5}]))
def test_tuning(case, options):
    dense, build = both_models(*case)
    expected = dense.fit_cv(cv=3, tol=1e-8, **options)
    with small_blocks():
        found = build().fit_cv(cv=3, tol=1e-8, **options)
    close(found.tuning.table["score"], expected.tuning.table["score"], 1e-3)
    assert_same_optimum(found, expected)


@pytest.mark.parametrize("array", ARRAYS)
def test_cvxpy_agrees_on_all_columns(array):
    with small_blocks():
        path = both_models("MtCLM", {}, array, 0)[1]().fit_path({"l1": [0.1, 0.05, 0.03], "fused": 0.01, "group": 0.01})
        assert path[-1].check().ok


@pytest.mark.mostly_slow
@pytest.mark.parametrize("array", ["float32", "sparse"])
@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.fit_cv().params,
        lambda model: model.fit_cv("l1", scoring="mae").params,
        lambda model: model.fit_ic().params,
        lambda model: model.fit(ridge=0.1).params,
        lambda model: model.fit(l1=0.05).refit().bse.dropna(),
        lambda model: model.fit_select().params,
        lambda model: model.stability_selection(n_subsamples=10).frequencies,
    ],
    ids=["fit_cv", "mae", "fit_ic", "ridge", "refit", "fit_select", "stability"],
)
def test_every_way_to_fit(call, array):
    y, _, x = study()
    expected = call(MtCLM(y, x))
    with small_blocks():
        close(call(MtCLM(y, ARRAYS[array](x))), expected, 1e-5)


def test_smooth_terms_stand_beside_an_array():
    dense, build = both_models("MtCLM", {}, "float32", 0, "s(age) + site")
    expected = dense.fit_cv(cv=3)
    with small_blocks():
        assert_same_optimum(build().fit_cv(cv=3), expected)


@pytest.mark.parametrize("array", ["float64", "sparse"])
def test_a_column_in_any_units_has_the_same_effect(array):
    y, _, x = study()
    expected = MtCLM(y, x).fit_cv("l1")
    x[:, [3, 20, 33, -1]] = x[:, [3, 20, 33, -1]] * [1e-200, 1e200, 1e-30, 1.0] + [0, 0, 0, 1e9]
    with small_blocks():
        close(MtCLM(y, ARRAYS[array](x)).fit_cv("l1").predict(), expected.predict(), 1e-5)


def test_results_do_not_depend_on_the_number_of_workers():
    y, _, x = study()
    with small_blocks():
        model = MtCLM(y, x.astype(np.float32))
        close(model.fit_cv(n_jobs=2).params, model.fit_cv().params, 0)


def test_a_splitter_may_read_the_design():
    class BySign:
        def split(self, x, *_):
            high = np.asarray(x)[:, 0] > 0
            assert np.array_equal(high, x[:, 0] > 0) and len(x) == high.size
            return [(np.flatnonzero(side), np.flatnonzero(~side)) for side in (high, ~high)]

    y, _, x = study()
    for cv in BySign(), KFold(3):
        expected = MtCLM(y, x).fit_cv("l1", cv=cv).params
        with small_blocks():
            close(MtCLM(y, x).fit_cv("l1", cv=cv).params, expected, 1e-6)


def test_workers_share_an_array_that_cannot_be_pickled():
    y, _, x = study()

    class OpenFile:
        shape, dtype = x.shape, x.dtype

        def __getitem__(self, key):
            return x[key]

        def __reduce__(self):
            raise TypeError("An open file cannot be pickled.")

    with small_blocks():
        model = MtCLM(y, OpenFile())
        close(model.fit_select(n_jobs=2).params, model.fit_select().params, 0)
