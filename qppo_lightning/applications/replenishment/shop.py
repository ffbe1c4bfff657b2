"""A shop's files as one table: sales, stock-outs, terms, and what is known ahead."""

import dataclasses
import filecmp
import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.columns import UNDONE, RowTypes
from qppo_lightning.applications.data.findings import Finding, about
from qppo_lightning.applications.data.grid import per_value
from qppo_lightning.applications.data.labels import label
from qppo_lightning.applications.data.one_file import mapping_keys, read_file
from qppo_lightning.applications.data.parsing.numbers import is_missing, is_number
from qppo_lightning.applications.data.parsing.vocabulary import fold, mentions, words
from qppo_lightning.applications.data.reading import naming, reading, report
from qppo_lightning.applications.data.records import MissingColumnError, Records, as_known
from qppo_lightning.applications.data.sales.demand import EMPTY
from qppo_lightning.applications.data.table import Table, read_table
from qppo_lightning.applications.replenishment.forecast_file import read_forecasts
from qppo_lightning.applications.replenishment.known_ahead import KnownColumn, known_column
from qppo_lightning.applications.replenishment.periods import by_period
from qppo_lightning.applications.replenishment.settings import ReplenishmentConfig
from qppo_lightning.applications.replenishment.terms import read_terms
from qppo_lightning.config.environments import FORECASTS, Keys, ReadOptions, keys_of_table
from qppo_lightning.errors import InputError

_IN_STOCK = ("in_stock", "is_in_stock", "available", "on_shelf")
_OUT_OF_STOCK = ("out_of_stock", "is_out_of_stock", "stockout", "sold_out", "oos")
_PERIODS_A_YEAR = {"days": 364, "weeks": 52, "fortnights": 26, "months": 12}
_CALENDAR_ROWS = RowTypes(counted="active|approved|confirmed|planned|done", left_out=UNDONE)
_NO_EVENT = re.compile(r"0(\.0)?|normal|regular|workday|work day|(no|not|non|kein|keine)\b.*")


@dataclass
class Shop(Table):
    """`values` holds the sales, a column for each product."""

    in_stock: np.ndarray = field(default_factory=lambda: np.ones((0, 0), bool))
    """[rows, products]"""
    terms: pd.DataFrame = field(default_factory=pd.DataFrame)
    """A row for each product and a column for each term, as `read_terms` gives them."""
    known: list[KnownColumn] = field(default_factory=list)
    stated: pd.DataFrame = field(default_factory=pd.DataFrame)
    """[products, money keys]: whether the product does without the run's own value."""
    own_forecasts: np.ndarray = field(default_factory=lambda: np.zeros((0, 4)))
    """From the user's file: the row after which each is known, its row, product and units."""

    @property
    def periods_a_year(self) -> int:
        """Whole weeks, so that weekdays match. It is 0 without dates."""
        return _PERIODS_A_YEAR.get(self.frequency or "", 0)

    @property
    def key_values(self) -> pd.DataFrame:
        """A row for each product and a column for each key, such as its store."""
        splits = max(len(self.keys) - 1, 0)
        return pd.DataFrame([name.split("/", splits) for name in self.values])

    @property
    def groups(self) -> list[np.ndarray]:
        """Ways to number the products so that like ones agree: all as one, and by each key."""
        keys = [pd.factorize(own)[0] for _, own in self.key_values.items()]
        return [np.zeros_like(keys[0]), *(keys if len(self.keys) > 1 else ())]

    @property
    def protection_interval(self) -> np.ndarray:
        """The periods that each product's order must last until the next one arrives."""
        terms = self.terms
        mean_delay = terms.late_chance / (1 - terms.late_chance)
        return (terms.lead_time + terms.order_every + mean_delay).to_numpy()

    @property
    def pipeline_slots(self) -> int:
        """The coming periods in which goods can be due. Late goods wait in the first."""
        return max(int(self.terms.lead_time.max()), int(self.terms.late_chance.any()))

    def dates(self, beyond: int) -> pd.Index:
        """The dates of the rows, and of this many periods after them."""
        index = self.values.index
        if not self.is_dated:
            return pd.RangeIndex(len(index) + beyond)
        days = int(index.to_series().diff().dt.days.median()) if len(index) > 1 else 1
        step = pd.DateOffset(months=round(days / 30.4)) if days > 28 else pd.Timedelta(days=days)
        coming = pd.DatetimeIndex([index[-1] + step * k for k in range(1, beyond + 1)])
        if days > 28 and index.is_month_end.all():
            coming += pd.offsets.MonthEnd(0)
        return index.append(coming)

    @property
    def reach(self) -> int:
        """How many periods past a row its forecasts may look."""
        return 3 * math.ceil(self.protection_interval.max()) + 12

    def known_on(self, dates: pd.Index) -> np.ndarray:
        """[dates, products, columns], for dates that begin with the first row's."""
        known = np.zeros((len(dates), self.values.shape[1], len(self.known)), np.float32)
        for place, column in enumerate(self.known):
            known[..., place] = column.regressor[: len(dates)]
        return known


def read_shop(config: ReplenishmentConfig, trained: Shop | None = None) -> Shop:
    """The latest files for a run are read as the `trained` ones were."""
    with reading("env.") as asked:
        beside = [*config.known_ahead, *(*_IN_STOCK, *_OUT_OF_STOCK) * bool(config.in_stock)]
        table = read_table(config.file or [], "demand", config, apart=beside)
        report(table.source, table.warnings)
        shop = Shop(**{f.name: getattr(table, f.name) for f in dataclasses.fields(Table)})
        # The other files share the sales file's way of writing dates, and nothing else.
        options = ReadOptions(date_format=config.date_format, dated_by=config.dated_by)
        shop.terms, shop.stated = read_terms(config, shop, options)
        assert shop.filled is not None
        shop.in_stock = ~shop.filled.to_numpy(bool)  # unknown sales show no more than a stock-out
        if config.in_stock:
            shop.in_stock &= _read_flags(config, shop, options)
        if config.known_ahead:
            shop.known = _read_known(config, shop, options, trained)
        if config.forecast not in FORECASTS:
            typed = keys_of_table("forecast", config.tables)
            periods, latest = shop.dates(shop.reach), trained is not None
            shop.own_forecasts = read_forecasts(
                config.forecast, typed, shop, periods, options, latest
            )
    shop.answers = json.dumps(asked.answers)
    return shop


def _dated_records(
    config: ReplenishmentConfig, table: str, options: ReadOptions, names: Sequence[str]
) -> Records:
    """A file of values by date. The sales file itself is read with its own keys."""
    path = getattr(config, table) or str(config.files()[0])
    expected = "|".join(re.escape(words(name)).replace("\\ ", " ?") for name in names)
    typed = keys_of_table(table, config.tables)
    if not typed and _is_sales_file(config, path):
        return Records("", path, mapping_keys(config), expected, config, dated=True)
    return Records(table, path, typed, expected, options, dated=True)


def _is_sales_file(config: ReplenishmentConfig, path: str) -> bool:
    return Path(path).expanduser().is_file() and filecmp.cmp(
        Path(path).expanduser(), config.files()[0], False
    )


def calendar_table(path: str, typed: Keys) -> pd.DataFrame:
    """A calendar as it is written, with any of its columns ready to be known ahead."""
    records = Records("calendar", path, typed, ".+", dated=True)
    _account_for_dated(records, {})
    assert records.dates is not None
    rows = records.texts(records.mapping.unused)
    return rows.assign(date=list(map(label, records.dates[records.body.index])))


def _account_for_dated(records: Records, roles: dict[str, int]) -> None:
    """Its other numbers are not asked for. A second date or a status could change these."""
    if mapping := records.table and records.mapping:
        for role, column in roles.items():
            mapping.use(role, [column])
        records.layout.ask_about_dates(mapping)
        statuses = [c for c in mapping.open if "status" in words(records.headers[c])]
        mapping.accounted.update(set(mapping.open).difference(statuses))
        records.keep_counted(_CALENDAR_ROWS)
        mapping.finish()


def _read_known(
    config: ReplenishmentConfig, shop: Shop, options: ReadOptions, trained: Shop | None
) -> list[KnownColumn]:
    records, notes = _dated_records(config, "calendar", options, config.known_ahead), list[str]()
    _account_for_dated(records, {name: records.column(name) for name in config.known_ahead})
    path = records.source
    rows = None if trained else max(shop.first_held_out(config.split()), 1)
    sales = shop.values.iloc[:rows]
    among_sales, columns = _is_sales_file(config, path), []
    for place, name in enumerate(config.known_ahead):
        column = records.column(name)
        values = _by_date(records, column, _amounts_or_names(records, column, name), shop)
        with naming(path):
            given = by_period(values, shop.dates(shop.reach), sales, "mean", options)
        given = _for_each_product(given, shop)
        if given.isna().all(axis=None) and not records.mapping.is_settled:
            raise InputError(f"{path} has no {name} for the products and dates of {shop.source}.")
        if trained:
            columns.append(trained.known[place].for_latest(given))
        else:
            columns.append(known_column(name, given, sales, among_sales, notes))
    report(path, list(dict.fromkeys(notes)))
    return columns


def _amounts_or_names(records: Records, column: int, name: str) -> np.ndarray:
    """A column's numbers. In a column of names, as of holidays, a name is 1 and no name is 0."""
    cells = records.body[column]
    numbers = [cell for cell in cells.unique().tolist() if is_number(cell)]
    named = per_value(cells, lambda cell: not (is_number(cell) or is_missing(cell)))
    if named.any() and set(numbers) <= {"0", "1", "0.0", "1.0"} and "price" not in mentions(name):
        return per_value(
            cells, lambda t: not (is_missing(t) or _NO_EVENT.fullmatch(fold(t))), float
        )
    values = records.numbers([column])[:, 0]
    is_event = "event" in mentions(name) or set(numbers) <= {"0", "1"}
    return np.nan_to_num(values) if is_event else values


def _by_date(records: Records, column: int, numbers: np.ndarray, shop: Shop) -> pd.DataFrame:
    """One column's mean by date: for each product if the file has their keys, else for all."""
    if not shop.is_dated:
        raise InputError(f"{records.source} goes by date, but {shop.source} has no dates.")
    assert records.dates is not None
    values, dates = pd.Series(numbers), records.dates[records.body.index].dt.normalize().to_numpy()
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
    table = values.groupby([dates, names]).mean().unstack().reindex(columns=wanted)
    return table.set_axis(shop.values.columns, axis=1)


def _for_each_product(values: pd.DataFrame, shop: Shop) -> pd.DataFrame:
    """A column for each product, also from one column that holds for all."""
    products = shop.values.columns
    if values.shape[1] == 1 and (len(products) == 1 or list(values) == [0]):
        return pd.DataFrame(values.to_numpy().repeat(len(products), 1), values.index, products)
    return values.set_axis(as_known(list(values), list(products)), axis=1).reindex(columns=products)


def _read_flags(config: ReplenishmentConfig, shop: Shop, options: ReadOptions) -> np.ndarray:
    """A long table with a column that is named for it, or any form that sales may take."""
    path = str(config.in_stock)
    try:
        records = _dated_records(config, "in_stock", options, (*_IN_STOCK, *_OUT_OF_STOCK))
    except MissingColumnError:
        with naming(path):
            flags = _flags_like_sales(path, keys_of_table("in_stock", config.tables), shop, options)
    else:
        column = records.find(*_IN_STOCK, *_OUT_OF_STOCK)
        column = records.column(_IN_STOCK[0]) if column is None else column
        _account_for_dated(records, {"in_stock": column})
        flags = _by_date(records, column, records.numbers([column])[:, 0], shop)
        if list(flags) == [0] and (flags % 1 > 0).any(axis=None):
            raise InputError(f"{path} has several flags for a date, and no column of products.")
        flags = 1 - flags if records.find(*_IN_STOCK) is None else flags
    if ((flags < 0) | (flags > 1)).any(axis=None):
        raise InputError(
            f"{path} must hold true and false, or 1 and 0, once for each date and product."
        )
    flags, notes = _for_each_product(flags, shop), list[str]()
    if shop.is_dated and isinstance(flags.index, pd.DatetimeIndex):
        with naming(path):  # a week is out of stock if any of its days is
            flags = by_period(flags, shop.dates(1), shop.values, "min", options)
    flags = flags.reindex(shop.values.index)
    if (unflagged := flags.isna().all()).all():
        raise InputError(f"{path} has none of the products and dates of {shop.source}.")
    notes += about(flags.columns[unflagged], "in_stock lacks {}, taken as always in stock.")
    if (last := flags.last_valid_index()) != flags.index[-1]:
        notes.append(
            Finding(f"in_stock ends on {label(last)}. Later periods are taken as in stock.")
        )
    report(path, notes)
    return flags.fillna(1).to_numpy() == 1


def _flags_like_sales(path: str, typed: Keys, shop: Shop, options: ReadOptions) -> pd.DataFrame:
    """Under the sales' keys, or else in a form of its own, such as a column for each product."""
    file = Path(path).expanduser()
    try:
        keyed = dataclasses.replace(options, keys=list(shop.keys) or None)
        found = read_file(file, "demand", keyed, [], "in_stock", typed)[1]
    except InputError:
        found = read_file(file, "demand", options, [], "in_stock", typed)[1]
    return pd.DataFrame(found).replace(EMPTY, np.nan)
