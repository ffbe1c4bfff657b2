"""From a shop's files to orders.csv."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import qppo_lightning as qppo
from qppo_lightning.envs.adapters.factory import make_simulator
from tests.shops import TINY_SHOP, step_by, write_table

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
ITEMS = ["007", "=SUM(A1)", "-5 cm", "plain"]
STOCK = "Item;Note;Store;On hand;arriving_1;arriving_2\n"


def sales_of(items, rates, weeks=40):
    index = pd.MultiIndex.from_product(
        [pd.date_range("2021-01-04", periods=weeks, freq="7D"), ["01"], items],
        names=["date", "store", "item"],
    )
    return pd.DataFrame(
        {"units": np.random.default_rng(0).poisson(rates, (weeks, len(items))).ravel()}, index
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    sales_of(ITEMS, [30, 20, 10, 40]).to_csv(folder / "sales.csv")
    (folder / "items.csv").write_text("store,item,pack_size\n01,plain,25\n")
    given = {
        "env.file": folder / "sales.csv",
        "env.items": folder / "items.csv",
        "env.keys": ["store", "item"],
        "env.holdout": 0,
        "env.shortage_cost": 9,
        "base_rule": None,
    }
    trained = qppo.train(TINY_SHOP, given, env="replenishment", out=folder / "run")
    (folder / "items.csv").unlink()  # the run has its own copy
    return trained


@pytest.fixture
def act(run, cli):
    shutil.copy(run.path / "data/sales.csv", "sales.csv")

    def call(rows, *keys):
        Path("stock.csv").write_text(STOCK + "".join(f"{row}\n" for row in rows))
        return cli("act", run.path, "sales=sales.csv", "stock=stock.csv", *keys)

    return call


def orders():
    return pd.read_csv("orders.csv", dtype={"Store": str, "Item": str}).set_index("Item")


def test_orders_are_those_of_the_training_simulator_and_names_stay_text(run, act):
    assert act([f"{item};x;01;3;5;" for item in ITEMS], "rule=policy").json["products"] == 4
    assert list(orders().index) == ["007", "'=SUM(A1)", "'-5 cm", "plain"]
    assert set(orders()["Store"]) == {"01"}
    shop = make_simulator("replenishment", qppo.resume(run.path).config.env)
    shop.begin_walk(range(40, 40), None)
    shop.stock.on_hand, shop.stock.arriving = torch.full((4,), 3.0), torch.tensor([[5.0, 0]] * 4)
    step_by(qppo.load_policy(run.path), shop)
    assert orders()["order"].tolist() == shop.step_info()["order"].tolist()
    assert orders()["order"]["plain"] % 25 == 0 < orders()["order"].min()


def test_a_name_with_a_semicolon_is_quoted(act):
    act(['"a;=1+1";;01;0;0;0', "plain;;01;0;0;0"])
    assert '01,"a;=1+1",0' in Path("orders.csv").read_text()


def test_missing_products_and_negative_stock_are_named(act):
    outcome = act([";;;pcs;pcs;pcs", "7;;1;-4;0;0", "ghost;;01;1;0;0", "plain;;01;999;0;0"])
    named = [
        outcome.json[key] for key in ("missing_from_stock", "missing_from_sales", "negative_stock")
    ]
    assert named == [["01/=SUM(A1)", "01/-5 cm"], ["01/ghost"], ["01/007"]]
    assert all(name in outcome.err for names in named for name in names)
    assert (orders()["order"] > 0).tolist() == [True, False, False]
    from_negative = orders()["order"].iloc[0]
    act(["7;;1;0;0;0"])
    assert orders()["order"].tolist() == [from_negative]


@pytest.mark.parametrize(
    ("rows", "key", "cause"),
    [
        (["007;;01;1;0;0"] * 2, "best=true", "duplicate rows for 01/007"),
        (["007;;01;;0;0"], "best=true", "no on_hand for 01/007"),
        (["007;;01;1;-1;0"], "best=true", "negative goods arriving"),
        (["007;;01;1;0;0"], "out=stock.csv", "would be lost"),
        (["007;;01;1;0;0"], "rule=s_s", "Did you mean s_S"),
    ],
)
def test_a_failed_command_leaves_the_last_orders(act, rows, key, cause):
    Path("orders.csv").write_text("last week's")
    outcome = act(rows, key)
    assert (outcome.status, cause in outcome.err) == (2, True), outcome.err
    assert Path("orders.csv").read_text() == "last week's"


def test_a_product_that_training_never_saw_gets_an_order_of_its_own_size(act):
    sales_of(["plain", "huge"], [40, 2000]).to_csv("sales.csv")
    assert act(["huge;;01;0;2000;2000"], "rule=policy").status == 0
    assert 1_900 < orders()["order"]["huge"] < 2_300
    assert orders()["forecast"]["huge"] == pytest.approx(6_000, rel=0.02)


def test_the_winner_of_one_set_of_figures_decides(run, act):
    winner = run.results["validation"]["winner"]  # two batches leave the policy untrained
    assert any(f"{winner} won" in line for line in run.results["advice"])
    table = {"policy": run.results, **run.results["baselines"]}  # nothing is held out
    assert winner == max(table, key=lambda name: table[name]["objective_value"])
    assert act(["007;;01;0;0;0"]).json["by"] == orders()["by"]["007"] == winner != "policy"
    assert act(["007;;01;0;0;0"], "rule=policy").json["by"] == "policy"
    assert act(["007;;01;0;0;0"], "rule=moving_average_cover").status == 0
    rule, sold = (
        run.results["baselines"]["moving_average_cover"],
        sales_of(ITEMS, [30, 20, 10, 40])["units"][::4],
    )
    assert orders()["order"]["007"] == round(
        sold.tail(rule["periods"]).mean() * (3 + rule["extra_cover"])
    )


def test_planned_dates_in_the_sales_file_are_no_sales():
    sales = sales_of(["a", "b"], [9, 9]).assign(promo="no").astype({"units": "Int64"})
    sales.iloc[-6:] = [pd.NA, "yes"]
    sales.to_csv("sales.csv")
    given = {"env.file": "sales.csv", "env.known_ahead": ["promo"]}
    with pytest.warns(qppo.QppoWarning) as said:
        shop = qppo.make_module(given, env="replenishment").simulator.table
    assert not any("counts as zero" in str(warning.message) for warning in said)
    assert len(shop.values) == 37
    assert shop.known_on(shop.dates(3))[-4:, 0, 0].tolist() == [0, 1, 1, 1]


@pytest.mark.parametrize(
    ("key", "rows", "cause"),
    [
        (
            "in_stock",
            "date,in_stock\n2021-01-04,1\n2021-01-04,0\n2021-01-11,1",
            "no column of prod",
        ),
        ("calendar", "date,sale,other\n2021-01-04,,1\n2021-01-11,,2", "no column sale"),
        ("calendar", "date,sale\n2021-01-04,\n2021-01-11,", "a column of values"),
    ],
)
def test_a_side_file_that_says_nothing_usable_is_refused(key, rows, cause):
    Path("side.csv").write_text(rows)
    given = {"env.file": write_table("s.csv", np.ones((60, 2))), f"env.{key}": "side.csv"}
    with pytest.raises(qppo.InputError, match=cause):
        qppo.make_module(
            given, {"env.known_ahead": ["sale"] * (key == "calendar")}, env="replenishment"
        )
