"""What all figures share."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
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
    rows: int, columns: int, size: tuple[float, float], labels: Sequence[str], shared: bool = False
) -> tuple[Figure, np.ndarray]:
    """Panels of `size` inches, with room for a legend of `labels`.

    The margins are worked out here, since a layout engine would draw every figure twice.
    """
    longest = max(map(len, labels), default=0) if len(labels) <= _MAX_LEGEND else 0
    left, top, bottom, gap = 0.9, 0.45, 0.55, 0.2 if shared else 0.6
    right = 0.15 + _legend_columns(labels) * (0.55 + 0.07 * longest)
    width = left + columns * size[0] + (columns - 1) * gap + right
    height = top + rows * size[1] + (rows - 1) * gap + bottom
    spacing = {
        "left": left / width,
        "right": 1 - right / width,
        "top": 1 - top / height,
        "bottom": bottom / height,
        "wspace": gap / size[0],
        "hspace": gap / size[1],
    }
    figure = Figure((width, height))
    axes = figure.subplots(
        rows,
        columns,
        squeeze=False,
        sharex=shared,
        sharey="row" if shared else False,
        gridspec_kw=spacing,
    )
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25, linewidth=0.5)
        panel.locator_params(nbins=5)
        title(panel, "")
    return figure, axes


def title(panel: Axes, text: str) -> None:
    """Given a height, Matplotlib does not lay out the ticks again to find one."""
    panel.set_title(text, fontsize=10, y=1)


def legend(panel: Axes, labels: Sequence[str]) -> None:
    """A legend to the right of the panel, where it hides no data."""
    if len(labels) <= _MAX_LEGEND:
        handles = [Line2D([], [], **look(i)) for i in range(len(labels))]
        options: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        panel.legend(
            handles, map(literal, labels), fontsize=8, ncols=_legend_columns(labels), **options
        )


def _legend_columns(labels: Sequence[str]) -> int:
    return math.ceil(min(len(labels), _MAX_LEGEND) / 10) or 1


def render(figure: Figure, kind: str = "png", dpi: int = 100) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()
