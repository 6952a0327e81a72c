"""ROC, calibration and decision curves. Each further curve on the same axes takes the next colour."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.exceptions import require_option
from mtclm_stats.fitted.uncertainty import percent_level
from mtclm_stats.plotting.canvas import BAND, BESIDE, GUIDE, axes, colour, footnote, style, ticker, wrapped
from mtclm_stats.validation.curves import (
    calibration_bins,
    net_benefit_table,
    read_thresholds,
    roc_table,
    smooth_calibration_table,
)
from mtclm_stats.validation.events import Event
from mtclm_stats.validation.scored import APPARENT, CROSS_VALIDATED
from mtclm_stats.validation.sensitivity import ALL

_CURVE = "model"
_MARKED = (APPARENT, CROSS_VALIDATED)
_STRIP = 0.12  # The share of the axes' height that one distribution of risks takes.
_HISTOGRAM_BINS = 50


def _drawn(ax: Any) -> int:
    return sum(line.get_gid() == _CURVE for line in ax.lines)


def _entry(name: str, event: Event, width: int, separator: str = " ") -> str:
    """A curve's name in the legend, with where its predictions come from if those are rows of the fit."""
    origin = event.scores.origin
    return wrapped(name, width) + (f"{separator}({origin})" if origin in _MARKED else "")


def _square_with_diagonal(ax: Any, height: float = 4.9) -> Any:
    ax = axes(ax, 4.8, height)
    if not _drawn(ax):
        ax.plot([0, 1], [0, 1], linestyle="--", **GUIDE)
    return ax


def _name_event(ax: Any, general: str, event: str) -> None:
    """The x axis names the event while all its curves have the same one."""
    specific = wrapped(f"{general} of {event}", 44)
    ax.set_xlabel(specific if not _drawn(ax) or ax.get_xlabel() == specific else general)


def draw_roc(event: Event, ax: Any, *, label: str | None, alpha: float) -> Any:
    table = roc_table(event, alpha)
    ax = _square_with_diagonal(ax)
    about = table.attrs
    origin = event.scores.origin
    entry = f"{origin + ' ' if origin in _MARKED else ''}AUC {about['auc']:.3f}"
    if not np.isnan(about["auc_lower"]):
        entry += f" ({about['auc_lower']:.3f} to {about['auc_upper']:.3f})"
    if label is not None:
        entry = wrapped(label, 28) + (", " if len(str(label)) + len(entry) <= 38 else ",\n") + entry
    specific = "sensitivity" if event.name == "disease" else wrapped(f"sensitivity for {event.name}", 44)
    ax.set_ylabel(specific if not _drawn(ax) or ax.get_ylabel() == specific else "sensitivity")
    ax.plot(1 - table["specificity"], table["sensitivity"], color=colour(_drawn(ax)), label=entry, gid=_CURVE)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), xlabel="1 − specificity")
    ax.legend(frameon=False, fontsize="small", loc="lower right")
    return ax


def _span_of_risks(event: Event, observed: Floats) -> tuple[float, float]:
    """From 0, or from near the lowest risk, to the highest; but a few far risks do not squeeze all the others."""
    most = np.quantile(event.risk, 0.99, weights=event.weights, method="inverted_cdf")
    high = np.nanmax([min(event.risk.max(), 1.3 * most), *observed, 1e-6])
    low = np.nanmin([event.risk.min(), *observed])
    margin = max(0.04 * (high - low), 0.02 * high)
    return 0.0 if low < 0.3 * high else low - margin, min(high + margin, 1.0)


def _draw_distribution(ax: Any, event: Event, span: tuple[float, float], strip: int) -> None:
    """Histograms of the risks at the foot of the axes: with the event upwards and without it downwards."""
    baseline = _STRIP * (strip + 0.5)
    for rows, sign, opacity in (event.happened, 1, 0.8), (~event.happened, -1, 0.4):
        heights, edges = np.histogram(event.risk[rows], _HISTOGRAM_BINS, span, weights=event.weights[rows])
        ends = baseline + sign * 0.45 * _STRIP * heights / (heights.max() or 1.0)
        look = {"fill": True, "color": colour(strip), "alpha": opacity, "linewidth": 0, "gid": "risks"}
        ax.stairs(ends, edges, baseline=baseline, transform=ax.get_xaxis_transform(), **look)


def _fit_calibration_axes(ax: Any, span: tuple[float, float]) -> None:
    """Both axes cover the span, and below it the y axis has room for the distributions."""
    low, high = span
    margin = 0.02 * (high - low)
    strips = min(_STRIP * _drawn(ax), 0.5)
    ticks = np.asarray(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    ticks = ticks[(ticks >= low) & (ticks <= high + 1e-9)]
    ax.set(xticks=ticks, yticks=ticks)
    ax.set(xlim=(low - margin, high + margin))
    ax.set(ylim=(low - margin - (high - low) * strips / (1 - strips), high + margin))


def draw_calibration(event: Event, ax: Any, *, bins: int | None, label: str | None, alpha: float) -> Any:
    """Rows that all have the event, or all lack it, have no smooth curve; the line then joins the bins."""
    binned = None if bins is None else calibration_bins(event, bins, alpha)
    has_curve = binned is None or 0 < event.happened.sum() < event.happened.size
    smooth = smooth_calibration_table(event, alpha) if has_curve else None
    line = binned if smooth is None else smooth
    assert line is not None
    ax = _square_with_diagonal(ax, 5.6)
    n_earlier = _drawn(ax)
    span = _span_of_risks(event, pd.concat([smooth, binned])["observed"].to_numpy())
    if n_earlier:
        left, right = ax.get_xlim()
        margin = (right - left) * 0.02 / 1.04
        span = min(span[0], left + margin), max(span[1], right - margin)
    marks = style(n_earlier)
    entry = _entry(event.name if label is None else label, event, 28)
    _name_event(ax, "predicted probability", event.name)
    marker = marks["marker"] if len(line) == 1 else ""
    ax.plot(line["predicted"], line["observed"], color=marks["color"], marker=marker, label=entry, gid=_CURVE)
    if smooth is not None:
        ax.fill_between(smooth["predicted"], smooth["lower"], smooth["upper"], color=marks["color"], **BAND)
    if binned is not None:
        errors = [binned["observed"] - binned["lower"], binned["upper"] - binned["observed"]]
        faint = {"linestyle": "none", "markersize": 4, "elinewidth": 0.6, "alpha": 0.7}
        ax.errorbar(binned["predicted"], binned["observed"], errors, **marks, **faint)
    if n_earlier < 4:
        _draw_distribution(ax, event, span, n_earlier)
    _fit_calibration_axes(ax, span)
    ax.set_ylabel("observed rate")
    if label is not None or n_earlier or event.scores.origin in _MARKED:
        ax.legend(frameon=False, fontsize="small", loc="upper left")
    shown = " and ".join(name for name, table in (("a smooth curve", smooth), ("bins", binned)) if table is not None)
    note = (
        f"{shown.capitalize()}, with {percent_level(alpha)} intervals. At the foot, the risks of rows with the event "
        "(up) and without it (down), each to its own scale."
    )
    footnote(ax, note + (" A few risks lie beyond the axis." if event.risk.max() > span[1] else ""))
    return ax


def _draw_treating_all(ax: Any, table: pd.DataFrame, event: Event, label: str | None) -> None:
    """The line depends on the event's rate alone, so the models of one set of rows share it."""
    rate = np.average(event.happened, weights=event.weights)
    x = table.index.to_numpy()
    earlier = [line for line in ax.lines if line.get_gid() == "all"]
    for line in earlier:
        known = line.get_xdata()
        if np.allclose(line.get_ydata(), (rate - known) / (1 - known)):
            x = np.union1d(known, x)
            line.set_data(x, (rate - x) / (1 - x))
            return
    name = wrapped(f"treat all ({label or 'model'})", 24) if earlier else "treat all"
    look = {"marker": "o" if len(x) == 1 else "", "color": colour(_drawn(ax)) if earlier else "0.5", "linewidth": 1}
    ax.plot(x, table["treat_all"], "--", label=name, gid="all", **look)


def draw_decision_curve(event: Event, ax: Any, *, thresholds: Any, label: str | None, band: bool, alpha: float) -> Any:
    require_option("band", band, (True, False))
    # Beyond the highest risk, acting on the model is treating nobody. Low risks get more points.
    if thresholds is None:
        thresholds = (np.arange(1, 100) / 99) ** 1.5 * np.clip(event.risk.max(), 1e-6, 0.99)
    table = net_benefit_table(event, np.sort(read_thresholds(thresholds)), alpha)
    ax = axes(ax, 7.0)
    n_drawn = _drawn(ax)
    x = table.index.to_numpy()
    shade = colour(n_drawn)
    _name_event(ax, "threshold probability", event.name)
    if not n_drawn:
        ax.axhline(0, color="0.2", linewidth=0.8, label="treat none")
    _draw_treating_all(ax, table, event, label)
    entry = _entry("model" if label is None else label, event, 24, "\n")
    ax.plot(x, table["net_benefit"], marker="o" if len(x) == 1 else "", color=shade, label=entry, gid=_CURVE)
    if band:
        ax.fill_between(x, table["lower"], table["upper"], color=shade, **BAND)
    # Treating all falls without bound, so the axis follows what can be gained.
    top = 1.08 * max(float(table[["net_benefit", "treat_all", *(["upper"] if band else [])]].max().max()), 1e-4)
    top = max(top, ax.get_ylim()[1]) if n_drawn else top
    ax.set(ylim=(-0.15 * top, top), ylabel="net benefit")
    ax.legend(**BESIDE)
    footnote(ax, f"Bands: {percent_level(alpha)} intervals." if band else "")
    return ax


def draw_sensitivities(table: pd.DataFrame, ax: Any) -> Any:
    about, x = table.attrs, np.arange(len(table))
    longest_word = min(max((len(word) for name in table.index for word in str(name).split()), default=0), 24)
    letters = max(longest_word, 11)
    ax = axes(ax, max(4.8, 1.2 + 0.078 * letters * len(table)))
    found, lower, upper = table[["sensitivity", "lower", "upper"]].to_numpy().T
    ax.bar(x, found, 0.65, color=["0.55" if name == ALL else colour(0) for name in table.index])
    ax.errorbar(x, found, [found - lower, upper - found], linestyle="none", color="black", capsize=3, linewidth=1)
    counts = [f"{detected:.10g}/{n:.10g}" for n, detected in table[["n", "detected"]].round(1).to_numpy()]
    ticks = [f"{wrapped(name, letters)}\n{count}" for name, count in zip(table.index, counts)]
    ax.set_xticks(x, ticks, fontsize="small")
    origin = f" ({about['origin']})" if about["origin"] in _MARKED else ""
    ax.set(ylim=(0, 1.02), xlabel=wrapped(table.index.name), ylabel=f"sensitivity{origin}")
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1.0))
    note = f"At a specificity of {about['specificity']:.1%} in {about['n_controls']:.10g} controls"
    weights = " The bars use the sampling weights, and the counts do not." if about["weighted"] else ""
    footnote(ax, f"{note}, with {percent_level(about['alpha'])} intervals.{weights}")
    return ax
