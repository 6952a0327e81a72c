"""Reading what a figure shows."""

from itertools import combinations

import numpy as np
from matplotlib.text import Text

TREE = {"screening": [[0, 1], [2, 3]], "mild": [0, 1], "grave": [2, 3]}


def _ticks_in_view(axis):
    low, high = sorted(axis.get_view_interval())
    ticks = zip(
        [*axis.get_majorticklocs(), *axis.get_minorticklocs()], axis.get_ticklabels() + axis.get_ticklabels(True)
    )
    return [label for place, label in ticks if low <= place <= high]


def shown_texts(ax):
    ax.figure.draw_without_rendering()
    texts = [*ax.texts, ax.xaxis.label, ax.yaxis.label, *_ticks_in_view(ax.xaxis), *_ticks_in_view(ax.yaxis)]
    if ax.get_legend():
        texts += ax.get_legend().findobj(Text)
    return [text for text in texts if text.get_visible() and text.get_text()]


def assert_readable(ax):
    """All text lies inside the figure, and none on another."""
    boxes = [(text.get_text(), text.get_window_extent()) for text in shown_texts(ax)]
    frame = ax.figure.bbox.padded(0.5)
    assert not [name for name, box in boxes if not (frame.contains(*box.min) and frame.contains(*box.max))]
    assert not [(a, b) for (a, first), (b, second) in combinations(boxes, 2) if first.padded(-0.5).overlaps(second)]


def footnote(ax):
    return " ".join(" ".join(text.get_text() for text in ax.texts if text.get_gid() == "footnote").split())


def legend(ax):
    return [" ".join(text.get_text().split()) for text in ax.get_legend().get_texts()]


def row_names(ax):
    return [" ".join(label.get_text().split()) for label in ax.get_yticklabels()]


def band_limits(band, x):
    """The lower and upper edge of a filled band at each x."""
    vertices = band.get_paths()[0].vertices
    edges = [vertices[vertices[:, 0] == own, 1] for own in x]
    return np.array([(edge.min(), edge.max()) for edge in edges])


def imputations(data, n=3):
    """Copies in which a quarter of the column x differs."""
    rng = np.random.default_rng(0)
    return [data.assign(x=data["x"].where(data.index % 4 > 0, rng.normal(size=len(data)))) for _ in range(n)]
