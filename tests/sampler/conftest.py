import numpy as np
import pytest

from mtclm_stats import MtCLM
from tests.helpers import clinic


@pytest.fixture(scope="session")
def study():
    """Some cases were never staged, and only cases have a size."""
    data, rng = clinic(), np.random.default_rng(1)
    data["size"] = np.where(data["y"] > 0, data["y"] + rng.normal(size=len(data)), np.nan)
    data["z"] = rng.normal(3.0, 0.5, len(data))
    data["noise"] = rng.normal(size=len(data))
    data.loc[data.index[data["y"] > 0][:12], "y"] = 9
    return data


@pytest.fixture(scope="session")
def post(study):
    model = MtCLM.from_formula(
        "y ~ age + np.log(marker) + site + noise + sex + offset(z)",
        study,
        severity="np.log(marker) + x + size + site + sex",
        unstaged=9,
        unpenalized=["sex"],
        group_by="term",
    )
    return model.fit_bayes(draws=300)
