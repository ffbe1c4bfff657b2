"""Writes the synthetic files that the guides use."""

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


def shop(rng: np.random.Generator, weeks: int = 156, planned: int = 6) -> dict[str, pd.DataFrame]:
    """Weekly sales with a season, drifting levels, promotions, stock-outs and a late launch."""
    codes = [f"{code:04d}" for code in range(101, 113)]
    dates = pd.date_range("2022-01-03", periods=weeks + planned, freq="7D")
    shape, sizes = (len(dates), len(codes)), np.geomspace(400, 0.4, len(codes))
    season = 1 + 0.4 * np.cos(2 * np.pi * (dates.day_of_year.to_numpy()[:, None] - 345) / 365)
    promotion, in_stock = rng.random(shape) < 0.06, rng.random(shape) > 0.03
    mean = sizes * season * np.exp(rng.normal(0, 0.03, shape).cumsum(0)) * (1 + promotion)
    units = rng.poisson(mean * rng.gamma(25, 1 / 25, shape) * np.where(in_stock, 1, 0.3))
    units[:100, 4] = 0
    columns = {"units": units, "in_stock": in_stock, "promotion": promotion}
    index = pd.MultiIndex.from_product([dates, codes], names=["week", "product"])
    sold = pd.DataFrame({key: values.ravel() for key, values in columns.items()}, index, dtype=int)
    sold = sold.astype("Int64")
    sold.loc[dates[weeks] :, ["units", "in_stock"]] = pd.NA
    products, usual = pd.Index(codes, name="product"), mean[weeks - 1].round().astype(int)
    items = {"shortage_cost": np.resize([1, 2, 0.6], 12), "pack_size": np.where(sizes > 50, 6, 1)}
    stock = {"on_hand": usual // 2, "arriving_1": usual, "arriving_2": usual}
    due = [dates[weeks + k] + pd.Timedelta(days=2) for k in range(2)]
    orders = pd.DataFrame(
        {"product": codes * 2, "due": np.repeat(due, 12), "quantity": [*usual] * 2}
    )
    orders.loc[2, "due"] -= pd.Timedelta(days=14)  # overdue
    orders.index = pd.Index([f"PO-{4001 + k}" for k in range(24)], name="purchase_order")
    return {
        "sales": sold,
        "items": pd.DataFrame(items, products),
        "stock": pd.DataFrame(stock, products),
        "on_hand": pd.DataFrame(stock, products)[["on_hand"]],
        "open_orders": orders[orders.quantity > 0],
    }


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    prices(generator).to_csv(HERE / "prices.csv")
    sales(generator).to_csv(HERE / "sales.csv")
    (HERE / "shop").mkdir(exist_ok=True)
    for name, table in shop(generator).items():
        table.to_csv(HERE / "shop" / f"{name}.csv")
