"""Each product's terms: the run's own, and those of the file of items."""

import math

import pandas as pd

from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.records import read_settings_table
from qppo_lightning.applications.data.table import Table, naming
from qppo_lightning.applications.replenishment.settings import TERM_KEYS, ReplenishmentConfig, Terms
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.config.typed import build
from qppo_lightning.errors import warn


def read_terms(config: ReplenishmentConfig, sales: Table, options: ReadOptions) -> pd.DataFrame:
    """[products, terms]. Goods that keep have an infinite `shelf_life`.

    The `fill_rate` is NaN where the `shortage_cost` holds. A product's own goes before the run's.
    """
    products = sales.values.columns
    terms = pd.DataFrame({key: getattr(config, key) for key in TERM_KEYS}, products, dtype=float)
    both = products[:0]
    if config.fill_rate and config.shortage_cost != Terms.shortage_cost:
        both = products
    if config.items:
        items = _read_items(config, sales, options).reindex(products, columns=list(TERM_KEYS))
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
            products[perishes & terms.waste_cost.isna()],
            "There is no waste_cost for {}, so a unit that expires costs 1. Set env.waste_cost.",
        ),
        (
            products[terms.waste_cost.notna() & (not perishes.any())],
            "There is no shelf_life for {}, so the waste_cost has no effect.",
        ),
    ):
        if len(names):
            warn(sentence.format(listing(names)))
    return terms.fillna({"shelf_life": math.inf, "waste_cost": 1.0})


def _read_items(config: ReplenishmentConfig, sales: Table, options: ReadOptions) -> pd.DataFrame:
    """The terms that the file gives. An empty cell leaves the run's own."""
    path = str(config.items)
    items = read_settings_table(path, config.term_keys, sales, options)
    for key in items:
        for name, value in items[key].dropna().drop_duplicates().items():
            with naming(f"{path}, {name}"):
                build(Terms, {key: int(value) if value in (0, 1) else value})
    return items
