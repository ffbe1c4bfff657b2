"""What `qppo act` says about a shop's inputs and orders before a planner uses them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qppo_lightning as qppo
from tests.shops import TINY_SHOP, priced_sales

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
SALES = priced_sales().drop(columns="promo").astype({"units": float})
PLANS = pd.DataFrame(
    {
        "week": np.repeat(pd.date_range("2022-12-05", periods=4, freq="7D"), 3),
        "product": ["p0", "p1", "p2"] * 4,
        "price": [40.0, 60, 50] * 4,
    }
)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("priced")
    SALES.to_csv(folder / "sales.csv", index=False)
    given = {"env.file": folder / "sales.csv", "env.known_ahead": ["price"], "env.holdout": 0}
    return qppo.train(TINY_SHOP, given, env="replenishment", out=folder / "run").path


@pytest.fixture
def act(run, cli):
    def call(sales=SALES, plans=PLANS, on_hand=10, *keys):
        pd.concat([sales, plans]).to_csv("sales.csv", index=False)
        rows = "".join(f"p{i},{on_hand if i == 1 else 10},50,50\n" for i in range(3))
        Path("stock.csv").write_text("product,on_hand,arriving_1,arriving_2\n" + rows)
        outcome = cli(
            "act", run, "sales=sales.csv", "stock=stock.csv", "rule=forecast_quantile", *keys
        )
        flags = {name: " ".join(found) for name, found in outcome.summary["flags"].items()}
        assert all(own[-1][-20:] in outcome.err for own in outcome.summary["flags"].values())
        sheet = pd.read_csv("orders.csv", index_col=0)
        assert (sheet["order"].isna() == sheet["proposed"].notna()).all()
        assert list(sheet.index[sheet["order"].isna()]) == outcome.summary["held_back"]
        assert sheet["flag"].dropna().to_dict() == flags
        return sheet["order"].tolist(), flags

    return call


def changed(rows, row, **values):
    rows = rows.copy()
    rows.loc[rows.index[row], list(values)] = list(values.values())
    return rows


def test_sound_inputs_give_the_newsvendor_s_order_and_no_flag(act):
    """Three weeks' demand is Poisson(150), whose 5/6-quantile is 162. 110 are in stock or due."""
    orders, flags = act()
    assert (orders, flags) == (pytest.approx([52] * 3, abs=12), {})


@pytest.mark.parametrize(
    "plans",
    [
        PLANS.assign(price=PLANS["price"].where(PLANS["product"] == "p0", mark))
        for mark in (np.nan, 0)
    ]
    + [PLANS[PLANS["product"] == "p0"]],
    ids=["empty", "zero", "no row"],
)
def test_a_missing_planned_price_is_the_usual_one_and_is_named(act, plans):
    orders, flags = act(plans=plans)
    assert orders == act()[0]
    assert (list(flags), "60 stands in from 2022-12-05" in flags["p1"]) == (["p1", "p2"], True)


def test_an_empty_last_sale_is_no_zero(act):
    orders, flags = act(changed(SALES, -2, units=np.nan))
    assert orders == pytest.approx(act()[0], abs=3)
    assert (list(flags), "last sales are unknown" in flags["p1"]) == (["p1"], True)


@pytest.mark.parametrize(
    ("inputs", "findings"),
    [
        ({"plans": changed(PLANS, 4, price=6)}, ["6 on 2022-12-12", "far above", "named above"]),
        ({"sales": changed(SALES, -2, units=5000)}, ["last sales lie far outside"]),
        ({"sales": changed(SALES, -2, units=0)}, ["last sales lie far outside"]),
        (
            {"sales": SALES.assign(units=SALES["units"] * np.tile([1, 2, 1], 100))},
            ["differ from the run's own"],
        ),
        ({"sales": SALES[SALES["product"] != "p1"]}, ["nothing to forecast from"]),
        ({"on_hand": 50_000}, ["stock lies far outside"]),
    ],
)
def test_a_slip_is_named_for_its_product_alone(act, inputs, findings):
    orders, flags = act(**inputs)
    assert np.isnan(orders).tolist() == [False, "nothing" not in findings[0], False]
    assert list(flags) == ["p1"]
    assert all(finding in flags["p1"] for finding in findings)


def test_a_period_that_is_not_over_is_named_and_can_be_cut(act):
    partial = SALES.assign(units=SALES["units"].mask(SALES.index >= 297, 20))
    orders, flags = act(partial)
    assert ("last_date=DATE" in flags["p0"], np.isnan(orders).all()) == (True, True)
    proposed = pd.read_csv("orders.csv")["proposed"].tolist()
    assert act(partial, PLANS, 10, "accept=all") == (proposed, flags)
    assert np.isnan(act(partial, PLANS, 10, "accept=[P1]")[0]).tolist() == [True, False, True]
    orders, flags = act(partial, PLANS, 10, "last_date=2022-11-21")
    assert (np.isnan(orders).any(), "not over" in str(flags)) == (False, False)


def test_other_terms_are_named_as_the_cause(act):
    Path("items.csv").write_text("product,min_order,shortage_cost\np1,5000,\np2,,100\n")
    flags = act(SALES, PLANS, 10, "items=items.csv")[1]
    assert ("min_order" in flags["p1"], "ratio of shortage cost" in flags["p2"]) == (True, True)
