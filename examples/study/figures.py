"""The study's figures."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from methods import METHODS

from mtclm_stats import MtCLM, datasets

PANELS = {
    "screening": {"auc": "AUC", "f1": "F1"},
    "joint": {"accuracy": "accuracy", "mae": "MAE", "kendall_tau": "Kendall's τ"},
    "selection": {"fdr": "FDR", "power": "power", "selection_f1": "F1"},
}
COLOURS = dict(zip(METHODS, ["#999999", "#E69F00", "#8C6D31", "#56B4E9", "#0072B2", "#009E73", "#CC79A7", "#D55E00"]))


def _figure(table: pd.DataFrame, panel: str, along: str | None, title: str, file: Path) -> None:
    """Measures by scenarios: boxes over the repeats, or means `along` one setting."""
    measures = PANELS[panel]
    table = table.dropna(subset=list(measures), how="all")
    scenarios, methods = table["scenario"].unique(), table["method"].unique()
    figure, grid = plt.subplots(
        len(measures),
        len(scenarios),
        figsize=(11, 1.1 + 2.1 * len(measures)),
        sharey="row",
        squeeze=False,
        layout="constrained",
    )
    for axes, (measure, label) in zip(grid, measures.items()):
        axes[0].set_ylabel(label)
        for ax, scenario in zip(axes, scenarios):
            for k, method in enumerate(methods):
                own = table[(table["scenario"] == scenario) & (table["method"] == method)].dropna(subset=measure)
                if along:
                    ax.plot(own.groupby(along)[measure].mean(), "o-", markersize=3, color=COLOURS[method])
                else:
                    looks = {
                        "boxprops": {"facecolor": COLOURS[method]},
                        "medianprops": {"color": "black"},
                        "flierprops": {"markersize": 2},
                    }
                    ax.boxplot(own[measure], positions=[k], widths=0.7, patch_artist=True, **looks)
            ax.set_xticks(table[along].unique() if along else [])
            ax.grid(axis="y", color="0.92")
    for top, bottom, scenario in zip(grid[0], grid[-1], scenarios):
        top.set_title(scenario.replace("_", " "), fontsize=10)
        bottom.set_xlabel(along or "")
    keys = [plt.Rectangle((0, 0), 1, 1, color=COLOURS[method], label=method) for method in methods]
    figure.legend(
        handles=keys,
        loc="outside lower center",
        ncols=len(methods),
        frameon=False,
        fontsize=9,
        columnspacing=1,
    )
    figure.suptitle(f"{panel.capitalize()}, {title}")
    figure.savefig(file, dpi=90)
    plt.close(figure)


def draw_simulation(table: pd.DataFrame, folder: Path) -> None:
    for panel in PANELS:
        for p, own in table.groupby("p"):
            _figure(own[own["rho"] == 0], panel, None, f"300 rows and {p} predictors", folder / f"{panel}-{p}.png")
            if own["rho"].nunique() > 1:
                _figure(
                    own,
                    panel,
                    "rho",
                    f"means with {p} correlated predictors",
                    folder / f"{panel}-{p}-correlated.png",
                )


def draw_convergence(folder: Path) -> None:
    """The paper's setting: its own ADMM with step 1, beside this library's defaults."""
    model = MtCLM.from_formula("y ~ .", datasets.make_scenario("similar").train, loss_scale="per_task")
    figure, grid = plt.subplots(2, 3, figsize=(11, 5.6), sharex="col", sharey="row", layout="constrained")
    for (top, bottom), (name, sharing) in zip(
        grid.T, {"L1": {}, "L1 + fused": {"fused": 0.01}, "L1 + group": {"group": 0.01}}.items()
    ):
        for label, options in ("the paper's, step 1", {"method": "admm_paper"}), ("default", {}):
            res = model.fit(l1=0.05, **sharing, **options)
            lagrangian = res.history["augmented_lagrangian"]
            top.plot(lagrangian, label=f"{label}: {res.iterations} iterations")
            bottom.semilogy((lagrangian - res.objective).abs().clip(lower=1e-14))
        top.set(title=name, xscale="log")
        top.legend(frameon=False, fontsize=8)
        bottom.set_xlabel("iteration")
    grid[0, 0].set_ylabel("augmented Lagrangian")
    grid[1, 0].set_ylabel("its distance from the optimum")
    figure.savefig(folder / "convergence.png", dpi=90)
    plt.close(figure)
