import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="module")
def study():
    """Columns of the types that studies have, and an outcome with four levels."""
    rng, n = np.random.default_rng(0), 500
    data = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "age": rng.integers(30, 85, n),
            "weight": rng.normal(80, 10, n),
            "marker": rng.lognormal(0, 1.5, n),
            "site": rng.choice(["east", "north", "west"], n, p=[0.3, 0.45, 0.25]),
            "smoker": rng.integers(0, 2, n),
            "year": rng.integers(2015, 2019, n),
            "a1c": rng.normal(5.7, 0.3, n).round(1),
            "day": rng.integers(0, 400, n),
        }
    )
    eta = data["x"] * (1 + (data["site"] == "west")) + (data["age"] > 60) + 0.4 * np.log(data["marker"])
    return data.assign(
        y=np.digitize(eta + rng.logistic(size=n), [0, 1, 2.2]),
        date=pd.Timestamp("2021-01-01") + pd.to_timedelta(data["day"], "D"),
        packs=data["marker"] * data["smoker"],
        holes=data["x"].mask(rng.random(n) < 0.2),
    )
