"""A shop's files as one table: sales, stock-outs, terms, and what is known ahead."""

import dataclasses
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.config.typed import build
from qppo_lightning.data.labels import label, listing
from qppo_lightning.data.one_file import read_file
from qppo_lightning.data.records import MissingColumnError, Records
from qppo_lightning.data.sales import EMPTY_ON, LEFT_OUT
from qppo_lightning.data.table import Table, naming, read_table, report
from qppo_lightning.envs.replenishment.settings import TERM_KEYS, ReplenishmentConfig, Terms
from qppo_lightning.errors import InputError, QppoWarning
from qppo_lightning.text import list_files

_IN_STOCK = ("in_stock", "is_in_stock", "available", "on_shelf")
_OUT_OF_STOCK = ("out_of_stock", "is_out_of_stock", "stockout", "sold_out", "oos")


@dataclass
class Shop(Table):
    """`values` holds the sales, a column for each product."""

    in_stock: np.ndarray = field(default_factory=lambda: np.ones((0, 0), bool))
    """[rows, products]"""
    terms: pd.DataFrame = field(default_factory=pd.DataFrame)
    """A row for each product and a column for each term."""
    known: list[pd.DataFrame] = field(default_factory=list)
    """For each column known ahead, its values by date: for each product, or one for all."""

    @property
    def covered(self) -> np.ndarray:
        """The periods that each product's order must last until the next one arrives."""
        terms = self.terms
        return (
            terms.lead_time + terms.order_every + terms.late_chance / (1 - terms.late_chance)
        ).to_numpy()

    def dates(self, beyond: int) -> pd.Index:
        """The dates of the rows, and of this many periods after them."""
        index = self.values.index
        if not self.is_dated:
            return pd.RangeIndex(len(index) + beyond)
        days = int(index.to_series().diff().dt.days.median()) if len(index) > 1 else 1
        step = pd.DateOffset(months=round(days / 30.4)) if days > 28 else pd.Timedelta(days=days)
        return index.append(pd.DatetimeIndex([index[-1] + step * k for k in range(1, beyond + 1)]))

    def known_on(self, dates: pd.Index) -> np.ndarray:
        """[dates, products, columns]. A value counts for the period in which its date lies."""
        known = np.zeros((len(dates), self.values.shape[1], len(self.known)), np.float32)
        for column, values in enumerate(self.known):
            inside = values[values.index < dates[-1] + (dates[-1] - dates[-2])]
            means = inside.groupby(dates.searchsorted(inside.index, "right") - 1).mean()
            known[..., column] = means.reindex(range(len(dates))).fillna(0)
        return known


def read_shop(config: ReplenishmentConfig) -> Shop:
    table = read_table(config.file or [], "demand", config)
    notes = table.warnings
    # The other files share the sales file's way of writing dates, and nothing else.
    options = ReadOptions(date_format=config.date_format)
    shop = Shop(**{f.name: getattr(table, f.name) for f in dataclasses.fields(Table)})
    if config.known_ahead:
        path = config.calendar or str(list_files(config.file or [])[0])
        records = Records(
            path, config.known_ahead, options if config.calendar else config, dated=True
        )
        shop.known = [_by_date(records, records.column(name), shop) for name in config.known_ahead]
        if not config.calendar:
            planned = _first_planned(records, shop)
            shop.values = shop.values[shop.values.index < planned]
            untrue = (LEFT_OUT, f"{EMPTY_ON} {label(planned)}")  # those columns and rows are in use
            notes = [note for note in notes if not any(words in note for words in untrue)]
    report(table.source, notes)
    shop.in_stock = np.ones(shop.values.shape, bool)
    if config.in_stock:
        shop.in_stock = _read_flags(config.in_stock, shop, options)
    shop.terms = pd.DataFrame(
        {key: float(getattr(config, key)) for key in TERM_KEYS}, shop.values.columns
    )
    if config.items:
        shop.terms.update(_read_items(config.items, shop, options))
    return shop


def _by_date(records: Records, column: int, shop: Shop) -> pd.DataFrame:
    """One column's mean by date: for each product if the file has their keys, else for all."""
    if not shop.is_dated:
        raise InputError(f"{records.source} goes by date, but {shop.source} has no dates.")
    assert records.dates is not None
    values, dates = (
        pd.Series(records.numbers([column])[:, 0]),
        records.dates.dt.normalize().to_numpy(),
    )
    shared = [place for place, key in enumerate(shop.keys) if records.find(key) is not None]
    wanted, keys = list(shop.values), [records.column(shop.keys[place]) for place in shared]
    if not shared and len(shop.keys) < 2:  # a single key may have any header
        keys = [
            c for c in records.body if c != column and records.body[c].isin(wanted).mean() > 0.5
        ][:1]
    if not keys:
        return values.groupby(dates).mean().to_frame()
    if 0 < len(shared) < len(shop.keys):  # such as a holiday for each store
        wanted = ["/".join(name.split("/")[place] for place in shared) for name in wanted]
    names = records.names(keys, list(dict.fromkeys(wanted)))
    return values.groupby([dates, names]).mean().unstack().reindex(columns=wanted)


def _first_planned(records: Records, shop: Shop) -> pd.Timestamp:
    """Where the sales file's last dates carry only what is known ahead, the first of those."""
    assert records.dates is not None
    sold = shop.values.index[shop.values.any(axis=1)].max()
    later = (records.dates.dt.normalize() > sold).to_numpy()
    empty = pd.DataFrame({c: records.body[c][later] == "" for c in records.body}).astype(bool)
    # The quantity is a column that is empty on those dates, and not on the last one with sales.
    last = records.body[(records.dates.dt.normalize() == sold).to_numpy()]
    blank = empty[[c for c in empty if (last[c] != "").any()]].groupby(records.dates[later]).all()
    planned = blank.any(axis=1)[::-1].cummin()
    return planned.index[planned].min() if planned.any() else pd.Timestamp.max


def _read_flags(path: str, shop: Shop, options: ReadOptions) -> np.ndarray:
    """A long table with a column that is named for it, or any form that sales may take."""
    try:
        records = Records(path, (*_IN_STOCK, *_OUT_OF_STOCK), options, dated=True)
    except MissingColumnError:
        with naming(path):
            keyed = dataclasses.replace(options, keys=list(shop.keys) or None)
            flags = pd.DataFrame(
                read_file(Path(path).expanduser(), "demand", keyed, [], flags=True)[1]
            )
    else:
        column = records.find(*_IN_STOCK, *_OUT_OF_STOCK)
        assert column is not None
        flags = _by_date(records, column, shop)
        if list(flags) == [0] and (flags % 1 > 0).any(axis=None):
            raise InputError(f"{path} has several flags for a date, and no column of products.")
        flags = 1 - flags if records.find(*_IN_STOCK) is None else flags
    if ((flags < 0) | (flags > 1)).any(axis=None):
        raise InputError(
            f"{path} must hold true and false, or 1 and 0, once for each date and product."
        )
    if flags.shape[1] == 1 and (shop.values.shape[1] == 1 or list(flags) == [0]):
        flags = pd.DataFrame(dict.fromkeys(shop.values, flags.iloc[:, 0]))
    flags = flags.reindex(shop.values.index, columns=shop.values.columns)
    if (unflagged := flags.isna().all()).all():
        raise InputError(f"{path} has none of the products and dates of {shop.source}.")
    if unflagged.any():
        message = f"{path} lacks {listing(flags.columns[unflagged])}, taken as always in stock."
        warnings.warn(message, QppoWarning, stacklevel=2)
    return flags.fillna(1).to_numpy() == 1


def _read_items(path: str, shop: Shop, options: ReadOptions) -> pd.DataFrame:
    """The terms that the file gives. An empty cell leaves the run's own."""
    records = Records(path, TERM_KEYS, options)
    columns = {key: c for key in TERM_KEYS if (c := records.find(key)) is not None}
    keys = records.key_columns(shop.keys, list(columns.values()))
    names = records.one_row_each(keys, list(shop.values))
    items = pd.DataFrame(records.numbers(list(columns.values())), names, list(columns))
    for key in items:
        for name, value in items[key].dropna().drop_duplicates().items():
            with naming(f"{path}, {name}"):
                build(Terms, {key: int(value) if value in (0, 1) else value})
    if not names.isin(shop.values.columns).any():
        raise InputError(f"{path} names none of the products of {shop.source}.")
    others = [
        header for c, header in records.headers.items() if c not in (*keys, *columns.values())
    ]
    for found, sentence in (
        (shop.values.columns.difference(names), "lacks {}, which get the run's own terms"),
        (others, "has columns that are no terms, and are left out: {}"),
    ):
        if len(found):
            warnings.warn(f"{path} {sentence.format(listing(found))}.", QppoWarning, stacklevel=2)
    return items
