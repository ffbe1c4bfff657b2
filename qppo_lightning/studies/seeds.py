"""Statistics across seeds, after Agarwal and others (2021). Imports no torch."""

import numpy as np
from scipy import stats

_RESAMPLES = 2_000


def mean_and_margin(values: np.ndarray) -> tuple[float, float | None]:
    """The mean over seeds, and the half-width of its 95% Student interval if there are several."""
    if len(values) < 2:
        return float(values[0]), None
    return float(values.mean()), float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))


def interquartile_mean(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """The mean of the middle half."""
    return stats.trim_mean(values, 0.25, axis)


def iqm_interval(values: np.ndarray) -> tuple[float, float] | None:
    """A percentile bootstrap of the seeds. With few, it covers less than its 95%."""
    if len(values) < 3:
        return None
    options = {"n_resamples": _RESAMPLES, "method": "percentile", "random_state": 0}
    low, high = stats.bootstrap((values,), interquartile_mean, **options).confidence_interval
    return float(low), float(high)


def probability_of_improvement(ours: np.ndarray, theirs: np.ndarray) -> float:
    """That a random seed of ours beats one of theirs. A tie counts half."""
    return float((np.sign(ours[:, None] - theirs).mean() + 1) / 2)


def difference_interval(
    ours: np.ndarray, theirs: np.ndarray, episode_error: float, episode_freedom: float
) -> tuple[float, float]:
    """Welch's 95% interval for the difference of two means over seeds, with a further error.

    That is the episodes', which all seeds share, and which their spread therefore does not show.
    """
    parts = [(own.var(ddof=1) / len(own), len(own) - 1) for own in (ours, theirs) if len(own) > 1]
    variances, freedoms = np.array([*parts, (episode_error**2, episode_freedom)]).T
    difference, variance = float(ours.mean() - theirs.mean()), variances.sum()
    if variance == 0:
        return difference, difference
    freedom = variance**2 / (variances**2 / freedoms).sum()
    margin = float(stats.t.ppf(0.975, freedom) * variance**0.5)
    return difference - margin, difference + margin
