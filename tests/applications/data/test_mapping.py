"""Every column is used, plainly harmless or asked about. No extra one changes a figure unasked."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qppo_lightning import InputError
from qppo_lightning.applications.data.limits import LIMITS
from qppo_lightning.applications.data.table import read_table
from qppo_lightning.applications.inspection import inspect_table
from tests.applications.data.sales.test_sales import long, truth
from tests.applications.data.test_table import CLEAN, LONG, read
from tests.helpers import pasted

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
SALES = truth(0, ["a", "b"]) + 1
TABLES = {
    "demand": long(SALES).astype({"Date": str}),
    "prices": LONG.reset_index().astype({"Date": str}),
    "stock": pd.DataFrame({"product": ["a", "b"], "on_hand": [150, 30]}),
    "open_orders": pd.DataFrame({"product": ["a", "b"], "due": "2026-01-07", "quantity": [70, 9]}),
    "holdings": pd.DataFrame({"ticker": ["A", "B"], "shares": [120, 700]}),
    "items": pd.DataFrame({"product": ["a", "b"], "lead_time": [1, 3]}),
}
HEADERS = [
    *("Amount", "Balance", "Total", "Value", "Net", "Price", "Cost", "Weight", "Line", "Ref"),
    *("Qty", "Cases", "Shipped", "Returned", "Forecast", "Stock", "Open", "Units", "Määrä"),
    *("Status", "Type", "Kind", "Unit", "Currency", "Note", "Description", "Region", "Source"),
    *("Ship date", "Created", "Updated", "Name"),
]
VALUES = {
    "counts": lambda rng, rows: rng.integers(1, 400, rows),
    "money": lambda rng, rows: rng.uniform(1, 900, rows).round(2),
    "words": lambda rng, rows: rng.choice(["north", "south", "west"], rows),
    "names": lambda _, rows: [f"Novelty mug 24 W{row:02}" for row in range(rows)],
    "dates": lambda rng, rows: (
        pd.Timestamp("2024-05-01") + pd.to_timedelta(rng.integers(0, 9, rows), "D")
    ),
}


def shown(table, kind, **keys):
    """All figures of a table, or the question on it."""
    table.to_csv("table.csv", index=False)
    try:
        found = inspect_table("table.csv", kind, keys)
    except InputError as error:
        return error
    return {key: found[key] for key in ("rows", "columns", "first", "last")}


@settings(max_examples=250)
@given(
    st.sampled_from(list(TABLES)),
    st.sampled_from(HEADERS),
    st.sampled_from(list(VALUES)),
    st.booleans(),
    st.integers(0, 99),
)
def test_an_extra_column_leaves_the_figures_or_is_asked_about(kind, header, values, first, seed):
    table = TABLES[kind].copy()
    is_role = kind == "holdings" and header in ("Amount", "Balance", "Value", "Price")
    if header in table or is_role:
        return
    extra = VALUES[values](np.random.default_rng(seed), len(table))
    table.insert(0 if first else table.shape[1], header, extra)
    if isinstance(found := shown(table, kind), InputError):
        assert header in str(found)
        found = shown(
            table,
            kind,
            **{("ignore" if kind in ("demand", "prices") else f"{kind}.ignore"): [header]},
        )
    assert found == shown(TABLES[kind], kind)


@settings(max_examples=120)
@given(
    st.sampled_from(["demand", "stock", "open_orders", "holdings"]),
    st.sampled_from(["Status", "Type", "Kind", "Art", "Note", "Movement", "Tila"]),
    st.sampled_from(
        ["Cancelled", "Purchase", "Damaged", "Rejected", "Forecast", "Closed", "Draft"]
    ),
    st.booleans(),
)
def test_rows_of_another_type_never_count_unasked(kind, header, value, everywhere):
    good = {"demand": "Sale", "stock": "Available", "open_orders": "Open", "holdings": "Long"}
    if (kind, value) == ("open_orders", "Purchase"):
        return
    clean = TABLES[kind]
    others = (clean if everywhere else clean.tail(1)).assign(**{header: value})
    table = pd.concat([clean.assign(**{header: good[kind]}), others])
    if isinstance(found := shown(table, kind), InputError):
        assert value in str(found)
        found = shown(table, kind, where={header: [good[kind]]})
    assert found == shown(clean, kind)


@pytest.mark.parametrize("kind", ["demand", "stock", "open_orders", "holdings"])
def test_a_few_unknown_words_under_an_unknown_header_are_asked_about(kind):
    table = TABLES[kind].assign(Laji=["Oma"] * (len(TABLES[kind]) - 1) + ["Vieras"])
    assert "Laji (Oma, Vieras)" in str(shown(table, kind))


def test_one_question_shows_every_doubt_and_its_line_settles_them():
    rng, rows = np.random.default_rng(0), TABLES["demand"]
    rows = rows.assign(**{"Entry type.": "Sale", "Hold": rng.integers(9, size=len(rows))})
    rows["Sent"] = VALUES["dates"](rng, len(rows))
    question = shown(
        pd.concat([rows, rows[:3].assign(**{"Entry type.": "Own use, 007"})]), "demand"
    )
    for doubt in ("Entry type. (Sale, Own use, 007)", "Hold (7, 5, 4", "Sent (2024-05-0"):
        assert doubt in str(question)
    found = inspect_table("table.csv", "demand", pasted(question))
    assert found["first"] == SALES.iloc[0].to_dict()
    assert found["mapping"] == {"date_column": "Date", "keys": ["Item"], "quantity": "Qty"}
    assert found["unused"] == ["Entry type.", "Sent", "Hold"]
    with pytest.raises(InputError, match="Did you mean Sale"):
        inspect_table("table.csv", "demand", {"where": {"entry type": "Sales"}})


def test_a_ledger_s_negative_sales_are_the_demand():
    rows = TABLES["demand"].assign(Qty=-TABLES["demand"]["Qty"], Type="Sale")
    bought = rows[::7].assign(Qty=120, Type="Purchase")
    assert read(pd.concat([rows, bought]).to_csv(index=False), "demand").values.equals(
        read(TABLES["demand"].to_csv(index=False), "demand").values
    )
    with pytest.raises(InputError, match="returns or purchases"):
        read(pd.concat([rows, bought]).drop(columns="Type").to_csv(index=False), "demand")


def test_money_is_never_units_unasked():
    rows = TABLES["demand"].rename(columns={"Qty": "Amount"})
    assert "may be money" in str(
        shown(rows.assign(Amount=rows["Amount"].map("${}".format)), "demand")
    )


def test_a_product_named_like_a_measurement_stays():
    wide = SALES.set_axis(["Rain jacket", "Stock cubes"], axis=1).assign(
        **{"Fuel price": range(9, 25)}
    )
    assert list(read(wide.to_csv(), "demand").values) == ["Rain jacket", "Stock cubes"]


@pytest.mark.parametrize("year", ["2014", "2025", "2199"])
@pytest.mark.parametrize("kind", ["demand", "prices"])
def test_a_mistyped_year_is_named(kind, year):
    lines = TABLES[kind].to_csv(index=False).splitlines()
    lines[9] = lines[9].replace("2024", year)
    with pytest.raises(InputError, match=f"line 10: the date {year}"):
        read("\n".join(lines), kind)


@pytest.mark.parametrize(
    ("unit", "limit"), [("rows", 20), ("series", 1), ("periods times series", 31), ("years", -1)]
)
def test_each_limit_is_refused_by_name(monkeypatch, unit, limit):
    monkeypatch.setitem(LIMITS, unit, limit)
    with pytest.raises(InputError, match=f"limit of {limit} {unit}"):
        read(TABLES["demand"].to_csv(index=False), "demand")


def test_a_last_row_of_a_few_days_is_named():
    weeks = pd.date_range("2024-01-01", periods=69, freq="7D")
    live = CLEAN.set_axis([*weeks, weeks[-1] + pd.Timedelta(days=4)])
    assert "only 4 days after" in read(live.to_csv()).warnings[0]


def test_merged_cells_and_periods():
    book = openpyxl.Workbook()
    book.active.append(["Item", "Date", "Qty"])
    for row in long(SALES).sort_values("Item", kind="stable").itertuples():
        book.active.append([row.Item, row.Date, row.Qty])
    for cells in ("A2:A17", "A18:A33"):
        book.active.merge_cells(cells)
    book.save("merged.xlsx")
    assert read_table("merged.xlsx").values.to_dict("list") == SALES.to_dict("list")
    SALES.set_axis(pd.period_range("2019-01", periods=16, freq="M")).to_parquet("months.parquet")
    months = read_table("months.parquet", "demand")
    assert (months.date(0), months.date(-1)) == ("2019-01-01", "2020-04-01")


def answered(reader, kind, text):
    """What a reader gives, and whether it asked first."""
    Path("table.csv").write_text(text)
    try:
        return inspect_table("table.csv", kind, {})["first"][reader], False
    except InputError as error:
        return inspect_table("table.csv", kind, pasted(error))["first"][reader], True


@pytest.mark.parametrize(
    ("text", "asks"),
    [
        ("SKU,Qty on hand\nA,150", False),
        ("Stock report,\n\nItem,Stock,Stock value\nA,150,1875.50", False),
        ("SKU,Available,Reorder point\nA,150,40", False),
        ("product,On hand,Committed,Available\nA,290,140,150", False),
        ("product,bin,on_hand\nA,1,100\nA,2,50\nA,Total,150", False),
        ("Title,SKU,Location,On hand\nMug,A,North,100\nMug,A,South,50", False),
        ("product,location,on_hand\nA,Shop,150\nA,Quarantine,50", True),
        ("product,On hand,Available\nA,290,150", True),
        ("product,date,on_hand\nA,2026-01-01,90\nA,2026-01-08,150", True),
        ("product,date,on_hand\nA,28/01/2026,90\nA,04/02/2026,150", True),
        ("product,Varasto\nA,150", True),
    ],
)
def test_stock_as_shops_export_it(text, asks):
    assert answered("on_hand", "stock", text) == (150, asks)


@pytest.mark.parametrize(
    ("columns", "cells", "asks"),
    [
        ("qty,rate,amount,open balance", "60,0.45,27.00,27.00", False),
        ("Ordered,Rcvd", "100,40", False),
        ("Qty,Qty received,Open qty,Unit price", "100,40,60,2.5", False),
        ("Quantity,Outstanding", "100,60", False),
        ("Quantity,Status", "60,Confirmed", False),
        ("Quantity,Status", "60,Awaiting goods", True),
        ("Quantity,Price,Balance", "60,2,50", True),
        ("Amount,Price", "60,2", True),
        ("Qty,Received", "90,1\nA,2026-01-14,60,0", True),
        ("Qty,Received on", "90,2026-01-02\nA,2026-01-14,60,", True),
    ],
)
def test_open_orders_as_erps_export_them(columns, cells, asks):
    text = f"product,due,{columns}\nA,2026-01-07,{cells}"
    assert answered("units", "open_orders", text) == (60, asks)


@pytest.mark.parametrize(
    ("text", "asks"),
    [
        ("Symbol,Acquired,Quantity\nB,2024-01-02,300\nB,2025-01-02,400", False),
        (
            'Ticker,Shares\nB,700\n \n"Small print, one, two.\nMore, more.\nAnd, more.\nAnd, so."',
            False,
        ),
        (
            "Trades,Header,Symbol,Date/Time,Quantity,Price\nTrades,Data,B,2026-12-01,10,120\n"
            "Open Positions,Header,Symbol,Quantity,Close Price,Value\n"
            "Open Positions,Data,B,700,2,1400",
            False,
        ),
        ("Symbol,Side,Quantity\nB,Long,700\nC,Short,50", True),
    ],
)
def test_holdings_as_brokers_export_them(text, asks):
    assert answered("shares", "holdings", text) == (700, asks)


def test_holdings_in_several_currencies_count_by_their_value_once_that_is_said():
    text = "ticker,shares,currency,market value\nG,140,GBP,23300\nE,120,USD,19939"
    assert answered("value", "holdings", text) == (23300, True)
