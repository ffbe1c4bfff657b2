"""What all figures share."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

# Okabe and Ito's palette, which stays distinct under colour blindness, then some more.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#882255")
_DASHES = ("-", "--", ":", "-.")
_MAX_LEGEND = 24


def look(index: int) -> dict[str, Any]:
    """A line's colour and dashes."""
    cycle, position = divmod(index, len(_COLOURS))
    return {"color": _COLOURS[position], "linestyle": _DASHES[cycle % len(_DASHES)]}


def literal(text: str) -> str:
    """A user's name for something, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def grid(
    rows: int, columns: int, size: tuple[float, float], shared: bool = False
) -> tuple[Figure, np.ndarray]:
    """Panels of about `size` inches."""
    figure = Figure((columns * (size[0] + 0.6), rows * size[1] + 0.8), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex=shared, sharey=shared and "row")
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25, linewidth=0.5)
        panel.locator_params(nbins=5)
    return figure, axes


def legend(panel: Axes, labels: Sequence[str]) -> None:
    """A legend to the right of the panel. It widens the picture, so no name squeezes the data."""
    if 0 < len(labels) <= _MAX_LEGEND:
        handles = [Line2D([], [], **look(i)) for i in range(len(labels))]
        options: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        options.update(fontsize=8, ncols=math.ceil(len(labels) / 10))
        panel.legend(handles, map(literal, labels), **options).set_in_layout(False)


def render(figure: Figure, kind: str = "png", dpi: int = 100) -> bytes:
    """The figure with its legends, as the content of a file."""
    buffer, shown = io.BytesIO(), [*figure.axes, *figure.findobj(Legend)]
    figure.savefig(buffer, format=kind, dpi=dpi, bbox_inches="tight", bbox_extra_artists=shown)
    return buffer.getvalue()
