"""A shop's backtest: its costs, service and stock, and where the policy loses."""

import numpy as np

from qppo_lightning.applications.historical import BacktestReport, BestBaseline, StepLog
from qppo_lightning.applications.replenishment.shop import Shop
from qppo_lightning.figures.time_series import time_series_figure

_LOSERS = 10


def shop_report(
    shop: Shop, logs: dict[str, StepLog], rows: range, best_baseline: BestBaseline
) -> BacktestReport:
    """A log's row holds the next period's outcome. Periods that nobody could affect are cut."""
    kept = np.flatnonzero(logs["policy"]["counted"].any(1))
    dates, names = shop.values.index[rows.start + 1 + kept], list(shop.values)
    logs = {
        name: {key: values[kept].astype(float) for key, values in own.items()}
        for name, own in logs.items()
    }
    gains = {name: -log["cost"].sum(1) for name, log in logs.items()}
    best = best_baseline(gains)
    ours, theirs = logs["policy"], logs[best]
    lost = ours["cost"].sum(0) - theirs["cost"].sum(0)
    losers = [
        {
            "product": names[i],
            "policy": ours["cost"][:, i].sum(),
            best: theirs["cost"][:, i].sum(),
            "loss": lost[i],
            "demand": ours["demand"][:, i].sum(),
        }
        for i in np.argsort(-lost)[:_LOSERS]
        if lost[i] > 0
    ]
    by_sales = np.argsort(-ours["demand"].sum(0))[: max((ours["demand"].sum(0) > 0).sum(), 1)]
    samples = {
        by_sales[len(by_sales) // 2]: "median seller",
        by_sales[0]: "best seller",
        lost.argmax(): "worst for the policy",
    }
    products = {
        f"{names[i]} ({why})": {
            "demand": ours["demand"][:, i],
            "stock, policy": ours["stock"][:, i],
            f"stock, {best}": theirs["stock"][:, i],
        }
        for i, why in samples.items()
    }
    costs = {
        "The shop's cost a period": {name: -gain for name, gain in gains.items()},
        f"Saved so far against {best}": {
            name: (gain - gains[best]).cumsum() for name, gain in gains.items()
        },
    }
    flagged = "Periods flagged out of stock are left out of a product's cost."
    sampled = "Sample products: demand, and the units left at each period's end."
    return BacktestReport(
        gains,
        "minus the whole shop's cost in one period",
        max(round(shop.protection_interval.max()), 2),
        {name: _figures(log) for name, log in logs.items()},
        {
            "cost": (time_series_figure(dates, costs), flagged),
            "products": (time_series_figure(dates, products), sampled),
        },
        {"products_that_lose_most": losers},
    )


def _figures(log: StepLog) -> dict[str, float]:
    missed, demand, stock = (
        (log[key] * log["counted"]).sum() for key in ("missed", "demand", "stock")
    )
    periods = len(log["cost"])
    return {
        "cost": log["cost"].sum() / periods,
        "total_cost": log["cost"].sum(),
        "fill_rate": 1 - missed / max(demand, 1e-9),
        "stock": stock / periods,
        "orders": (log["order"] > 0).sum() / periods,
    }
