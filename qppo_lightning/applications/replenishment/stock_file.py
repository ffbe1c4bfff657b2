"""Today's stock: what is on hand, how long it keeps, and what is on its way."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.labels import label, listing
from qppo_lightning.applications.data.latest import Flags, side_file_options
from qppo_lightning.applications.data.parsing.numbers import is_number, mostly
from qppo_lightning.applications.data.records import Records, plain
from qppo_lightning.applications.replenishment.open_orders import read_open_orders
from qppo_lightning.applications.replenishment.shop import Shop
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.config.typed import convert
from qppo_lightning.errors import InputError, warn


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
    records = Records(path, ["on_hand"], side_file_options(given, "stock"), keys="stock.")
    on_hand = records.column("on_hand")
    due = _numbered(records, "arriving", 0 if listed else int(shop.terms.lead_time.max()))
    ages = _numbered(records, "expiring", 0) if np.isfinite(shop.terms.shelf_life).any() else []
    keys = records.key_columns(shop.keys, [on_hand, *due, *ages])
    names = records.one_row_each(keys, list(shop.values))
    numbers = records.numbers([on_hand, *due, *ages])
    held, arriving, expiring = (
        pd.DataFrame(part, names, range(1, part.shape[1] + 1))
        for part in np.split(numbers, [1, 1 + len(due)], 1)
    )
    stock = StockFile(records.texts(keys), held[1], arriving.fillna(0), expiring)
    _check(path, stock, shop, listed)
    used = (*keys, on_hand, *due, *ages)
    others = [c for c in records.body if c not in used and mostly(records.body[c], is_number)]
    for found, sentence in (
        (names[arriving.isna().any(axis=1)], "has empty cells for {}, taken as nothing arriving"),
        ([records.headers[c] for c in others], "has numbers that are not counted as stock: {}"),
    ):
        if len(found) and not (listed and "arriving" in sentence):
            warn(f"{path} {sentence.format(listing(found))}.")
    if listed:
        known = list(dict.fromkeys([*shop.values, *names]))
        stock.arriving = _by_period(read_open_orders(given, shop, known, of_sales), names, flags)
    return stock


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
