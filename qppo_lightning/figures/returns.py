"""Distributions of the return."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy.stats import gaussian_kde

from qppo_lightning.figures.style import grid, legend, look
from qppo_lightning.text import number

_KDE_POINTS = 2_000


def kde_figure(samples: Mapping[str, ArrayLike], alpha: float) -> Figure:
    """Overlaid kernel density estimates, each with its alpha-quantile marked."""
    figure, axes = grid(1, 1, (6, 3.2))
    panel = axes[0, 0]
    ranges, labels = [], []
    for index, (name, sample) in enumerate(samples.items()):
        values = np.asarray(sample, float)
        low, marked, high = np.quantile(values, [0.002, alpha, 0.998], method="inverted_cdf")
        colour = look(index)["color"]
        panel.axvline(marked, color=colour, linestyle="--", linewidth=1)
        labels.append(f"{name}: {number(marked)}")
        if high > low:
            # Evenly spaced order statistics stand for a large sample at a fraction of the cost.
            count = min(len(values), _KDE_POINTS)
            thinned = np.quantile(values, (np.arange(count) + 0.5) / count)
            margin = 0.1 * (high - low)
            x = np.linspace(low - margin, high + margin, 200)
            density = gaussian_kde(thinned)(x)
            panel.plot(x, density, **look(index))
            panel.fill_between(x, density, where=x <= marked, color=colour, alpha=0.15, linewidth=0)
            ranges.append((x[0], x[-1]))
    if ranges:
        # One very wide distribution must not squeeze the others into a spike.
        lows, highs = np.array(ranges).T
        reach = 0.4 * np.median(highs - lows)
        panel.set_xlim(
            max(lows.min(), np.median(lows) - reach), min(highs.max(), np.median(highs) + reach)
        )
    panel.set(xlabel="Discounted return", ylabel="Density", ylim=(0, None))
    panel.set_title(f"Returns, with the {alpha:g}-quantile dashed", fontsize=10)
    legend(panel, labels)
    return figure


def tradeoff_figure(points: Mapping[str, Mapping[float, tuple[float, float]]]) -> Figure:
    """Mean against quantile. `points` maps a label and an alpha to (quantile, mean)."""
    figure, axes = grid(1, 1, (6, 3.6))
    panel = axes[0, 0]
    for index, by_alpha in enumerate(points.values()):
        ordered = sorted(by_alpha.items())
        panel.plot(*np.array([point for _, point in ordered]).T, marker="o", **look(index))
        for alpha, point in ordered:
            panel.annotate(f"α={alpha:g}", point, (4, 4), textcoords="offset points", fontsize=8)
    panel.set(xlabel="Quantile at the run's α", ylabel="Mean")
    panel.margins(0.12)
    legend(panel, list(points))
    return figure
