import numpy as np
import pandas as pd
import pytest

from mtclm_stats import MtCLM
from tests.helpers import draw_outcome


@pytest.fixture(scope="module")
def apart():
    """A factor that acts in screening alone, and another in severity alone."""
    rng, n = np.random.default_rng(5), 700
    data = pd.DataFrame(rng.normal(size=(n, 30))).add_prefix("x")
    data["onset"], data["course"] = rng.choice(list("abc"), (2, n))
    return data.assign(y=draw_outcome(rng, 3.0 * (data["onset"] == "c") - 0.5, 2.5 * (data["course"] == "b") - 1))


def test_by_term_a_variable_is_stable_only_in_the_task_that_it_acts_in(apart):
    stable = MtCLM.from_formula("y ~ .", apart, group_by="term").stability_selection(40, n_selected=2)
    assert stable.selected_variables("screening") == ["onset"] and stable.selected_variables("severity") == ["course"]
    assert stable.frequencies.loc["onset", "severity"] < 0.5 and stable.frequencies.loc["course", "screening"] < 0.5


def test_with_sharing_the_summary_says_what_the_bound_counts(apart):
    stable = MtCLM.from_formula("y ~ .", apart, group_by="term").stability_selection(4, sharing="group")
    assert "act in no task" in " ".join(str(stable.summary()).split())
