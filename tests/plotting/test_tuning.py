import numpy as np
import pandas as pd
import pytest

from mtclm_stats import CLM, MtCLM, TreeCLM
from mtclm_stats.plotting.path_plots import columns_to_name
from tests.helpers import close, draw_outcome
from tests.plotting.pictures import TREE, assert_readable, legend

pytestmark = pytest.mark.filterwarnings("ignore::mtclm_stats.TuningWarning")


def test_the_first_to_enter_each_task_are_never_grey():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(150, 60))).add_prefix("g")
    y = draw_outcome(rng, x.iloc[:, :14].sum(axis=1), 0.4 * x["g59"])
    path = MtCLM(y, x).fit_path("l1")
    ax = path.plot()
    for task in "screening", "severity":
        used = np.array([fit.coef[task] != 0 for fit in path])
        entry = pd.Series(used.argmax(axis=0), x.columns)[used.any(axis=0)].sort_values()
        first = entry.index[entry < entry.iloc[5]]
        assert len(first) >= 3 and set(first) <= set(legend(ax))
    name = first[0]
    line = [line for line in ax.lines if line.get_gid() == name][-1]
    close(line.get_ydata(), [fit.coef.loc[name, "severity"] * x[name].std(ddof=0) for fit in path])
    assert any(entry.endswith("others") for entry in legend(ax))
    assert_readable(ax)


def test_small_first_entrants_outrank_large_late_ones_and_unpenalised_ones():
    coef = np.zeros((3, 41, 1))
    coef[:, :20], coef[1:, 20], coef[2:, 21:] = 5.0, 0.01, 9.0
    assert 20 in columns_to_name(coef)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tuned",
    [
        lambda df: MtCLM.from_formula("y ~ .", df).fit_cv(cv=3),
        lambda df: TreeCLM.from_formula("y ~ .", df, tasks=TREE).fit_ic(),
        lambda df: CLM.from_formula("y ~ marker + x", df, parallel=False).fit_ic(),
        lambda df: MtCLM.from_formula("y ~ .", df).fit_ic({"l1": [0, 0.01, 0.1], "fused": [0, 0.1]}),
        lambda df: MtCLM.from_formula("y ~ .", df).fit_ic({"l1": [0.02]}),
    ],
)
def test_the_tuning_plot_has_a_line_per_chain_and_marks_the_choice(df, tuned):
    tuning = tuned(df).tuning
    ax, table = tuning.plot(), tuning.table.dropna(subset="score")
    *chains, star = ax.lines
    for line, (_, rows) in zip(chains, table.groupby("chain"), strict=True):
        close(np.sort(line.get_ydata()), np.sort(rows["score"]))
    close(star.get_ydata(), [tuning.table["score"][tuning.chosen]])
    assert any((line.get_xydata() == star.get_xydata()).all(axis=1).any() for line in chains)
    assert ax.get_ylim()[0] < star.get_ydata()[0] < ax.get_ylim()[1]
    assert len(set(legend(ax))) == len({line.get_color() for line in ax.lines}) == len(ax.lines)
    assert_readable(ax)


def test_convergence_shows_the_history(sim_model):
    res = sim_model.fit(l1=0.03, polish=False)
    line = next(line for line in res.plot_convergence().lines if line.get_label() == "primal residual")
    close(line.get_ydata()[:5], res.history["primal_residual"][:5])
