"""Goods with a shelf life, against a queue of single units."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import qppo_lightning as qppo
from tests.shops import TINY_SHOP, one, stock_of, write_table

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
PERIODS = st.lists(st.tuples(st.integers(0, 9), st.integers(0, 7)), min_size=8, max_size=12)


@given(st.integers(1, 5), st.integers(0, 2), st.booleans(), PERIODS)
def test_the_oldest_units_sell_first_and_expire_on_time(life, lead, backorders, periods):
    stock = stock_of(0, [0] * lead, shelf_life=life, backorders=backorders, waste_cost=10)
    shelf, coming, waiting = [], [0] * lead, 0
    for today, (order, demand) in enumerate(periods):
        coming.append(order)
        shelf += [today + life - 1] * coming.pop(0)  # each unit's last period
        short, shelf = max(demand + waiting - len(shelf), 0), shelf[demand + waiting :]
        wasted, shelf = shelf.count(today), [last for last in shelf if last > today]
        waiting = short * backorders
        found = stock.serve(one(order), torch.tensor([False]), one(demand))
        assert [own.item() for own in (*found, stock.wasted)] == [len(shelf), short, wasted]
        assert stock.cost(*found).item() == pytest.approx(0.2 * len(shelf) + short + 10 * wasted)


def test_the_projection_counts_what_expires_before_the_order_arrives():
    """Of 10 on hand, 8 expire after a demand of 3. The other 2 then meet a demand of 6."""
    stock = stock_of(10, [0, 0], expiring=[8, 2], shelf_life=3)
    assert [own.item() for own in stock.project(torch.tensor([[3.0, 6]]))] == [4, 5]
    assert stock.on_hand.item() == 10


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fresh")
    sales = write_table(folder / "sales.csv", np.full((60, 2), 100), ["a", "b"])
    terms = {"file": sales, "shelf_life": 4, "waste_cost": 1, "lead_time": 1, "holdout": 0}
    return qppo.train(
        TINY_SHOP,
        {f"env.{key}": value for key, value in terms.items()},
        env="replenishment",
        base_rule="projection",
        out=folder / "run",
    )


def act(run, **columns):
    stock = pd.DataFrame({"product": ["a", "b"], "on_hand": 200, "arriving_1": 0, **columns})
    return qppo.act(run, sales=run.path / "data/sales.csv", stock=stock)


def test_stock_that_is_about_to_expire_is_replaced(run):
    orders = act(run, expiring_1=[200, 0])
    assert orders["order"].tolist() == pytest.approx([100, 0], abs=10)
    assert orders["flag"].tolist() == ["", ""]
    assert act(run)["flag"].str.contains("age of the stock").all()


def test_more_units_expiring_than_on_hand_are_refused(run):
    with pytest.raises(qppo.InputError, match="more units expiring than on_hand for b"):
        act(run, expiring_1=[200, 201])
