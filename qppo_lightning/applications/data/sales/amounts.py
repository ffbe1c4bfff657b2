"""A layout's sales: which columns name a series, which holds the amount, and the sums by day."""

import unicodedata

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.ambiguity import ask
from qppo_lightning.applications.data.columns import SALES_ROWS, names_packs
from qppo_lightning.applications.data.findings import Finding
from qppo_lightning.applications.data.grid import (
    first_rows,
    matches,
    sample,
)
from qppo_lightning.applications.data.labels import labels
from qppo_lightning.applications.data.layout.detection import Layout
from qppo_lightning.applications.data.limits import check_limit
from qppo_lightning.applications.data.mapping import Mapping
from qppo_lightning.applications.data.parsing.dates import check_outliers
from qppo_lightning.applications.data.parsing.keys import combine, name_series, select
from qppo_lightning.applications.data.parsing.numbers import (
    is_number,
    is_whole,
    mostly,
    parse_columns,
    roughly,
)
from qppo_lightning.applications.data.parsing.vocabulary import PRICE_ROLES, mentions, role, words
from qppo_lightning.applications.data.sales.demand import EMPTY
from qppo_lightning.applications.data.sales.keys import find_keys, forecast_target
from qppo_lightning.applications.data.sales.rows import as_sold
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.errors import InputError
from qppo_lightning.io.text import find_name

_NO_AMOUNT = {"code", "record", "measure", "store", "product", "cancelled"}


def read_sales(
    layout: Layout, mapping: Mapping, options: ReadOptions, separator: str | None, notes: list[str]
) -> pd.DataFrame:
    """A column for each series, and a row for each day that has any.

    A series without a row on that day has NaN, and one whose cell is empty has `EMPTY`.
    """
    layout.begin(mapping)
    wanted = list(options.columns or [])
    numeric = {layout.headers[column]: column for column in layout.numeric}
    asked = [numeric[name] for typed in wanted if (name := find_name(typed, numeric))]
    wanted = [typed for typed in wanted if not find_name(typed, numeric)]
    counted = options.quantity == "count" and "count" not in numeric
    if options.quantity and not counted:
        asked = [layout.column("quantity", options.quantity)]
    amounts = [] if counted else asked or _named_amounts(layout)
    keys = mapping.use("keys", find_keys(layout, mapping, options.keys, amounts))
    if not (amounts or counted):
        amounts = _unnamed_amounts(layout, mapping, keys, notes)
    if len(amounts) > 1 and keys and not asked:
        amounts = mapping.pick("quantity", amounts)
    else:
        mapping.use("quantity" if len(amounts) == 1 else "columns", amounts)
    if options.columns and asked and not keys:  # the other columns are other products
        mapping.accounted.update(layout.numeric)
    if len(amounts) == 1 and not asked:
        _check_not_money(layout, mapping, amounts[0], keys)
    series = combine([layout.body[key] for key in keys], len(layout.body))
    counts = mapping.counted(SALES_ROWS, series)
    layout.keep(counts, mapping, notes)
    series = series[counts]

    headers = {column: layout.headers[column] for column in amounts}
    if len(set(headers.values())) < len(headers):
        raise InputError(f"two columns share a name: {layout.names(amounts)}. Rename one.")
    values = parse_columns(layout.body, headers, options.decimal, separator, notes)
    values = (
        values.rename(columns=headers)
        if amounts
        else pd.DataFrame({"count": 1.0}, layout.body.index)
    )
    values = as_sold(values, layout, mapping, notes)
    periods = layout.dates if layout.dates is not None else _period_numbers(layout, amounts, notes)
    layout.ask_about_dates(mapping, series)
    is_named = bool(asked or counted)
    mapping.finish(lambda column: _is_harmless(layout, column, amounts, is_named), series)
    if not options.columns and (unused := mapping.unused):
        notes.append(f"Columns left out: {layout.names(unused)}; `quantity` and `keys` choose.")
    if layout.dates is not None and not mapping.is_settled:
        ends = layout.dates <= pd.Timestamp(options.last_date or layout.dates.max())
        check_outliers(layout.dates[ends & values.notna().any(axis=1)])
    if not keys:
        select(list(values), wanted)  # any name that is left is unknown
        lines, count = np.tile(values.index, values.shape[1]), values.shape[1]
        in_one_column = pd.Series(values.to_numpy().ravel("F"), lines)
        codes = np.repeat(range(count), len(values))
        dates = None if periods is None else periods[lines]
        return _pivot(in_one_column, codes, list(values), dates, notes)
    codes, names = name_series(layout.body, keys, notes, series if counts.all() else None)
    if options.keys is None:
        _check_series_recur(layout, keys, len(names))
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


def _check_not_money(layout: Layout, mapping: Mapping, amount: int, keys: list[int]) -> None:
    """An amount with cents or a currency sign may be revenue, unless it is headed as a quantity."""
    header, cells = layout.headers[amount], layout.body[amount]
    signed = any(unicodedata.category(char) == "Sc" for char in "".join(sample(cells)))
    if names_packs(header):
        mapping.ask(amount, "may count packs", "quantity", header)
    elif signed or not ("quantity" in mentions(header) or is_whole(cells)):
        counts = [
            column
            for column in _could_be_amounts(layout, [amount, *keys])
            if is_whole(layout.body[column]) and len(set(sample(layout.body[column]))) > 2
        ]
        if signed or counts or any("price" in mentions(own) for own in layout.headers.values()):
            proposed = layout.headers[counts[0]] if counts else header
            mapping.ask(amount, "may be money, and no units", "quantity", proposed)
            for column in counts:
                mapping.ask(column, "could be `quantity`", "quantity", proposed)


def _is_harmless(layout: Layout, column: int, amounts: list[int], is_named: bool) -> bool:
    """Numbers that measure something else than the amount sold, or that a key has ruled out."""
    kinds, cells = mentions(layout.headers[column]), layout.body[column]
    if column not in layout.numeric:
        return mostly(cells, is_number) or bool(kinds & {"measure"})  # a count of rows, or weather
    if "cancelled" in kinds:
        return False
    if set(sample(cells)) <= {"0", "1"}:
        return "event" in kinds or bool(kinds & {"measure"})
    counts_units = any("quantity" in mentions(layout.headers[c]) for c in amounts)
    is_money = counts_units and ("sales" in kinds or not is_whole(cells))
    is_other = kinds & {"measure", "count"} or is_money or _is_serial(cells)
    return is_named or (bool(is_other) and "quantity" not in kinds)


def _check_series_recur(layout: Layout, keys: list[int], series: int) -> None:
    """A key that makes a series of nearly every row numbers invoices or the like."""
    rows = len(layout.body)
    if layout.dates is not None and series > max(0.7 * rows, 20) and layout.dates.nunique() > 3:
        question = f"what names a product: {layout.names(keys)} makes {series:,} of {rows:,} rows"
        ask(question, "keys=[...]")


def _could_be_amounts(layout: Layout, taken: list[int]) -> list[int]:
    return [
        column
        for column in layout.numeric
        if column not in taken
        and not mentions(layout.headers[column]) & _NO_AMOUNT
        and role(layout.headers[column]) not in ("counter", "total", *PRICE_ROLES)
        and not _is_serial(layout.body[column])
    ]


def _unnamed_amounts(
    layout: Layout, mapping: Mapping, keys: list[int], notes: list[str]
) -> list[int]:
    """The amounts where no header names one. None means that rows are counted."""
    numeric = [column for column in layout.numeric if column not in keys]
    rows = len(layout.body)
    by = [layout.body[key] for key in keys]
    is_log = layout.dates is not None and combine([layout.dates, *by], rows).max() < 0.9 * rows - 1
    if not (keys or is_log):  # a column for each product
        counters = _row_counters(layout.body)
        numeric = [column for column in numeric if column not in counters] or numeric
        plain = [c for c in numeric if role(layout.headers[c]) not in ("total", *PRICE_ROLES)]
        products = [c for c in plain if not _is_measurement(layout, c, mapping.is_settled)]
        mapping.accounted.update(numeric)
        return products or plain or numeric
    possible = _could_be_amounts(layout, keys)
    revenue = [column for column in numeric if role(layout.headers[column]) == "revenue"]
    if len(revenue) == 1 and not (possible or is_log):
        money = f"The amount is {layout.names(revenue)}, so orders and stock are in money too."
        notes.append(Finding(money))
        return revenue
    if not possible and is_log:
        notes.append("No column holds a quantity, so each row counts as one; `quantity` overrides.")
        return []
    if len(possible) == 1 and (not is_log or len(layout.body.columns) == len(keys) + 1):
        return possible
    if not (doubtful := possible or numeric):
        raise InputError("no column holds an amount sold. Set quantity=count to count the rows.")
    for column in doubtful:
        why = "could be `quantity`, or `quantity=count` counts the rows"
        mapping.ask(column, why, "quantity", layout.headers[doubtful[0]])
    return doubtful[:1]


def _is_measurement(layout: Layout, column: int, by_header: bool) -> bool:
    """Among products, `Fuel price` is no product, but `Rain jacket` with whole sales is one."""
    header, cells = layout.headers[column], layout.body[column]
    if "measure" not in mentions(header):
        return False
    counts = is_whole(cells) and len(set(sample(cells))) > 2
    return by_header or not counts or "measure" in mentions(words(header).rpartition(" ")[2])


def _row_counters(body: pd.DataFrame) -> set[int]:
    counting, tops = tuple(map(str, range(1, 21))), zip(*first_rows(body, 20), strict=True)
    return {c for c, top in zip(body, tops, strict=True) if top == counting and len(body) > 20}


def _is_serial(cells: pd.Series) -> bool:
    """Whole numbers that nearly only rise or only fall, as those of receipts do."""
    values = roughly(pd.DataFrame({0: sample(cells)}))[0].dropna()
    steps = np.sign(values.diff().dropna())
    one_way = abs(steps.sum()) > 0.9 * steps.abs().sum() >= 4
    return bool(one_way and (values % 1 == 0).all())
