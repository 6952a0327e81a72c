"""The simulated and real data sets on which selection.py judges the ways to select."""

import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from sklearn.model_selection import StratifiedKFold

from mtclm_stats import datasets

ROWS = 300
FOLDS = 5


class Case(NamedTuple):
    train: pd.DataFrame  # The outcome is y.
    test: pd.DataFrame
    truth: pd.DataFrame | None = None


def data_file(name: str) -> Path:
    return Path(os.environ["MTCLM_DATA_DIR"], name)


@cache
def metabric() -> pd.DataFrame:
    return pd.read_csv(data_file("metabric.csv.gz"), low_memory=False)


def genes() -> pd.DataFrame:
    return metabric().loc[:, "brca1":"ugt2b7"]


def scenario(repeat: int, rng: Generator, **options: float) -> Case:
    """The paper's four two-task scenarios in turn."""
    sim = datasets.make_scenario(datasets.SCENARIOS[1 + repeat % 4], random_state=rng, **options)
    return Case(sim.train, sim.test, sim.coef)


def planted(x: pd.DataFrame, effects: np.ndarray, rng: Generator) -> Case:
    """Outcomes as in the paper's scenarios, from effects on randomly placed columns."""
    x = ((x - x.mean()) / x.std()).iloc[rng.permutation(len(x))[: ROWS + 1000]]
    coef = np.zeros((x.shape[1], 2))
    coef[rng.permutation(len(coef))[: len(effects)]] = effects
    onset, grade = (x.to_numpy() @ coef + rng.logistic(size=(len(x), 2))).T
    diseased = onset > np.median(onset[:ROWS])
    cuts = np.quantile(grade[:ROWS][diseased[:ROWS]], [1 / 3, 2 / 3])
    data = x.copy().assign(y=np.where(diseased, 1 + np.searchsorted(cuts, grade), 0))
    return Case(data[:ROWS], data[ROWS:], pd.DataFrame(coef, x.columns, ["screening", "severity"]))


def paper_effects(repeat: int, rng: Generator) -> np.ndarray:
    return scenario(repeat, rng, p=18, n_test=0).truth.to_numpy()


def normal_columns(rng: Generator, rho: float = 0.0) -> pd.DataFrame:
    return datasets.make_scenario(n=ROWS + 1000, rho=rho, n_test=0, random_state=rng).train.drop(columns="y")


def many_small(repeat: int, rng: Generator) -> Case:
    """100 effects of size 0.1 to 0.3 per task, on the same columns, with the same sign in four of five."""
    signs = rng.choice([-1, 1], (100, 1)) * np.column_stack([np.ones(100), rng.choice([-1, 1], 100, p=[0.2, 0.8])])
    return planted(normal_columns(rng), signs * rng.uniform(0.1, 0.3, (100, 2)), rng)


def mixed_in_genes(repeat: int, rng: Generator) -> Case:
    """3 effects near 1, 7 near 0.5 and 20 near 0.2. Each is in both tasks with probability 0.6, else in one."""
    sizes = np.repeat([1.0, 0.5, 0.2], [3, 7, 20]) * rng.choice([-1, 1], 30)
    uses = rng.choice([[1, 1], [1, 0], [0, 1]], 30, p=[0.6, 0.2, 0.2])
    return planted(genes(), sizes[:, None] * uses * rng.uniform(0.75, 1.25, (30, 2)), rng)


SIMULATED: dict[str, Callable[[int, Generator], Case]] = {
    "the paper's scenarios": scenario,
    "half-size effects": partial(scenario, effect=0.5),
    "10% prevalence": partial(scenario, prevalence=0.1),
    "100 small effects": many_small,
    "mixed sizes in genes": mixed_in_genes,
    "the paper's effects in genes": lambda repeat, rng: planted(genes(), paper_effects(repeat, rng), rng),
    "p = 75": partial(scenario, p=75),
    "ρ = 0.6": partial(scenario, rho=0.6),
    "ρ = 0.9": partial(scenario, rho=0.9),
    "ρ = 0.9, effects apart": lambda repeat, rng: planted(normal_columns(rng, 0.9), paper_effects(repeat, rng), rng),
    "no signal": partial(scenario, effect=0),
}


def metabric_stage() -> pd.DataFrame:
    return datasets.load_metabric(data_file("metabric.csv.gz"), min_mutated=20).rename(columns={"stage": "y"})


def metabric_grade() -> pd.DataFrame:
    return genes().copy().assign(y=metabric()["neoplasm_histologic_grade"] - 1).dropna()


def metabric_nodes() -> pd.DataFrame:
    return genes().copy().assign(y=np.searchsorted([0.5, 3.5, 9.5], metabric()["lymph_nodes_examined_positive"]))


def pdac() -> pd.DataFrame:
    data = datasets.load_pdac(data_file("pdac.csv"))
    return np.log(data[["age", "creatinine", "LYVE1", "REG1B", "TFF1"]]).assign(y=data["stage"])


def hcv() -> pd.DataFrame:
    """Complete rows, without the suspect donors."""
    data = pd.read_csv(data_file("hcv.csv")).dropna()
    data = data[~data["Category"].str.startswith("0s")]
    return data.assign(y=data["Category"].str[0].astype(int)).drop(columns="Category")


def hcc() -> pd.DataFrame:
    data = pd.read_csv(data_file("hcc.csv"))
    return data.assign(y=data["group"].map({"Normal": 0, "Cirrhosis non-HCC": 1, "Tumor": 2})).drop(columns="group")


def cesc() -> pd.DataFrame:
    data = pd.read_csv(data_file("cesc.csv.gz"))
    return data.drop(columns="Stage").copy().assign(y=data["Stage"] - 1)


REAL: dict[str, Callable[[], pd.DataFrame]] = {
    "METABRIC stage": metabric_stage,
    "METABRIC grade": metabric_grade,
    "METABRIC nodes": metabric_nodes,
    "PDAC": pdac,
    "HCV": hcv,
    "HCC": hcc,
    "CESC": cesc,
}


def make_case(setting: str, repeat: int, seed: int) -> Case:
    """A simulated data set, or a fold of a real one; every five repeats make one cross-validation."""
    if setting in SIMULATED:
        return SIMULATED[setting](repeat, np.random.default_rng([seed, list(SIMULATED).index(setting), repeat]))
    data = REAL[setting]()
    folds = StratifiedKFold(FOLDS, shuffle=True, random_state=seed + repeat // FOLDS).split(data, data["y"])
    train, test = list(folds)[repeat % FOLDS]
    return Case(data.iloc[train], data.iloc[test])
