"""Open orders with due dates, and tables as DataFrames."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import qppo_lightning as qppo
from qppo_lightning.envs.adapters.factory import make_simulator
from tests.shops import TINY_SHOP, step_by

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
WEEKS = pd.date_range("2021-01-04", "2021-12-27", freq="7D")
SALES = pd.DataFrame(
    {"units": np.random.default_rng(0).poisson(50, 3 * len(WEEKS))},
    pd.MultiIndex.from_product([WEEKS, [7, 8, 9]], names=["week", "item"]),
).reset_index()
STOCK = pd.DataFrame({"item": [9, 7, 8], "on_hand": [10, 20, 30]})
HEADER = "PO,Order date,Item,Qty ordered,Qty received,Unit price,Due date,Status\n"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    items = pd.DataFrame({"pack_size": [6, 1, 1]}, pd.Index([7, 8, 9], name="item"))
    given = {"env.file": SALES, "env.items": items, "env.holdout": 0, "base_rule": "projection"}
    given.update({"evaluation.deliver": "last", "algo.lr": 0.1})
    return qppo.train(
        TINY_SHOP, given, env="replenishment", out=tmp_path_factory.mktemp("shop") / "run"
    )


def listed(run, *rows):
    Path("open.csv").write_text(HEADER + "\n".join(rows))
    return qppo.act(run, sales=SALES, stock=STOCK, open_orders="open.csv", out="orders.csv")


def test_a_list_gives_the_orders_of_the_same_goods_in_columns(run):
    """The last sales are those of the week from 27 December."""
    orders = listed(
        run,
        "1,2021-12-01,7,60,20,2.5,2022-01-09,Open",
        "2,2021-12-08,7,30,0,2.5,2022-01-10,Open",
        "3,2021-12-08,7,25,,2.5,2022-01-14,Open",
        "4,2021-11-03,8,70,0,1.5,2021-12-15,Open",
        "5,2021-12-08,9,99,0,1.5,2022-01-05,Cancelled",
    )
    stock = STOCK.assign(arriving_1=[0, 40, 70], arriving_2=[0, 55, 0])
    in_columns = qppo.act(run, sales=SALES, stock=stock)
    assert orders.drop(columns="flag").equals(in_columns.drop(columns="flag"))
    assert orders["position"].tolist() == [10, 115, 100]
    assert orders["flag"].str.contains("overdue").tolist() == [False, False, True]
    assert set(orders["arrives"]) == {pd.Timestamp("2022-01-17")}
    assert orders["forecast"].tolist() == pytest.approx([150] * 3, rel=0.1)


def test_orders_are_the_rule_s_with_the_correction_as_in_training(run):
    shop = make_simulator("replenishment", qppo.resume(run.path).config.env)
    shop.begin_walk(range(len(WEEKS), len(WEEKS)), None)
    shop.stock.on_hand, shop.stock.arriving = torch.tensor([20.0, 30, 10]), torch.full((3, 2), 50.0)
    step_by(qppo.load_policy(run.path), shop)
    stock = STOCK.sort_values("item").assign(arriving_1=50, arriving_2=50)
    ours, rule = (
        qppo.act(run, sales=SALES, stock=stock, rule=own) for own in ("policy", "projection")
    )
    assert ours["order"].tolist() == shop.step_info()["order"].tolist() != rule["order"].tolist()


def test_goods_that_come_too_late_do_not_lessen_the_order(run):
    late, none = listed(run, "1,2021-12-01,8,500,0,1,2022-06-01,Open"), listed(run)
    assert late["order"].equals(none["order"])
    assert "due after the periods" in late["flag"][2]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,2021-12-01,77,5,0,1,2022-01-05,Open", "unknown product.*77"),
        ("1,2021-12-01,7,-5,0,1,2022-01-05,Open", "negative quantity"),
        ("1,2021-12-01,7,,0,1,2022-01-05,Open", "no quantity"),
        ("1,2021-12-01,7,5,0,1,,Open", "no due date"),
    ],
)
def test_a_faulty_order_is_refused_and_the_last_file_stays(run, row, cause):
    Path("orders.csv").write_text("last week's")
    with pytest.raises(qppo.InputError, match=cause):
        listed(run, "2,2021-12-01,8,5,0,1,2022-01-05,Open", row)
    assert Path("orders.csv").read_text() == "last week's"


def test_goods_in_both_places_are_refused(run):
    orders = pd.DataFrame({"item": [7], "due": [pd.Timestamp("2022-01-05")], "quantity": [5]})
    with pytest.raises(qppo.InputError, match="count again"):
        qppo.act(run, sales=SALES, stock=STOCK.assign(arriving_1=5), open_orders=orders)


@pytest.mark.parametrize(
    "sales",
    [
        SALES,
        SALES.set_index(["week", "item"])["units"],
        SALES.pivot(index="week", columns="item", values="units"),
        SALES.pivot(index="item", columns="week", values="units"),
        SALES.astype({"item": "category", "units": "Int64"}).sample(frac=1, random_state=0),
    ],
)
def test_a_dataframe_of_any_form_gives_the_command_s_orders(run, cli, sales):
    stock = STOCK.assign(arriving_1=40, arriving_2=45)
    orders = qppo.act(run, sales=sales, stock=stock)
    assert not Path("orders.csv").exists()
    SALES.to_csv("sales.csv", index=False)
    stock.to_csv("stock.csv", index=False)
    printed = cli("act", run.path, "sales=sales.csv", "stock=stock.csv").json
    written = pd.read_csv("orders.csv")
    assert orders.iloc[:, :4].equals(written.iloc[:, :4])
    assert orders.attrs["units"] == printed["units"] > 0
    assert orders["order"][1] % 6 == 0


def test_a_dataframe_passes_the_checks_of_a_file_and_stays_with_the_run(run):
    twice = pd.concat([STOCK, STOCK]).assign(arriving_1=0, arriving_2=0)
    with pytest.raises(qppo.InputError, match="duplicate rows"):
        qppo.act(run, sales=SALES, stock=twice)
    assert pd.read_parquet(run.path / "data/file.parquet")["units"].equals(SALES["units"])


@pytest.mark.usefixtures("folds_in_this_process")
def test_a_backtest_gives_its_tables_and_the_fill_rate_asked():
    given = {"env.file": SALES, "env.holdout": 12, "env.shelf_life": 3, "env.waste_cost": 2}
    found = qppo.backtest(TINY_SHOP, given, env="replenishment", fill_rate=0.9, folds=1, out="out")
    assert found.decisions.shape == (36, 3)
    assert found["periods"]["policy"].sum() == pytest.approx(found["policy"]["total_cost"])
    assert found.periods.index[-1] == WEEKS[-1]
    assert {row["asked"] for row in found["fill_rates"]} == {0.9}
    assert found["policy"]["fill_rate"] == pytest.approx(0.9, abs=0.06)
    assert "fill rate asked" in Path("out/report.html").read_text().lower()
