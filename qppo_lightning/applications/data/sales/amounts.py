"""A layout's sales: which columns name a series, which holds the amount, and the sums by day."""

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.ambiguity import ask
from qppo_lightning.applications.data.grid import (
    filled,
    first_rows,
    matches,
    per_value,
    sample,
)
from qppo_lightning.applications.data.labels import labels
from qppo_lightning.applications.data.layout.detection import Layout
from qppo_lightning.applications.data.limits import check_limit
from qppo_lightning.applications.data.parsing.keys import combine, name_series, select
from qppo_lightning.applications.data.parsing.numbers import (
    is_missing,
    is_whole,
    parse_columns,
    roughly,
)
from qppo_lightning.applications.data.parsing.vocabulary import PRICE_ROLES, mentions, role
from qppo_lightning.applications.data.sales.demand import EMPTY
from qppo_lightning.applications.data.sales.keys import find_keys, forecast_target
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.errors import InputError
from qppo_lightning.text import find_name

_NO = ("0", "no", "n", "false", "nein", "non")
_NO_AMOUNT = {"code", "record", "measure", "store", "product", "cancelled"}

LEFT_OUT = "Columns left out"


def read_sales(
    layout: Layout, options: ReadOptions, separator: str | None, notes: list[str]
) -> pd.DataFrame:
    """A column for each series, and a row for each day that has any.

    A series without a row on that day has NaN, and one whose cell is empty has `EMPTY`.
    """
    wanted = list(options.columns or [])
    numeric = {layout.headers[column]: column for column in layout.numeric}
    asked = [numeric[name] for typed in wanted if (name := find_name(typed, numeric))]
    wanted = [typed for typed in wanted if not find_name(typed, numeric)]
    counted = options.quantity == "count" and "count" not in numeric
    if options.quantity and not counted:
        asked = [layout.column("quantity", options.quantity)]
    amounts = [] if counted else asked or _named_amounts(layout)
    keys = find_keys(layout, options.keys, amounts)
    if amounts and not asked:
        _check_not_money(layout, amounts, keys, options, notes)
    if not (amounts or counted):
        amounts = _unnamed_amounts(layout, keys, notes)
    if len(amounts) > 1 and keys and not asked:
        raise _ambiguous(f"which of {layout.names(amounts)} holds the amount sold")
    used = {*amounts, *keys}
    if not options.columns and (unused := [c for c in layout.body if c not in used]):
        notes.append(f"{LEFT_OUT}: {layout.names(unused)}; `quantity` and `keys` choose.")

    headers = {column: layout.headers[column] for column in amounts}
    if len(set(headers.values())) < len(headers):
        raise InputError(f"two columns share a name: {layout.names(amounts)}. Rename one.")
    values = parse_columns(layout.body, headers, options.decimal, separator, notes)
    values = (
        values.rename(columns=headers)
        if amounts
        else pd.DataFrame({"count": 1.0}, layout.body.index)
    )
    values = _without_cancelled(values, layout, notes)
    periods = layout.dates if layout.dates is not None else _period_numbers(layout, amounts, notes)
    if not keys:
        select(list(values), wanted)  # any name that is left is unknown
        lines, count = np.tile(values.index, values.shape[1]), values.shape[1]
        in_one_column = pd.Series(values.to_numpy().ravel("F"), lines)
        codes = np.repeat(range(count), len(values))
        dates = None if periods is None else periods[lines]
        return _pivot(in_one_column, codes, list(values), dates, notes)
    codes, names = name_series(layout.body, keys, notes)
    if options.keys is None:
        _check_series_recur(layout, keys, len(names), options, notes)
    chosen = select(names, wanted)
    place = np.full(len(names), -1)
    place[chosen] = range(len(chosen))
    tables = [
        _pivot(values[header], place[codes], [names[c] for c in chosen], periods, notes)
        for header in values
    ]
    if len(tables) == 1:
        tables[0].attrs["keys"] = [layout.headers[key] for key in keys]
        return tables[0]
    return pd.concat([t.add_suffix(f"/{h}") for t, h in zip(tables, values, strict=True)], axis=1)


def _period_numbers(layout: Layout, amounts: list[int], notes: list[str]) -> pd.Series | None:
    """Without dates, a column that numbers the periods. One that starts again is no such column."""
    for column, header in layout.headers.items():
        cells = layout.body[column]
        if column not in amounts and role(header) == "date" and matches(cells, r"\d{1,6}$").all():
            numbers, rest = cells.astype(int), layout.body.drop(columns=[column, *amounts])
            if combine([numbers, *(rest[c] for c in rest)], len(cells)).max() + 1 == len(cells):
                notes[:] = [note for note in notes if "oldest first" not in note]
                notes.append(f"There are no dates, so {header} numbers the periods.")
                return numbers
    return None


def by_day(series: dict[str, pd.Series], dates: pd.Series | None, notes: list[str]) -> pd.DataFrame:
    """The same table from series that are indexed by line number."""
    values = pd.concat(series.values())
    codes = np.repeat(range(len(series)), [len(part) for part in series.values()])
    return _pivot(
        values, codes, list(series), None if dates is None else dates[values.index], notes
    )


def _pivot(
    values: pd.Series,
    codes: np.ndarray,
    names: list[str],
    dates: pd.Series | None,
    notes: list[str],
) -> pd.DataFrame:
    """Sums by day and series. Rows with a negative code are not wanted."""
    days = pd.Series(codes).groupby(codes).cumcount() + 1 if dates is None else dates
    days = days.dt.normalize() if days.dtype.kind == "M" else days
    rows, index = pd.factorize(days, sort=True)
    check_limit(len(index) * len(names), "periods times series")
    wanted = codes >= 0
    cells, amounts = (rows * len(names) + codes)[wanted], values.to_numpy()[wanted]
    if (negative := amounts < 0).any():
        notes.append(
            f"{negative.sum():,} rows are negative. As returns or cancellations, their "
            f"{-amounts[negative].sum():,g} units are taken off their day's sales."
        )
    shape = (len(index), len(names))
    sums = np.bincount(cells, np.nan_to_num(amounts), np.prod(shape)).reshape(shape)
    sizes = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
    if (empty := np.isnan(amounts)).any():
        blanks = np.bincount(cells[empty], minlength=np.prod(shape)).reshape(shape)
        if len(partly := index[((blanks > 0) & (blanks < sizes)).any(1)]):
            notes.append(
                f"Rows with no amount, beside others of their day, are left out: {labels(partly)}."
            )
        sums[blanks == sizes] = EMPTY
    if len(repeated := index[(sizes > 1).any(1)]):
        notes.append(f"Rows with duplicate dates are summed by day: {labels(repeated)}.")
    return pd.DataFrame(np.where(sizes > 0, sums, np.nan), index, names)


def _named_amounts(layout: Layout) -> list[int]:
    """The columns whose header is a word for a quantity, or else holds one."""
    headers = {column: layout.headers[column] for column in layout.numeric}
    if (target := forecast_target(layout)) is not None:
        return [target]
    for wanted in ("quantity", "sales"):
        if found := [column for column, header in headers.items() if role(header) == wanted]:
            return found
        unfit = {"code", "measure", "cancelled"}
        if found := [c for c, h in headers.items() if mentions(h) & {wanted, *unfit} == {wanted}]:
            return found
    return []


def _check_not_money(
    layout: Layout, amounts: list[int], keys: list[int], options: ReadOptions, notes: list[str]
) -> None:
    """`Sales` with cents may be revenue, if whole numbers under an unknown header stand beside."""
    first = layout.headers[amounts[0]]
    if "quantity" in mentions(first) or "sales" not in mentions(first):
        return
    if is_whole(layout.body[amounts[0]]):
        return
    if counts := [
        column
        for column in _could_be_amounts(layout, [*amounts, *keys])
        if is_whole(cells := layout.body[column]) and len(set(sample(cells))) > 2
    ]:
        question = f"whether {first} or {layout.names(counts)} holds the amount sold"
        ask(question, "quantity=COLUMN", first, options, notes)


def _check_series_recur(
    layout: Layout, keys: list[int], series: int, options: ReadOptions, notes: list[str]
) -> None:
    """A key that makes a series of nearly every row numbers invoices or the like."""
    rows = len(layout.body)
    if layout.dates is not None and series > max(0.7 * rows, 20) and layout.dates.nunique() > 3:
        question = f"what names a product: {layout.names(keys)} makes {series:,} of {rows:,} rows"
        ask(question, "keys=[...]", "that it does", options, notes)


def _could_be_amounts(layout: Layout, taken: list[int]) -> list[int]:
    return [
        column
        for column in layout.numeric
        if column not in taken
        and not mentions(layout.headers[column]) & _NO_AMOUNT
        and role(layout.headers[column]) not in ("counter", "total", *PRICE_ROLES)
        and not _is_serial(layout.body[column])
    ]


def _unnamed_amounts(layout: Layout, keys: list[int], notes: list[str]) -> list[int]:
    """The amounts where no header names one. None means that rows are counted."""
    numeric = [column for column in layout.numeric if column not in keys]
    rows = len(layout.body)
    by = [layout.body[key] for key in keys]
    is_log = layout.dates is not None and combine([layout.dates, *by], rows).max() < 0.9 * rows - 1
    if not (keys or is_log):  # a column for each product
        counters = _row_counters(layout.body)
        numeric = [column for column in numeric if column not in counters] or numeric
        plain = [c for c in numeric if role(layout.headers[c]) not in ("total", *PRICE_ROLES)]
        return (
            [c for c in plain if "measure" not in mentions(layout.headers[c])] or plain or numeric
        )
    possible = _could_be_amounts(layout, keys)
    revenue = [column for column in numeric if role(layout.headers[column]) == "revenue"]
    if len(revenue) == 1 and not (possible or is_log):
        notes.append(
            f"The amount is {layout.names(revenue)}, so orders and stock are in money too."
        )
        return revenue
    if not possible and is_log:
        notes.append("No column holds a quantity, so each row counts as one; `quantity` overrides.")
        return []
    if len(possible) == 1 and (not is_log or len(layout.body.columns) == len(keys) + 1):
        return possible
    raise _ambiguous(
        f"whether {layout.names(possible or numeric) or 'any column'} holds the amount sold"
    )


def _row_counters(body: pd.DataFrame) -> set[int]:
    counting, tops = tuple(map(str, range(1, 21))), zip(*first_rows(body, 20), strict=True)
    return {c for c, top in zip(body, tops, strict=True) if top == counting and len(body) > 20}


def _is_serial(cells: pd.Series) -> bool:
    """Whole numbers that nearly only rise or only fall, as those of receipts do."""
    values = roughly(pd.DataFrame({0: sample(cells)}))[0].dropna()
    steps = np.sign(values.diff().dropna())
    one_way = abs(steps.sum()) > 0.9 * steps.abs().sum() >= 4
    return bool(one_way and (values % 1 == 0).all())


def _ambiguous(what: str) -> InputError:
    return InputError(
        f"it is ambiguous {what}. Set quantity=COLUMN, or quantity=count to count rows "
        "(env.quantity in training)."
    )


def _without_cancelled(values: pd.DataFrame, layout: Layout, notes: list[str]) -> pd.DataFrame:
    """Zero for sales that a status, or a column like `Cancelled at`, marks as undone."""
    for column, header in layout.headers.items():
        if not (kinds := mentions(header)) & {"status", "cancelled"}:
            continue
        cells = layout.body[column]
        if "status" in kinds:
            undone = per_value(
                cells, lambda cell: "cancelled" in mentions(cell) and "part" not in cell.lower()
            )
        elif column not in layout.numeric or set(sample(cells)) <= {"0", "1"}:
            undone = filled(cells) & ~per_value(cells, lambda t: is_missing(t) or t.lower() in _NO)
        else:
            continue
        if (undone := undone & (values > 0).any(axis=1).to_numpy()).any():
            notes.append(
                f"{undone.sum():,} rows that {header} marks as cancelled or returned are left out."
            )
            values = values.mul(~undone, axis=0)
    return values
