"""A portfolio's positions, as brokers export them."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.broker_words import holdings_field, names_cash
from qppo_lightning.applications.data.columns import RowTypes, has_telling, names_currencies
from qppo_lightning.applications.data.formats.cells import read_grid
from qppo_lightning.applications.data.grid import EXACT, first_rows
from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.mapping import Mapping, with_keys
from qppo_lightning.applications.data.parsing.keys import spelling
from qppo_lightning.applications.data.parsing.numbers import (
    is_missing,
    is_number,
    mostly,
    parse_columns,
)
from qppo_lightning.applications.data.parsing.vocabulary import CURRENCIES, role, words, words_of
from qppo_lightning.applications.data.reading import reading, report
from qppo_lightning.applications.data.records import as_known, check_repeats, side_file
from qppo_lightning.config.environments import Keys, ReadOptions
from qppo_lightning.errors import InputError
from qppo_lightning.io.text import find_name, number

# Nasdaq's money-market funds end in XX, and some brokers star the fund that holds the cash.
_MONEY_MARKET_TICKER = re.compile(r"[A-Z]{3}XX|\w+\*\*")
_TRADES, _POSITIONS = (
    r"\b(trades?|transactions?|transfers?|time|action)\b",
    r"\b(position|holding)s",
)
_POSITION_ROWS = RowTypes(counted="long|open|active|held|settled", left_out="closed|sold")
_AMOUNTS, _MOST_ROWS = ("shares", "price", "value"), 10_000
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
    typed: Keys,
    cash: float | None = None,
    cash_funds: Sequence[str] = (),
) -> Holdings:
    """`cash` replaces the file's, and the `cash_funds` count as cash beside what looks like it.

    Without `assets`, every position is in one.
    """
    notes: list[str] = []
    with reading(), side_file(path, "holdings"):
        options = with_keys(ReadOptions(), typed)
        grid = read_grid(Path(path).expanduser(), options, notes, lambda r: _is_header(r, typed))
        mapping = Mapping("holdings", path, grid, typed, top=_MOST_ROWS)
        options = with_keys(options, mapping.keys)
        cells, outside = _positions_table(grid.cells, assets, mapping.keys)
        cells = mapping.select(cells, notes)
        headers, body = dict(zip(cells, first_rows(cells, 1)[0], strict=True)), cells.iloc[1:]
        if body.empty:
            raise InputError("there are no positions below the header.")
        mapping.begin(headers, body)
        fields = _fields(mapping)
        amounts = parse_columns(
            body, {c: headers[c] for c in fields.values()}, options.decimal, grid.separator, notes
        )
        rows = amounts.rename(columns={c: field for field, c in fields.items()})
        rows = rows.reindex(columns=_AMOUNTS)
        texts = body.drop(columns=list(fields.values())).map(lambda t: t and spelling(t))
        rows["name"] = _names(texts, mapping, assets)

        is_asset = rows["name"].isin(assets)
        rows = rows[is_asset | rows[["shares", "value"]].notna().any(axis=1)]
        is_asset, texts = is_asset[rows.index], texts.loc[rows.index]
        is_total = ~is_asset & texts.map(_says_total).any(axis=1) & ~(rows["shares"] > 0)
        is_cash = ~is_asset & _looks_like_cash(rows, texts, headers, cash_funds)
        if (is_cash & ~is_total).any():  # beside its parts, `Total cash` is a subtotal
            is_cash &= ~is_total
        if not assets:
            is_asset = ~is_cash & ~is_total & (rows["name"].map(role) != "total")
        _account(mapping, rows["name"][is_asset], rows.index[is_cash & (cash is None)])
        positions = _positions(rows[is_asset & rows.index.isin(mapping.body.index)])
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


def _is_header(row: Iterable[str], keys: Keys) -> bool:
    first, *rest = row
    cells = [cell for cell in (first, *rest) if cell]
    if any(map(is_number, cells)) or not any(rest):  # a title has one cell
        return False
    if named := [*keys.get("shares", ()), *keys.get("value", ())]:
        return any(find_name(name, cells) for name in named)
    return any(holdings_field(cell)[0] in ("shares", "value", "amount", "weight") for cell in cells)


def _positions_table(
    cells: pd.DataFrame, assets: Sequence[str], keys: Keys
) -> tuple[pd.DataFrame, list[str]]:
    """The header and the rows of the table of positions, and the other tables' rows by name.

    A table ends at the next header. It goes on below any that repeats its own, as for an account.
    """
    tables: dict[tuple[str, ...], list[int]] = {}
    header: tuple[str, ...] = ()
    for line, row in zip(cells.index, map(tuple, cells.to_numpy(object)), strict=True):
        texts = [cell for cell in row if not is_missing(cell)]
        begins = (line - 1 not in cells.index or not tables) and len(texts) > 1
        if _is_header(row, keys) or (begins and not any(map(_has_digits, texts))):
            tables.setdefault(header := row, [line])
        elif any(map(is_number, row)) or (header and _known(row, assets)):
            tables.setdefault(header, []).append(line)

    def fit(row: tuple[str, ...]) -> tuple[bool, ...]:
        said, below = words(" ".join(row)), cells.loc[tables[row][1:]].to_numpy().flat
        has_value = any(holdings_field(cell)[0] == "value" for cell in row)
        is_trades, is_positions = (bool(re.search(own, said)) for own in (_TRADES, _POSITIONS))
        return (
            _is_header(row, keys),
            bool(_known(below, assets)),
            not is_trades,
            is_positions,
            has_value,
        )

    if not (fits := {row: fit(row) for row in tables if row}):
        raise InputError("there is no header. Write one, such as ticker,shares.")
    best = [row for row in fits if fits[row] == max(fits.values())]
    if len(best) > 1 and all(fits[best[0]][:2]):
        lines = " and ".join(str(tables[row][0]) for row in best)
        raise InputError(f"the tables on lines {lines} could all be the positions. Save one alone.")
    own, others = tables.pop(best[0]), (lines[bool(row) :] for row, lines in tables.items())
    outside = [f"{_first_text(cells.loc[n])} on line {n}" for n in sorted(set().union(*others))]
    return cells.loc[own], outside


def _fields(mapping: Mapping) -> dict[str, int]:
    """The columns of `shares`, `price` and `value`, as far as there are any."""
    headers, body = mapping.headers, mapping.body
    numeric = [c for c in headers if any(map(is_number, body[c])) or all(map(is_missing, body[c]))]
    headed: dict[str | None, list[int]] = defaultdict(list)
    for column in sorted(numeric, key=lambda c: holdings_field(headers[c])[1]):
        headed[holdings_field(headers[column])[0]].append(column)
    if mapping.keys.keys() & {"shares", "value"}:
        return {
            role: mapping.use(role, own)[0] for role in _AMOUNTS if (own := mapping.given(role))
        }
    # `Amount` is shares beside a value, and money beside shares or alone. Beside a price, either.
    shares, amount = headed["shares"], headed["amount"]
    if not shares and headed["value"]:
        shares = amount[:1]
    elif shares or not headed["price"]:
        headed["value"] += amount or headed["weight"] * (not shares)
    shares = list({tuple(body[column]): column for column in reversed(shares)}.values())[::-1]
    doubtful = [] if headed["value"] else [*amount, *headed[None]]
    found = {
        "shares": mapping.pick("shares", shares, last_resort=doubtful),
        "price": mapping.pick("price", headed["price"][:1]),
        "value": mapping.use("value", headed["value"][:1]),
    }
    if not (found["shares"] or found["value"]):
        raise InputError("no column holds shares or their value.")
    return {role: columns[0] for role, columns in found.items() if columns}


def _names(texts: pd.DataFrame, mapping: Mapping, assets: Sequence[str]) -> pd.Series:
    """From the column that names the most assets. Where that is empty, from other text."""
    if texts.columns.empty:
        raise InputError("there is no column of names.")

    def fit(column: int) -> tuple[int, bool, int]:
        field, rank = holdings_field(mapping.headers[column])
        return len(_known(texts[column], assets)), field == "name", -rank

    def name(line: int, own: str) -> str:
        if not is_missing(own):
            return own
        row = texts.loc[line]
        return min(_known(row, assets), default=_first_text(row) or f"line {line}")

    column = mapping.pick("keys", [max(texts, key=fit)])[0]
    spelled = [name(*cell) for cell in texts[column].items()]
    return pd.Series(as_known(spelled, assets), texts.index, object)


def _account(mapping: Mapping, names: pd.Series, cash_lines: pd.Index) -> None:
    """Judge the other columns by the rows of assets, and leave the mapping those that count.

    A broker's other numbers are costs and gains, and its types are those of accounts and assets.
    """
    headers, whole = mapping.headers, mapping.body
    mapping.body = whole.loc[names.index.union(cash_lines)]
    for column in mapping.given("currency") or mapping.open:
        cells, header = mapping.body[column], headers[column]
        if names_currencies("currency" if "currency" in mapping.keys else header, cells):
            mapping.use("currency", [column])
            valued = [headers[c] for c in mapping.roles.get("value", ())]
            if valued and "value" not in mapping.keys:
                why = (
                    f"varies. {valued[0]} can count instead, if it is in the currency of the prices"
                )
                mapping.ask(column, why, "value", valued[0])
            elif not valued:
                mapping.ask(column, "has several currencies, and the prices must all be in one")
    mapping.body = body = whole.loc[names.index]
    for column in mapping.open:
        is_described = holdings_field(headers[column])[0] == "name" or "type" in words(
            headers[column]
        )
        if mostly(body[column], is_number) or (is_described and not has_telling("", body[column])):
            mapping.accounted.add(column)
    mapping.body = body[mapping.counted(_POSITION_ROWS)]
    check_repeats(mapping, names[mapping.body.index])
    mapping.finish()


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


def _positions(rows: pd.DataFrame) -> pd.DataFrame:
    """One row for each asset. Those of several lots or accounts are added up."""
    if (wrong := ~(rows["shares"].fillna(rows["value"]) >= 0)).any():
        raise InputError(
            f"there is no amount, or a negative one, for {listing(rows['name'][wrong])}. "
            "Write 0 for none. The portfolio is long only."
        )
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
