"""Prices, promotions and holidays: planted effects, missing values, and no hindsight."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import qppo_lightning as qppo
from qppo_lightning.envs.adapters.factory import as_simulator
from tests.shops import priced_sales

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")


def shop_of(rows, **settings):
    rows.to_csv("sales.csv", index=False)
    return as_simulator("replenishment", file="sales.csv", **{"holdout": 0, **settings})


def lift(shop):
    return np.exp(shop.data.forecaster.smoothing.seasons.effects[0])


@pytest.mark.parametrize("price", [19.99, "by product"])
def test_a_price_that_never_changes_leaves_the_promotion_its_lift(price):
    rows = priced_sales()
    rows["price"] = rows.groupby("product")["price"].transform("max") if price != 19.99 else price
    with pytest.warns(qppo.QppoWarning, match="price never changes"):
        assert lift(shop_of(rows, known_ahead=["promo", "price"])) == pytest.approx(2, abs=0.1)


def test_a_price_acts_in_proportion_whatever_its_size():
    """A quarter off doubles the sales, of a product at 4 as of one at 4,000."""
    shop = shop_of(priced_sales(prices=(4, 60, 4000)), known_ahead=["price"])
    assert np.ptp(np.log(shop.data.forecast.factors), axis=0) == pytest.approx(np.log(2), abs=0.08)


@pytest.mark.parametrize(("label", "key"), [("W", "end"), ("W-MON", "end"), ("W-SAT", "start")])
def test_a_daily_calendar_asks_which_end_dates_a_week(label, key):
    rows = priced_sales()
    rows["week"] = np.repeat(pd.date_range("2021", periods=100, freq=label), 3)
    days = pd.to_timedelta(range(7) if key == "start" else range(-6, 1), "D")
    calendar = pd.concat(rows.assign(week=rows["week"] + day) for day in days)
    calendar[["week", "product", "promo"]].to_csv("calendar.csv", index=False)
    keys = {"known_ahead": ["promo"], "calendar": "calendar.csv"}
    with pytest.raises(qppo.InputError, match="dated_by=start or dated_by=end"):
        shop_of(rows, **keys)
    assert lift(shop_of(rows, **keys, dated_by=key)) == pytest.approx(2, abs=0.1)


def test_a_holiday_s_name_means_1_in_its_week():
    Path("days.csv").write_text("date,holiday\n2021-01-13,Winter feast\n2021-02-01,No holiday\n")
    shop = shop_of(priced_sales(), known_ahead=["holiday"], calendar="days.csv").table
    assert np.flatnonzero(shop.known_on(shop.dates(0))[:, 0, 0]).tolist() == [1]


@pytest.mark.parametrize("missing_as", ["no row", "empty", "zero"])
@pytest.mark.parametrize("column", ["price", "promo"])
def test_a_value_that_exists_only_where_something_sold_is_not_known_ahead(missing_as, column):
    rows = priced_sales(rate=0.7)
    sold = rows["units"] > 0
    if missing_as == "no row":
        rows = rows[sold]
    else:
        rows["price"] = rows["price"].where(sold, np.nan if missing_as == "empty" else 0)
    plain, told = (shop_of(rows, known_ahead=names).data.forecast.mean for names in ([], [column]))
    assert np.allclose(plain, told) == (column == "price" or missing_as == "no row")


def test_an_empty_flag_is_no_stock_out_and_a_day_out_of_stock_marks_its_week():
    flags = pd.DataFrame(1.0, pd.date_range("2021-01-04", periods=700), ["p0", "p1", "p2"])
    flags.iloc[:7, 0], flags.iloc[10, 1] = np.nan, 0
    flags.to_csv("flags.csv")
    in_stock = shop_of(priced_sales(), in_stock="flags.csv").table.in_stock
    assert np.argwhere(~in_stock).tolist() == [[1, 1]]


def decisions_until(row, rows):
    """The inputs and orders of a policy that heeds every input, from the held-out rows' start."""
    keys = {"known_ahead": ["promo", "price"], "in_stock": "sales.csv", "lead_time": 1}
    shop = shop_of(rows, **keys, holdout="2021-10-11")
    weights = torch.linspace(-0.2, 0.2, shop.observation_space.shape[0])[:, None].expand(-1, 2)
    found = []
    for _ in shop.begin_walk(range(40, row + 1), None):
        shop.step((seen := shop.observe()) @ weights)
        found.append(torch.cat([seen, shop.step_info()["order"][:, None]], 1))
    return torch.stack(found)[:, [shop.names.index(f"p{i}") for i in range(3)]]


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(42, 48), st.booleans())
def test_nothing_about_a_coming_sale_reaches_a_decision(seed, today, is_log):
    """Later sales are scaled, zeroed or emptied, stock runs out, and a product is launched."""
    rng, rows = np.random.default_rng(seed), priced_sales(60, rate=1 if is_log else 9)
    rows = rows.assign(in_stock=(rng.random(len(rows)) > 0.05) * 1, units=rows["units"] * 1.0)
    later, last = rows.index // 3 > today, rows.index >= len(rows) - 3
    rows.loc[last, "units"] += 1
    changed = rows.copy()
    factors = rng.choice([0, 0, 0.5, 30, 1 if is_log else np.nan], (later & ~last).sum())
    changed.loc[later & ~last, "units"] = (rows["units"][later & ~last] + 1) * factors
    changed.loc[later, "in_stock"] = rng.integers(0, 2, later.sum())
    far = rows.index // 3 > today + 4  # beyond what the plans for today's order reach
    changed.loc[far, ["promo", "price"]] = rng.integers((0, 1), (2, 99), (far.sum(), 2))
    changed = pd.concat([changed, rows[later][::3].assign(product="new", units=500.0)])
    before, after = (
        decisions_until(today, r[r["units"] != 0] if is_log else r) for r in (rows, changed)
    )
    torch.testing.assert_close(before, after)
