import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtclm_stats import CLM, MtCLM, TreeCLM, datasets
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.tuning.grid_search import GridSearch, PointScore, StoppingRule
from mtclm_stats.tuning.grids import Grid
from tests.helpers import close

RULE = StoppingRule(patience=3, rise=3.0, lead=2, behind=1.0)
STEPS = np.arange(40)


def scored(curves, allowance=0.0, saturated_from=40, automatic=True):
    """The points that a search scores, where each chain follows the one before."""
    losses, chains = np.ravel(curves), np.arange(np.size(curves)).reshape(-1, 40).tolist()
    grid = Grid([Strengths((1.0,))] * losses.size, chains, automatic, (None, *range(len(chains) - 1)))
    search, asked = GridSearch(grid, RULE), []
    while segments := search.segments():
        for segment in segments:
            assert segment.start is None or segment.start in asked
            asked += segment.points
            search.record(
                segment, [PointScore(losses[i], losses[i], allowance, i % 40 >= saturated_from) for i in segment.points]
            )
    assert len(set(asked)) == len(asked)
    return np.array(search.scored)


@given(st.lists(st.integers(-5, 45), min_size=3, max_size=3), st.floats(0.01, 10), st.integers(0, 40))
def test_every_chain_that_is_walked_has_its_own_minimum_scored(centres, curvature, saturated_from):
    curves = np.array([curvature * np.abs(STEPS - centre) for centre in centres])
    allowed = curves[:, : saturated_from + 1]
    points = scored(curves - allowed.min(axis=1, keepdims=True), saturated_from=saturated_from)
    assert set(allowed.argmin(axis=1) + np.array([0, 40, 80])) <= set(points) and (points % 40 <= saturated_from).all()


def test_chains_stop_past_their_turn_and_none_follows_a_clearly_worse_one():
    bowl = (STEPS - 15.0) ** 2
    points = scored([bowl, bowl + 5, bowl + 10])
    assert 18 <= points[points < 40].max() <= 21 and points[points >= 40].min() > 50 and points.max() < 62
    assert scored([bowl, bowl + 0.5, bowl + 10]).max() > 80
    assert scored([bowl, bowl + 5, bowl + 10], automatic=False).size == 120


def test_a_small_bump_is_no_turn():
    assert 30 in scored([np.interp(STEPS, [0, 5, 20, 30, 39], [10, 0, 2, -10, 10])])


def test_every_point_that_the_one_standard_error_rule_could_prefer_is_scored():
    bowl = (STEPS - 15.0) ** 2
    assert {45, 46, 86} <= set(scored([bowl, bowl + 5, bowl + 10], allowance=110))


def tree(y, x):
    return TreeCLM(y, x, tasks={"any": [0, [1, 2, 3]], "late": [1, [2, 3]], "last": [2, 3]})


@pytest.mark.parametrize(
    ("build", "stages", "options"),
    [
        (MtCLM, {}, {}),
        (MtCLM, {}, {"rule": "1se"}),
        (MtCLM, {}, {"scoring": "auc"}),
        (MtCLM, {"adaptive": True}, {}),
        (MtCLM, {}, {"criterion": "bic"}),
        (tree, {}, {}),
        (lambda y, x: CLM(y, x.iloc[:, :12], parallel=False, link="probit"), {}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore::mtclm_stats.TuningWarning", "ignore::mtclm_stats.CrossingWarning")
@pytest.mark.slow
def test_stopping_early_chooses_as_the_whole_grid_does(build, stages, options):
    data = datasets.make_scenario(n=200, p=40, effect=0.6, n_test=0).train
    model = build(data["y"], data.iloc[:, 1:])
    tune = model.fit_ic if "criterion" in options else model.fit_cv
    points = [fit.penalty for fit in model.fit_path("auto", **stages)]
    early, whole = tune(**stages, **options), tune(points, **stages, **options)
    assert early.penalty == whole.penalty and early.kkt <= 1e-7
    assert len(early.tuning.table) < len(whole.tuning.table) == len(points)
    close(early.params, whole.params, 1e-4)
    both = pd.merge(early.tuning.table, whole.tuning.table, on=list(whole.tuning.table.loc[:, :"ridge"]))
    assert len(both) == len(early.tuning.table)
    np.testing.assert_allclose(both["score_x"], both["score_y"], rtol=1e-3)
