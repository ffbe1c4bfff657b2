"""`replenishment` on steady demand, where the least cost is known, written into docs/results.md."""

import argparse
import tempfile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import qppo_lightning as qppo
from benchmarks.pages import table, write_block
from benchmarks.stock_problems import LOST_SALES

PRODUCTS, TRAINED, TESTED = 100, 500, 2_000


def backorder_cost(penalty: float, lead_time: int) -> float:
    """The least cost of a base-stock level under Poisson(5) demand."""
    demand, level = np.arange(100), np.arange(100)[:, None]
    costs = np.maximum(level - demand, penalty * (demand - level))
    return float((costs @ stats.poisson.pmf(demand, 5 * (lead_time + 1))).min())


class KnownShop(NamedTuple):
    terms: dict[str, Any]
    least_cost: float
    demand: Any = stats.poisson(5)
    unit_cost: float = 0.0
    """What the published cost adds to ours for each unit of demand."""


SHOPS = {
    "Lost sales, penalty 4, lead time 4": KnownShop(
        {"shortage_cost": 4, "lead_time": 4}, LOST_SALES[4][3]
    ),
    "Lost sales, penalty 19, lead time 2": KnownShop(
        {"shortage_cost": 19, "lead_time": 2}, LOST_SALES[19][1]
    ),
    "Backorders at 9, lead time 2": KnownShop(
        {"shortage_cost": 9, "lead_time": 2, "backorders": True}, backorder_cost(9, 2)
    ),
    "(s, S): backorders at 4, 5 an order": KnownShop(
        {"shortage_cost": 4, "lead_time": 0, "backorders": True, "order_cost": 5},
        8.0341,
        stats.poisson(6),
    ),
    "Perishables with a life of 2 (De Moor)": KnownShop(
        {"shortage_cost": 2, "lead_time": 1, "shelf_life": 2, "waste_cost": 10},
        14.954,
        stats.gamma(4),
        unit_cost=3,
    ),
}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    rng, rows = np.random.default_rng(0), []
    dates = pd.date_range("2010-01-01", periods=TRAINED + TESTED, name="date")
    for name, shop in SHOPS.items():
        sales = shop.demand.rvs((len(dates), PRODUCTS), random_state=rng).round()
        env = {"file": pd.DataFrame(sales, dates).add_prefix("p"), "holdout": TESTED}
        given = {f"env.{key}": own for key, own in {"holding_cost": 1, **env, **shop.terms}.items()}
        with tempfile.TemporaryDirectory() as folder:
            given.update({"wandb.mode": "disabled", "out": f"{folder}/out"})
            found = qppo.backtest(given, env="replenishment", folds=1)
        rule = found["comparison"]["baseline"]
        costs = (
            own["cost"] / PRODUCTS + shop.unit_cost * shop.demand.mean()
            for own in (found["policy"], found["baselines"][rule])
        )
        gaps = (f"{cost / shop.least_cost - 1:.1%}" for cost in costs)
        rows.append([name, f"{shop.least_cost:.3f}", *gaps, rule])
    header = ["Above the optimum", "Least cost", "Policy", "Best rule", "Which"]
    content = table(header, rows)
    write_block("docs/results.md", "known-shops", content)


if __name__ == "__main__":
    main()
