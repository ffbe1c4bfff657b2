"""Backtests on real data, written into docs/results.md. Each is the median of its seeds."""

import argparse
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import qppo_lightning as qppo
from benchmarks import real_data
from benchmarks.pages import table, write_block
from benchmarks.reproduce import source_digest
from qppo_lightning.applications.replenishment import baselines as rules
from qppo_lightning.config.load import load_config
from qppo_lightning.envs.adapters.factory import make_simulator

Results = dict[str, Any]
SHOP = {"Cost": ("cost", ",.1f"), "Fill rate": ("fill_rate", ".1%"), "Stock": ("stock", ",.0f")}
SHOP["CVaR of minus the cost"] = ("cvar", ",.0f")
MARKET = {"CVaR": ("cvar", ".2f"), "Return a year": ("annual_return", ".1f")}
MARKET.update({"Volatility": ("annual_volatility", ".1f"), "Sharpe": ("sharpe_ratio", ".2f")})
MARKET.update({"Largest drawdown": ("max_drawdown", ".1f"), "Turnover": ("turnover", ".4f")})


def vn2(source: Path, out: Path) -> Results:
    files = {"file": str(source / "sales.csv"), "in_stock": str(source / "in_stock.csv")}
    terms = {"lead_time": 2, "holding_cost": 0.2, "shortage_cost": 1, "holdout": 26}
    return {"env": "replenishment", "folds": 1, **_env(**files, **terms)}


def vn2_earlier(source: Path, out: Path) -> Results:
    """Without the last 26 weeks."""
    out.mkdir(parents=True, exist_ok=True)
    for name in ("sales.csv", "in_stock.csv"):
        pd.read_csv(source / name).iloc[:, : 2 + 131].to_csv(out / name, index=False)
    return vn2(out, out)


def bakery(source: Path, out: Path) -> Results:
    files = {"file": str(real_data.bakery(source, out)), "known_ahead": real_data.BAKERY_AHEAD}
    terms = {"lead_time": 1, "holding_cost": 0.2, "shortage_cost": 1, "holdout": 364}
    return {"env": "replenishment", "folds": 2, **_env(**files, **terms)}


def bakery_fresh(source: Path, out: Path) -> Results:
    return {**bakery(source, out), **_env(shelf_life=1, waste_cost=0.5)}


def sp500(source: Path, out: Path) -> Results:
    return {"env": "allocation", **_env(file=str(real_data.sp500(out)), fee=0.001)}


def constant_risk(source: Path, out: Path) -> Results:
    """Eight simulated assets with two common factors. Minimum variance is the best policy."""
    rng, rows = np.random.default_rng(0), 8_000
    factors = rng.normal(size=(rows, 2)) @ rng.normal(0, 0.005, (2, 8))
    returns = 3e-4 + factors + rng.normal(0, rng.uniform(0.004, 0.012, 8), (rows, 8))
    dates = pd.bdate_range("1990-01-01", periods=rows, name="date")
    prices = pd.DataFrame(100 * (1 + returns).cumprod(0), dates).add_prefix("asset")
    return {"env": "allocation", **_env(file=prices, fee=0.001, holdout=6_000)}


def _env(**keys: Any) -> Results:
    return {f"env.{key}": value for key, value in keys.items()}


def organiser_cost(settings: Results) -> float:
    """The VN2 organiser's rule on the backtest's weeks, from the same opening stock.

    It orders up to the mean of the last 13 deseasonalised weeks, times the next four factors.
    """
    config = load_config({key: value for key, value in settings.items() if key != "folds"})
    shop: Any = make_simulator(config.env_name, config.env)
    sales, trained = shop.table.values.where(shop.table.in_stock), shop.training_rows.stop
    weeks = shop.table.dates(4).isocalendar().week.to_numpy()
    by_week = sales[:trained].mean(axis=1).groupby(weeks[:trained]).mean()
    factors = pd.Series(weeks).map(by_week / by_week.mean()).fillna(1).to_numpy()
    level = sales.div(factors[:-4], axis=0).rolling(13, min_periods=1).mean().fillna(0)
    ahead = np.convolve(factors[1:], np.ones(4), "valid")
    rows = range(trained, len(sales))
    shop = shop.tested_on(rows)
    act, cost, weeks_counted = rules.up_to(shop, level.to_numpy() * ahead[:, None]), 0.0, 0
    for _ in shop.begin_walk(rows, None):
        shop.step(act(shop.observe()))
        cost += float(shop.step_info()["cost"].sum())
        weeks_counted += bool(shop.step_info()["counted"].any())
    return cost / weeks_counted


def summary(runs: list[Results], columns: dict[str, tuple[str, str]]) -> str:
    """The seed whose policy is the median, beside the rules."""
    found = sorted(runs, key=lambda run: run["policy"]["objective_value"])[len(runs) // 2]
    rows = [["`pathwise`", *(format(found["policy"][k], f) for k, f in columns.values()), ""]]
    if found["env"] == "allocation":
        rows.append(
            ["`rule=auto`", *(format(found["auto"][k], f) for k, f in columns.values()), ""]
        )
    for name, own in found["baselines"].items():
        lead = own["policy_minus_rule"][found["objective"]]
        low, high = lead["interval"]
        verdict = f"{lead['difference']:.2f} ({low:.2f} to {high:.2f}): {lead['verdict']}"
        rows.append([name, *(format(own[k], f) for k, f in columns.values()), verdict])
    key, form = next(iter(columns.values()))
    seeds = ", ".join(format(run["policy"][key], form) for run in runs)
    seconds = statistics.median(fold["train_seconds"] for run in runs for fold in run["folds"])
    return (
        f"{table(['Policy', *columns, 'The lead of `pathwise`'], rows)}\n\n"
        f"From {found['first_date']} to {found['last_date']}. The first column for each seed: "
        f"{seeds}. A fold trained in {seconds:.0f} s."
    )


STUDIES: dict[str, Callable[[Path, Path], Results]] = {
    study.__name__: study
    for study in (vn2, vn2_earlier, bakery, bakery_fresh, sp500, constant_risk)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("source", nargs="?", type=Path, default=Path(), help="the data's folder")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--out", type=Path, default=Path("runs/backtests"))
    options = parser.parse_args()
    settings = {**STUDIES[options.study](options.source, options.out), "wandb.mode": "disabled"}
    out = options.out / source_digest() / options.study
    runs = [
        qppo.backtest(settings, seed=seed, jobs=options.jobs, out=str(out / str(seed)))
        for seed in range(options.seeds)
    ]
    content = summary(runs, MARKET if settings["env"] == "allocation" else SHOP)
    if options.study.startswith("vn2"):
        content += f" The organiser's rule costs {organiser_cost(settings):,.1f}."
    write_block("docs/results.md", f"backtest-{options.study}", content)


if __name__ == "__main__":
    main()
