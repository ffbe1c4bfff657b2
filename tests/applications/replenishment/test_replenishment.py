"""A shop's stock and forecasts, against hand-worked periods and planted effects."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import qppo_lightning as qppo
from qppo_lightning.applications.replenishment.baselines import up_to
from qppo_lightning.applications.replenishment.stock import Stock
from qppo_lightning.risk.limits import Limit
from qppo_lightning.rollouts.actors import rule_actor
from qppo_lightning.rollouts.episodes import rollout
from tests.shops import one, shop_of, stock_of, write_table

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")


@pytest.mark.parametrize(
    ("backorders", "late", "expected"),
    [
        (False, False, [(0, 2), (3, 0), (7, 0)]),
        (True, False, [(0, 2), (1, 0), (5, 0)]),
        (False, True, [(0, 4), (5, 0), (9, 0)]),
    ],
)
def test_an_order_sells_after_the_lead_time(backorders, late, expected):
    """1 on hand, then 2 and 4 arrive, and today's 6 in the third period. Demand is 5, 1, 2."""
    stock = stock_of(1, [2, 4], backorders=backorders)
    for period, (units, demand) in enumerate([(6, 5), (0, 1), (0, 2)]):
        left, short = stock.serve(one(units), torch.tensor([late and not period]), one(demand))
        assert (left.item(), short.item()) == expected[period]


@given(st.floats(-5, 60), st.floats(0, 20), st.integers(1, 12), st.integers(0, 30))
def test_orders_keep_packs_and_minimums_with_or_without_gradients(level, extra, pack, least):
    stock, allowed = stock_of(3, [4], pack_size=pack, min_order=least), torch.tensor([True])
    units = stock.order(one(level), one(extra), allowed).units.item()
    assert units % pack == 0
    assert units >= max(least, level + extra - 7.51, 1) if one(level) >= 7.5 else units == 0
    assert stock.order(one(level).requires_grad_(), one(extra), allowed).units.item() == units


def test_the_gradient_is_the_slope_between_the_two_nearest_whole_levels():
    demand = torch.poisson(torch.full((4000,), 2.0), torch.Generator().manual_seed(0))

    def cost(level):
        stock = Stock(
            torch.stack(list(stock_of(0, []).terms.values())).expand(-1, 4000),
            0 * demand,
            torch.zeros(4000, 0),
        )
        units = stock.order(level.expand(4000), 0 * demand, demand >= 0).units
        left, short = stock.serve(units, demand < 0, demand)
        return (left + 4 * short).mean()

    for level in (2.2, 2.8):
        (slope,) = torch.autograd.grad(cost(level := one(level).requires_grad_()), level)
        assert slope.item() == pytest.approx((cost(one(3)) - cost(one(2))).item(), abs=1e-4)


def test_a_base_stock_rule_costs_what_the_textbook_says():
    """Poisson(6), no lead time, holding 1, backorders 4, fixed cost 5: (4, 10) costs 8.0341."""
    sales = np.random.default_rng(0).poisson(6, (300, 100))
    shop = shop_of(
        sales, lead_time=0, holding_cost=1, shortage_cost=4, order_cost=5, backorders=True
    )
    rows = shop.begin_walk(range(20, 299), None)
    below, costs = up_to(shop, np.full(sales.shape, 4.6)), []
    for _ in rows:
        action = below(None)
        action[:, 1] = (5.4 / shop.now("batch")).log()
        shop.step(action)
        costs.append(shop.step_info()["cost"].mean())
    assert np.mean(costs) == pytest.approx(8.0341, rel=0.015)


def test_orders_wait_for_their_day_and_each_product_keeps_its_own_terms(tmp_path):
    (tmp_path / "items.csv").write_text("product,order_every,pack_size\ns1,3,6\n")
    shop = shop_of(np.full((60, 2), 10), items="items.csv")
    shop.begin_walk(range(40, 50), None)
    orders = torch.stack(
        [(shop.step(torch.ones(2, 2)), shop.step_info()["order"])[1] for _ in range(10)]
    )
    assert (orders[1:, 0] > 0).all()
    assert (orders[:, 1] > 0).tolist()[1:] == [day % 3 == 0 for day in range(1, 10)]
    assert not (orders[:, 1] % 6).any()


@pytest.mark.parametrize("form", ["wide", "sideways", "long"])
def test_a_stock_out_is_no_low_demand(form):
    sales, flags = np.full((60, 2), 10), np.ones((60, 2), bool)
    sales[30:40, 0], flags[30:40, 0] = 0, False
    table = pd.read_csv(write_table("flags.csv", flags), index_col=0)
    if form == "sideways":
        table.T.rename_axis("product").to_csv("flags.csv")
    if form == "long":
        (~table).stack().rename_axis(["date", "product"]).rename("stockout").to_csv("flags.csv")
    shop = shop_of(sales, in_stock="flags.csv")
    np.testing.assert_allclose(shop.data.forecast.level, 10)
    np.testing.assert_array_equal(shop.table.in_stock, flags)
    for _ in shop.begin_walk(range(30, 39), None):  # goods pile up, and cost nothing while flagged
        shop.step(torch.full((2, 2), 3.0))
        assert shop.step_info()["cost"][0] == 0
    assert shop.step_info()["stock"][0] > 0
    assert shop.step_info()["cost"][1] > 0


def test_planted_seasons_weekdays_and_promotions_are_found_and_noise_is_not():
    noise, days = np.random.default_rng(0), np.arange(900)
    promotion = noise.random((900, 8)) < 0.1
    shared = (1 + 0.5 * np.sin(2 * np.pi * days / 365.25)) * np.where(days % 7 == 5, 2, 1)
    truth = 20 * shared[:, None] * np.where(promotion, 1.5, 1)
    table = pd.read_csv(write_table("promo.csv", promotion, freq="D"), index_col=0)
    table.stack().rename_axis(["date", "product"]).rename("promo").to_csv("promo.csv")
    shop = shop_of(
        noise.poisson(truth), "D", holdout=100, known_ahead=["promo"], calendar="promo.csv"
    )
    assert np.exp(shop.data.forecaster.smoothing.seasons.effects) == pytest.approx([1.5], abs=0.03)
    coming = truth[801:-2] + truth[802:-1] + truth[803:]
    assert np.abs(shop.data.forecast.mean[800:-3] / coming - 1).mean() < 0.04
    flat = shop_of(noise.poisson(5, (900, 2)), "D")
    assert flat.data.forecast.factors.std() < 0.02


def test_short_new_and_mostly_zero_series_of_any_size_give_finite_gradients():
    noise = np.random.default_rng(0)
    sales = noise.poisson([0.02, 0.2, 2000, 0, 9], (14, 5))
    sales[:9, 4] = 0
    module = qppo.make_module(
        {"env.file": write_table("sales.csv", sales), "env.holdout": 0}, env="replenishment"
    )
    module.play(64, torch.Generator().manual_seed(0))["next", "return"][:, -1].mean().backward()
    gradient = module.policy.network.output.weight.grad
    assert gradient.isfinite().all()
    assert gradient.any()


def test_the_mean_return_is_the_shop_s_cost_for_each_product():
    """With nothing ordered and no stock, the cost is the demand, whatever a product's size."""
    sales = np.random.default_rng(0).poisson([5, 500], (200, 2))
    shop = shop_of(sales, lead_time=0, horizon=50).for_validation()
    never = rule_actor(qppo.Rule(lambda seen: torch.full((len(seen), 2), -1e3)))
    returns = rollout(shop, never, 2000, torch.Generator().manual_seed(0), 1)["next", "return"][
        :, -1
    ]
    assert -returns.mean() / shop.horizon == pytest.approx(252.5, rel=0.02)


def test_the_fill_rate_counts_units_whatever_the_product():
    """The small product is never served, and the large one always. Its units cost far more."""
    Path("items.csv").write_text("product,holding_cost,shortage_cost\ns0,5,50\n")
    sales = np.random.default_rng(0).poisson([20, 180], (200, 2))
    shop = shop_of(sales, lead_time=0, items="items.csv").for_validation()
    rule = qppo.Rule(up_to(shop, np.tile([0, 999], (200, 1))))
    metrics = shop.metrics(
        rollout(shop, rule_actor(rule), 2000, torch.Generator().manual_seed(0), 1)
    )
    served = sales[shop.span, 1].sum() / sales[shop.span].sum()
    assert metrics["fill_rate"].mean() == pytest.approx(served, abs=0.003)
    assert metrics["window_fill_rate"].mean() < 0.5
    for measure, name in (("mean", "fill_rate"), ("cvar", "window_fill_rate")):
        limit = qppo.LimitConfig("fill_rate", measure, floor=0.5)
        assert Limit(qppo.Task(), limit).totals(metrics) is metrics[name]
