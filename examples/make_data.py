"""Writes the synthetic `prices.csv` and `sales.csv` that the guides use."""

from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent


def prices(rng: np.random.Generator, days: int = 750) -> pd.DataFrame:
    drift = np.array([4e-4, 1e-4, 2e-4, 3e-4])
    volatility = np.array([0.012, 0.004, 0.009, 0.011])
    correlation = np.array(
        [[1, -0.3, 0, 0.6], [-0.3, 1, 0.2, -0.1], [0, 0.2, 1, 0.1], [0.6, -0.1, 0.1, 1]]
    )
    returns = rng.multivariate_normal(drift, np.outer(volatility, volatility) * correlation, days)
    dates = pd.bdate_range("2022-01-03", periods=days, name="date")
    values = [120, 95, 180, 60] * np.cumprod(1 + returns, axis=0)
    return pd.DataFrame(values.round(2), dates, ["Stocks", "Bonds", "Gold", "Property"])


def sales(rng: np.random.Generator, days: int = 728) -> pd.DataFrame:
    dates = pd.date_range("2023-01-02", periods=days, name="date")
    by_weekday = np.array([24, 22, 26, 30, 44, 62, 14])
    units = rng.poisson(by_weekday[dates.day_of_week] * rng.gamma(20, 1 / 20, days))
    return pd.DataFrame({"units": units}, dates)


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    prices(generator).to_csv(HERE / "prices.csv")
    sales(generator).to_csv(HERE / "sales.csv")
