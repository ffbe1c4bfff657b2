"""Learning curves."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from scipy import stats
from scipy.ndimage import uniform_filter1d

from qppo_lightning.figures.style import grid, legend, literal, look

Curves = Mapping[str, np.ndarray]
"""The columns of one run's metrics."""

_TITLES = {"cvar": "CVaR"}


def curves_figure(groups: Mapping[str, Sequence[Curves]]) -> Figure:
    """A line for each group of seeds, within a 95% band if it has several."""
    columns = next(iter(groups.values()))[0]
    keys = [c.removeprefix("train/") for c in columns if c.startswith("train/")]
    keys = [key for key in keys if key != "tracked_quantile"]
    keys = [key for key in keys if all(f"train/{key}" in runs[0] for runs in groups.values())]
    figure, axes = grid(1, len(keys), (2.7, 2.3))
    for panel, key in zip(axes[0], keys, strict=True):
        centres = []
        for index, runs in enumerate(groups.values()):
            episodes, centre, margin = band(runs, f"train/{key}")
            panel.plot(episodes, centre, linewidth=1.2, **look(index))
            colour = look(index)["color"]
            panel.fill_between(
                episodes, centre - margin, centre + margin, color=colour, alpha=0.2, lw=0
            )
            centres.append(centre)
        # The first steep climb, and the wide bands of few seeds, would flatten the rest.
        low = min(centre[len(centre) // 20 :].min() for centre in centres)
        high = max(centre.max() for centre in centres)
        if high > low:
            panel.set_ylim(low - 0.15 * (high - low), high + 0.1 * (high - low))
        panel.set_title(
            literal(_TITLES.get(key, key.capitalize().replace("Limit_", "Limit "))), fontsize=10
        )
        panel.set_xlabel("Training episodes")
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    legend(axes[0, -1], list(groups))
    return figure


def band(runs: Sequence[Curves], key: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The episodes, the mean over seeds, and the half-width of its 95% Student interval.

    Each seed is first smoothed over about a thirtieth of its rows.
    """
    episodes = runs[0]["episodes"]
    values = np.array([np.interp(episodes, run["episodes"], run[key]) for run in runs])
    values = uniform_filter1d(values, 1 + 2 * (len(episodes) // 60), mode="nearest")
    if len(runs) == 1:
        return episodes, values[0], np.zeros_like(values[0])
    return episodes, values.mean(0), stats.t.ppf(0.975, len(runs) - 1) * stats.sem(values)
