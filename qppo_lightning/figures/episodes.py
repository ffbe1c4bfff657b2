"""Policies side by side on one episode."""

import textwrap
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from qppo_lightning.figures.style import grid, legend, literal, look

Panels = Mapping[str, Mapping[str, Sequence[float]]]
_MAX_PANELS = 8


def episode_figure(traces: Mapping[str, Panels]) -> Figure:
    """A column for each actor and a row for each panel of its trace."""
    first = next(iter(traces.values()))
    titles = list(first)
    del titles[_MAX_PANELS - 1 : -1]
    figure, axes = grid(len(titles), len(traces), (3.4, 1.7), shared=True)
    for column, (actor, trace) in enumerate(traces.items()):
        axes[0, column].set_title(literal(textwrap.fill(actor, 44)), fontsize=10)
        axes[-1, column].set_xlabel("Step")
        for row, name in enumerate(titles):
            for index, values in enumerate(trace[name].values()):
                style = {**look(index), "marker": "o" if len(values) == 1 else None}
                axes[row, column].plot(range(1, len(values) + 1), values, lw=1.1, **style)
    for row, name in enumerate(titles):
        axes[row, 0].set_ylabel(name, fontsize=9)
        legend(axes[row, -1], list(first[name]))
    return figure
