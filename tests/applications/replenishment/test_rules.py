"""The rules and the fill rate, against hand-worked orders and known optima."""

from pathlib import Path

import numpy as np
import pytest
import torch

import qppo_lightning as qppo
from benchmarks.stock_problems import LOST_SALES
from qppo_lightning.applications.replenishment.baselines import search_spaces
from qppo_lightning.risk.objectives import make_objective
from tests.shops import shop_of, stock_of, walk

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
PROJECTION = {"rule": "projection", "safety": 0.0, "scale": 1.0, "batch": 1.0}


def poisson(rows, products, mean=5):
    return np.random.default_rng(0).poisson(mean, (rows, products))


@pytest.mark.parametrize(("backorders", "lost"), [(False, 3), (True, 0)])
def test_the_projection_does_not_carry_lost_sales_forward(backorders, lost):
    """1 on hand and 1 due meet a demand of 5. The 9 that follow cover the next 5 and 2."""
    stock = stock_of(1, [1, 9, 0], backorders=backorders)
    assert stock.project(torch.tensor([[5.0, 5, 2]]))[0].item() == lost


@pytest.mark.parametrize(
    ("rule", "order"),
    [
        (PROJECTION, 100),
        ({"rule": "capped_base_stock", "safety": 0.0, "cap": 0.0, "batch": 1.0}, 100),
        ({"rule": "forecast_quantile", "safety": 0.0, "scale": 1.0}, 300),
    ],
)
def test_an_empty_shelf_needs_one_period_s_demand_when_sales_are_lost(rule, order):
    shop = shop_of(np.full(60, 100), shortage_cost=0.2)  # the costs are equal: no safety stock
    shop.begin_walk(range(50, 52), None)
    shop.stock.on_hand, shop.stock.arriving = torch.zeros(1), torch.zeros(1, 2)
    shop.step(shop.restore_rule(rule).act(shop.observe()))
    assert shop.step_info()["order"].item() == order


def test_the_best_rule_is_within_3_percent_of_zipkin_s_optimum():
    terms = {"lead_time": 4, "holding_cost": 1, "shortage_cost": 4, "holdout": 600}
    shop = shop_of(poisson(1_000, 60), "D", **terms)
    space = {"capped_base_stock": search_spaces(shop.data)["capped_base_stock"]}
    (rule,) = shop.tune_rules(space, make_objective("mean", 0.1, 1), 1.0, 1_000).values()
    cost = walk(shop, rule.parameters, range(400, 1_000))["cost"].mean()
    assert 0.98 < cost / LOST_SALES[4][3] < 1.03


def test_each_product_reaches_its_own_fill_rate():
    rates = np.resize([0.8, 0.98], 20)
    rows = "".join(f"s{i},{rate if rate > 0.9 else ''}\n" for i, rate in enumerate(rates))
    Path("items.csv").write_text(f"product,fill_rate\n{rows}")
    shop = shop_of(poisson(700, 20, 20), "D", fill_rate=0.8, items="items.csv", holdout=400)
    log = walk(shop, PROJECTION, range(300, 700))
    for first, rate in enumerate(rates[:2]):
        missed = log["missed"][:, first::2].sum() / log["demand"][:, first::2].sum()
        assert missed.item() == pytest.approx(1 - rate, rel=0.15)


def test_a_large_shop_validates_on_products_that_never_train():
    shop = shop_of(poisson(60, 30), holdout=0)

    def drawn(simulator):
        simulator.reset(2_000, torch.Generator().manual_seed(0))
        return set(simulator._where[1].tolist())

    trained, apart = drawn(shop), drawn(shop.for_validation())
    assert (len(trained), len(apart), len(trained | apart)) == (24, 6, 30)
    assert shop.span == shop.for_validation().span == range(1, 60)


def test_a_product_sees_what_its_store_has_just_sold():
    def features(surge):
        sales = poisson(40, 4, 20)
        sales[-1, 1] += surge
        names = [[store, item] for store in "ab" for item in "xy"]
        rows = (",".join(map(str, [*own, *row])) for own, row in zip(names, sales.T, strict=True))
        dates = np.datetime64("2021-01-04") + 7 * np.arange(40)
        Path("wide.csv").write_text("\n".join([f"store,item,{','.join(map(str, dates))}", *rows]))
        module = qppo.make_module({"env.file": "wide.csv", "base_rule": None}, env="replenishment")
        return module.simulator.data.features[-1]

    changed = (features(200) != features(0)).any(1)
    assert changed.tolist() == [True, True, False, True]  # b/x shares no key with a/y


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("env.shelf_life=0", "shelf_life"),
        ("fill_rate=95", "fill_rate"),
        ("env.items=items.csv", "s0"),
        ("env.version=0 env.shelf_life=2", "needs env.version=1"),
    ],
)
def test_an_impossible_term_is_refused(cli, key, cause):
    shop_of(poisson(60, 2))
    Path("items.csv").write_text("product,shelf_life\ns0,0\ns1,3\n")
    outcome = cli("train", "env=replenishment", "env.file=sales.csv", *key.split())
    assert (outcome.status, cause in outcome.err) == (2, True), outcome.err
