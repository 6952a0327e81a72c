"""Axes, colours and safe text, for all plots."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np

from mtclm_stats.reporting.latex_text import escape
from mtclm_stats.reporting.report import printable

try:
    import matplotlib.pyplot as plt
    from matplotlib import ticker as ticker
    from matplotlib.colors import to_rgb as to_rgb
except ImportError as error:
    raise ImportError("Plots need matplotlib: pip install matplotlib, or install the 'plot' extra.") from error

# Okabe and Ito's palette, which survives colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C6D31")
_MORE_COLOURS = ("#6A3D9A", "#B2182B", "#7FB800", "#00BFC4", "#F032E6", "#000075", "#FB9A99", "#2F5D50")
MARKERS = "osD^v<>P"
LINES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
GUIDE: dict[str, Any] = {"color": "0.65", "linewidth": 0.8, "zorder": 0}
BAND: dict[str, Any] = {"alpha": 0.15, "linewidth": 0}
BESIDE: dict[str, Any] = {"frameon": False, "fontsize": "small", "loc": "upper left", "bbox_to_anchor": (1, 1)}


def axes(ax: Any, width: float = 6.4, height: float = 4.2) -> Any:
    if ax is None:
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, plt.Axes):
        raise ValueError(f"ax must be one matplotlib Axes, or None for a new figure; got {type(ax).__name__}.")
    return ax


def colour(i: int) -> str:
    palette = COLOURS + _MORE_COLOURS
    return palette[i % len(palette)]


def style(i: int) -> dict[str, Any]:
    return {"color": colour(i), "marker": MARKERS[i % len(MARKERS)]}


def _shortened(text: object, most: int) -> str:
    shown = printable(str(text))
    return shown if len(shown) <= most else f"{shown[: most // 2]}…{shown[1 - most // 2 :]}"


def _inert(line: str) -> str:
    if plt.rcParams["text.usetex"]:
        return escape(line)
    return line.replace("$", r"\$") if plt.rcParams["text.parse_math"] else line


def _for_legends(text: str) -> str:
    return f" {text}" if text.startswith("_") else text


def literal(text: object, most: int = 40) -> str:
    """Text that matplotlib shows as it is: no mathematics, and not hidden from legends by a leading underscore."""
    return _for_legends(_inert(_shortened(text, most)))


def wrapped(text: object, width: int = 40, most_lines: int = 3) -> str:
    """The same on several lines, so that a long name is seldom shortened."""
    lines = textwrap.wrap(_shortened(text, width * most_lines), width, break_on_hyphens=False)
    return _for_legends("\n".join(map(_inert, lines)))


def footnote(ax: Any, text: str) -> None:
    """Small print under the x axis's label, in place of any earlier one."""
    if not text:
        return
    for earlier in [drawn for drawn in ax.texts if drawn.get_gid() == "footnote"]:
        earlier.remove()
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    place = {"xycoords": ax.xaxis.label, "xytext": (0, -3), "textcoords": "offset points", "ha": "center"}
    # A line does not end inside "age = 60".
    shown = wrapped(text.replace(" = ", "\xa0=\xa0"), max(int(14 * inches), 30), most_lines=8).replace("\xa0", " ")
    ax.annotate(shown, (0.5, 0), va="top", fontsize=8, color="0.35", gid="footnote", **place)


class _RoundNumbers(ticker.Locator):
    """Ticks for a log axis that stay few and round, whether it spans 0.9 to 1.1 or many powers of ten."""

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*sorted(self.axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> Any:
        decades = np.log10(vmax) - np.log10(vmin) if vmin > 0 else np.inf
        if decades < 0.45:
            return ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(vmin, vmax)
        for most, multiples in (1.05, (1, 1.5, 2, 3, 5, 7)), (2.3, (1, 2, 5)), (3.5, (1, 3)):
            if decades < most:
                return ticker.LogLocator(subs=multiples, numticks=9).tick_values(vmin, vmax)
        if not np.isfinite(decades):
            return ticker.LogLocator(numticks=7).tick_values(vmin, vmax)
        stride = np.ceil(decades / 7)  # Powers of ten that are multiples of this, so that 1 is among them.
        return 10.0 ** (stride * np.arange(np.ceil(np.log10(vmin) / stride), np.floor(np.log10(vmax) / stride) + 1))

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        locator = ticker.LogLocator()
        locator.set_axis(self.axis)
        return locator.nonsingular(v0, v1)


def ratio_axis(ax: Any, which: str = "x") -> None:
    """A logarithmic axis that reads 0.5, 1, 2."""
    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    axis.set_major_locator(_RoundNumbers())
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
