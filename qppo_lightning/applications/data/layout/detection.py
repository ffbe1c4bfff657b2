"""Where a grid's dates, header and data are."""

import functools
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.columns import follows, holds_dates
from qppo_lightning.applications.data.grid import (
    EXACT,
    begins_with,
    filled,
    first_rows,
    matches,
    per_value,
    rows_where,
    samples,
)
from qppo_lightning.applications.data.layout.date_columns import TOP, find_dates
from qppo_lightning.applications.data.limits import check_limit
from qppo_lightning.applications.data.mapping import Mapping
from qppo_lightning.applications.data.parsing.dates import is_date, parse_dates, without_clock
from qppo_lightning.applications.data.parsing.numbers import is_missing, is_number, numeric_columns
from qppo_lightning.applications.data.parsing.vocabulary import (
    DATE_ROLES,
    FIELD_ROLES,
    PRICE_ROLES,
    role,
    words,
)
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.errors import InputError, suggest
from qppo_lightning.io.text import find_name

_SEARCHED, _MOST_BLOCKS = 2_000, 200
_DATES = -1  # stands for the date column, which is no part of the body


@dataclass
class Layout:
    body: pd.DataFrame
    """The data rows as text, without the date column."""
    dates: pd.Series | None
    headers: dict[int, str]
    assets: dict[int, str]
    """The asset of each column, where a second header row names one."""
    numeric: list[int]
    written: pd.Series | None = None
    """The date column's text. `dates` may lack the time of day that it holds."""
    date_header: str = ""
    assets_in: int | None = None
    """The column that names each row's asset, where the file's kind settles that."""

    def column(self, key: str, typed: str) -> int:
        """The column that a setting names."""
        by_name = {header: column for column, header in self.headers.items()}
        if (name := find_name(typed, by_name)) is None:
            raise InputError(f"{key}: {typed!r} is no column. {suggest(typed, by_name)}")
        return by_name[name]

    def begin(self, mapping: Mapping) -> None:
        """Hand the table to its mapping, with the dates as its first role."""
        if self.written is None:
            return mapping.begin(self.headers, self.body)
        mapping.begin({**self.headers, _DATES: self.date_header}, self.body)
        mapping.use("date_column", [_DATES])

    def keep(self, rows: np.ndarray, mapping: Mapping, notes: list[str]) -> None:
        """Go on with the rows that count."""
        if rows.all():
            return
        by = self.names(mapping.roles["status"])
        if not rows.any():
            raise InputError(f"by {by}, no row counts. Name those that do with `where`.")
        notes.append(f"{(~rows).sum():,} rows do not count by their {by}; `where` overrides.")
        mapping.body = self.body = self.body[rows]
        if self.dates is not None and self.written is not None:
            self.dates, self.written = self.dates[rows], self.written[rows]

    def ask_about_dates(self, mapping: Mapping, series: np.ndarray | None = None) -> None:
        """A second date is a doubt, unless it is the same day, a longer period or a series' own."""
        if self.written is None or "date_column" in mapping.keys:
            return
        rows = slice(None, None, 1 + len(self.body) // _SEARCHED)
        for column in [c for c in mapping.open if holds_dates(self.body[c])]:
            cells = self.body[column]
            own, first = without_clock(cells[rows]), without_clock(self.written[rows])
            differs = ((own != first) & ~per_value(own, is_missing)).any()
            is_period = mapping.headed("week|month|year|quarter", [column])
            if differs and not (is_period or follows(cells, series)):
                why = f"could be the date, in place of {self.date_header}"
                mapping.ask(column, why, "date_column", self.date_header)

    def names(self, columns: Iterable[int]) -> str:
        """Headers for a message."""
        names = [self.headers[column] for column in columns]
        return ", ".join(names[:20]) + (" and more" if len(names) > 20 else "")


def first_table(cells: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The grid without comment lines, and without any further table below the first."""
    is_comment = begins_with(cells.iloc[:, 0], "#/h")
    is_comment[is_comment] = matches(cells.iloc[:, 0][is_comment], r"#\s|##|//|https?:")
    if (cells := rows_where(cells, ~is_comment)).empty:
        raise InputError("there is nothing but comments.")
    worded = np.arange(len(cells))
    for column in cells:  # narrowed to the rows that hold no number
        numeric = begins_with(cells[column], "0123456789-+$€£" + EXACT)[worded]
        if ((worded := worded[~numeric]) < 4).all():  # none is left but the first header's
            break
    first, top = cells.iloc[:, 0], functools.cache(lambda rows: set(first_rows(cells, rows)))
    for block in np.split(worded, np.flatnonzero(np.diff(worded) > 1) + 1)[:_MOST_BLOCKS]:
        if not len(block) or block[0] < 4 or block[-1] + 1 == len(cells):
            continue
        start, end = block[0], block[-1] + 1
        shapes = {_shape(cell) for cell in first.iloc[start - 3 : start].tolist()}
        rows = [tuple(row) for row in cells.iloc[start:end].to_numpy(object)]
        headers = [
            r for r in rows if sum(not is_missing(t) for t in r) > 1 and not any(map(is_date, r))
        ]
        if not headers or not (start > TOP or (len(shapes) == 1 and "9" in min(shapes))):
            continue
        above = top(min(start, TOP))
        following = first.iloc[end]
        goes_on = _shape(following) in shapes and not (first.iloc[:start] == following).any()
        if not (set(rows) <= above or (set(headers) <= above and goes_on)):
            notes.append(f"A second table, from line {cells.index[start]} on, is left out.")
            return cells.iloc[:start]
    return cells


def _shape(cell: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d\d?", "9", cell))


def find_layout(
    cells: pd.DataFrame, kind: str | None, options: ReadOptions, notes: list[str]
) -> Layout:
    """The parts of a table that has its dates, if any, in a column."""
    check_limit(cells.shape[1], "series")
    cells, date_column = find_dates(cells, options, notes)
    rest = cells.drop(columns=[] if date_column is None else date_column)
    if date_column is None:
        is_data = _undated_rows(rest)
    else:
        described = "%" in (options.date_format or "")
        days = cells[date_column] if described else without_clock(cells[date_column])
        is_data = _dated_rows(days, rest, described, needs_numbers=kind == "prices")
    first = int(is_data.argmax())
    texts = [[t.removeprefix(EXACT) for t in row] for row in first_rows(cells, first)]
    above = pd.DataFrame(texts, cells.index[:first], cells.columns, dtype=object)
    if len(skipped := first + np.flatnonzero(~is_data[first:])):
        _check_skipped(cells.iloc[skipped], above, date_column, notes)

    sampled = samples(body := rows_where(rest, is_data))
    if empty := [c for c in body if not (any(sampled[c]) or filled(body[c]).any())]:
        body = body.drop(columns=empty)
    numeric = numeric_columns(body, sampled)
    if not numeric and (date_column is None or kind == "prices"):
        raise InputError("no column holds numbers. If cells are run together, set separator.")
    headers, assets = _headers(above, list(body), numeric or list(body), date_column)
    if headers:
        _check_overflow(body, headers)
    counters = [column for column in numeric if _is_counter(body, column, headers[column])]
    numeric = [column for column in numeric if column not in counters] or numeric
    headers = {c: headers[c] or f"column_{i}" for i, c in enumerate(body, 1)}
    for column in rest.columns.difference(body.columns):
        name = above[column].iloc[-1] if len(above) else ""
        if role(name) == "quantity" and not numeric:
            raise InputError(f"the column {name} has no values.")
        if name and role(name) is None:
            notes.append(f"Column {name} has no values and is left out.")
    layout = Layout(body, None, headers, assets, numeric)
    if date_column is not None:
        layout.dates = parse_dates(days[is_data], options.date_format)
        check_limit(layout.dates.max().year - layout.dates.min().year, "years")
        layout.date_header = above[date_column].iloc[-1] if len(above) else ""
        layout.written = rows_where(cells[date_column].to_frame(), is_data)[date_column]
    return layout


def _dated_rows(
    dates: pd.Series, rest: pd.DataFrame, described: bool, needs_numbers: bool
) -> np.ndarray:
    dated = per_value(dates, lambda cell: is_date(cell, counted=True))
    if described or not dated.any():
        dated = matches(dates, r"\D{0,12}\d")

    def has_numbers(row: int) -> bool:
        return any(map(is_number, rest.iloc[row].tolist()))

    # A title may hold a date too, so the data begin where dates first stand beside numbers.
    first = next(filter(has_numbers, np.flatnonzero(dated)[:_SEARCHED]), None)
    if first is None and (needs_numbers or not rest.shape[1]):
        raise InputError(
            "no row holds a date and a number. If cells are run together, set separator."
        )
    first = int(dated.argmax() if first is None else first)
    # A mistyped date just above is refused later, not taken for a header.
    while first and (
        dated[first - 1] or (has_numbers(first - 1) and dates.iloc[first - 1][:1].isdigit())
    ):
        first -= 1
        dated[first] = True
    dated[:first] = False
    return dated


def _undated_rows(cells: pd.DataFrame) -> np.ndarray:
    numeric = [cells[column] for column in numeric_columns(cells, samples(cells))]
    has_number = np.any([per_value(column, is_number) for column in numeric], 0)
    clean = np.all([per_value(c, lambda t: is_number(t) or is_missing(t)) for c in numeric], 0)
    if not len(rows := np.flatnonzero(has_number & clean)):
        raise InputError("there are no rows of numbers. If cells are run together, set separator.")
    is_total = per_value(cells.iloc[:, 0], lambda cell: role(cell) == "total")
    place = np.arange(len(cells))
    return (place >= rows[0]) & (place <= rows[-1]) & ~is_total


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
        text = "" if date_column is None else row[date_column]
        return "date" if "date" in words(text).split() else role(text)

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
    return {column: " ".join(text.split()) for column, text in nearest[columns].items()}, {}


def _check_overflow(body: pd.DataFrame, headers: dict[int, str]) -> None:
    last = body.columns[-1]
    if (
        any(headers.values())
        and not headers[last]
        and (spilled := per_value(body[last], is_number)).any()
    ):
        raise InputError(
            f"line {body.index[spilled.argmax()]} has more cells than the header. Name the last "
            "column, or put quotes around numbers that hold the separator."
        )


def _is_counter(body: pd.DataFrame, column: int, header: str) -> bool:
    """Row numbers, ids and the like. The header alone cannot tell: T and DIA are tickers."""
    named = role(header) in ("counter", *DATE_ROLES)
    if not (named or header.lower() in ("", "#", "index")):
        return False
    if not matches(cells := body[column], r"\d{1,18}$").all():
        return False
    return named or (len(cells) > 2 and bool((np.abs(np.diff(cells.astype(int))) == 1).all()))
