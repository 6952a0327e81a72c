"""A solver's progress by iteration."""

from __future__ import annotations

from typing import Any

import pandas as pd

from mtclm_stats.plotting.canvas import COLOURS, axes

_ROUNDING = 1e-16


def convergence(history: pd.DataFrame, ax: Any) -> Any:
    ax, last = axes(ax), history["objective"].iloc[-1]
    curves = {"objective − its last value": history["objective"] - last}
    if "phase" in history and (splitting := history["phase"] == "admm").any():
        curves["|augmented Lagrangian − that value|"] = (history["augmented_lagrangian"] - last).abs().where(splitting)
        curves |= {"primal residual": history["primal_residual"], "dual residual": history["dual_residual"]}
        for k, iteration in enumerate(history.index[~splitting]):
            label = None if k else "Newton polishing"
            ax.axvspan(iteration - 0.5, iteration + 0.5, color="0.92", linewidth=0, label=label)
    elif "kkt" in history:
        curves["optimality violation"] = history["kkt"]
    for colour, (label, values) in zip(COLOURS, curves.items()):
        ax.plot(values.where(values > _ROUNDING), marker=".", markersize=4, color=colour, label=label)
    any_shown = any((values > _ROUNDING).any() for values in curves.values())
    ax.set(xlabel="iteration", yscale="log" if any_shown else "linear")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False, fontsize=8, loc="lower left")
    return ax
