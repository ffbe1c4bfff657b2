"""Each product's terms: the run's own, and those of the file of items."""

import math

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.parsing.vocabulary import words
from qppo_lightning.applications.data.reading import naming, report
from qppo_lightning.applications.data.records import Records
from qppo_lightning.applications.data.table import Table
from qppo_lightning.applications.data.term_table import read_term_table
from qppo_lightning.applications.replenishment.settings import TERM_KEYS, ReplenishmentConfig, Terms
from qppo_lightning.config.environments import Keys, ReadOptions, keys_of_table
from qppo_lightning.config.typed import build
from qppo_lightning.errors import InputError, warn

_RESEMBLES = {
    **{key: key.replace("_", " ?") for key in TERM_KEYS},
    "lead_time": r"lead|lt\b|lieferzeit|delivery (time|days)",
    "pack_size": r"pack|case|multiple",
    "min_order": r"moq|min\w* order",
}
_DAYS = {"days": 1, "weeks": 7, "fortnights": 14, "months": 30.4, "quarters": 91.3, "years": 365}
_DURATIONS = {"lead_time": np.ceil, "order_every": np.ceil, "shelf_life": np.floor}
"""Each with its rounding to whole periods, which errs on the side of a later or shorter sale."""


def read_terms(
    config: ReplenishmentConfig, sales: Table, options: ReadOptions
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """[products, terms], and for the `money_keys` whether a product does without the run's value.

    Goods that keep have an infinite `shelf_life`. The `fill_rate` is NaN where the `shortage_cost`
    holds. A product's own terms go before the run's.
    """
    products = sales.values.columns
    terms = pd.DataFrame({key: getattr(config, key) for key in TERM_KEYS}, products, dtype=float)
    both = products[:0]
    if config.fill_rate and config.shortage_cost != Terms.shortage_cost:
        both = products
    items = terms * np.nan
    if config.items:
        typed = keys_of_table("items", config.tables)
        items = read_items(config.items, typed, config.term_keys, sales, options).reindex_like(
            terms
        )
        terms = terms.assign(fill_rate=terms.fill_rate.where(items.shortage_cost.isna()))
        terms.update(items)
        both = both.union(products[items.shortage_cost.notna()], sort=False)
    perishes = terms.shelf_life.notna()
    for names, sentence in (
        (
            both[terms.fill_rate[both].notna().to_numpy()],
            "The fill_rate takes the place of the shortage_cost for {}.",
        ),
        (
            products[terms.waste_cost.notna() & (not perishes.any())],
            "There is no shelf_life for {}, so the waste_cost has no effect.",
        ),
    ):
        if len(names):
            warn(sentence.format(listing(names)))
    stated = items[list(config.money_keys)].notna()
    stated["shortage_cost"] |= terms.fill_rate.notna()
    stated["waste_cost"] |= ~perishes
    return terms.fillna({"shelf_life": math.inf, "waste_cost": 1.0}), stated


def read_items(
    path: str,
    typed: Keys,
    terms: tuple[str, ...] = TERM_KEYS,
    sales: Table | None = None,
    options: ReadOptions | None = None,
) -> pd.DataFrame:
    """The terms that the file gives, in periods of the `sales`. An empty cell leaves the run's."""
    records = Records("items", path, typed, "|".join(terms).replace("_", " ?"), options)
    items = read_term_table(records, {key: _RESEMBLES[key] for key in terms}, sales)
    for key in items:
        if sales and key in _DURATIONS:
            items[key] = _in_periods(records, key, items[key], sales)
        for name, value in items[key].dropna().drop_duplicates().items():
            with naming(f"{path}, {name}"):
                build(Terms, {key: int(value) if value in (0, 1) else value})
    return items


def _in_periods(records: Records, key: str, given: pd.Series, sales: Table) -> pd.Series:
    """The unit is the header's, or else `time_unit`. Without one, a week or more may be days."""
    mapping, column = records.mapping, records.mapping.roles[key][0]
    headed = [unit for unit in _DAYS if unit[:-1] in words(records.headers[column])]
    unit, period = next(iter([*headed, *mapping.keys.get("time_unit", ())]), None), sales.frequency
    if unit is None and period not in (None, "days") and given.max() >= _DAYS["weeks"]:
        mapping.ask(
            column,
            f"may be days, where a period is one of the sales' {period}",
            "time_unit",
            "days",
        )
        unit = None if mapping.is_settled else "days"
    if unit in (None, "periods", period):
        return given
    if unit not in _DAYS or period is None:
        raise InputError(
            f"{records.source}: {key} in {unit} cannot be turned into periods. That needs dated "
            f"sales, and {mapping.key('time_unit')}=days, weeks, months or periods."
        )
    periods = (given * _DAYS[unit] / _DAYS[period]).round(1).pipe(_DURATIONS[key])
    report(records.source, [f"{key} is turned from {unit} into whole {period}."])
    return periods.clip(lower=int(key != "lead_time"))
