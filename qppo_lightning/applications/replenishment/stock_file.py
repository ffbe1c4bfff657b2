"""Today's stock: what is on hand, how long it keeps, and what is on its way."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.columns import UNFIT, RowTypes
from qppo_lightning.applications.data.findings import Flags, about
from qppo_lightning.applications.data.labels import label, listing
from qppo_lightning.applications.data.parsing.keys import plain
from qppo_lightning.applications.data.parsing.numbers import is_number, mostly
from qppo_lightning.applications.data.reading import naming, report
from qppo_lightning.applications.data.records import Records, check_repeats
from qppo_lightning.applications.replenishment.open_orders import read_open_orders
from qppo_lightning.applications.replenishment.shop import Shop
from qppo_lightning.config.environments import Keys, ReadOptions, keys_of_table
from qppo_lightning.config.typed import convert
from qppo_lightning.errors import InputError

# Headers. Each matches the start of a word.
_ON_HAND = r"on ?hand|[sq]oh\b"
_STOCK = (
    r"^((current|total|closing|physical|in) )?"
    r"((stock|inventory|(lager)?bestand|q(ua)?n?t\w*|units|menge)( (in|level))? ?){1,2}$"
)
_COMMITTED, _AVAILABLE = r"commit|reserv|allocat", r"avail|verfugbar|disponible"
_PLANNING = r"reorder|safety|min|max|target|lead|pack|moq|incoming|inbound|on order|in transit|days"
_STOCK_ROWS = RowTypes(
    counted=r"active|available|ok|good|sellable|unrestricted|on hand|((in|out of|low) )?stock|low",
    left_out=UNFIT,
)


@dataclass
class StockFile:
    """All but the `keys` have a row for each product, by name."""

    keys: pd.DataFrame
    """The key columns, as they were written."""
    on_hand: pd.Series
    arriving: pd.DataFrame
    """A column for each coming period, from 1."""
    expiring: pd.DataFrame
    """Of the units on hand, those whose last period is that one. NaN where no ages are given."""

    @property
    def position(self) -> pd.Series:
        return self.on_hand + self.arriving.sum(axis=1)


def read_stock(given: dict[str, Any], shop: Shop, of_sales: ReadOptions, flags: Flags) -> StockFile:
    """The file of `stock`, with any `open_orders` in place of its columns of arrivals."""
    path, listed = convert(given["stock"], str, "stock"), "open_orders" in given
    slots = 0 if listed else int(shop.terms.lead_time.max())
    stock = stock_table(path, keys_of_table("stock", given), shop.keys, list(shop.values), slots)
    names, unknown = stock.on_hand.index, stock.arriving.isna().any(axis=1) & (not listed)
    report(path, about(names[unknown], "The empty cells of {} are taken as nothing arriving."))
    stock.arriving = stock.arriving.fillna(0)
    if not np.isfinite(shop.terms.shelf_life).any():
        stock.expiring = stock.expiring[[]]
    _check(path, stock, shop, listed)
    if listed:
        known = list(dict.fromkeys([*shop.values, *names]))
        stock.arriving = _by_period(read_open_orders(given, shop, known, of_sales), names, flags)
    return stock


def stock_table(
    path: str, typed: Keys, keys: Sequence[str] = (), known: Sequence[str] = (), slots: int = 0
) -> StockFile:
    """Each product's stock, less what is committed. It needs so many `slots` of arrivals."""
    records = Records("stock", path, typed, rf".*\b({_ON_HAND}|{_AVAILABLE}).*|{_STOCK}")
    mapping = records.mapping
    due = mapping.use("arriving", _numbered(records, "arriving", slots))
    ages = mapping.use("expiring", _numbered(records, "expiring", 0))
    named = records.key_columns(keys, known, mapping.headed(f"{_ON_HAND}|{_STOCK}|{_AVAILABLE}"))
    records.drop_notes(named, known)
    # A product whose rows are all left out has none in stock, and is not missing.
    names = pd.Series(records.names(named, known), records.body.index, object)
    texts = records.texts(named)[~names.duplicated().to_numpy()].reset_index(drop=True)
    products = pd.Index(names.unique(), object)
    records.keep_counted(_STOCK_ROWS)
    names = names[records.body.index]
    numbers = np.column_stack([_free_stock(records), records.numbers([*due, *ages])])
    with naming(path):
        check_repeats(mapping, names)
    mapping.finish(
        lambda column: (
            bool(mapping.headed(_PLANNING, [column])) and mostly(records.body[column], is_number)
        )
    )
    if names.duplicated().any():
        report(path, [f"The rows of {listing(names[names.duplicated()].unique())} are added up."])
    sums = pd.DataFrame(numbers, names).groupby(level=0).sum(min_count=1)
    sums.loc[names[np.isnan(numbers[:, 0])].unique(), 0] = np.nan  # an empty cell is no zero
    held, arriving, expiring = (
        pd.DataFrame(part, products, range(1, part.shape[1] + 1))
        for part in np.split(sums.reindex(products, fill_value=0).to_numpy(), [1, 1 + len(due)], 1)
    )
    return StockFile(texts, held[1], arriving, expiring)


def _free_stock(records: Records) -> np.ndarray:
    """What is on hand and not promised to anyone, in each row."""
    mapping, typed = records.mapping, [*records.mapping.given("on_hand")]
    amounts = [c for c in records.amounts() if c not in typed]
    committed = mapping.given("committed") or mapping.headed(_COMMITTED, amounts)
    available = mapping.given("available") or mapping.headed(_AVAILABLE, amounts)
    others = [c for c in records.amounts() if c not in {*committed, *available}]
    is_named = "available" in (mapping.typed if "on_hand" in mapping.typed else mapping.keys)
    ranks = [mapping.headed(_ON_HAND, others), mapping.headed(_STOCK, others)]
    if (available and not (typed or any(ranks))) or is_named:
        mapping.accounted.update([*committed, *ranks[0], *ranks[1]])
        return records.numbers(mapping.pick("available", available)).sum(1)
    if not (on_hand := mapping.pick("on_hand", *ranks, last_resort=others)):
        raise InputError(f"{records.source} has no column of units on hand.")
    free = records.numbers(on_hand).sum(1)
    if mapping.headed(_AVAILABLE, on_hand) and "committed" not in mapping.keys:
        mapping.accounted.update(committed)
    elif committed:
        free = free - np.nan_to_num(records.numbers(mapping.use("committed", committed))).sum(1)
        less = listing(records.headers[column] for column in committed)
        report(records.source, [f"The stock is {records.headers[on_hand[0]]} less {less}."])
    for column in available:
        if np.allclose(records.numbers([column])[:, 0].clip(min=0), free.clip(min=0)):
            mapping.accounted.add(column)
        else:
            why = "differs from what is on hand and not committed"
            mapping.ask(column, why, "available", records.headers[column])
    return free


def _numbered(records: Records, stem: str, least: int) -> list[int]:
    """The columns `stem_1` and up, without a gap, and at least this many."""
    headed = (re.fullmatch(rf"{stem}(\d+)", plain(header)) for header in records.headers.values())
    last = max([least, *(int(found[1]) for found in headed if found)])
    try:
        return [records.column(f"{stem}_{k + 1}") for k in range(last)]
    except InputError as error:
        instead = " Or list them with their due dates, as open_orders=FILE." * bool(least)
        raise InputError(f"{error}{instead}") from None


def _check(path: str, stock: StockFile, shop: Shop, listed: bool) -> None:
    life = shop.terms.shelf_life.reindex(stock.on_hand.index).to_numpy()[:, None]
    too_late = stock.expiring.columns.to_numpy() > life
    for wrong, what in (
        (stock.on_hand.isna(), "no on_hand for {}. Write 0 for none"),
        ((stock.arriving < 0).any(axis=1), "negative goods arriving for {}"),
        ((stock.expiring < 0).any(axis=1), "negative goods expiring for {}"),
        (
            stock.expiring.sum(axis=1) > stock.on_hand.clip(lower=0) + 1e-6,
            "more units expiring than on_hand for {}. They are a part of it",
        ),
        (
            ((stock.expiring > 0) & too_late).any(axis=1),
            "goods that expire later than their shelf_life allows for {}",
        ),
        (
            (stock.arriving > 0).any(axis=1) & listed,
            "goods arriving for {}, which open_orders would count again. Give them in one place",
        ),
    ):
        if wrong.any():
            raise InputError(f"{path} has {what.format(listing(wrong.index[wrong]))}.")


def _by_period(orders: pd.DataFrame, names: pd.Index, flags: Flags) -> pd.DataFrame:
    """An overdue order is expected in the coming period."""
    orders = orders[orders["product"].isin(names)]
    overdue = orders[orders.period < 1].groupby("product").agg({"units": "sum", "due": "min"})
    flags.add(
        "An open order is overdue",
        {name: f"{own.units:,g} since {label(own.due)}" for name, own in overdue.iterrows()},
        "It counts as arriving in the coming period. If it will not come, take it off the list.",
    )
    units = orders.units.groupby([orders["product"], orders.period.clip(lower=1).astype(int)]).sum()
    return units.unstack().reindex(names).fillna(0).astype(float)
