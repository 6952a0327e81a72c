"""ROC, calibration and decision curves. Each further curve on the same axes takes the next colour."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.fitted.uncertainty import percent_level
from mtclm_stats.plotting.canvas import BAND, BESIDE, GUIDE, axes, colour, footnote, style, wrapped

_CURVE = "model"


def _drawn(ax: Any) -> int:
    return sum(line.get_gid() == _CURVE for line in ax.lines)


def _unit_square(ax: Any) -> Any:
    ax = axes(ax, 4.8, 4.9)
    if not _drawn(ax):
        ax.plot([0, 1], [0, 1], linestyle="--", **GUIDE)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    return ax


def _name_event(ax: Any, general: str, event: str) -> None:
    """The x axis names the event while all its curves have the same one."""
    specific = wrapped(f"{general} of {event}", 44)
    ax.set_xlabel(specific if not _drawn(ax) or ax.get_xlabel() == specific else general)


def draw_roc(table: pd.DataFrame, ax: Any, *, label: str | None) -> Any:
    ax = _unit_square(ax)
    about = table.attrs
    entry = f"AUC {about['auc']:.3f}"
    if not np.isnan(about["auc_lower"]):
        entry += f" ({about['auc_lower']:.3f} to {about['auc_upper']:.3f})"
    if label is not None:
        entry = wrapped(label, 28) + (", " if len(str(label)) <= 12 else ",\n") + entry
    ax.plot(1 - table["specificity"], table["sensitivity"], color=colour(_drawn(ax)), label=entry, gid=_CURVE)
    ax.set(xlabel="1 − specificity", ylabel="sensitivity")
    ax.legend(frameon=False, fontsize="small", loc="lower right")
    return ax


def draw_calibration(
    smooth: pd.DataFrame | None, binned: pd.DataFrame | None, ax: Any, *, label: str | None, alpha: float
) -> Any:
    """Without a smooth curve, the line joins the bins."""
    line = binned if smooth is None else smooth
    assert line is not None
    ax = _unit_square(ax)
    event = line.attrs["event"]
    marks = style(_drawn(ax))
    entry = wrapped(event if label is None else label, 28)
    _name_event(ax, "predicted probability", event)
    marker = marks["marker"] if len(line) == 1 else ""
    ax.plot(line["predicted"], line["observed"], color=marks["color"], marker=marker, label=entry, gid=_CURVE)
    if smooth is not None:
        ax.fill_between(smooth["predicted"], smooth["lower"], smooth["upper"], color=marks["color"], **BAND)
    if binned is not None:
        errors = [binned["observed"] - binned["lower"], binned["upper"] - binned["observed"]]
        faint = {"linestyle": "none", "markersize": 4, "elinewidth": 0.6, "alpha": 0.7}
        ax.errorbar(binned["predicted"], binned["observed"], errors, **marks, **faint)
    ax.set_ylabel("observed rate")
    if label is not None or _drawn(ax) > 1:
        ax.legend(frameon=False, fontsize="small", loc="upper left")
    shown = " and ".join(name for name, table in (("a smooth curve", smooth), ("bins", binned)) if table is not None)
    footnote(ax, f"{shown.capitalize()}, with {percent_level(alpha)} intervals.")
    return ax


def draw_decision_curve(table: pd.DataFrame, ax: Any, *, label: str | None, band: bool, alpha: float) -> Any:
    ax = axes(ax, 7.0)
    table = table.sort_index()
    n_drawn = _drawn(ax)
    x = table.index.to_numpy()
    everybody = table["treat_all"].to_numpy()
    shade = colour(n_drawn)
    entry = wrapped("model" if label is None else label, 24)
    marker = "o" if len(x) == 1 else ""
    _name_event(ax, "threshold probability", table.attrs["event"])
    if not n_drawn:
        ax.axhline(0, color="0.2", linewidth=0.8, label="treat none")
    # Other rows or another event have their own line for treating all.
    earlier = [line.get_ydata() for line in ax.lines if line.get_gid() == "all"]
    if not any(len(values) == len(x) and np.allclose(values, everybody) for values in earlier):
        name = wrapped(f"treat all ({label or 'model'})", 24) if earlier else "treat all"
        ax.plot(
            x, everybody, "--", marker=marker, color=shade if earlier else "0.5", linewidth=1, label=name, gid="all"
        )
    ax.plot(x, table["net_benefit"], marker=marker, color=shade, label=entry, gid=_CURVE)
    if band:
        ax.fill_between(x, table["lower"], table["upper"], color=shade, **BAND)
    # Treating all falls without bound, so the axis follows what can be gained.
    top = 1.08 * max(float(table[["net_benefit", "treat_all", *(["upper"] if band else [])]].max().max()), 1e-4)
    top = max(top, ax.get_ylim()[1]) if n_drawn else top
    ax.set(ylim=(-0.15 * top, top), ylabel="net benefit")
    ax.legend(**BESIDE)
    footnote(ax, f"Bands: {percent_level(alpha)} intervals." if band else "")
    return ax
