"""A portfolio's positions, as brokers export them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.broker_words import holdings_field, names_cash
from qppo_lightning.applications.data.formats.cells import read_grid
from qppo_lightning.applications.data.grid import EXACT
from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.parsing.keys import spelling
from qppo_lightning.applications.data.parsing.numbers import is_missing, is_number, parse_columns
from qppo_lightning.applications.data.parsing.vocabulary import CURRENCIES, role, words_of
from qppo_lightning.applications.data.records import as_known, side_file
from qppo_lightning.applications.data.table import report
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.errors import InputError, suggest
from qppo_lightning.text import find_name, number

# Nasdaq's money-market funds end in XX, and some brokers star the fund that holds the cash.
_MONEY_MARKET_TICKER = re.compile(r"[A-Z]{3}XX|\w+\*\*")
_SET_CASH = "Give the money to invest as cash=AMOUNT."


@dataclass
class Holdings:
    positions: pd.DataFrame
    """A row for each known asset: its `shares`, `price` and `value`, or NaN where not given."""
    cash: float
    cash_rows: list[str]
    unknown: list[str]
    """The positions in other assets."""
    left_out: list[str]
    """Every row with an amount that is not counted: those, totals, and other tables' rows."""


def read_holdings(
    path: str,
    assets: Sequence[str],
    options: ReadOptions,
    columns: dict[str, str],
    cash: float | None = None,
    cash_funds: Sequence[str] = (),
) -> Holdings:
    """`columns` may name the column of `shares` or of `value`, and `cash` replace the file's.

    The `cash_funds` count as cash, beside the rows that look like it.
    """
    notes: list[str] = []
    with side_file(path, "holdings."):
        grid = read_grid(
            Path(path).expanduser(), options, notes, lambda row: _is_header(row, columns)
        )
        headers, body, outside = _positions_table(grid.cells, assets, columns)
        fields = _fields(headers, body, columns)
        amounts = parse_columns(
            body, {c: headers[c] for c in fields.values()}, options.decimal, grid.separator, notes
        )
        rows = amounts.rename(columns={c: field for field, c in fields.items()})
        rows = rows.reindex(columns=["shares", "price", "value"])
        texts = body.drop(columns=list(fields.values())).map(lambda t: t and spelling(t))
        rows["name"] = _names(texts, headers, assets)

        is_asset = rows["name"].isin(assets)
        rows = rows[is_asset | rows[["shares", "value"]].notna().any(axis=1)]
        is_asset, texts = is_asset[rows.index], texts.loc[rows.index]
        is_total = ~is_asset & texts.map(_says_total).any(axis=1) & ~(rows["shares"] > 0)
        is_cash = ~is_asset & _looks_like_cash(rows, texts, headers, cash_funds)
        if (is_cash & ~is_total).any():  # beside its parts, `Total cash` is a subtotal
            is_cash &= ~is_total
        positions = _positions(rows[is_asset], texts[is_asset], headers)
        if cash is None:
            cash = _cash(rows[is_cash], body.loc[is_cash.index[is_cash]])
    report(path, notes)
    others = ~is_asset & ~is_cash
    return Holdings(
        positions,
        cash,
        rows["name"][is_cash].tolist(),
        rows["name"][
            others & ~is_total & (rows["shares"].notna() | ("shares" not in fields))
        ].tolist(),
        [*rows["name"][others], *outside],
    )


def _is_header(row: Iterable[str], columns: dict[str, str]) -> bool:
    first, *rest = row
    cells = [cell for cell in (first, *rest) if cell]
    if any(map(is_number, cells)) or not any(rest):  # a title has one cell
        return False
    if columns:
        return any(find_name(name, cells) for name in columns.values())
    return any(holdings_field(cell)[0] in ("shares", "value", "amount", "weight") for cell in cells)


def _positions_table(
    cells: pd.DataFrame, assets: Sequence[str], columns: dict[str, str]
) -> tuple[dict[int, str], pd.DataFrame, list[str]]:
    """The first table that names an asset: its headers and rows, and the other rows' names.

    A table ends at the next header. It goes on below any that repeats its own, as for an account.
    """
    tables: dict[tuple[str, ...], list[int]] = {}
    header: tuple[str, ...] = ()
    for line, row in zip(cells.index, map(tuple, cells.to_numpy(object)), strict=True):
        words = [cell for cell in row if not is_missing(cell)]
        after_gap = line - 1 not in cells.index and len(words) > 1
        if _is_header(row, columns) or (after_gap and not any(map(_has_digits, words))):
            tables.setdefault(header := row, [])
        elif any(map(is_number, row)) or (header and _known(row, assets)):
            tables.setdefault(header, []).append(line)
    if not (headed := [row for row in tables if _is_header(row, columns)]):
        found = listing(cell for cell in next(filter(None, tables), cells.iloc[0]) if cell)
        raise InputError(
            f"no column is headed {' or '.join(columns.values()) or 'shares or value'}, among "
            f"{found}. Name it with holdings.shares=COLUMN or holdings.value=COLUMN."
        )
    with_assets = (row for row in headed if _known(cells.loc[tables[row]].to_numpy().flat, assets))
    header = next(with_assets, headed[0])
    if not tables[header]:
        raise InputError("there are no positions below the header.")
    body, others = cells.loc[tables.pop(header)], sorted(set().union(*tables.values()))
    outside = [f"{_first_text(cells.loc[line])} on line {line}" for line in others]
    return dict(zip(cells, header, strict=True)), body, outside


def _fields(headers: dict[int, str], body: pd.DataFrame, columns: dict[str, str]) -> dict[str, int]:
    """The columns of `shares`, `price` and `value`, as far as there are any."""
    by_name = {header: column for column, header in headers.items() if header}
    fields = {}
    for field, typed in columns.items():
        if (name := find_name(typed, by_name)) is None:
            raise InputError(f"holdings.{field}: {typed!r} is no column. {suggest(typed, by_name)}")
        fields[field] = by_name[name]
    if fields:
        return fields
    for column in sorted(headers, key=lambda c: holdings_field(headers[c])[1]):
        holds, own = holdings_field(headers[column])[0], body[column].tolist()
        if holds and holds != "name" and (any(map(is_number, own)) or all(map(is_missing, own))):
            fields.setdefault(holds, column)
    if (amount := fields.pop("amount", None)) is not None and "shares" not in fields:
        if "value" not in fields and "price" in fields:
            raise InputError(
                f"it is ambiguous whether {headers[amount]} counts shares or money. Set "
                f"holdings.shares={headers[amount]} or holdings.value={headers[amount]}."
            )
        fields["shares" if "value" in fields else "value"] = amount
    elif amount is not None:
        fields.setdefault("value", amount)
    if (weight := fields.pop("weight", None)) is not None and "shares" not in fields:
        fields.setdefault("value", weight)
    if not fields.keys() & {"shares", "value"}:
        raise InputError("the column of shares or of value holds no numbers.")
    return fields


def _names(texts: pd.DataFrame, headers: dict[int, str], assets: Sequence[str]) -> pd.Series:
    """From the column that names the most assets. Where that is empty, from other text."""
    if texts.columns.empty:
        raise InputError("there is no column of names.")

    def fit(column: int) -> tuple[int, bool, int]:
        field, rank = holdings_field(headers[column])
        return len(_known(texts[column], assets)), field == "name", -rank

    def name(line: int, own: str) -> str:
        if not is_missing(own):
            return own
        row = texts.loc[line]
        return min(_known(row, assets), default=_first_text(row) or f"line {line}")

    spelled = [name(*cell) for cell in texts[max(texts, key=fit)].items()]
    return pd.Series(as_known(spelled, assets), texts.index, object)


def _looks_like_cash(
    rows: pd.DataFrame, texts: pd.DataFrame, headers: dict[int, str], funds: Sequence[str]
) -> pd.Series:
    """A row that is called cash, or that mentions it and has no share price other than 1."""
    names = rows["name"]
    called = pd.Series(
        [
            names_cash(name, alone=True)
            or bool(_MONEY_MARKET_TICKER.fullmatch(name) or find_name(name, funds))
            for name in names
        ],
        rows.index,
        bool,
    )
    # Many brokers call an account without margin a cash account, in a column of its own.
    described = texts[[c for c in texts if not words_of(headers[c]) & {"account", "type"}]]
    mentioned = described.map(names_cash).any(axis=1) | names.map(names_cash).astype(bool)
    shares, value = rows["shares"], rows["value"]
    at_par = np.isclose(shares, value, rtol=0.01) | (rows["price"] == 1)
    no_shares = ~(shares > 1) & value.notna() & shares.notna().any()
    is_security = (shares > 1) & value.notna() & ~at_par  # CASH and USD are tickers too
    return (called & ~is_security) | (mentioned & (at_par | no_shares))


def _positions(rows: pd.DataFrame, texts: pd.DataFrame, headers: dict[int, str]) -> pd.DataFrame:
    """One row for each asset. Those of several accounts are added up."""
    if (wrong := ~(rows["shares"].fillna(rows["value"]) >= 0)).any():
        raise InputError(
            f"there is no amount, or a negative one, for {listing(rows['name'][wrong])}. "
            "Write 0 for none. The portfolio is long only."
        )
    accounts = [c for c in texts if words_of(headers[c]) & {"account", "konto", "depot", "compte"}]
    if (twice := texts[accounts].assign(name=rows["name"]).duplicated()).any():
        names = listing(rows["name"][twice].unique())
        raise InputError(f"there are duplicate rows for {names}. Keep one row for each.")
    groups = rows.groupby("name", sort=False)
    sums = groups[["shares", "value"]].agg(lambda own: own.sum(skipna=False))
    return sums.assign(price=groups["price"].first())


def _cash(rows: pd.DataFrame, cells: pd.DataFrame) -> float:
    amounts, names = rows["value"].fillna(rows["shares"]), listing(rows["name"])
    written = " ".join(cells.to_numpy(object).flat)
    if len(currencies := [code for code in CURRENCIES if code.lower() in words_of(written)]) > 1:
        raise InputError(f"the cash is in {' and '.join(currencies)}. {_SET_CASH}")
    if amounts[amounts != 0].duplicated().any():
        raise InputError(f"it is ambiguous whether {names} are the same money. {_SET_CASH}")
    if amounts.sum() < 0:
        raise InputError(
            f"the cash is negative, {number(amounts.sum())}, and the portfolio is long only. "
            f"{_SET_CASH}"
        )
    return float(amounts.sum())


def _known(cells: Iterable[str], assets: Sequence[str]) -> set[str]:
    return set(as_known([spelling(cell) for cell in cells if cell], assets)) & set(assets)


def _says_total(cell: str) -> bool:
    return any(role(word) == "total" for word in words_of(cell))


def _has_digits(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _first_text(row: pd.Series) -> str:
    cells = [cell for cell in row.tolist() if not is_missing(cell)]
    words = [cell for cell in cells if not is_number(cell)]
    return next(iter(words or cells), "").removeprefix(EXACT)
