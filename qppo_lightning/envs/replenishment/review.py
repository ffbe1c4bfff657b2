"""A shop's backtest: its costs, service and stock, and where the policy loses."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qppo_lightning.data.table import Table
from qppo_lightning.envs.timeline import Ledger, Review
from qppo_lightning.figures.timelines import timeline_figure

_LOSERS = 10


def review_shop(
    table: Table,
    covered: float,
    ledgers: dict[str, Ledger],
    rows: range,
    rival: Callable[[Any], str],
) -> Review:
    """A ledger's row holds the next period's outcome. Periods that nobody could affect are cut."""
    kept = np.flatnonzero(ledgers["policy"]["counted"].any(1))
    dates, names = table.values.index[rows.start + 1 + kept], list(table.values)
    ledgers = {
        name: {key: values[kept].astype(float) for key, values in own.items()}
        for name, own in ledgers.items()
    }
    gains = {name: -ledger["cost"].sum(1) for name, ledger in ledgers.items()}
    best = rival(gains)
    ours, theirs = ledgers["policy"], ledgers[best]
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
    return Review(
        gains,
        "minus the whole shop's cost in one period",
        max(round(covered), 2),
        {name: _figures(ledger) for name, ledger in ledgers.items()},
        {
            "cost": (
                timeline_figure(dates, costs),
                "Periods flagged out of stock are left out of a product's cost.",
            ),
            "products": (
                timeline_figure(dates, products),
                "Sample products: demand, and the units left at each period's end.",
            ),
        },
        {"products_that_lose_most": losers},
    )


def _figures(ledger: Ledger) -> dict[str, float]:
    missed, demand, stock = (
        (ledger[key] * ledger["counted"]).sum() for key in ("missed", "demand", "stock")
    )
    periods = len(ledger["cost"])
    return {
        "cost": ledger["cost"].sum() / periods,
        "total_cost": ledger["cost"].sum(),
        "fill_rate": 1 - missed / max(demand, 1e-9),
        "stock": stock / periods,
        "orders": (ledger["order"] > 0).sum() / periods,
    }
