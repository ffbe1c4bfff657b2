"""Tables with a row for each series and a column for each period."""

import itertools
import re

import numpy as np
import pandas as pd

from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.data.date_columns import TOP, find_dates
from qppo_lightning.data.dates import is_date, month_of, parse_dates
from qppo_lightning.data.grid import EXACT, as_text, first_rows, matches, per_value
from qppo_lightning.data.keys import name_series, select
from qppo_lightning.data.layout import Layout
from qppo_lightning.data.numbers import is_number, mostly, parse_columns
from qppo_lightning.data.vocabulary import fold, mentions, role
from qppo_lightning.errors import InputError

_NUMBERED = re.compile(r"(d|day|w|wk|week|kw|m|month|t|period|)[ _.-]?(\d{1,4})")
_FEWEST = 4


def read_sideways(
    cells: pd.DataFrame, options: ReadOptions, separator: str | None, notes: list[str]
) -> pd.DataFrame | None:
    """The values with a row for each period, or None if the periods do not run across."""
    if options.date_column or not options.infer_from_values or cells.shape[1] <= _FEWEST:
        return None
    for row, text in enumerate(first_rows(cells, min(TOP, 10))):
        headers = dict(zip(cells, (cell.removeprefix(EXACT) for cell in text), strict=True))
        if periods := _period_columns(headers):
            body = cells.iloc[row + 1 :]
            break
    else:
        return None
    columns, dates = periods
    if body.empty:
        raise InputError("there is a header, but no row of numbers below it.")
    body = body[~per_value(body.iloc[:, 0], lambda cell: role(cell) == "total")]
    body = body[np.any([matches(body[c], r".*\d") for c in columns], 0)]  # no units or footers
    labels = [column for column in body if column < min(columns)] or list(body)[-1:]
    labels = [column for column in labels if column not in columns]
    if body.empty or not labels or not all(mostly(body[c], is_number) for c in columns[:2]):
        return None
    if any(mostly(body[c], is_date) or role(headers[c]) == "date" for c in labels):
        return None
    keys = _keys(Layout(body, None, headers, {}, []), labels, options)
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


def _period_columns(headers: dict[int, str]) -> tuple[list[int], pd.Series | None] | None:
    """The columns that are headed by dates, by months' names or by W1, W2 and so on."""
    spelled = {c: text for c, text in headers.items() if re.search(r"\d", text)}
    if len(spelled) >= max(_FEWEST, len(headers) / 3):
        as_column = as_text(list(spelled.values()), pd.Index(list(spelled))).to_frame(0)
        rewritten, found = find_dates(as_column, ReadOptions(), [])
        if found is not None:
            dates = rewritten[0][[is_date(text) for text in rewritten[0].tolist()]]
            if dates.nunique() >= _FEWEST:
                return list(dates.index), dates
    numbers = {c: _number(fold(text)) for c, text in headers.items()}
    pairs = itertools.pairwise(numbers.items())
    steps = [
        (a, b) for (a, n), (b, m) in pairs if n and m and n[0] == m[0] and abs(n[1] - m[1]) == 1
    ]
    columns = sorted({c for pair in steps for c in pair}, key=lambda c: numbers[c] or ())
    one_run = len(columns) == len(steps) + 1 >= max(_FEWEST, len(headers) / 3)
    return (columns, None) if one_run else None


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
