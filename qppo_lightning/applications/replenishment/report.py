"""A shop's backtest: its costs, service and stock, and where the policy loses."""

from typing import Any

import numpy as np
import pandas as pd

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
    }
    if losers:
        samples[lost.argmax()] = "worst for the policy"
    products = {}
    for i, why in samples.items():
        products[f"{names[i]} ({why})"] = {
            "demand": ours["demand"][:, i],
            "stock, policy": ours["stock"][:, i],
            f"stock, {best}": theirs["stock"][:, i],
        }
        products[f"{names[i]}: what the policy ordered and missed"] = {
            key: ours[key][:, i] for key in ("order", "missed", "waste") if key in ours
        }
    costs = {
        "The shop's cost a period": {name: -gain for name, gain in gains.items()},
        f"Saved so far against {best}": {
            name: (gain - gains[best]).cumsum() for name, gain in gains.items()
        },
    }
    flagged = "Periods flagged out of stock are left out of a product's cost."
    sampled = (
        "Sample products: demand, the units left at each period's end, and below them the order "
        "placed at its start, the sales missed and any waste."
    )
    tables = {"forecasts": _forecast_errors(ours), "products_that_lose_most": losers}
    if shop.terms.fill_rate.notna().any():
        flagged += " Where a fill rate is asked, a missed unit costs what that rate implies."
        tables["fill_rates"] = _fill_rates(shop, ours, best, theirs)
    return BacktestReport(
        gains,
        "minus the whole shop's cost in one period",
        max(round(shop.protection_interval.max()), 2),
        {name: _figures(shop, log) for name, log in logs.items()},
        {
            "cost": (time_series_figure(dates, costs), flagged),
            "products": (time_series_figure(dates, products), sampled),
        },
        -pd.DataFrame(gains, dates),
        tables,
    )


def asked_fill_rate(shop: Shop, demand: np.ndarray) -> float | None:
    """That of the products which have one, weighted by their demand."""
    rates = shop.terms.fill_rate.to_numpy()
    asked = np.isfinite(rates)
    return float(np.average(rates[asked], weights=demand[asked] + 1e-9)) if asked.any() else None


def _forecast_errors(log: StepLog) -> list[dict[str, Any]]:
    """Over the periods that an order covers, in percent of the units sold in them."""
    known = np.isfinite(log["sold"])
    sold, rows = log["sold"][known], []
    for name, key in (("chosen", "forecast"), ("seasonal naive", "naive")):
        misses = 100 * (log[key][known] - sold) / max(sold.sum(), 1e-9)
        rows.append(
            {"forecast": name, "error": float(np.abs(misses).sum()), "bias": float(misses.sum())}
        )
    return rows


def _total(log: StepLog, key: str) -> np.ndarray:
    """Each product's, over the periods that count."""
    return (log[key] * log["counted"]).sum(0)


def _figures(shop: Shop, log: StepLog) -> dict[str, float]:
    missed, demand, periods = _total(log, "missed"), _total(log, "demand"), len(log["cost"])
    figures = {
        "cost": log["cost"].sum() / periods,
        "total_cost": log["cost"].sum(),
        "fill_rate": 1 - missed.sum() / max(demand.sum(), 1e-9),
    }
    if (rate := asked_fill_rate(shop, demand)) is not None:
        figures["fill_rate_asked"] = rate
        if not (asked := shop.terms.fill_rate.notna().to_numpy()).all():
            figures["fill_rate_where_asked"] = 1 - missed[asked].sum() / max(
                demand[asked].sum(), 1e-9
            )
    figures["stock"] = _total(log, "stock").sum() / periods
    figures["orders"] = (log["order"] > 0).sum() / periods
    if "waste" in log:
        figures["waste"] = _total(log, "waste").sum() / periods
    return figures


def _fill_rates(shop: Shop, ours: StepLog, best: str, theirs: StepLog) -> list[dict[str, Any]]:
    """Each product that was asked for and has a fill rate, those that missed most units first."""
    demand = _total(ours, "demand")
    table = pd.DataFrame({"product": shop.values.columns, "asked": shop.terms.fill_rate.to_numpy()})
    for name, log in (("reached", ours), (best, theirs)):
        table[name] = 1 - _total(log, "missed") / demand.clip(min=1e-9)
    table = table.assign(demand=demand)[table.asked.notna() & (demand > 0)]
    shortfall = (table.asked - table.reached) * table.demand
    return list(table.iloc[np.argsort(-shortfall, kind="stable")].to_dict("records"))
