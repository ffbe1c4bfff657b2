"""Series over dates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def time_series_figure(
    dates: Any, panels: Mapping[str, Mapping[str, np.ndarray]], stacked: bool = False
) -> Figure:
    """A panel for each title, with a line, or a `stacked` band, for each label."""
    # The environments that report through this also serve `qppo act`, which draws nothing.
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    from qppo_lightning.figures.style import grid, legend, literal, look

    figure, axes = grid(len(panels), 1, (7.4, 2.1))
    dates = np.asarray(dates)
    for panel, (title, lines) in zip(axes[:, 0], panels.items(), strict=True):
        if stacked:
            looks = [look(index) for index in range(len(lines))]
            panel.stackplot(
                dates, *lines.values(), colors=[own["color"] for own in looks], linewidth=0
            )
        else:
            for index, values in enumerate(lines.values()):  # the first lies on top
                panel.plot(dates, values, linewidth=1.1, zorder=3 - index / 100, **look(index))
        if dates.dtype.kind == "M":
            panel.xaxis.set_major_locator(locator := AutoDateLocator())
            panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        panel.set_title(literal(title[:90]), fontsize=10)
        panel.margins(x=0)
        legend(panel, [label[:40] for label in lines])
    return figure
