"""Tables with a row for each series and a column for each period."""

import itertools
import re

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.ambiguity import ask
from qppo_lightning.applications.data.columns import SALES_ROWS, has_telling
from qppo_lightning.applications.data.grid import (
    EXACT,
    as_text,
    filled,
    first_rows,
    matches,
    per_value,
)
from qppo_lightning.applications.data.layout.date_columns import TOP, find_dates
from qppo_lightning.applications.data.layout.detection import Layout
from qppo_lightning.applications.data.mapping import Mapping
from qppo_lightning.applications.data.parsing.dates import is_date, month_of, parse_dates
from qppo_lightning.applications.data.parsing.keys import name_series, select
from qppo_lightning.applications.data.parsing.numbers import is_number, mostly, parse_columns
from qppo_lightning.applications.data.parsing.vocabulary import DATE_ROLES, fold, mentions, role
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.errors import InputError
from qppo_lightning.io.text import find_name

_NUMBERED = re.compile(r"(d|day|w|wk|week|kw|m|month|t|period|)[ _.-]?(\d{1,4})")
_HYPHENATED = r"[a-z]+-\d{1,3}"
_LAG = re.compile(
    r"(?:lag[ _]?|(?:(?:t|last|latest) ?|(?:[dwm]|day|week|month|period) )?- ?)(\d{1,3})"
    r"|(\d{1,3}) [a-z]+ ago"
)
_LATEST = re.compile(r"t|now|(latest|last|current|this)( [a-z]+)?")
_PERIOD = re.compile(
    r"(\d{4}\W?)?(d|day|w|wk|week|kw|m|month|q|t|period)[ _.-]?\d|(mon|tue|wed|thu|fri|sat|sun)"
)
_ACROSS = "periods_in=columns for oldest first, or periods_in=columns_newest_first"
_FEWEST = 4
Periods = tuple[list[int], pd.Series | None]
"""The columns, oldest first unless they have dates, and those dates."""


def read_sideways(
    cells: pd.DataFrame,
    mapping: Mapping,
    options: ReadOptions,
    separator: str | None,
    notes: list[str],
) -> pd.DataFrame | None:
    """The values with a row for each period, or None if the periods do not run across."""
    if options.date_column or options.periods_in == "rows":
        return None
    top = [
        dict(zip(cells, (cell.removeprefix(EXACT) for cell in text), strict=True))
        for text in first_rows(cells, min(TOP, 10))
    ]
    row, periods = _period_row(top)
    if options.periods_in and periods is None:
        row = int(np.argmax([sum(map(bool, list(headers.values())[1:])) for headers in top]))
        periods = _numeric_columns(cells.iloc[row + 1 :], top[row], options), None
    if periods is None:
        return None
    (columns, dates), headers, body = periods, top[row], cells.iloc[row + 1 :]
    if options.periods_in and dates is None:
        columns = sorted(columns, reverse=options.periods_in == "columns_newest_first")
    if body.empty:
        raise InputError("there is a header, but no row of numbers below it.")
    body = body[~per_value(body.iloc[:, 0], lambda cell: role(cell) == "total")]
    body = body[np.any([matches(body[c], r".*\d") for c in columns], 0)]  # no units or footers
    labels = [column for column in body if column < min(columns)] or list(body)[-1:]
    labels = [column for column in labels if column not in columns]
    given = [column for column in columns if filled(body[column]).any()]
    if body.empty or not labels or not all(mostly(body[c], is_number) for c in given[:2]):
        return None
    if any(mostly(body[c], is_date) or role(headers[c]) == "date" for c in labels):
        return None
    first = headers[columns[0]]
    if re.fullmatch(_HYPHENATED, fold(first)) and not (
        options.periods_in or _LAG.match(fold(first))
    ):
        question = f"whether {first} is the first period or the latest"
        ask(question, _ACROSS)
    layout = Layout(body, None, headers, {}, [])
    layout.begin(mapping)
    mapping.use("periods", columns)
    mapping.accounted.update([c for c in mapping.open if not has_telling(headers[c], body[c])])
    mapping.accounted.update(mapping.given("keys"))
    layout.keep(mapping.counted(SALES_ROWS), mapping, notes)
    labels = [column for column in labels if column not in mapping.roles.get("status", ())]
    body, keys = layout.body, mapping.use("keys", _keys(layout, labels, options))
    mapping.finish()
    codes, names = name_series(body, keys, notes)
    chosen = select(names, options.columns)
    if unused := [headers[c] for c in body if c not in {*columns, *keys} and headers[c]]:
        notes.append(f"Columns left out: {', '.join(unused[:10])}; `keys` chooses among names.")
    rows = pd.Series(codes).isin(chosen).to_numpy()
    values = parse_columns(
        body[rows], {c: headers[c] for c in columns}, options.decimal, separator, notes
    )
    table = values.groupby(codes[rows]).sum(min_count=1).loc[chosen].T
    table.columns = [names[code] for code in chosen]
    notes.append(
        f"Each row is a series, and {len(columns)} columns from {headers[columns[0]]} are periods."
    )
    table.attrs["keys"] = [headers[key] for key in keys]
    if dates is None:
        return table.set_axis(range(1, len(table) + 1))
    return table.set_axis(pd.DatetimeIndex(parse_dates(dates, options.date_format)))


def _period_row(top: list[dict[int, str]]) -> tuple[int, Periods | None]:
    """The first row that heads periods. Below a header of words, 3, 4, 5, 6 are sales."""
    below_header = False
    for row, cells in enumerate(top):
        if (found := _period_columns(cells)) and not (
            below_header and is_number(cells[found[0][0]]) and found[1] is None
        ):
            return row, found
        words = {cell for cell in cells.values() if cell and not is_number(cell)}
        below_header |= len(words) >= len(cells) - 1
    return 0, None


def _period_columns(headers: dict[int, str]) -> Periods | None:
    """The columns that are headed by dates, by months' names or by W1, W2 and so on."""
    if len(headers) <= _FEWEST:
        return None
    if lags := _lag_columns(headers):
        return lags, None
    spelled = {c: text for c, text in headers.items() if re.search(r"\d", text)}
    if len(spelled) >= max(_FEWEST, len(headers) / 3):
        as_column = as_text(list(spelled.values()), pd.Index(list(spelled))).to_frame(0)
        rewritten, found = find_dates(as_column, ReadOptions(), [])
        if found is not None:
            dates = rewritten[0][[is_date(text) for text in rewritten[0].tolist()]]
            if dates.nunique() >= _FEWEST:
                return list(dates.index), dates
    distinct = {text: _number(fold(text)) for text in set(headers.values())}
    numbers = {column: distinct[text] for column, text in headers.items()}
    pairs = itertools.pairwise(numbers.items())
    steps = [
        (a, b) for (a, n), (b, m) in pairs if n and m and n[0] == m[0] and abs(n[1] - m[1]) == 1
    ]
    columns = sorted({c for pair in steps for c in pair}, key=lambda c: numbers[c] or ())
    one_run = len(columns) == len(steps) + 1 >= max(_FEWEST, len(headers) / 3)
    return (columns, None) if one_run else None


def _lag_columns(headers: dict[int, str]) -> list[int]:
    """The columns that count back from today, as t-1 or `3 weeks ago` do, oldest first."""
    lags = {}
    for column, header in headers.items():
        if found := _LAG.fullmatch(text := fold(header)):
            lags[column] = int("".join(filter(None, found.groups())))
        elif _LATEST.fullmatch(text):
            lags[column] = 0
    ordered = sorted(lags.values())
    in_steps = len(lags) >= max(_FEWEST, len(headers) / 3) and set(np.diff(ordered)) == {1}
    return sorted(lags, key=lambda column: -lags[column]) if in_steps else []


def _numeric_columns(
    body: pd.DataFrame, headers: dict[int, str], options: ReadOptions
) -> list[int]:
    """The columns after the first that hold numbers, but for keys, totals and prices."""
    columns = [
        column
        for column, header in list(headers.items())[1:]
        if mostly(body[column], is_number)
        and not (mentions(header) & {"code", "product", "store", "measure"})
        and not (role(header) == "total" or find_name(header, options.keys or []))
    ]
    if not columns:
        raise InputError("periods_in says that columns are periods, but none holds numbers.")
    return columns


def check_direction(layout: Layout, options: ReadOptions) -> None:
    """Ask which way time runs in undated sales whose every row has a name of its own."""
    if layout.dates is not None or options.periods_in or options.quantity or options.columns:
        return
    first = layout.body.columns[0]
    header, cells = layout.headers[first], layout.body[first]
    amounts = [c for c in layout.numeric if c != first]
    names_rows = "product" in mentions(header) or not mostly(cells, is_number)
    names_periods = role(header) in DATE_ROLES or mostly(
        cells, lambda t: bool(_PERIOD.match(fold(t)) or month_of(fold(t)))
    )
    if len(amounts) >= _FEWEST and names_rows and cells.is_unique and not names_periods:
        question = f"whether the rows, such as {cells.iloc[0]}, are periods or products"
        ask(question, f"periods_in=rows, {_ACROSS}")


def _number(text: str) -> tuple[str, int] | None:
    if found := _NUMBERED.fullmatch(text):
        return found[1], int(found[2])
    month = month_of(text) if text.isalpha() else None
    return ("month", month) if month else None


def _keys(layout: Layout, labels: list[int], options: ReadOptions) -> list[int]:
    if options.keys is not None:
        return [layout.column("keys", name) for name in options.keys]
    known = [c for c in labels if mentions(layout.headers[c]) & {"store", "product"}]
    for keys in (labels[:1], known, labels):
        if keys and not layout.body.duplicated(keys).any():
            return keys
    raise InputError(
        f"several rows have the same {layout.names(labels)}. To add them up, name the columns "
        "that make a series with keys=[...] (env.keys in training)."
    )
