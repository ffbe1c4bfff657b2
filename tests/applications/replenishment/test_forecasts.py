"""The demand forecast: the cases that a planner checks, the user's own file, and no look ahead."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qppo_lightning as qppo
from qppo_lightning.applications.replenishment.seasonality import in_hindsight
from tests.shops import TINY_SHOP, shop_of, write_table

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
STEADY = np.random.default_rng(0).poisson([100, 100, 20], (60, 3))
DATES = pd.date_range("2021-01-04", periods=70, freq="7D")


def seasons(weeks, products=12):
    """Three in four peak in one half of the year, and the rest in the other."""
    sign = np.where(np.arange(products) % 4, 1, -1)
    return 60 * (1 + 0.7 * sign * np.sin(2 * np.pi * np.arange(weeks)[:, None] / 52))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("steady")
    keys = {"env.file": write_table(folder / "sales.csv", STEADY), "env.holdout": 0}
    return qppo.train(TINY_SHOP, keys, env="replenishment", out=folder / "run")


def sheet(run, sales, on_hand=250, **keys):
    names = [f"s{i}" for i in range(sales.shape[1])]
    stock = pd.DataFrame({"product": names, "on_hand": on_hand, "arriving_1": 0, "arriving_2": 0})
    found = qppo.act(run.path, sales=write_table("now.csv", sales), stock=stock, **keys)
    return found.set_index("product")


def test_each_product_has_its_own_season():
    rates = seasons(220)
    shop = shop_of(np.random.default_rng(0).poisson(rates), holdout=20, lead_time=6)
    expected = np.array([rates[row + 1 : row + 8].sum(0) for row in range(200, 212)])
    assert np.abs(shop.data.forecast.mean[200:212] / expected - 1).mean() < 0.07


def test_hindsight_finds_a_peak_that_came_once_and_repeats_it_a_year_on():
    pattern = np.ones(60)
    pattern[20] = 3
    factors = in_hindsight(pattern[:, None] * [10, 40], np.ones((60, 2)), year=52, rows=80)
    assert factors[[20, 72]] / factors[21] == pytest.approx([3, 3])
    assert np.delete(factors, [20, 72]) == pytest.approx(1, abs=0.05)


def test_a_bulk_sale_is_left_out_and_named(run):
    bulk = STEADY.copy()
    bulk[-6, 0] = 3_000
    usual, found = sheet(run, STEADY), sheet(run, bulk)
    assert found.order["s0"] == pytest.approx(usual.order["s0"], abs=5)
    assert "bulk sale" in found.flag["s0"]


def test_a_product_that_has_died_gets_no_order_and_a_new_one_does(run):
    sales = np.column_stack([STEADY, np.zeros(60, int)])
    sales[-12:, 0], sales[-3:, 3] = 0, 40
    found = sheet(run, sales, on_hand=0, accept="all")
    assert (found.order["s0"], found.forecast["s0"]) == (0, 0)
    assert found.forecast["s3"] == pytest.approx(3 * 40, rel=0.15)


def test_the_sheet_explains_its_order(run):
    row = sheet(run, STEADY).loc["s0"]
    assert row.safety_stock == pytest.approx(row.position + row.order - row.forecast, abs=1)
    assert row.cover == pytest.approx((row.position + row.order) / (row.forecast / 3), abs=0.06)


def test_a_short_history_falls_back_on_smoothing_and_says_so(run, cli):
    assert run.results["forecast"]["name"] == "smoothing"
    assert "too short" in cli("resume", run.path).out


def test_today_s_own_forecast_replaces_ours(run):
    rows = [(name, date, 200) for name in ("s0", "s1") for date in DATES[60:64]]
    pd.DataFrame(rows, columns=["product", "week", "forecast"]).to_csv("own.csv", index=False)
    usual, found = sheet(run, STEADY), sheet(run, STEADY, forecast="own.csv", accept="all")
    assert found.forecast.tolist() == [600, 600, usual.forecast["s2"]]
    assert found.order["s0"] > usual.order["s0"] + 100
    assert "forecast" in found.flag["s2"]


def test_training_sees_no_own_forecast_before_it_was_made():
    rows = [
        (f"s{product}", DATES[made], DATES[made + ahead], made)
        for product in range(3)
        for made in range(60)
        for ahead in (1, 2, 3)
    ]
    table = pd.DataFrame(rows, columns=["product", "made", "week", "forecast"])
    table.to_csv("own.csv", index=False)
    assert shop_of(STEADY, forecast="own.csv").data.forecast.mean[:, 0].tolist() == list(
        range(0, 180, 3)
    )
    table.drop(columns="made").drop_duplicates(["product", "week"]).to_csv("own.csv", index=False)
    with pytest.raises(qppo.InputError, match="on which each forecast was made"):
        shop_of(STEADY, forecast="own.csv")


@pytest.mark.parametrize("name", ["auto", "smoothing", "last_year", "lightgbm", "mean"])
def test_no_forecast_sees_a_later_date(name):
    sales = np.random.default_rng(0).poisson(seasons(130))
    changed = sales.copy()
    changed[115:] = 7 * sales[115:, ::-1]
    one, other = (shop_of(own, holdout=30, forecast=name).data.forecast for own in (sales, changed))
    for key in ("mean", "std"):
        np.testing.assert_array_equal(getattr(one, key)[:115], getattr(other, key)[:115])
    assert not np.array_equal(one.std[116:], other.std[116:])


def test_the_model_is_stored_as_data_and_is_not_fitted_again(monkeypatch):
    import lightgbm

    sales = np.random.default_rng(0).poisson(seasons(130))
    keys = {"env.file": write_table("sales.csv", sales), "env.forecast": "lightgbm"}
    run = qppo.train(TINY_SHOP, keys, env="replenishment", out="run")
    assert json.loads(Path("run/fitted.json").read_text())["fitted"]["models"][-1].startswith(
        "tree"
    )
    monkeypatch.setattr(lightgbm, "train", None)
    found = sheet(run, sales, accept="all").forecast
    assert found.to_numpy() == pytest.approx(seasons(133)[130:].sum(0), rel=0.3)
    assert qppo.resume("run", episodes=96).results["forecast"] == run.results["forecast"]


def test_days_add_up_to_whole_weeks_and_longer_periods_are_refused(run):
    def own(dates):
        rows = "".join(f"s{product},{date:%Y-%m-%d},10\n" for product in range(3) for date in dates)
        Path("own.csv").write_text(f"product,date,forecast\n{rows}Total,,630\n")
        return sheet(run, STEADY, forecast="own.csv", accept="all").loc["s0"]

    assert own(pd.date_range(DATES[60], periods=21)).forecast == 210
    assert "lacks periods" in own(pd.date_range(DATES[60], periods=17)).flag
    with pytest.raises(qppo.InputError, match="longer periods"):
        own(DATES[60::4])
