"""Distributions of the return."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy.stats import gaussian_kde

from qppo_lightning.figures.style import grid, legend, literal, look
from qppo_lightning.io.text import number

_KDE_POINTS = 1_000


def kde_figure(samples: Mapping[str, ArrayLike], alpha: float) -> Figure:
    """Overlaid kernel density estimates, each with its alpha-quantile marked.

    A very wide distribution would squeeze the others into a spike, so it gets a second panel.
    """
    arrays = [np.asarray(sample, float) for sample in samples.values()]
    marks = [np.quantile(values, alpha, method="inverted_cdf") for values in arrays]
    curves = [_density(values, alpha) for values in arrays]
    lows, highs = np.array([(x[0], x[-1]) for x, _ in curves]).T
    reach = 0.25 * np.median(highs - lows)
    near = max(lows.min(), np.median(lows) - reach), min(highs.max(), np.median(highs) + reach)
    zoomed = bool(highs.max() - lows.min() > 2 * (near[1] - near[0]) > 0)

    labels = [f"{name}: {number(mark)}" for name, mark in zip(samples, marks, strict=True)]
    figure, axes = grid(1, 1 + zoomed, (3.8 if zoomed else 5.6, 2.7))
    for panel in axes[0]:
        for index, (mark, (x, density)) in enumerate(zip(marks, curves, strict=True)):
            colour = look(index)["color"]
            panel.axvline(mark, color=colour, linestyle="--", linewidth=1)
            panel.plot(x, density, **look(index))
            panel.fill_between(*_tail(x, density, mark), color=colour, alpha=0.15, linewidth=0)
        panel.set_xlabel("Return")
    axes[0, 0].set(ylabel="Density", ylim=(0, None))
    axes[0, 0].set_title(f"Returns, with the {alpha:g}-quantile dashed", fontsize=10)
    if zoomed:
        peaks = [density.max() for _, density in curves if density.any()]
        axes[0, 0].set_xlim(near)
        axes[0, 1].set_ylim(0, 3 * min(peaks))
        axes[0, 1].set_title("The whole range, with tall peaks cut off", fontsize=10)
    legend(axes[0, -1], labels)
    return figure


def _density(values: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Points and their density, which is zero where all returns are equal.

    Smoothing would carry mass across the quantile. So either side is scaled to its own share.
    """
    levels = [min(0.002, alpha / 10), alpha, max(0.998, 1 - (1 - alpha) / 10)]
    low, mark, high = np.quantile(values, levels, method="inverted_cdf")
    margin = 0.1 * (high - low)
    if not margin:
        return np.full(2, low), np.zeros(2)
    # Evenly spaced order statistics stand for a large sample at a fraction of the cost.
    count = min(len(values), _KDE_POINTS)
    sample = np.quantile(values, (np.arange(count) + 0.5) / count)
    kde = gaussian_kde(np.append(sample, [low, high]))
    sides = np.linspace(low - margin, mark, 100), np.linspace(mark, high + margin, 150)
    densities = [kde(x) for x in sides]
    parts = zip(sides, densities, (alpha, 1 - alpha), strict=True)
    return np.concatenate(sides), np.concatenate(
        [y * share / np.trapezoid(y, x) for x, y, share in parts]
    )


def _tail(x: np.ndarray, density: np.ndarray, mark: float) -> tuple[np.ndarray, np.ndarray]:
    end = np.searchsorted(x, mark) + 1
    return x[:end], density[:end]


def frontier_figure(
    points: Mapping[str, Mapping[float, tuple[float, float, bool]]],
    x: str,
    y: str,
    prefix: str = "",
) -> Figure:
    """A line for each label, through the (x, y, whether it is filled) of each value of a key."""
    figure, axes = grid(1, 1, (5.6, 3.2))
    panel = axes[0, 0]
    for index, by_value in enumerate(points.values()):
        ordered, colour = sorted(by_value.items()), look(index)["color"]
        panel.plot(*np.array([point[:2] for _, point in ordered]).T, **look(index))
        for value, (*point, filled) in ordered:
            panel.plot(*point, "o", color=colour, markerfacecolor=colour if filled else "white")
            panel.annotate(f"{prefix}{value:g}", point, (4, 4), textcoords="offset points", size=8)
    panel.set(xlabel=literal(x), ylabel=literal(y))
    panel.margins(0.12)
    legend(panel, list(points))
    return figure
