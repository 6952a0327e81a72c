"""The PDAC coefficient table and the METABRIC comparison. Published figures: Harada, Kawano and Taguri (2025)."""

import numpy as np
import pandas as pd
from methods import Grids, fit_and_score

from mtclm_stats import CLM, MtCLM

MARKERS = ["age", "creatinine", "LYVE1", "REG1B", "TFF1"]
PUBLISHED_PDAC = {
    ("CLM", "coef"): [0.634, -0.286, 2.381, 0.474, 0.023],
    ("CLM L1", "coef"): [0.594, -0.169, 1.847, 0.471, 0],
    ("MtCLM L1", "screening"): [0.711, -0.467, 2.001, 0.594, 0.113],
    ("MtCLM L1", "severity"): [0, 0.259, 0, 0, 0],
    ("MtCLM L1 + fused", "screening"): [0.677, -0.376, 1.761, 0.582, 0.066],
    ("MtCLM L1 + fused", "severity"): [0, 0.241, 0, 0, 0],
    ("MtCLM L1 + group", "screening"): [0.680, -0.377, 1.666, 0.592, 0.089],
    ("MtCLM L1 + group", "severity"): [0, 0.249, 0, 0, 0],
}
PDAC_NOTE = """\
The published MtCLM rows are ADMM iterates short of convergence; ours are the optimum of the same problem
(loss_scale="per_task", l1_screening=0.005, l1_severity=0.05, fused or group 0.005). The supports and the severity
coefficients agree, and LYVE1, the slowest direction, differs most."""
PUBLISHED_METABRIC = pd.DataFrame(
    {
        "logistic L1": [0.627, 0.054, np.nan, np.nan, np.nan],
        "CLM L1": [0.522, 0.339, 0.406, 0.691, 0.023],
        "non-parallel CLM L1": [0.548, 0.378, 0.479, 0.571, 0.063],
        "MtCLM L1": [0.619, 0.047, 0.551, 0.457, 0.043],
        "MtCLM L1 + fused": [0.635, 0.083, 0.556, 0.453, 0.080],
        "MtCLM L1 + group": [0.619, 0.039, 0.551, 0.457, 0.038],
    },
    # An F1 near 0.05 at 66% prevalence only makes sense with the healthy as the positive class.
    ["auc", "f1_healthy", "accuracy", "mae", "kendall_tau"],
).T
PUBLISHED_GENES = [
    "bard1",
    "stat5b",
    "rbpj",
    "aurka",
    "casp10",
    "diras3",
    "gsk3b",
    "rps6ka2",
    "smad2",
    "runx1",
    "hsd3b1",
    "fancd2_mut",
]


def pdac_table(data: pd.DataFrame) -> pd.DataFrame:
    logs = np.log(data[MARKERS])
    x, l1 = (logs - logs.mean()) / logs.std(), {"l1_screening": 0.005, "l1_severity": 0.05}
    clm, model = (
        CLM(data["stage"], x, standardize=False),
        MtCLM(data["stage"], x, standardize=False, loss_scale="per_task"),
    )
    fits = {
        "CLM": clm.fit(),
        "CLM L1": clm.fit(l1=0.01),
        "MtCLM L1": model.fit(**l1),
        "MtCLM L1 + fused": model.fit(**l1, fused=0.005),
        "MtCLM L1 + group": model.fit(**l1, group=0.005),
    }
    rows = {}
    for (name, task), published in PUBLISHED_PDAC.items():
        rows[name, task, "published"], rows[name, task, "ours"] = published, fits[name].coef[task].to_numpy()
    return pd.DataFrame(rows, MARKERS).T.rename_axis(["model", "task", "source"])


def metabric_split(data: pd.DataFrame, grids: Grids, seed: int) -> list[dict]:
    shuffled = data.sample(frac=1, random_state=seed)
    train, test = shuffled.iloc[:701], shuffled.iloc[701:]
    rare = [name for name in data.filter(regex="_mut$") if train[name].sum() < 10]
    return [
        {
            "split": seed,
            **row,
            "n_selected": len(res.selected_variables()),
            "selected": " ".join(res.selected_variables()),
        }
        for res, row in fit_and_score("stage", train.drop(columns=rare), test, grids)
    ]


def metabric_tables(splits: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Mean scores beside the published ones; and in how many splits each method selected each gene."""
    groups = splits.groupby("method", sort=False)[[*PUBLISHED_METABRIC, "n_selected"]]
    scores = groups.mean().join(groups.std()["auc"].rename("auc_sd")).join(PUBLISHED_METABRIC.add_prefix("published_"))
    pairs = splits.assign(gene=splits["selected"].str.split()).explode("gene", ignore_index=True)
    counts = pd.crosstab(pairs["gene"], pairs["method"]).reindex(columns=scores.index, fill_value=0)
    shown = list(dict.fromkeys([*counts["MtCLM L1"].nlargest(12).index, *PUBLISHED_GENES]))
    return scores, counts.reindex(shown, fill_value=0).assign(published=lambda table: table.index.isin(PUBLISHED_GENES))
