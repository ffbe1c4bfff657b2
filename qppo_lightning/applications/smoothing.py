"""Exponential smoothing down the rows of an array. Row t rests on rows 0 to t alone."""

import numpy as np
from scipy.signal import lfilter


def ewm_sum(values: np.ndarray, half_life: float) -> np.ndarray:
    """Each row plus all earlier ones, whose weight halves every `half_life` rows."""
    return lfilter([1.0], [1.0, -(0.5 ** (1 / half_life))], values, axis=0)


def ewma(values: np.ndarray, weights: np.ndarray, half_life: float) -> np.ndarray:
    """The exponentially weighted moving average. It is zero before the first weight."""
    return ewm_sum(values, half_life) / np.maximum(ewm_sum(weights, half_life), 1e-300)


def lagged(values: np.ndarray, rows: int) -> np.ndarray:
    """Row t holds what row t - `rows` held, and the first ones zero."""
    return np.concatenate([np.zeros_like(values[:rows]), values[: max(len(values) - rows, 0)]])
