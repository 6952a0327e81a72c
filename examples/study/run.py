"""Reproduce the study of Harada, Kawano and Taguri (2025).

python examples/study/run.py [--quick] [--data FOLDER] [--out FOLDER] [--jobs N]
"""

import argparse
import os
from collections.abc import Callable
from pathlib import Path

import matplotlib
import pandas as pd
import real_data
from figures import draw_convergence, draw_simulation
from joblib import Parallel, delayed
from methods import METABRIC_GRIDS, Grids
from simulation import DESIGNS, simulate
from tqdm import tqdm

from mtclm_stats import datasets

FIRST_SEED = 2_000_000
MEASURES = ["auc", "f1", "accuracy", "mae", "kendall_tau", "log_loss", "fdr", "power", "converged"]


def run_all(label: str, work: Callable[..., list[dict]], cases: list[tuple], jobs: int) -> pd.DataFrame:
    done = Parallel(jobs, return_as="generator")(delayed(work)(*case) for case in cases)
    return pd.DataFrame([row for rows in tqdm(done, label, len(cases), disable=None) for row in rows])


def find(folder: Path | None, *patterns: str) -> Path | None:
    found = next((file for pattern in patterns for file in sorted(folder.glob(pattern))), None) if folder else None
    if found is None:
        print(f"Skipping {patterns[0]}: pass the folder that holds it as --data, or set MTCLM_DATA_DIR.")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two small designs, one repeat and one split")
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("MTCLM_DATA_DIR"), help="holds pdac.csv and metabric.csv"
    )
    parser.add_argument("--out", type=Path, default=Path("study-output"))
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    matplotlib.use("Agg")

    def report(title: str, table: pd.DataFrame, name: str) -> None:
        table.to_csv(options.out / f"{name}.csv")
        print(f"\n{title}\n{table.round(3).to_string()}", flush=True)

    designs, repeats = ([(75, 0.0), (75, 0.6)], 1) if options.quick else (DESIGNS, 30)
    cells = [(scenario, *design) for design in designs for scenario in datasets.SCENARIOS for _ in range(repeats)]
    table = run_all("simulations", simulate, [(*cell, FIRST_SEED + i) for i, cell in enumerate(cells)], options.jobs)
    table.to_csv(options.out / "simulations.csv", index=False)
    largest = table[(table["p"] == table["p"].max()) & (table["rho"] == 0)]
    report(
        f"Means at p = {table['p'].max()}",
        largest.groupby(["scenario", "method"], sort=False)[MEASURES].mean(),
        "means",
    )
    draw_simulation(table, options.out)
    draw_convergence(options.out)

    if file := find(options.data, "pdac.csv*", "Debernardi*data.csv"):
        report("PDAC coefficients", real_data.pdac_table(datasets.load_pdac(file)), "pdac")
        print(real_data.PDAC_NOTE)
    if file := find(options.data, "metabric.csv*", "METABRIC_RNA_Mutation.csv*"):
        data = datasets.load_metabric(file)
        grids, n_splits = (Grids(*[[0.05, 0.1]] * 4), 1) if options.quick else (METABRIC_GRIDS, 10)
        splits = run_all(
            "METABRIC",
            real_data.metabric_split,
            [(data, grids, seed) for seed in range(n_splits)],
            options.jobs,
        )
        splits.to_csv(options.out / "metabric-splits.csv", index=False)
        scores, genes = real_data.metabric_tables(splits)
        report(f"METABRIC, means over {n_splits} splits", scores, "metabric")
        report("Splits in which each gene was selected", genes, "metabric-genes")
    print(f"\nTables and figures are in {options.out}")


if __name__ == "__main__":
    main()
