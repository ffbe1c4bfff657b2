"""Sales files: logs, panels, and products in rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qppo_lightning import InputError
from qppo_lightning.applications.data.table import read_table
from tests.applications.data.test_table import read

DAYS = pd.date_range("2024-03-01", periods=16)


def truth(seed, names):
    sales = pd.DataFrame(np.random.default_rng(seed).poisson(2, (16, len(names))), DAYS, names)
    sales.iloc[[0, -1]] += 1
    return sales


def long(sales):
    return sales.rename_axis(index="Date", columns="Item").stack().rename("Qty").reset_index()


def till(sales):
    rows = long(sales)
    rows = rows.loc[rows.index.repeat(rows.pop("Qty"))]
    return rows.assign(Time="09:15", Beleg=range(700, 700 + len(rows)), Price=2.5)


def orders(sales):
    rows = (
        long(sales)
        .query("Qty > 0")
        .set_axis(["Created at", "Lineitem sku", "Lineitem quantity"], axis=1)
    )
    rows.insert(0, "Paid at", rows["Created at"].mask(rows.index % 2 == 1))
    rows.insert(0, "Name", [f"#{1000 + i // 2}" for i in range(len(rows))])
    return rows.assign(**{"Lineitem name": "Mug", "Total": 19.5})


FORMS = {
    "wide": lambda sales: sales.reset_index(names="Date"),
    "long": long,
    "long with measurements": lambda sales: (
        long(sales).rename(columns={"Qty": "Daily_Sales"}).assign(Temperature=41.5, Holiday_Flag=0)
    ),
    "long in unknown words": lambda sales: long(sales).set_axis(
        ["Päivä", "Tuote", "Määrä"], axis=1
    ),
    "till": till,
    "orders": orders,
    "in rows": lambda sales: sales.T.rename(columns=lambda day: f"{day:%Y-%m-%d}").reset_index(
        names="SKU"
    ),
    "in rows with codes": lambda sales: sales.T.set_axis(
        [f"d_{i + 1}" for i in range(16)], axis=1
    ).reset_index(names="id"),
}


@settings(max_examples=120)
@given(
    st.integers(0, 10**6),
    st.sampled_from(list(FORMS)),
    st.lists(
        st.sampled_from(["40111", "007", "51444B", "Tea, green", "Чай"]), min_size=2, unique=True
    ),
    st.sampled_from(",;\t"),
    st.sampled_from(["%Y-%m-%d", "%d.%m.%y", "%m/%d/%Y", "%Y%m%d"]),
)
def test_any_table_comes_back_or_is_refused_for_a_named_cause(seed, form, names, separator, dates):
    sales, keys = truth(seed, names), {}
    text = FORMS[form](sales).to_csv(index=False, sep=separator, date_format=dates)
    try:
        found = read(text, "demand")
    except InputError as error:
        if form != "long in unknown words" or "quantity=" not in str(error):
            raise
        keys = {"keys": ["Tuote"], "quantity": "Määrä"}
        found = read(text, "demand", **keys)
    assert found.values.to_dict("list") == sales.to_dict("list")


PANEL = pd.concat([long(truth(s, ["1", "7"])).assign(store=s) for s in (1, 2)])[
    ["Date", "store", "Item", "Qty"]
]


@pytest.mark.parametrize("header", ["store", "Myymälä"])
def test_stores_are_summed_only_when_asked(header):
    text = PANEL.rename(columns={"store": header}).to_csv(index=False)
    first, second = (truth(seed, ["1", "7"])["7"] for seed in (1, 2))
    assert read(text, "demand", columns=["2/7"]).values["2/7"].tolist() == second.tolist()
    assert read(text, "demand", keys=["item"]).values["7"].tolist() == (first + second).tolist()
    assert read(text, "demand", keys=[]).values.sum().sum() == PANEL["Qty"].sum()
    with pytest.raises(InputError, match="Choose among 1/7, 2/7"):
        read(text, "demand", columns=["7"])


def test_a_log_that_is_unclear_names_the_key():
    log = till(truth(0, ["a", "b"])).drop(columns=["Time", "Price"])
    tables = log.assign(Pöytä=np.arange(len(log)) % 5 + 1).to_csv(index=False)
    with pytest.raises(InputError, match=r"Pöytä \(1, 2.*quantity=count"):
        read(tables, "demand")
    assert read(tables, "demand", quantity="count").values.sum().sum() == len(log)
    with pytest.raises(InputError, match=r"(?s)Tuote \(a, b\) may name.*keys=\[Tuote\]"):
        read(log.rename(columns={"Item": "Tuote"}).assign(Qty=2).to_csv(index=False), "demand")


def test_returns_and_cancellations_are_handled_and_reported():
    rows = ["01,5,paid", "01,-2,refunded", "02,4,Cancelled", "02,1,paid", "03,6,paid"]
    table = read("Date,Qty,Status\n" + "".join(f"2024-01-{row}\n" for row in rows), "demand")
    assert table.values["Qty"].tolist() == [3, 1, 6]
    for said in ("1 rows that Status marks as cancelled", "their 2 units are taken off"):
        assert said in " ".join(table.warnings)


@pytest.mark.parametrize("frequency", ["MS", "ME"])
def test_missing_months_count_as_zero(frequency):
    months = pd.Series(range(1, 13), pd.date_range("2024", periods=12, freq=frequency), name="Qty")
    table = read(months.drop(months.index[[3, 8]]).to_csv(), "demand")
    assert table.values["Qty"].tolist() == [1, 2, 3, 0, 5, 6, 7, 8, 0, 10, 11, 12]
    assert table.frequency == "months"


@pytest.mark.parametrize("year", [{}, {"year": 2024}])
def test_numbered_weeks_order_the_rows(year):
    rows = pd.DataFrame(
        {**year, "week": [3, 1, 5, 1, 2], "store": [1.0, 1, 1, 2, 2], "Qty": [7, 8, 9, 4, 5]}
    )
    found = read(rows.to_csv(index=False), "demand").values
    assert found.to_dict("list") == {"1": [8, 0, 7, 0, 9], "2": [4, 5, 0, 0, 0]}


@pytest.mark.parametrize("seed", range(4))
def test_more_products_than_periods_are_read_whatever_each_column_holds(seed):
    """Plain columns are read in bulk, and those between them one at a time."""
    rng, dates = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=25, name="date")
    sold = pd.DataFrame(rng.integers(1000, 3000, (25, 60)), dates).add_prefix("p")
    spellings = rng.choice(["{}", "{:.1f}", "{:,.2f}", "{} pcs"], 60)
    written = {name: sold[name].map(own.format) for name, own in zip(sold, spellings, strict=True)}
    pd.DataFrame(written).assign(unsold="").to_csv("wide.csv")
    found = read_table("wide.csv", "demand").values
    assert list(found) == list(sold)
    assert (found.to_numpy() == sold.to_numpy()).all()
