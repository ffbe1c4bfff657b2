"""Exponential smoothing down the rows of an array. Row t rests on rows 0 to t alone."""

import itertools

import numpy as np


def ewm_sum(values: np.ndarray, half_life: float) -> np.ndarray:
    """Each row plus all earlier ones, whose weight halves every `half_life` rows.

    SciPy's `lfilter` does the same, but takes longer to import than `qppo act` takes to decide.
    """
    sums, decay = np.array(values, float, order="C"), 0.5 ** (1 / half_life)
    for before, row in itertools.pairwise(sums[:, None]):
        row += decay * before
    return sums


def ewma(values: np.ndarray, weights: np.ndarray, half_life: float) -> np.ndarray:
    """The exponentially weighted moving average. It is zero before the first weight."""
    return ewm_sum(values, half_life) / np.maximum(ewm_sum(weights, half_life), 1e-300)


def lagged(values: np.ndarray, rows: int) -> np.ndarray:
    """Row t holds what row t - `rows` held, and the first ones zero."""
    return np.concatenate([np.zeros_like(values[:rows]), values[: max(len(values) - rows, 0)]])
