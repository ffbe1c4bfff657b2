"""`replenishment` on steady demand, where the least cost is known, written into docs/results.md."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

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


# The mean demand, the terms and the least cost.
SHOPS: dict[str, tuple[float, dict[str, Any], float]] = {
    "Lost sales, penalty 4, lead time 4": (
        5,
        {"shortage_cost": 4, "lead_time": 4},
        LOST_SALES[4][3],
    ),
    "Lost sales, penalty 19, lead time 2": (
        5,
        {"shortage_cost": 19, "lead_time": 2},
        LOST_SALES[19][1],
    ),
    "Backorders at 9, lead time 2": (
        5,
        {"shortage_cost": 9, "lead_time": 2, "backorders": True},
        backorder_cost(9, 2),
    ),
    "(s, S): backorders at 4, 5 an order": (
        6,
        {"shortage_cost": 4, "lead_time": 0, "backorders": True, "order_cost": 5},
        8.0341,
    ),
}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    rng, rows = np.random.default_rng(0), []
    dates = pd.date_range("2010-01-01", periods=TRAINED + TESTED, name="date")
    for name, (mean, terms, least) in SHOPS.items():
        with tempfile.TemporaryDirectory() as folder:
            file, sales = Path(folder, "sales.csv"), rng.poisson(mean, (len(dates), PRODUCTS))
            pd.DataFrame(sales, dates).add_prefix("p").to_csv(file)
            env = {"file": file, "holding_cost": 1, "holdout": TESTED, **terms}
            given = {f"env.{key}": value for key, value in env.items()}
            given.update({"wandb.mode": "disabled", "out": f"{folder}/out"})
            found = qppo.backtest(given, env="replenishment", folds=1)
        costs = found["policy"]["cost"], min(own["cost"] for own in found["baselines"].values())
        rows.append([name, f"{least:.3f}", *(f"{c / PRODUCTS / least - 1:.1%}" for c in costs)])
    print(content := table(["Above the optimum", "Least cost", "Policy", "Best rule"], rows))
    write_block("docs/results.md", "known-shops", content)


if __name__ == "__main__":
    main()
