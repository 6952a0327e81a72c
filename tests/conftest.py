import gc
import itertools
import os
from collections import defaultdict
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from mtclm_stats import MtCLM, datasets
from mtclm_stats.kernels import stop_interpreting
from mtclm_stats.solvers.fast_path.compiled_path import always_take_loop
from tests.helpers import clinic

matplotlib.use("Agg")
# Whatever the cache holds, the tests take the compiled code. tests/kernels/test_first_use.py has the other ways.
stop_interpreting()
always_take_loop()
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("MTCLM_DATA_DIR"):
        pytest.skip("MTCLM_DATA_DIR is unset, so the PDAC and METABRIC files are not available")
    return Path(os.environ["MTCLM_DATA_DIR"])


@pytest.fixture(scope="session")
def pdac(data_dir):
    """Logged and standardised, as behind the reference numbers."""
    data = datasets.load_pdac(data_dir / "pdac.csv")
    logs = np.log(data[["age", "creatinine", "LYVE1", "REG1B", "TFF1"]])
    return ((logs - logs.mean()) / logs.std()).assign(stage=data["stage"])


@pytest.fixture(scope="session")
def rand():
    return datasets.load_rand_health()


@pytest.fixture
def df():
    return clinic()


@pytest.fixture(scope="session")
def sim():
    return datasets.make_scenario("similar", n=200, p=30, random_state=1)


@pytest.fixture(scope="session")
def sim_model(sim):
    return MtCLM.from_formula("y ~ .", sim.train)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.hookimpl(tryfirst=True)  # Before -m selects.
def pytest_collection_modifyitems(items):
    cases = defaultdict(itertools.count)
    for item in items:
        if item.get_closest_marker("mostly_slow") and next(cases[item.function]) % 8:
            item.add_marker("slow")
        if "post" in getattr(item, "fixturenames", ()):  # Its terms need a sampler of their own compiled.
            item.add_marker("slow")


def pytest_collection_finish():
    gc.freeze()  # Otherwise every full collection scans all the imported libraries and collected tests again.
