"""What all plots share."""

from __future__ import annotations

from typing import Any

try:
    import matplotlib.pyplot as plt
except ImportError as error:
    raise ImportError("Plots need matplotlib: pip install matplotlib, or install the 'plot' extra.") from error

# Okabe and Ito's palette, which survives colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C6D31")
MARKERS = "osD^v<>P"
GUIDE: dict[str, Any] = {"color": "0.65", "linewidth": 0.8, "zorder": 0}


def axes(ax: Any, width: float = 6.4, height: float = 4.2) -> Any:
    if ax is None:
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object, most: int = 40) -> str:
    """Text that matplotlib shows as it is: no mathematics, and not hidden from legends by a leading underscore."""
    shown = str(text)
    shown = shown if len(shown) <= most else f"{shown[: most // 2]}…{shown[1 - most // 2 :]}"
    return " " * shown.startswith("_") + shown.replace("$", r"\$")


def style(i: int) -> dict[str, Any]:
    return {"color": COLOURS[i % len(COLOURS)], "marker": MARKERS[i % len(MARKERS)]}
