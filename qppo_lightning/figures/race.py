"""The entrants of a race, each against its own steps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from qppo_lightning.figures.style import grid, legend, literal, look


def race_figure(race: Mapping[str, Any], objective: str) -> Figure:
    """A cross marks where an entrant left or failed. The baselines are level lines."""
    figure, axes = grid(1, 1, (5.6, 3.2))
    panel, entrants = axes[0, 0], {n: own for n, own in race["entrants"].items() if own["scores"]}
    for index, own in enumerate(entrants.values()):
        panel.plot(own["validated_at"], own["scores"], marker=".", linewidth=1.2, **look(index))
        if own["left"] is not None or "error" in own:
            panel.plot(own["validated_at"][-1], own["scores"][-1], "x", color=look(index)["color"])
    for index, score in enumerate(race["baselines"].values(), len(entrants)):
        panel.axhline(score, linewidth=0.8, **look(index))
    # The first scores can lie so low that they would flatten the rest.
    best = [*(max(own["scores"]) for own in entrants.values()), *race["baselines"].values()]
    if spread := np.ptp(best):
        panel.set_ylim(min(best) - 0.3 * spread, max(best) + 0.1 * spread)
    panel.set(xlabel="Its own training steps", ylabel=literal(f"{objective} in validation"))
    panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    legend(panel, [*entrants, *race["baselines"]])
    return figure
