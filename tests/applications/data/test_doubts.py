"""Files in which a guess could change an order or a trade: read right, or refused with a key."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qppo_lightning import InputError
from qppo_lightning.applications.data.table import read_table
from qppo_lightning.config.environments import ReadOptions
from tests.applications.data.prices.test_markets import bars
from tests.applications.data.sales.test_sales import long, truth
from tests.applications.data.test_table import CLEAN, read

SALES = truth(0, ["a", "b"])
BUSY = SALES + 50
PARTS = pd.DataFrame(np.arange(1, 49).reshape(8, 6), [f"P{i}" for i in range(8)])
FORMS = {
    "wide": lambda sales: sales.to_csv(),
    "long": lambda sales: (
        sales.rename_axis("Date").melt(None, None, "Item", "Qty", ignore_index=False).to_csv()
    ),
    "in rows": lambda sales: sales.T.rename(columns=lambda day: f"{day:%Y-%m-%d}").to_csv(),
}


def said(table):
    return " ".join(table.warnings)


@pytest.mark.parametrize("form", FORMS)
def test_coming_dates_with_empty_sales_are_no_sales(form):
    planned = SALES.reindex(pd.date_range(SALES.index[0], periods=20))
    table = read(FORMS[form](planned), "demand")
    assert table.values.to_dict("list") == SALES.to_dict("list")
    assert "The sales end on 2024-03-16" in said(table)


def test_zeros_at_the_end_are_named_and_refused_if_their_dates_are_yet_to_come():
    padded = BUSY.reindex(pd.date_range(BUSY.index[0], periods=20), fill_value=0)
    assert "set last_date=2024-03-16" in said(read(padded.to_csv(), "demand"))
    assert len(read(padded.to_csv(), "demand", last_date="2024-03-16").values) == 16
    with pytest.raises(InputError, match=r"yet to come. Set last_date=2124-03-16"):
        read(padded.to_csv().replace("2024", "2124"), "demand")


@pytest.mark.parametrize("form", FORMS)
def test_an_empty_cell_is_unknown_unless_the_file_leaves_its_zeros_out(form):
    gapped = BUSY.astype(float)
    gapped.iloc[[5, -1], 0] = np.nan
    table = read(FORMS[form](gapped), "demand")
    assert table.filled.to_numpy().tolist() == gapped.isna().to_numpy().tolist()
    assert table.values.iloc[5, 0] == round(BUSY.iloc[:5, 0].mean())
    assert read(FORMS[form](gapped), "demand", empty_cells="zero").values.iloc[5, 0] == 0
    pivot = read(FORMS[form](SALES.where(SALES > 0)), "demand")
    assert (pivot.values.to_dict("list"), pivot.filled.any(axis=None)) == (
        SALES.to_dict("list"),
        False,
    )


def test_many_empty_cells_between_large_sales_are_asked_about():
    text = BUSY.assign(a=BUSY["a"].where(np.arange(16) % 3 == 0)).to_csv()
    with pytest.raises(InputError, match="empty_cells=zero or empty_cells=unknown"):
        read(text, "demand")
    assert read(text, "demand", empty_cells="zero").values.iloc[1, 0] == 0


@pytest.mark.parametrize(
    "headers",
    [
        ["ORDERDATE", "PRODUCTCODE", "QUANTITYORDERED", "SALES"],
        ["DATE", "ITEMNO", "QTYSOLD", "NETSALES"],
        ["Datum", "Artikelnr", "Bestellmenge", "Umsatz"],
        ["ds", "unique_id", "y", "event"],
    ],
)
def test_the_quantity_is_found_beside_other_numbers(headers):
    rows = long(SALES).assign(other=lambda rows: rows["Qty"] * 19.95)
    assert read(rows.to_csv(header=headers, index=False), None).values.to_dict(
        "list"
    ) == SALES.to_dict("list")


def test_revenue_is_the_amount_only_where_nothing_else_could_be():
    rows = long(SALES).assign(Sales=lambda rows: rows["Qty"] * 19.95 + 0.5)
    with pytest.raises(InputError, match=r"(?s)Sales .* may be money.*quantity=Kpl"):
        read(rows.rename(columns={"Qty": "Kpl"}).to_csv(index=False), "demand")
    groups = rows.drop(columns="Qty").replace({"a": 1, "b": 2})
    table = read(groups.to_csv(header=["Datum", "Warengruppe", "Umsatz"], index=False), None)
    assert (list(table.values), "in money" in said(table)) == (["1", "2"], True)


def test_an_invoice_is_no_product():
    rows = long(SALES)
    rows.insert(0, "invoice_and_item_number", [f"INV-{i}" for i in range(len(rows))])
    assert list(read(rows.to_csv(index=False), None).values) == ["a", "b"]
    with pytest.raises(InputError, match=r"makes 32 of 32 rows. Set keys="):
        read(rows.rename(columns={"invoice_and_item_number": "Item ID"}).to_csv(index=False), None)


@pytest.mark.parametrize(
    "headers",
    [
        ["latest", *(f"last -{k}" for k in range(1, 6))],
        [f"t-{k}" for k in range(1, 7)],
        [f"{k} weeks ago" for k in range(2, 8)],
    ],
)
def test_periods_that_count_back_are_read_oldest_first(headers):
    found = read(PARTS.to_csv(header=headers), "demand").values
    assert (found.shape, found["P0"].tolist()) == ((6, 8), [6, 5, 4, 3, 2, 1])


@pytest.mark.parametrize("headers", [list("uvwxyz"), [f"M-{k}" for k in range(1, 7)]])
def test_periods_in_an_unknown_order_are_asked_about(headers):
    text = PARTS.to_csv(header=headers)
    with pytest.raises(InputError, match="periods_in=columns_newest_first"):
        read(text, "demand")
    assert read(text, periods_in="columns").values["P0"].tolist() == [1, 2, 3, 4, 5, 6]
    assert read(text, periods_in="columns_newest_first").values["P0"].tolist() == [6, 5, 4, 3, 2, 1]
    assert read(text, periods_in="rows").values.shape == (8, 6)


def test_a_sheet_of_statistics_is_passed_over_and_two_of_sales_are_asked_about():
    def book(**sheets):
        with pd.ExcelWriter("book.xlsx") as writer:
            for name, table in sheets.items():
                table.to_excel(writer, sheet_name=name)
        return Path("book.xlsx")

    statistics = pd.DataFrame({"CV2": np.linspace(0.1, 1, 17)})
    assert list(read_table(book(Stats=statistics, Demand=SALES), "demand").values) == ["a", "b"]
    with pytest.raises(InputError, match=r"sheets Old, New to read. Set sheet="):
        read_table(book(Old=SALES[:15], New=SALES[15:]), "demand")
    assert len(read_table(Path("book.xlsx"), "demand", ReadOptions(sheet="Old")).values) == 15


CODED = """PERMNO,date,TICKER,PRC,RET
1,20200131,AAA,10,C
1,20200228,AAA,-11,0.1
1,20200331,AAA,11,0.0
2,20200131,BBB,20,0.02
2,20200228,BBB,19,-0.05
2,20200331,BBB,19.38,0.02
"""


def test_codes_are_missing_returns_and_negative_prices_midpoints():
    assert read(CODED, columns=["PRC"]).values["AAA"].tolist() == [10, 11, 11]
    returns = read_table(Path("data.csv"), ragged=True).values
    np.testing.assert_array_equal(
        returns[["AAA", "BBB"]].T, [[np.nan, 0.1, 0], [0.02, -0.05, 0.02]]
    )


@pytest.mark.parametrize("flat_rows", [40, 62, 70])
def test_quotes_that_begin_with_days_of_one_trade_are_one_asset(flat_rows):
    quotes = bars(0).drop(columns="turnover")
    quotes.iloc[:flat_rows] = quotes[["close"] * 5].to_numpy()[:flat_rows] * [1, 1, 1, 1, 0] + [
        0,
        0,
        0,
        0,
        1,
    ]
    assert read(quotes.to_csv(header=False)).values.T.to_numpy().tolist() == [list(quotes["close"])]


@pytest.mark.parametrize(("ratio", "name"), [(1.5, "3-for-2"), (2, "2-for-1"), (0.1, "1-for-10")])
def test_a_split_is_named_and_can_be_adjusted_for(ratio, name):
    split = CLEAN.copy()
    split.iloc[:30, 0] *= ratio
    assert f"on {CLEAN.index[30]:%Y-%m-%d}, which is likely a {name} split" in said(
        read(split.to_csv())
    )
    for asked in (True, [CLEAN.columns[0]]):
        np.testing.assert_allclose(read(split.to_csv(), adjust_splits=asked).values, CLEAN)
    np.testing.assert_allclose(read(split.to_csv(), adjust_splits=[CLEAN.columns[1]]).values, split)
    assert "split" not in said(read(CLEAN.to_csv()))
