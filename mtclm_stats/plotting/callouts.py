"""Names beside points, none over another."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.artist import Artist

from mtclm_stats._typing import Bools, Floats

# Distances are in points.
_MARKER = 3.5
_PADDING = 1.0
_NEAR = 6.5  # A name within this distance needs no line to its point.
_DISTANCES = np.geomspace(5.0, 400.0, 36)
_ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)
_CROSSING = 40.0  # The detour that is worth making to keep a line off a name.
_SHORTLIST = 250


def _overlaps(centres: Floats, half: Floats, others: Floats, other_halves: Floats) -> Bools:
    """Boxes by other boxes, each given by its centre and half its size."""
    across, up = (np.abs(centres[:, None, k] - others[:, k]) < half[k] + other_halves[..., k] for k in range(2))
    return np.asarray(across & up)


def _crosses(starts: Floats, ends: Floats, centres: Floats, halves: Floats) -> Bools:
    """Lines by boxes. They meet unless one of the two axes, or the line's normal, parts them."""
    middles = (starts + ends)[:, None] / 2
    arms = (ends - starts)[:, None] / 2
    gaps = centres - middles
    normals = arms[..., ::-1] * [1, -1]
    along_axes = (np.abs(gaps) < np.abs(arms) + halves).all(axis=2)
    return np.asarray(along_axes & (np.abs((gaps * normals).sum(axis=2)) < (np.abs(normals) * halves).sum(axis=2)))


def place(points: Floats, halves: Floats, obstacles: Floats, size: Floats) -> tuple[Floats, Floats]:
    """For each point in turn, the centre of its name's box and the end of its line, within an area of `size`.

    A box covers no other box and none of `obstacles`. Both are NaN where there is no room.
    """
    directions = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
    steps = (_DISTANCES[:, None, None] * directions).reshape(-1, 2)
    distances = np.repeat(_DISTANCES, _ANGLES.size)
    sides = np.tile(np.clip(2.5 * directions, -1, 1), (_DISTANCES.size, 1))
    centres, ends = np.full(points.shape, np.nan), np.full(points.shape, np.nan)
    for i, (point, half) in enumerate(zip(points, halves)):
        tips = point + steps
        options = tips + sides * half
        free = np.flatnonzero(((options >= half) & (options <= size - half)).all(axis=1))
        free = free[~_overlaps(options[free], half, centres[:i], halves[:i]).any(axis=1)]
        free = free[~_overlaps(options[free], half, obstacles, np.full(2, _MARKER)).any(axis=1)][:_SHORTLIST]
        if not free.size:
            continue
        crossings = _crosses(point[None], tips[free], centres[:i], halves[:i]).sum(axis=1)
        crossings += _crosses(points[:i], ends[:i], options[free], half[None]).sum(axis=0)
        # Without a line, a name that is as near to another point would be read as that point's.
        rivals = _overlaps(options[free], half + 1.5 * _NEAR, obstacles, np.zeros(2)).sum(axis=1) - 1
        unclear = (distances[free] <= _NEAR) & (rivals > 0)
        best = free[np.argmin(distances[free] + _CROSSING * (crossings + unclear))]
        centres[i], ends[i] = options[best], tips[best]
    return centres, ends


class Callouts(Artist):
    """Places the names whenever the figure is drawn, since only then are its size and limits known."""

    zorder = 1  # Before the lines and names that it moves.

    def __init__(self, ax: Any, points: Floats, names: list[str], obstacles: Floats) -> None:
        super().__init__()
        self._ax, self._points, self._obstacles = ax, points, obstacles
        backing = {"facecolor": ax.get_facecolor(), "linewidth": 0, "alpha": 0.85, "pad": 0.3}
        look = {"fontsize": 8, "ha": "center", "va": "center", "bbox": backing, "in_layout": False, "gid": "name"}
        self._texts = [ax.text(*point, name, **look) for point, name in zip(points, names)]
        self._lines = ax.plot([], [], color="0.55", linewidth=0.5, zorder=1.5, gid="leaders")[0]
        corner = {"transform": ax.transAxes, "ha": "right", "va": "bottom", "in_layout": False}
        self._shortfall = ax.text(0.99, 0.01, "", fontsize=8, color="0.35", **corner)
        self.set_in_layout(False)
        ax.add_artist(self)

    def draw(self, renderer: Any) -> None:
        ax = self._ax
        pixels = renderer.points_to_pixels(1.0)
        for text, point in zip(self._texts, self._points):
            text.set(visible=True, position=point)
        sizes = np.array([text.get_window_extent(renderer).size for text in self._texts]).reshape(-1, 2) / pixels
        points, obstacles = (
            (ax.transData.transform(places) - ax.bbox.min) / pixels for places in (self._points, self._obstacles)
        )
        area = ax.bbox.size / pixels
        points[((points < 0) | (points > area)).any(axis=1)] = np.nan
        centres, ends = place(points, sizes / 2 + _PADDING, obstacles, area)

        def to_data(places: Floats) -> Floats:
            return np.asarray(ax.transData.inverted().transform(places * pixels + ax.bbox.min))

        for text, centre, point in zip(self._texts, to_data(centres), self._points):
            placed = not np.isnan(centre).any()
            text.set(visible=placed, position=centre if placed else point)
        left_out = np.isnan(centres).any(axis=1).sum() - np.isnan(points).any(axis=1).sum()
        self._shortfall.set_text(f"no room for {left_out} names" if left_out else "")
        far = np.hypot(*(ends - points).T) > _NEAR
        gaps = np.full((far.sum(), 2), np.nan)
        self._lines.set_data(*np.stack([self._points[far], to_data(ends)[far], gaps], axis=1).reshape(-1, 2).T)
