"""Price files in the forms that brokers, exchanges and research libraries export."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st

from qppo_lightning import InputError
from qppo_lightning.applications.data.formats import delimited
from qppo_lightning.applications.data.limits import LIMITS
from qppo_lightning.applications.data.table import read_table
from tests.applications.data.test_table import CLEAN, DATES, assert_clean, read


def bars(seed, rows=70):
    rng = np.random.default_rng(seed)
    close = 50 * rng.lognormal(0, 0.015, rows).cumprod()
    opening = np.r_[50, close[:-1]] * rng.lognormal(0, 0.003, rows)
    fields = {
        "open": opening,
        "high": np.maximum(opening, close) * (1 + rng.exponential(0.004, rows)),
        "low": np.minimum(opening, close) * (1 - rng.exponential(0.004, rows)),
        "close": close,
        "volume": rng.lognormal(9, 0.5, rows).round(),
        "turnover": rng.lognormal(13, 0.5, rows),
    }
    return pd.DataFrame(fields, DATES[:rows]).round(2)


@given(st.integers(0, 10**6), st.permutations(range(6)), st.booleans(), st.booleans())
def test_quotes_are_told_by_their_values(seed, order, has_header, newest_first):
    quotes = bars(seed)
    shown = quotes.iloc[:: -1 if newest_first else 1, order].set_axis(list("αβγδεζ"), axis=1)
    found = read(shown.to_csv(header=has_header)).values
    assert found.to_numpy().tolist() == quotes[["close"]].to_numpy().tolist()


@given(st.integers(0, 10**6), st.sampled_from([0, 0.9]), st.sampled_from([0.01, 0.1, 1]))
def test_assets_that_keep_their_order_are_no_quotes(seed, correlation, apart):
    common, *own = np.random.default_rng(seed).normal(0, 0.01, (6, 70))
    walks = np.exp((correlation**0.5 * common + (1 - correlation) ** 0.5 * np.array(own)).cumsum(1))
    frame = pd.DataFrame(walks.T * 100 * (1 + apart * np.arange(5)), DATES, list("VWXYZ")).round(2)
    assert_clean(read(frame.to_csv()), frame)


def test_an_adjusted_close_wins_over_the_close_and_that_over_the_last():
    quotes = bars(0)
    adjusted = (quotes["close"] * np.where(np.arange(70) < 30, 0.97, 1)).round(4)
    unnamed = read(quotes.assign(adjusted=adjusted).to_csv(header=False))
    assert unnamed.values.iloc[:, 0].tolist() == adjusted.tolist()
    quotes.insert(0, "Last", quotes["close"] + 0.01)
    assert list(read(quotes.to_csv()).values) == ["close"]


def test_volumes_counts_and_times_are_no_assets():
    extra = {"Omsætning": bars(0)["volume"], "Stamp": DATES.as_unit("s").asi8, "No of trades": 5}
    table = read(CLEAN.assign(**extra).to_csv())
    assert_clean(table)
    assert "Omsætning, Stamp, No of trades" in table.warnings[0]


MONTHLY = CLEAN.set_axis(pd.date_range("1997-03", periods=70, freq="MS"))


@pytest.mark.parametrize("spelling", ["%Y%m", "%b-%y", "%y-%m", "%m/%y", "%y-%b"])
def test_months(spelling):
    assert_clean(read(MONTHLY.to_csv(date_format=spelling)), MONTHLY)


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_unix_times_below_a_web_address(unit):
    text = CLEAN.set_axis(DATES.as_unit(unit).asi8).to_csv(index_label="t")
    assert_clean(read("https://example.org/data?id=1\n" + text))


@pytest.mark.parametrize(
    "clock", [("09:30", "16:00"), ("093000", "160000"), ("9:30 AM", "4:00 PM")]
)
def test_a_column_of_times_orders_a_day_s_prices(clock):
    both = pd.concat([CLEAN.assign(Time=clock[1]), (CLEAN + 1).assign(Time=clock[0])])
    assert_clean(read(both[["Time", *CLEAN]].to_csv()))


RETURNS = (3 * MONTHLY.pct_change().dropna()).round(4)


@pytest.mark.parametrize("spell", [lambda r: r, lambda r: round(100 * r, 2), "{:.2%}".format])
def test_returns_and_a_second_table(spell):
    text = RETURNS.map(spell).to_csv(date_format="%Y%m")
    table = read(f"Made up. Missing data are -99.99.\n\n{text}\nEqual weights\n{text}")
    assert_clean(table, RETURNS)
    assert "second table" in table.warnings[0]
    np.testing.assert_allclose(table.prices.pct_change()[1:], RETURNS[1:], atol=1e-12)


def test_returns_of_an_unsure_unit_are_refused():
    text = (RETURNS * 8).to_csv()
    with pytest.raises(InputError, match="values=percent"):
        read(text)
    assert_clean(read(text, values="percent"), RETURNS * 0.08)


def test_a_file_for_each_ticker(cli):
    Path("market").mkdir()
    for seed, name in enumerate(["AAA.csv", "BRK.B.csv.gz"]):
        bars(seed)[seed:].to_csv(f"market/{name}")
    expected = {"AAA": bars(0)["close"].iloc[1], "BRK.B": bars(1)["close"].iloc[1]}
    assert cli("inspect", "market").json["first"] == expected
    assert cli("inspect", "[market/AAA.csv,market/BRK.B.csv.gz]").json["first"] == expected
    assert cli("inspect", "market", "columns=[aaa,open]").json["first"] == {
        "AAA": bars(0).iloc[0, 0]
    }


def old_excel(path):
    book = xlwt.Workbook()
    sheet, date = book.add_sheet("Prices"), xlwt.easyxf(num_format_str="DD/MM/YY")
    for row, values in enumerate([("Date", *CLEAN), *CLEAN.itertuples()]):
        for column, value in enumerate(values):
            sheet.write(row, column, value, *[date] * (row and not column))
    book.save(path)


PACKERS = {
    "a.csv.gz": CLEAN.to_csv,
    "a.zip": CLEAN.to_csv,
    "a.parquet": CLEAN.tz_localize("Asia/Tokyo").to_parquet,
    "a.xls": old_excel,
}


@pytest.mark.parametrize("name", PACKERS)
def test_packed_and_binary_files(name):
    PACKERS[name](name)
    assert_clean(read_table(Path(name)))
    Path(name).write_bytes(Path(name).read_bytes()[:300])
    with pytest.raises(InputError, match=name):
        read_table(Path(name))


def test_the_limit_holds_for_the_unpacked_data(monkeypatch):
    monkeypatch.setitem(LIMITS, "MB", 1)
    Path("a.gz").write_bytes(gzip.compress(b"1\n" * 2**20))
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", b"1\n" * 2**20)
    pd.DataFrame({"a": np.ones(2**18)}).to_parquet("a.parquet")
    for name in ("a.gz", "a.zip", "a.parquet"):
        with pytest.raises(InputError, match="past the limit of 1 MB"):
            read_table(Path(name))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Дата", "Сбербанк", "Норильский никель"]),
        ("koi8_r", ["Дата", "Газпром", "Лукойл"]),
        ("gbk", ["日期", "中国平安", "贵州茅台"]),
        ("cp950", ["日期", "台積電", "中華電信"]),
        ("cp949", ["날짜", "삼성전자", "현대차"]),
        ("cp932", ["日付", "トヨタ", "任天堂"]),
        ("cp1250", ["Data", "Spółka Łódź", "Śląsk"]),
    ],
)
def test_names_in_code_pages_come_out_right(cli, encoding, names):
    frame = CLEAN.set_axis(names[1:], axis=1)
    assert_clean(read(frame.to_csv(index_label=names[0]).encode(encoding)), frame)
    typed = names[2].upper().replace(" ", "\xa0")
    assert f'"{names[2]}"' in cli("inspect", "data.csv", f"columns=[{typed}]").out


def test_blocks_of_any_size_give_the_same_table_and_lines(monkeypatch):
    text = "Title\n\n" + CLEAN.assign(Note=["x", "two\nlines", "a, b", '3" wide', ""] * 14).to_csv()
    for size in (50, 333, 2000):
        monkeypatch.setattr(delimited, "_FIRST_BLOCK", size)
        monkeypatch.setattr(delimited, "_BLOCK", size)
        assert_clean(read(text))
        with pytest.raises(InputError, match="line 88: 'x'"):
            read(text + "2024-06-03,x,1,\n")


def test_a_range_with_only_a_close_in_it_and_tickers_that_are_numbers():
    first, second = (bars(seed)[["high", "low", "close"]].assign(code=seed) for seed in (600, 7))
    text = pd.concat([first, second])[["code", "high", "low", "close"]].to_csv(header=list("αβγδ"))
    assert read(text).values.to_dict("list") == {
        "600": list(first["close"]),
        "7": list(second["close"]),
    }


def test_changes_beside_prices_are_neither_assets_nor_returns():
    changes = CLEAN["Øst"].pct_change().fillna(0)
    assert_clean(read(CLEAN.assign(Muutos=changes.map("{:.1%}".format)).to_csv()))
    with pytest.raises(InputError, match="Muutos has the non-positive price"):
        read((CLEAN[["Øst"]] / 4).assign(Muutos=100 * changes).to_csv())
