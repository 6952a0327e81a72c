"""The simulated survey behind R's numbers, and a textbook likelihood for every kind of model."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from mtclm_stats import CLM, MtCLM, TreeCLM
from tests.helpers import reference

R = reference("designs.json")
FORMULA = "y ~ g + x + z"
DESIGN = {"cov_type": "survey", "cov_kwds": {"strata": "stratum", "groups": "psu"}}
TREE = {"ill": [[0, 1], [2, 3, 4]], "kind": [0, 1], "stage": [2, 3, 4]}
CDF = {
    "logit": expit,
    "probit": ndtr,
    "cloglog": lambda z: -np.expm1(-np.exp(z)),
    "loglog": lambda z: np.exp(-np.exp(-z)),
}


def survey():
    return pd.DataFrame(R["data"])


def sampled(data=None, formula=FORMULA, model=MtCLM, **options):
    data = survey() if data is None else data
    return model.from_formula(formula, data, weights="w", weight_type="sampling", **options)


def of_task(values, task):
    """A task's slopes, then its thresholds."""
    return values[values.index.str.startswith(f"{task}.")]


class Split(NamedTuple):
    """One cumulative model over groups of levels."""

    groups: list[list[int]]
    slopes: list[str]  # The prefix of the slopes' names at each threshold.
    thresholds: list[str]
    columns: tuple[str, ...] = ("x", "z")
    offset: str | None = None


class Case:
    """A model, with its probabilities written out."""

    def __init__(self, model, data, splits, link="logit"):
        self.model, self.data, self._splits, self._cdf = model, data, splits, CDF[link]
        self._columns = {
            name: np.nan_to_num(values.to_numpy()) for name, values in data.select_dtypes("number").items()
        }

    def probabilities(self, values, names):
        """Rows by the levels 0 to 4, and in column 9 the unstaged."""
        params, out = dict(zip(names.tolist(), values)), np.ones((len(self.data), 10))
        for split in self._splits:
            x = np.column_stack([self._columns[name] for name in split.columns])
            offset = self._columns.get(split.offset, 0.0)
            below = [
                self._cdf(params[cut] - offset - x @ [params[prefix + name] for name in split.columns])
                for prefix, cut in zip(split.slopes, split.thresholds)
            ]
            for group, share in zip(split.groups, np.diff(below, axis=0, prepend=0, append=1)):
                out[:, group] *= share[:, None]
        return out

    def logs(self, values, names):
        """Each row's log-likelihood."""
        return np.log(self.probabilities(values, names)[np.arange(len(self.data)), self._columns["y"]])


def _two_tasks(columns=("x", "z"), offset=None):
    screening = Split([[0], [1, 2, 3, 4, 9]], ["screening."], ["screening.0/1"], offset=offset)
    cuts = ["severity.1/2", "severity.2/3", "severity.3/4"]
    return [screening, Split([[1], [2], [3], [4]], ["severity."] * 3, cuts, columns)]


def case(name):
    data, rng = survey(), np.random.default_rng(0)
    cuts, levels = ["0/1", "1/2", "2/3", "3/4"], [[k] for k in range(5)]
    if name in CDF:
        return Case(MtCLM.from_formula("y ~ x + z", data, link=name), data, _two_tasks(), name)
    if name == "own formula, unstaged, offset":
        data.loc[data.index[data["y"] > 0][::6], "y"] = 9
        data["size"] = (0.3 * data["y"] + rng.normal(size=len(data))).where(data["y"].between(1, 4))
        data["shift"] = rng.normal(0, 0.5, len(data))
        model = MtCLM.from_formula("y ~ x + z + offset(shift)", data, severity="z + size", unstaged=9)
        return Case(model, data, _two_tasks(("z", "size"), "shift"))
    if name == "tree":
        splits = [
            Split([[0, 1], [2, 3, 4]], ["ill."], ["ill.1/2"]),
            Split([[0], [1]], ["kind."], ["kind.0/1"], ("x",)),
            Split([[2], [3], [4]], ["stage."] * 2, ["stage.2/3", "stage.3/4"]),
        ]
        return Case(TreeCLM.from_formula("y ~ x + z", data, tasks=TREE, formulas={"kind": "x"}), data, splits)
    if name == "continuation ratio":
        splits = [Split([[k], list(range(k + 1, 5))], [""], [cut]) for k, cut in enumerate(cuts)]
        model = CLM.from_formula("y ~ x + z", data, family="continuation_ratio", link="probit")
        return Case(model, data, splits, "probit")
    assert name == "non-parallel"
    return Case(
        CLM.from_formula("y ~ x + z", data, parallel=False), data, [Split(levels, [f"{c}." for c in cuts], cuts)]
    )


CASES = ["probit", "cloglog", "loglog", "own formula, unstaged, offset", "tree", "continuation ratio", "non-parallel"]
