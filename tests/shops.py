"""Small files of sales and prices, and runs on them that take a second."""

import numpy as np
import pandas as pd

from tests.helpers import SMALL

TINY = {
    **SMALL,
    "episodes": 64,
    "algo.batch_episodes": 32,
    "algo.warmup_episodes": 8,
    "algo.min_tail_episodes": 0,
    "evaluation.episodes": 32,
    "evaluation.validation_episodes": 16,
    "env.horizon": 4,
    "policy.widths": [4],
}


def write_table(path, values, names=None, freq="7D"):
    values = np.asarray(values).reshape(len(values), -1)
    dates = pd.date_range("2021-01-04", periods=len(values), freq=freq, name="date")
    pd.DataFrame(values, dates, names or [f"s{i}" for i in range(values.shape[1])]).to_csv(path)
    return str(path)


def random_prices(rows, volatilities, seed=0):
    noise = np.random.default_rng(seed).normal(0, volatilities, (rows, len(volatilities)))
    return 100 * (1 + noise).cumprod(0)
