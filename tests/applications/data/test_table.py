from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qppo_lightning import InputError
from qppo_lightning.applications.data.limits import LIMITS
from qppo_lightning.applications.data.parsing.numbers import parse_columns
from qppo_lightning.applications.data.table import read_table
from qppo_lightning.config.environments import ReadOptions

DATES = pd.bdate_range("2024-01-02", periods=70, name="Date")
WALK = np.random.default_rng(0).normal(1, 0.01, (70, 2)).cumprod(0)
CLEAN = pd.DataFrame((WALK * [40, 2500]).round(2), DATES, ["Øst", "Index"])
CLEAN.iloc[5, 1] = 2499  # with a thousands mark and no decimals, it looks like 2.499


def read(content, kind="prices", **options):
    Path("data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(Path("data.csv"), kind, ReadOptions(**options))


def assert_clean(table, expected=CLEAN):
    assert list(table.values) == list(expected)
    assert table.values.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(table.values, expected)


def spelled(group, decimal, unit=""):
    def spell(value):
        digits = f"{value:,.2f}".removesuffix(".00")
        return digits.translate(str.maketrans({",": group, ".": decimal})) + unit

    return CLEAN.map(spell)


def quotes(names):
    close = CLEAN["Index"]
    return pd.DataFrame(
        dict(zip(names, [close + 1, close + 2, close, close * 0 + 500], strict=True))
    )


FIELDS = pd.concat(
    {"Open": CLEAN + 1, "Close": CLEAN + 2, "Adj Close": CLEAN}, axis=1, names=["Price", "Ticker"]
)
LONG = CLEAN.rename_axis(columns="Ticker").stack().rename("Close").to_frame()
FORMS = {
    "utf-16 tabs": CLEAN.to_csv(sep="\t").encode("utf-16"),
    "code page": CLEAN.to_csv(lineterminator="\r\n").encode("cp1252"),
    "old mac": CLEAN.to_csv(lineterminator="\r"),
    "spaces": CLEAN.to_csv(sep=" "),
    "declared separator": "sep=|\n" + CLEAN.to_csv(sep="|"),
    "german": "Kurse;;\n;;\n" + spelled(".", ",")[::-1].to_csv(sep=";", date_format="%d.%m.%Y"),
    "french": spelled("\u202f", ",", " €").to_csv(sep=";", date_format="%d/%m/%Y"),
    "swiss": spelled("'", ".").to_csv(sep=";", date_format="%d.%m.%y"),
    "american": spelled(",", ".").radd("$").to_csv(date_format="%m/%d/%Y"),
    "title with a date": "Exported,2024-06-01\n2024-06-01\n\n" + CLEAN.to_csv(),
    "footer": CLEAN.to_csv() + "\nTotal,1,2\nSource: ours\n",
    "units row": CLEAN.to_csv().replace("Index\n", "Index\n,EUR,EUR\n"),
    "repeated header": CLEAN[:30].to_csv() + CLEAN[30:].to_csv(),
    "row numbers": CLEAN.reset_index().to_csv(),
    "date last": CLEAN.reset_index()[["Øst", "Index", "Date"]].to_csv(index=False),
    "date in parts": CLEAN.assign(Year=DATES.year, Month=DATES.month, Day=DATES.day).to_csv(
        index=False
    ),
    "excel serials": CLEAN.set_axis(
        (DATES - pd.Timestamp("1899-12-30")).days.rename("Date")
    ).to_csv(),
    "long": LONG.to_csv(),
    "long with quotes": LONG.assign(Open=1.5, Volume=7, Currency="EUR").to_csv(),
    "long with odd names": LONG.rename_axis(["When", "Which"])
    .rename(columns={"Close": "How much"})
    .to_csv(),
    "fields over tickers": FIELDS.to_csv(),
    "tickers over fields": FIELDS.swaplevel(axis=1).to_csv(),
    "joined headers": FIELDS.set_axis([f"{b}.{a}" for a, b in FIELDS], axis=1).to_csv(),
    **{
        spelling: CLEAN.to_csv(date_format=spelling)
        for spelling in (
            "%Y%m%d",
            "%b %d, %Y",
            "%d-%b-%y",
            "%A, %d %B %Y",
            "%y/%m/%d",
            "%Y年%m月%d日",
            "%Y-%m-%dT23:30:00-05:00",
            "%m/%d/%Y 4:00 PM",
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    "frame", [CLEAN, FIELDS, spelled(".", ",")], ids=["plain", "merged", "text"]
)
def test_workbooks(frame):
    with pd.ExcelWriter("data.xlsx") as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="Prices", startrow=2, startcol=1)
    table = read_table(Path("data.xlsx"))
    assert_clean(table)
    assert "Prices" in table.warnings[0]


@pytest.mark.parametrize(
    "names",
    [
        ["Open", "Close", "Adj Close", "Volume"],
        ["Eröffnung", "Hoch", "Schlusskurs", "Stücke"],
        ["Ouv.", "Plus Haut", "Dernier", "Vol."],
        ["Apertura", "Máximo", "Cierre", "Volumen"],
        ["Apertura", "Massimo", "Chiusura", "Var. %"],
        ["OPEN", "LOW", "CLOSE", "Something else"],
    ],
)
def test_a_quote_is_one_asset(names):
    frame = quotes(names)
    assert_clean(read(frame.to_csv()), frame[[names[2]]])
    assert_clean(read(frame.to_csv(), columns=[names[0]]), frame[[names[0]]])


@pytest.mark.parametrize(
    "names",
    [
        ["LOW", "OPEN", "AAPL", "Acme Price"],
        ["T", "DIA", "ROK", "SUM"],
        ["High Yield", "Low Yield", "Bond 2.5%", "Min Vol"],
        ["Fund", "Asset", "7203", "Price"],
    ],
)
def test_names_that_look_like_header_words_stay_assets(names):
    frame = quotes(names)
    assert_clean(read(frame.to_csv()), frame)


@pytest.mark.parametrize(
    "dates",
    [
        ("1. März 2024", "3. Okt. 2024"),
        ("ven. 1er mars 2024", "3 octobre 2024"),
        ("1 de marzo de 2024", "3 oct 2024"),
        ("1 mrt 2024", "3 ottobre 2024"),
        ("01.03.2024", "03.10.2024"),
    ],
)
def test_european_dates(dates):
    table = read(f"d;x\n{dates[0]};1,5\n{dates[1]};2\n")
    assert (table.date(0), table.date(1)) == ("2024-03-01", "2024-10-03")


def test_a_column_that_is_left_out_is_named():
    table = read(CLEAN.assign(Volume=7, Note="x").to_csv())
    assert_clean(table)
    assert "Volume, Note" in table.warnings[0]


def test_no_date_column():
    table = read(CLEAN.to_csv(index=False))
    np.testing.assert_allclose(table.values, CLEAN)
    assert table.summary()["first_date"] is None
    assert read("Preis\n1,5\n2\n2,25\n").values["Preis"].tolist() == [1.5, 2, 2.25]
    assert read("3\n0\n4\n", "demand").values.iloc[:, 0].tolist() == [3, 0, 4]


def test_columns_choose_and_order():
    for form in ("long", "fields over tickers", "german"):
        assert_clean(read(FORMS[form], columns=["Index", "Øst"]), CLEAN[["Index", "Øst"]])
    with pytest.raises(InputError, match="Did you mean Index"):
        read(CLEAN.to_csv(), columns=["Indx"])


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=20),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_any_column_of_amounts_is_read_exactly(cents, marks):
    cells = [f"{c / 100:,.2f}".translate(str.maketrans(",.", marks)) for c in cents]
    found = parse_columns(pd.DataFrame(cells), {0: "x"}, None, ";", [])
    assert found[0].tolist() == [c / 100 for c in cents]


def test_ambiguity_names_the_key_that_settles_it():
    dates, numbers = (
        "d,x\n01/02/2024,5\n01/03/2024,6\n",
        "d;x\n2024-01-01;1.234\n2024-01-02;1.250\n",
    )
    with pytest.raises(InputError, match=r"line 2.*ambiguous.*date_format"):
        read(dates)
    assert read(dates, date_format="dmy").date(0) == "2024-02-01"
    assert read(dates, date_format="%m/%d/%Y").date(0) == "2024-01-02"
    with pytest.raises(InputError, match=r"line 2.*ambiguous.*decimal"):
        read(numbers)
    assert read(numbers, decimal=",").values["x"].tolist() == [1234, 1250]
    assert read(numbers + "2024-01-03;987\n").values["x"].tolist() == [1234, 1250, 987]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2024-01-03,abc,2500", r"line 3: 'abc' in column Øst is not a number"),
        ("2024-01-03,0,2500", "Øst has the non-positive price 0 on 2024-01-03"),
        ("2024-13-45,40,2500", "line 3: '2024-13-45' is not a date"),
        (",40,2500", "line 3: the date is missing"),
        ("2024-01-02,41,2500", "duplicate dates with different prices: 2024-01-02"),
        ("2024-01-03,40,2,500", "line 3 has more cells"),
        ('2024-01-03,"40,2500', "line 3: a quote is never closed"),
    ],
)
def test_a_bad_row_is_named(row, cause):
    lines = CLEAN.to_csv().splitlines()
    with pytest.raises(InputError, match=f"data.csv.*{cause}"):
        read("\n".join([*lines[:2], row, *lines[3:]]))


@pytest.mark.parametrize(
    "content", [b"", b"a,b\n", b"words\nonly\n", b"PK\x03\x04junk", bytes(range(256))]
)
def test_files_without_data_are_refused(content):
    with pytest.raises(InputError, match=r"data\.csv"):
        read(content)


def test_a_file_past_the_limit_is_refused_unread():
    with open("big.csv", "wb") as file:
        file.truncate((LIMITS["MB"] + 1) * 2**20)
    with pytest.raises(InputError, match="limit of 1000 MB"):
        read_table(Path("big.csv"))


def test_every_repair_of_prices_is_reported():
    frame = CLEAN.copy()
    frame.iloc[:3, 0] = frame.iloc[10, 1] = np.nan
    frame.iloc[60:, 1] *= 100
    table = read(pd.concat([frame[:20], frame[19:30], frame[40:]]).to_csv())
    assert (len(table.values), table.values.iloc[7, 1]) == (57, CLEAN.iloc[9, 1])
    said = "\n".join(table.summary()["warnings"])
    for expected in (
        "Øst has no price before 2024-01-05, so the 3 rows from 2024-01-02 to 2024-01-04",
        "Index has a gap on 2024-01-16",
        "duplicate dates (2024-01-29)",
        "no rows between 2024-02-12 and 2024-02-27",
        "Index jumps up by a factor of 100 on 2024-03-26",
        "too short",
    ):
        assert expected in said


def test_sales_rows_are_summed_by_day_and_product():
    rows = "Sold at,SKU,Qty,Price\n2024-01-01 09:00,7,2,9.5\n2024-01-01 17:00,7,3,9.5\n"
    table = read(rows + "2024-01-03 10:00,8,1,4\n2024-01-04 10:00,7,-1,9.5\n", "demand")
    assert table.values.to_dict("list") == {"7": [5, 0, 0, 0], "8": [0, 0, 1, 0]}
    said = "\n".join(table.warnings)
    assert "no row and count as zero: 2024-01-02, 2024-01-03" in said
    assert "left out: Price" in said
    assert "7 is negative on 2024-01-04" in said


def test_weekly_sales_stay_weekly_and_a_change_of_unit_is_reported():
    weeks = pd.date_range("2024-01-01", periods=60, freq="7D", name="week")
    table = read(pd.DataFrame({"units": [5] * 30 + [60] * 30}, weeks).drop(weeks[3]).to_csv(), None)
    assert (table.kind, len(table.values), table.values["units"].iloc[3]) == ("demand", 60, 0)
    assert "from about 5 to about 60" in table.warnings[-1]


def test_inspect_prints_json(cli):
    Path("kurse.csv").write_text(FORMS["german"])
    assert cli("inspect", "kurse.csv", "columns=[Index]").json == {
        "kind": "prices",
        "rows": 70,
        "columns": ["Index"],
        "first_date": "2024-01-02",
        "last_date": "2024-04-08",
        "first": {"Index": CLEAN.iloc[0, 1]},
        "last": {"Index": CLEAN.iloc[-1, 1]},
        "warnings": [],
        "encoding": "utf-8",
        "mapping": {"date_column": "Date", "columns": ["Index"]},
        "unused": ["Øst"],
    }
    assert cli("inspect", "kurse.csv", "kind=price").status == 2
