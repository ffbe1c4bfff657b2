"""Where a grid's dates, header and data are."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.data.cells import EXACT
from qppo_lightning.data.dates import is_date, parse_dates
from qppo_lightning.data.numbers import is_missing, is_number
from qppo_lightning.data.vocabulary import DATE_ROLES, FIELD_ROLES, PRICE_ROLES, role
from qppo_lightning.errors import InputError, suggest

_TOP = 60  # rows in which a header is looked for
_SAMPLE = 400


@dataclass
class Layout:
    body: pd.DataFrame
    """The data rows as text, without the date column."""
    dates: pd.Series | None
    headers: dict[int, str]
    assets: dict[int, str]
    """The asset of each column, where a second header row names one."""
    numeric: list[int]


def find_layout(cells: pd.DataFrame, options: ReadOptions, notes: list[str]) -> Layout:
    cells = cells[~cells.iloc[:, 0].str.match(r"(#\s|##|//)")]  # comment lines
    cells = _join_date_parts(cells)
    date_column = _date_column(cells, options)
    rest = cells.drop(columns=[] if date_column is None else date_column)
    if date_column is None:
        is_data = _undated_rows(rest)
    else:
        is_data = _dated_rows(cells[date_column], rest, options)
    above = cells.loc[: is_data.idxmax()].iloc[:-1].map(lambda cell: cell.removeprefix(EXACT))
    _check_skipped(cells[~is_data].drop(index=above.index), above, date_column, notes)

    body = rest.loc[is_data, (rest[is_data] != "").any()]
    numeric = [column for column in body if _mostly(body[column], is_number)]
    if not numeric:
        raise InputError("no column holds numbers. If cells are run together, set separator.")
    headers, assets = _headers(above, list(body), numeric, date_column)
    _check_overflow(body, headers)
    counters = [column for column in numeric if _is_counter(body[column], headers[column])]
    numeric = [column for column in numeric if column not in counters] or numeric
    headers = {c: headers[c] or f"column_{i}" for i, c in enumerate(body, 1)}
    for column in rest.columns.difference(body.columns):
        if len(above) and (name := above[column].iloc[-1]) and role(name) is None:
            notes.append(f"Column {name} has no values and is left out.")
    dates = None
    if date_column is not None:
        dates = parse_dates(cells.loc[is_data, date_column], options.date_format)
    return Layout(body, dates, headers, assets, numeric)


def _mostly(cells: pd.Series, test: Callable[[str], bool]) -> bool:
    sample = cells.iloc[:: max(1, len(cells) // _SAMPLE)]
    filled = [cell for cell in sample if not is_missing(cell)]
    filled = filled or [cell for cell in cells if not is_missing(cell)]
    return bool(filled) and sum(map(test, filled)) >= len(filled) / 2


def _join_date_parts(cells: pd.DataFrame) -> pd.DataFrame:
    """Columns for the year, month and day become one."""
    for line, row in cells.head(_TOP).iterrows():
        columns = {role(cell): column for column, cell in row.items()}
        parts = [columns[part] for part in ("year", "month", "day") if part in columns]
        if {"year", "month"} <= set(columns) and "date" not in columns:
            joined = cells[parts].agg(lambda values: "-".join(filter(None, values)), axis=1)
            joined[line] = "date"
            cells = cells.drop(columns=parts[1:])
            cells[parts[0]] = joined
            break
    return cells


def _date_column(cells: pd.DataFrame, options: ReadOptions) -> int | None:
    top = cells.head(_TOP)
    if options.date_column:
        for column in cells:
            if options.date_column in top[column].to_list():
                return column
        words = {cell for cell in top.to_numpy().flat if cell and not cell[0].isdigit()}
        hint = suggest(options.date_column, words)
        raise InputError(f"there is no date_column {options.date_column!r}. {hint}")
    named = [
        c for c in cells if any(role(cell) in DATE_ROLES for cell in top[c] if cell[:1].isalpha())
    ]
    for column in (*named, *cells):
        if _mostly(cells[column], lambda cell: is_date(cell, counted=column in named)):  # noqa: B023
            return column
    for column in named:
        if _mostly(cells[column], lambda cell: not is_number(cell) and any(map(str.isdigit, cell))):
            return column  # dates in some other spelling, which `date_format` can describe
    return None


def _dated_rows(dates: pd.Series, rest: pd.DataFrame, options: ReadOptions) -> pd.Series:
    dated = dates.map({cell: is_date(cell, counted=True) for cell in dates.unique()})
    if "%" in (options.date_format or "") or not dated.any():
        dated = dates.str.match(r"\D{0,12}\d")
    # A title may hold a date too, so the data begin where dates first stand beside numbers.
    first = next((line for line in dated.index[dated] if any(map(is_number, rest.loc[line]))), None)
    if first is None:
        raise InputError(
            "no row holds a date and a number. If cells are run together, set separator."
        )
    for line in reversed(dated.loc[:first].index[:-1]):
        has_numbers = any(map(is_number, rest.loc[line]))
        if not (dated[line] or (has_numbers and dates[line][:1].isdigit())):
            break
        first, dated[line] = line, True  # a mistyped date here is refused, not taken for a header
    return dated & (dated.index >= first)


def _undated_rows(cells: pd.DataFrame) -> pd.Series:
    numeric = cells[[column for column in cells if _mostly(cells[column], is_number)]]
    has_number = numeric.map(is_number).any(axis=1)
    clean = numeric.map(lambda cell: is_number(cell) or is_missing(cell)).all(axis=1)
    if not (has_number & clean).any():
        raise InputError("there are no rows of numbers. If cells are run together, set separator.")
    lines = cells.index[has_number & clean]
    is_total = cells.iloc[:, 0].map(role) == "total"
    return (cells.index >= lines[0]) & (cells.index <= lines[-1]) & ~is_total


def _check_skipped(
    rows: pd.DataFrame, above: pd.DataFrame, date_column: int | None, notes: list[str]
) -> None:
    """Totals, footers and repeated headers are left out. A row of data never is."""
    headers = {tuple(row) for row in above.to_numpy()}
    for line, row in rows.iterrows():
        if tuple(row) in headers or date_column is None or "total" in map(role, row):
            continue
        label = row[date_column]
        if any(map(is_number, row.drop(date_column))) and not label[:1].isalpha():
            cause = f"{label!r} is not a date" if label else "the date is missing"
            raise InputError(f"line {line}: {cause}. Correct it, or set date_format.")
    if len(rows):
        lines = ", ".join(map(str, rows.index[:5])) + (" and more" if len(rows) > 5 else "")
        notes.append(f"Left out as totals, notes or repeated headers: line {lines}.")


def _headers(
    above: pd.DataFrame, columns: list[int], numeric: list[int], date_column: int | None
) -> tuple[dict[int, str], dict[int, str]]:
    """Each column's header, and its asset if fields and assets have a row each."""
    rows = [
        row for _, row in above.tail(4).iloc[::-1].iterrows() if any(row[numeric])
    ]  # nearest first
    if not rows:
        return dict.fromkeys(columns, ""), {}

    def spread(row: pd.Series) -> pd.Series:  # a merged cell has its text in the first column
        return row[columns].mask(row[columns] == "").ffill().fillna("")

    def label(row: pd.Series) -> str | None:
        return None if date_column is None else role(row[date_column])

    for fields, names in (rows[:2], rows[1::-1]) if len(rows) > 1 else ():
        roles = [role(cell) for cell in spread(fields)[numeric]]
        is_fields = (
            set(roles) & set(PRICE_ROLES) and sum(r in FIELD_ROLES for r in roles) > len(roles) / 2
        )
        pairs = set(zip(spread(fields)[numeric], spread(names)[numeric], strict=True))
        is_names = spread(names)[numeric].nunique() > 1 or label(names) == "name"
        if (
            is_fields
            and is_names
            and len(pairs) == len(numeric)
            and abs(fields.name - names.name) == 1
        ):
            return spread(fields).to_dict(), spread(names).to_dict()
    # A row of units may stand below the names.
    full = [row for row in rows if all(row[numeric]) and row[numeric].is_unique]
    labelled = [row for row in full if label(row) in DATE_ROLES]
    nearest = rows[0] if label(rows[0]) in DATE_ROLES else (labelled or full or rows)[0]
    return {column: " ".join(nearest[column].split()) for column in columns}, {}


def _check_overflow(body: pd.DataFrame, headers: dict[int, str]) -> None:
    last = body.columns[-1]
    if any(headers.values()) and not headers[last] and (spilled := body[last].map(is_number)).any():
        raise InputError(
            f"line {spilled.idxmax()} has more cells than the header. Name the last column, or "
            "put quotes around numbers that hold the separator."
        )


def _is_counter(cells: pd.Series, header: str) -> bool:
    """Row numbers, ids and the like. The header alone cannot tell: T and DIA are tickers."""
    named = role(header) in ("counter", *DATE_ROLES)
    if (
        not (named or header.lower() in ("", "#", "index"))
        or not cells.str.fullmatch(r"\d{1,18}").all()
    ):
        return False
    return named or (len(cells) > 2 and bool((cells.astype(int).diff().iloc[1:].abs() == 1).all()))
