"""Small files of sales and prices, and runs on them that take a second."""

import numpy as np
import pandas as pd
import torch

from qppo_lightning.applications.replenishment.settings import TERM_KEYS, Terms
from qppo_lightning.applications.replenishment.stock import Stock, keeping_of
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.rollouts.actors import greedy_actor
from tests.helpers import SMALL, TERMS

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
TINY_SHOP, TINY_MARKET = ({**TINY, **TERMS[env]} for env in ("replenishment", "allocation"))


def write_table(path, values, names=None, freq="7D"):
    values = np.asarray(values).reshape(len(values), -1)
    dates = pd.date_range("2021-01-04", periods=len(values), freq=freq, name="date")
    pd.DataFrame(values, dates, names or [f"s{i}" for i in range(values.shape[1])]).to_csv(path)
    return str(path)


def one(value):
    return torch.tensor([float(value)])


def stock_of(on_hand, arriving, expiring=None, **terms):
    values = {**vars(Terms(lead_time=len(arriving))), "shelf_life": np.inf, **terms}
    columns = torch.tensor([[float(values[key] or 0)] for key in TERM_KEYS])
    ages = expiring and torch.tensor([expiring], dtype=torch.float32)
    keeping = keeping_of(one(values["shelf_life"]), one(on_hand), one(0), ages)
    return Stock(columns, one(on_hand), torch.tensor([arriving], dtype=torch.float32), keeping)


def shop_of(sales, freq="7D", **settings):
    return as_simulator(
        "replenishment", file=write_table("sales.csv", sales, freq=freq), **settings
    )


def step_by(policy, simulator):
    with torch.no_grad():
        act = greedy_actor(policy, simulator)
        simulator.step(act(simulator.observe(), torch.tensor(0), torch.tensor(0.0)))


def walk(shop, rule, rows):
    """The rule's step log over these rows, after the first ten."""
    shop, log = shop.tested_on(rows), []
    act = shop.restore_rule(rule).act
    for _ in shop.begin_walk(rows, None)[:-1]:
        shop.step(act(shop.observe()))
        log.append(shop.step_info())
    return {key: torch.stack([step[key] for step in log[10:]]) for key in log[0]}


def random_prices(rows, volatilities, seed=0):
    noise = np.random.default_rng(seed).normal(0, volatilities, (rows, len(volatilities)))
    return 100 * (1 + noise).cumprod(0)


def priced_sales(weeks=100, rate=50, prices=(40, 60, 50)):
    """A row for each week and product. A promotion takes a quarter off, and doubles the sales."""
    rng, dates = np.random.default_rng(0), pd.date_range("2021-01-04", periods=weeks, freq="7D")
    index = pd.MultiIndex.from_product([dates, ["p0", "p1", "p2"]], names=["week", "product"])
    promo = (rng.random(len(index)) < 0.2) * 1
    columns = {"units": rng.poisson(rate * (1 + promo)), "promo": promo}
    columns["price"] = np.tile(prices, weeks) * (1 - promo / 4)
    return pd.DataFrame(columns, index).reset_index()
