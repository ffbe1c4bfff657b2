"""A list of open orders with due dates, as an ERP exports it."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.columns import BLANK, UNDONE, RowTypes, holds_dates, values
from qppo_lightning.applications.data.grid import per_value
from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.parsing.booleans import flags_as_numbers
from qppo_lightning.applications.data.parsing.dates import is_date, parse_dates
from qppo_lightning.applications.data.parsing.numbers import is_missing, is_number, is_whole, mostly
from qppo_lightning.applications.data.parsing.vocabulary import mentions
from qppo_lightning.applications.data.reading import naming, report
from qppo_lightning.applications.data.records import Records, side_file
from qppo_lightning.applications.replenishment.periods import periods_ahead
from qppo_lightning.applications.replenishment.shop import Shop
from qppo_lightning.config.environments import Keys, ReadOptions, keys_of_table
from qppo_lightning.config.typed import convert
from qppo_lightning.errors import InputError

# Headers, from the most telling to the least. Each matches the start of a word.
_DUE = (
    r"confirm|promis|bestatigt",
    r"due|deliver|arriv|expect|eta\b|receipt|liefer|livraison|entrega|consegna|lever|fallig",
)
_PLACED = r"order|placed|creat|issue|doc|post|po\b|ship|bestell|commande|pedido"
_OPEN = r"open|outstanding|remaining|balance|to be|to receive|pending|offen|rest|pendiente"
_UNITS = r"q(ua)?n?t|units|ordered$|on order|pieces|pcs|\w*menge|cantidad|aantal|anzahl"
_RECEIVED = r"rec(eive|v?)d|rcvd|delivered|geliefert|recu|recibid"
_ORDER_ROWS = RowTypes(
    counted=r"open|offen|active|ordered|on order|confirmed|approved|released|issued|sent|shipped"
    r"|in transit|late|overdue|backorder(ed)?|standard|purchase( order)?",
    left_out=rf"{UNDONE}|(closed|complete|(fully )?(received|delivered)|delet|reject).*|done",
)


def read_open_orders(
    given: dict[str, Any], shop: Shop, known: list[str], of_sales: ReadOptions
) -> pd.DataFrame:
    """A row for each order: its `product`, `units`, `due` date and `period`.

    Period 1 is the one after the last sales. An order of an earlier one is overdue.
    """
    path = convert(given["open_orders"], str, "open_orders")
    if not shop.is_dated:
        raise InputError(
            f"{path} goes by date, but {shop.source} has no dates. Give the stock file the columns "
            "arriving_1, arriving_2 and so on instead."
        )
    orders = order_lines(path, keys_of_table("open_orders", given), shop.keys, known, of_sales)
    if orders.empty:
        report(path, ["It lists no open order, so nothing is taken to be on its way."])
        return orders.assign(period=0)
    with naming(path):
        periods, rows = shop.dates(shop.reach), len(shop.values)
        orders["period"] = periods_ahead(orders.due, periods, rows, of_sales)
    return orders


def order_lines(
    path: str,
    typed: Keys,
    keys: Sequence[str] = (),
    known: Sequence[str] = (),
    of_sales: ReadOptions | None = None,
) -> pd.DataFrame:
    """Each open order's `product`, `units` and `due` date, by line. Given `known`, it is one."""
    records = Records("open_orders", path, typed, rf".*\b({_UNITS}|{_DUE[1]}).*|product|item|sku")
    if len(records.body):
        named = records.key_columns(keys, known, records.mapping.headed(f"{_UNITS}|{_RECEIVED}"))
        records.drop_notes(named, known)
        _ask_about_marks(records)
        due, less = _due_column(records), records.mapping.headed(f"{_RECEIVED}|{_OPEN}")
        partly = "|partial.*" * bool(set(less).intersection(records.amounts()))
        records.keep_counted(RowTypes(_ORDER_ROWS.counted + partly, _ORDER_ROWS.left_out))
    if records.body.empty:
        return pd.DataFrame({"product": [], "units": [], "due": []})
    orders = pd.DataFrame({"product": records.names(named, known)}, records.body.index)
    orders["units"] = _units(records)
    records.mapping.finish()
    unknown = ~orders["product"].isin(known) & bool(known) & (orders.units != 0)
    for wrong, what in (
        (unknown, "an unknown product, in neither the sales nor the stock"),
        (orders.units.isna(), "no quantity"),
        (orders.units < 0, "a negative quantity"),
        (per_value(records.body[due], is_missing) & (orders.units > 0), "no due date"),
    ):
        if wrong.any():
            lines = (f"{name} (line {line})" for line, name in orders["product"][wrong].items())
            raise InputError(f"{path} has an order with {what}: {listing(lines)}.")
    orders = orders[orders.units > 0]
    with side_file(path, "open_orders"):
        cells, date_format = records.body[due][orders.index], records.options.date_format
        return orders.assign(due=_dates(cells, date_format, of_sales or ReadOptions()))


def _dates(cells: pd.Series, date_format: str | None, of_sales: ReadOptions) -> pd.Series:
    """Where the dates cannot tell day from month, they are written as those of the sales are."""
    try:
        return parse_dates(cells, date_format) if len(cells) else pd.Series(dtype="datetime64[s]")
    except InputError as error:
        if date_format or not (of_sales.date_format and "ambiguous" in str(error)):
            raise
        return parse_dates(cells, of_sales.date_format)


def _ask_about_marks(records: Records) -> None:
    """`Received` may hold a date or a yes, in place of a quantity."""
    mapping = records.mapping
    named = {*mapping.given("received"), *mapping.given("date_column")}
    for column in mapping.headed(f"{_RECEIVED}|closed|cancel|complete"):
        cells = flags_as_numbers(records.body[[column]])[column]
        is_mark = holds_dates(cells) or set(values(cells)) <= {"0", "1", BLANK}
        marked = ~cells.isin(["", "0"])
        if is_mark and marked.any() and column not in named:
            unmarked = values(records.body[column][~marked]) or [BLANK]
            mapping.ask(column, "may mark orders that are no longer open", "where", unmarked)


def _due_column(records: Records) -> int:
    """The date on which an order was placed must not pass for the one on which it is due."""
    mapping = records.mapping
    named = mapping.headed("|".join((*_DUE, "date|datum")))
    tests = {c: functools.partial(is_date, counted=c in named) for c in mapping.open}
    dated = [column for column in mapping.open if mostly(records.body[column], tests[column])]
    others = [column for column in dated if column not in mapping.headed(_PLACED, dated)]
    ranks = [*(mapping.headed(pattern, dated) for pattern in _DUE), others]
    if not (due := mapping.pick("date_column", *ranks, last_resort=dated)):
        raise InputError(
            f"{records.source}: none of {listing(records.headers.values())} holds an open order's "
            f"due date. Name it with {mapping.key('date_column')}=COLUMN."
        )
    mapping.accounted.update(dated)
    return due[0]


def _units(records: Records) -> np.ndarray:
    """What is still to come: as given, or what was ordered less what has been received."""
    mapping, amounts = records.mapping, records.amounts()
    is_open = mapping.headed(_OPEN, amounts)
    received = [c for c in mapping.headed(_RECEIVED, amounts) if c not in is_open]
    received = mapping.given("received") or received
    units = [c for c in mapping.headed(_UNITS, amounts) if c not in received]
    # Beside a price, `Balance` or `Amount` may be money. Without one, whole numbers are units.
    money = [c for c in mapping.open if "money" in mentions(records.headers[c]) and c not in units]
    bare = [c for c in [*is_open, *mapping.headed("amount$|order$", amounts)] if c not in units]
    counts = [c for c in bare if not money and is_whole(records.body[c])]
    ranks = [
        [c for c in is_open if c in units],
        [c for c in is_open if c in counts and _is_within(records, c, units)],
        units,
        counts,
    ]
    if not (chosen := mapping.pick("quantity", *ranks, last_resort=[*bare, *amounts])):
        raise InputError(f"{records.source} has no column of quantities.")
    left = records.numbers(chosen).sum(1)
    if chosen[0] in is_open and "received" not in mapping.keys:
        mapping.accounted.update([*units, *received])
    elif received := mapping.pick("received", received):
        ordered, come = (records.headers[own[0]] for own in (chosen, received))
        report(records.source, [f"What is open is taken as {ordered} less {come}."])
        left = left - np.nan_to_num(records.numbers(received)).sum(1).clip(max=left.clip(min=0))
    for column in set(bare).intersection(mapping.open):
        if column not in is_open or _is_worth(records, column, left, money):
            mapping.accounted.add(column)
    return left


def _is_within(records: Records, column: int, ordered: list[int]) -> bool:
    return not (records.numbers([column]) > records.numbers(ordered[:1])).any()


def _is_worth(records: Records, column: int, units: np.ndarray, money: list[int]) -> bool:
    """Whether a column is the open units themselves, or those at the price in another column."""
    priced = [c for c in money if c != column and mostly(records.body[c], is_number)]
    worth = [units, *(units * records.numbers(priced).T)]
    return any(np.allclose(records.numbers([column])[:, 0], own, 0.01) for own in worth)
