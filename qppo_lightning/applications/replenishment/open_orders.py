"""A list of open orders with due dates, as an ERP exports it."""

import dataclasses
import functools
import re
from typing import Any

import pandas as pd

from qppo_lightning.applications.data.grid import per_value
from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.latest import side_file_options
from qppo_lightning.applications.data.parsing.dates import is_date, parse_dates
from qppo_lightning.applications.data.parsing.numbers import is_missing, is_number, mostly
from qppo_lightning.applications.data.parsing.vocabulary import fold, role
from qppo_lightning.applications.data.records import MissingColumnError, Records
from qppo_lightning.applications.data.table import naming, report
from qppo_lightning.applications.replenishment.periods import periods_ahead
from qppo_lightning.applications.replenishment.settings import OPEN_ORDER_KEYS
from qppo_lightning.applications.replenishment.shop import Shop
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.config.typed import convert
from qppo_lightning.errors import InputError

# Headers, from the most telling to the least. Each matches the start of a word.
_DUE = (
    r"confirm|promis|bestatigt",
    r"due|deliver|arriv|expect|eta\b|receipt|liefer|livraison|entrega|consegna|lever|fallig",
)
_PLACED = r"order|placed|creat|issue|doc|post|po\b|ship|bestell|commande|pedido"
_QUANTITY = (
    r"open|outstanding|remaining|balance|to be|to receive|pending|offen|rest|pendiente",
    r"q(ua)?n?t|units|order(ed)?$|on order|pieces|pcs|menge|cantidad|aantal|anzahl|amount$",
)
_NO_QUANTITY = r"price|value|cost|net\b|total|preis|wert|prix|precio|date|days"
_RECEIVED = r"received|delivered|geliefert|recu|recibid"
_CLOSED = re.compile(r"(cancel|closed|complete|(fully )?(received|delivered)|void|delet|storn).*")


def read_open_orders(
    given: dict[str, Any], shop: Shop, known: list[str], of_sales: ReadOptions
) -> pd.DataFrame:
    """A row for each order: its `product`, `units`, `due` date and `period`.

    Period 1 is the one after the last sales. An order of an earlier one is overdue.
    """
    path, notes = convert(given["open_orders"], str, "open_orders"), list[str]()
    if not shop.is_dated:
        raise InputError(
            f"{path} goes by date, but {shop.source} has no dates. Give the stock file the columns "
            "arriving_1, arriving_2 and so on instead."
        )
    named = {key: convert(given.get(key), str | None, key) for key in OPEN_ORDER_KEYS}
    due_header, date_format, quantity_header = named.values()
    records = _records(path, shop, side_file_options(given, "open_orders"), quantity_header)
    _drop_closed(records, notes)
    if records.body.empty:
        report(path, [*notes, "It lists no open order, so nothing is taken to be on its way."])
        return pd.DataFrame({"product": [], "units": [], "due": [], "period": []})
    keys = records.key_columns(shop.keys, [], known)
    _drop_totals(records, keys, known)
    due = records.column(due_header) if due_header else _due_column(records, keys)
    orders = pd.DataFrame({"product": records.names(keys, known)}, records.body.index)
    orders["units"] = _units(records, [*keys, due], quantity_header, notes)
    undated = per_value(records.body[due], is_missing)
    for wrong, what in (
        (~orders["product"].isin(known), "an unknown product, in neither the sales nor the stock"),
        (orders.units.isna(), "no quantity"),
        (orders.units < 0, "a negative quantity"),
        (undated & (orders.units > 0), "no due date"),
    ):
        if wrong.any():
            lines = (f"{name} (line {line})" for line, name in orders["product"][wrong].items())
            raise InputError(f"{path} has an order with {what}: {listing(lines)}.")
    orders = orders[orders.units > 0]
    with naming(path):
        orders = orders.assign(due=_dates(records.body[due][orders.index], date_format, of_sales))
        periods, rows = shop.dates(shop.reach), len(shop.values)
        orders["period"] = periods_ahead(orders.due, periods, rows, of_sales, notes)
    report(path, notes)
    return orders


def _dates(cells: pd.Series, date_format: str | None, of_sales: ReadOptions) -> pd.Series:
    """Where the dates cannot tell day from month, they are written as those of the sales are."""
    try:
        return parse_dates(cells, date_format) if len(cells) else pd.Series(dtype="datetime64[s]")
    except InputError as error:
        if date_format is None and of_sales.date_format and "ambiguous" in str(error):
            return _dates(
                cells, of_sales.date_format, dataclasses.replace(of_sales, date_format=None)
            )
        advice = re.sub(r"([Ss]et) date_format", r"\1 open_orders.date_format", str(error))
        raise InputError(advice.replace(" (env.date_format in training)", "")) from None


def _records(path: str, shop: Shop, options: ReadOptions, quantity: str | None) -> Records:
    expected = [*shop.keys, "quantity", "qty", "units", "due", "due_date", "product", "item", "sku"]
    try:
        return Records(path, [quantity] if quantity else expected, options, keys="open_orders.")
    except MissingColumnError as error:
        raise InputError(f"{error} Name its quantity with open_orders.quantity=COLUMN.") from None


def _headed(records: Records, columns: list[int], pattern: str) -> list[int]:
    def words(header: str) -> str:
        return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|[_.]+", " ", header)).strip()

    return [c for c in columns if re.search(rf"\b(?:{pattern})", words(records.headers[c]))]


def _drop_closed(records: Records, notes: list[str]) -> None:
    for column in _headed(records, list(records.headers), "status"):
        if (closed := per_value(records.body[column], lambda t: _CLOSED.fullmatch(fold(t)))).any():
            lines = listing(map(str, records.body.index[closed]))
            notes.append(f"Left out, since their status says that they are not open: line {lines}.")
            records.body = records.body[~closed]


def _drop_totals(records: Records, keys: list[int], known: list[str]) -> None:
    last = records.body.iloc[-1]
    if records.names(keys, known)[-1] not in known and "total" in map(role, last):
        records.body = records.body.iloc[:-1]


def _due_column(records: Records, keys: list[int]) -> int:
    """The date on which an order was placed must not pass for the one on which it is due."""
    others = [column for column in records.headers if column not in keys]
    named = _headed(records, others, "|".join((*_DUE, "date|datum")))
    tests = {c: functools.partial(is_date, counted=c in named) for c in others}
    dated = [column for column in others if mostly(records.body[column], tests[column])]
    found = [_headed(records, dated, pattern) for pattern in _DUE]
    found.append([c for c in dated if c not in _headed(records, dated, _PLACED)])
    return _one_of(records, found, "due date", "date_column")


def _units(records: Records, taken: list[int], header: str | None, notes: list[str]) -> Any:
    """What is still to come: as given, or what was ordered less what has been received."""
    if header:
        return records.numbers([records.column(header)])[:, 0]
    numeric = [c for c in records.headers if c not in taken and mostly(records.body[c], is_number)]
    numeric = [c for c in numeric if c not in _headed(records, numeric, _NO_QUANTITY)]
    still_open = _headed(records, numeric, _QUANTITY[0])
    received = [c for c in _headed(records, numeric, _RECEIVED) if c not in still_open]
    ordered = [c for c in _headed(records, numeric, _QUANTITY[1]) if c not in received]
    counted = [column for column in ordered if records.find("order") != column]
    column = _one_of(records, [still_open, counted, ordered], "quantity", "quantity")
    units = records.numbers([column])[:, 0]
    if still_open or not received:
        return units
    less = _one_of(records, [received], "quantity", "quantity")
    notes.append(
        f"What is open is taken as {records.headers[column]} less {records.headers[less]}."
    )
    come = pd.Series(records.numbers([less])[:, 0]).fillna(0).to_numpy()
    return units - come.clip(max=units.clip(min=0))


def _one_of(records: Records, choices: list[list[int]], what: str, key: str) -> int:
    """The one column of the first choice that has any."""
    found = next(filter(None, choices), [])
    if len(found) == 1:
        return found[0]
    headers = listing(records.headers[column] for column in found or records.headers)
    raise InputError(
        f"{records.source}: it is unclear which column holds an open order's {what}: {headers}. "
        f"Set open_orders.{key}=COLUMN."
    )
