"""The answers that a run keeps, lead times in other units, and terms that nobody has set."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import qppo_lightning as qppo
from tests.applications.replenishment.test_open_orders import SALES, STOCK
from tests.helpers import pasted
from tests.shops import TINY, TINY_SHOP

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
LEDGER = pd.concat([SALES.assign(Type="Sale"), SALES[::9].assign(Type="Own use")])
ORDERS = pd.DataFrame({"item": [7, 8], "due": "2022-01-05", "qty": 40, "state": ["Open", "Parked"]})


def question(function, *words, **keys):
    with pytest.raises(qppo.InputError) as caught:
        function(*words, **keys)
    return caught.value


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    items = pd.DataFrame({"item": [7, 8, 9], "Lead time (days)": [7, 10, 14]})
    given = {**TINY, "env": "replenishment", "env.file": LEDGER, "env.items": items}
    line = pasted(question(qppo.train, given))
    assert set(line) == {"env.where", "env.items.lead_time"}
    assert str(question(qppo.train, given, line)).endswith(
        "env.holding_cost=NUMBER env.shortage_cost=NUMBER"
    )
    costs = {"env.holding_cost": 0.2, "env.shortage_cost": 1}
    return qppo.train(given, line, costs, out=tmp_path_factory.mktemp("shop") / "run").path


@pytest.fixture
def run(trained):
    return shutil.copytree(trained, Path("run"))


def test_all_tables_are_asked_about_at_once_and_only_once(run):
    stock = STOCK.rename(columns={"on_hand": "Varasto"})
    tables = {"sales": LEDGER, "stock": stock, "open_orders": ORDERS}
    line = pasted(question(qppo.act, run, **tables))
    assert set(line) == {"stock.on_hand", "open_orders.where"}
    first = qppo.act(run, line, **tables)
    assert first["position"].tolist() == [10, 60, 30]
    assert first["arrives"].dt.day.tolist() == [17, 10, 17]  # 10 days are two weeks
    assert qppo.act(run, **tables).equals(first)
    assert qppo.act(run, sales=SALES, stock=STOCK, open_orders=ORDERS[:1]).equals(first)
    for table, column in (("open_orders", "state"), ("sales", "Type")):
        changed = tables[table].replace({column: {"Parked": "Booked", "Own use": "Booked"}})
        assert "is new with Booked" in str(question(qppo.act, run, **{**tables, table: changed}))


@pytest.mark.usefixtures("folds_in_this_process")
def test_rows_that_were_chosen_by_a_key_column_stay_chosen():
    given = {"env.file": SALES, "env.keys": ["item"], "env.where": {"item": [7, 8]}}
    found = qppo.backtest(TINY_SHOP, given, env="replenishment", folds=1, out="out")
    run = Path("out", found["folds"][0]["run"])
    orders = qppo.act(run, sales=SALES, stock=STOCK, open_orders=ORDERS[:1])
    assert orders.attrs["missing_from_sales"] == ["9"]


def test_a_new_product_gets_no_lead_time_that_nobody_set(run):
    sales, stock = SALES.replace({"item": {9: 10}}), STOCK.replace({"item": {9: 10}})
    orders = qppo.act(run, sales=sales, stock=stock, open_orders=ORDERS[:1])
    assert (orders.attrs["held_back"], "lead_time" in orders["flag"][0]) == (["10"], True)


def test_a_lead_time_that_may_be_days_never_passes_for_weeks():
    def lead_times(*keys):
        items = pd.DataFrame({"item": [7, 8, 9], "lead_time": [7, 14, 21]})
        given = {
            **TINY_SHOP,
            "env.file": SALES,
            "env.items": items,
            "env.horizon": 22,
            "env.holdout": 0,
        }
        module = qppo.make_module(given, *keys, env="replenishment")
        return module.simulator.table.terms["lead_time"].tolist()

    assert lead_times(pasted(question(lead_times))) == [1, 2, 3]
    assert lead_times("env.items.time_unit=periods") == [7, 14, 21]
    assert "Did you mean items.time_unit" in str(question(lead_times, "env.items.timeunit=days"))


def test_a_stored_file_is_never_asked_about_and_speaks_for_later_ones(run):
    """As in a run from before columns were asked about."""
    sales = pd.read_parquet(run / "data/file.parquet")
    sales = sales.assign(Hold=range(len(sales))).assign(Hold=lambda rows: rows["Hold"] % 7)
    tables = {"sales": sales, "stock": STOCK, "open_orders": ORDERS[:1]}
    assert "Hold" in str(question(qppo.act, run, **tables))
    sales.to_parquet(run / "data/file.parquet")
    assert qppo.act(run, **tables).equals(qppo.act(run, **{**tables, "sales": SALES}))
