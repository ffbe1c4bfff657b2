"""Running averages down the rows of an array. Row t rests on rows 0 to t alone."""

import numpy as np
from scipy.signal import lfilter


def fading_sum(values: np.ndarray, half_life: float) -> np.ndarray:
    """Each row plus all earlier ones, whose weight halves every `half_life` rows."""
    return lfilter([1.0], [1.0, -(0.5 ** (1 / half_life))], values, axis=0)


def fading_mean(values: np.ndarray, weights: np.ndarray, half_life: float) -> np.ndarray:
    """The fading sum of the values over that of the weights, or zero before the first weight."""
    return fading_sum(values, half_life) / np.maximum(fading_sum(weights, half_life), 1e-300)


def lagged(values: np.ndarray, rows: int) -> np.ndarray:
    """Row t holds what row t - `rows` held, and the first ones zero."""
    return np.concatenate([np.zeros_like(values[:rows]), values[: max(len(values) - rows, 0)]])
