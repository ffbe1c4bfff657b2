"""This period's orders for all products, from the latest sales and a stock file (`qppo act`)."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

from qppo_lightning.applications.data.findings import Finding, Flags
from qppo_lightning.applications.data.labels import label, listing
from qppo_lightning.applications.data.latest import check_frequency, check_fresh, latest_options
from qppo_lightning.applications.replenishment.checks import check_ages, check_orders
from qppo_lightning.applications.replenishment.settings import ACT_FILES, ReplenishmentConfig
from qppo_lightning.applications.replenishment.shop import Shop, read_shop
from qppo_lightning.applications.replenishment.stock_file import StockFile, read_stock
from qppo_lightning.applications.sheets import (
    FROM_THE_RUN,
    Decision,
    hold_back,
    in_doubt,
    reading_inputs,
)
from qppo_lightning.config.environments import FORECASTS, READ_KEYS
from qppo_lightning.config.parse import check_keys
from qppo_lightning.config.typed import convert, text_lists
from qppo_lightning.errors import InputError, warn

_MISMATCHES = {
    "missing_from_stock": "Missing from the stock file, and so without a row in the orders",
    "missing_from_sales": "Missing from the sales file, and so given an order of 0",
    "negative_stock": "Negative stock is taken as zero, since sales are lost and do not wait",
}
_ENOUGH_PERIODS = 26
_OWN_FILES = ("items.", "calendar.", "in_stock.", "forecast.")
Order = Callable[[Shop, torch.Tensor, torch.Tensor, torch.Tensor], dict[str, torch.Tensor]]
"""From the latest shop, its products, their stock, [products, 1 + slots], and the units of it that
expire in each period, to each product's `order`, `forecast`, `safety_stock` and `rate` a period."""


def write_orders(
    config: ReplenishmentConfig,
    trained: Shop,
    training_rows: range,
    given: dict[str, Any],
    order: Order,
) -> Decision:
    """Today is a day on which every product may be ordered."""
    check_keys("act", given, *config.act_keys, *FROM_THE_RUN)
    for key in ("sales", "stock"):
        if key not in given:
            raise InputError(f"qppo act needs {key}=FILE. See `qppo act --help`.")
    latest = _latest_config(config, given)
    with reading_inputs(given, trained.answers) as flags:
        shop = _latest_shop(latest, trained, bool(config.in_stock), flags)
        dates = dataclasses.replace(latest, date_format=latest.date_format or config.date_format)
        stock = read_stock(given, shop, dates, flags)
    if (periods := len(shop.values)) < min(_ENOUGH_PERIODS, len(training_rows)):
        flags.say(Finding(f"With only {periods} periods of sales, the forecasts are weak."))
    check_fresh(shop, trained, "sales", flags)
    names = stock.on_hand.index
    if (sold := names[names.isin(shop.values.columns)]).empty:
        raise InputError(f"{given['stock']} names none of the products of {shop.source}.")
    named = _mismatches(shop, stock, flags)
    stock.on_hand[named["negative_stock"]] = 0

    held = _supply(shop, stock, sold, flags, counts_all=not config.version)
    found = order(
        shop,
        torch.tensor(shop.values.columns.get_indexer(sold)),
        *(torch.tensor(own.to_numpy(float)).float() for own in (held, stock.expiring.loc[sold])),
    )
    found = pd.DataFrame({key: own.double().numpy() for key, own in found.items()}, sold)
    check_orders(shop, trained, held, found["order"], flags)
    flags.add(
        "Your forecast lacks periods that the order covers",
        dict.fromkeys(sold[found["lacks_own_forecast"] > 0], "smoothing stands in"),
        "Give forecast=FILE with every coming period.",
        doubtful=True,
    )
    check_ages(shop, stock, sold, flags)
    reasons, doubtful = flags.by_name(names), set(in_doubt(flags, names, given))
    held_back = [name for name in names if name in doubtful]
    table = _order_table(shop, stock, found.reindex(names), reasons, held_back)
    units = table.iloc[:, len(stock.keys.columns)]
    summary = {"products": len(units), "ordered": int((units > 0).sum()), "units": int(units.sum())}
    return Decision(
        table, given, shop.date(-1), **summary, **named, flags=reasons, held_back=held_back
    )


def _mismatches(shop: Shop, stock: StockFile, flags: Flags) -> dict[str, list[str]]:
    names, products = stock.on_hand.index, shop.values.columns
    waits = shop.terms.backorders.reindex(names, fill_value=0) > 0
    named = {
        "missing_from_stock": list(products.difference(names, sort=False)),
        "missing_from_sales": list(names[~names.isin(products)]),
        "negative_stock": list(names[(stock.on_hand < 0) & ~waits]),
    }
    for key, found in named.items():
        if found:
            rows = dict.fromkeys(found, f"{_MISMATCHES[key]}.")
            flags.say(Finding(f"{_MISMATCHES[key]}: {listing(found, 20)}.", rows))
    return named


def _supply(
    shop: Shop, stock: StockFile, products: pd.Index, flags: Flags, counts_all: bool
) -> pd.DataFrame:
    """What is on hand, then what arrives in each slot. Goods due after the last slot join it.

    Those that are due after the periods which today's order covers cannot stand in for it.
    """
    arriving, slots = stock.arriving.loc[products], shop.pipeline_slots
    covered = pd.Series(np.ceil(shop.protection_interval), shop.values.columns)[products]
    periods = arriving.columns.to_numpy(int)
    later = arriving * (periods > covered.to_numpy()[:, None]) * (not counts_all)
    flags.add(
        "Goods are due after the periods that this order covers",
        {name: f"{units:,g}" for name, units in later.sum(axis=1).items() if units},
        "They do not lessen it. Check their due date, and the lead time.",
    )
    supply = (arriving - later).to_numpy(float) @ np.eye(slots + 1)[periods.clip(max=slots)]
    supply[:, 0] += stock.on_hand[products].to_numpy()
    return pd.DataFrame(supply, products)


def _order_table(
    shop: Shop,
    stock: StockFile,
    found: pd.DataFrame,
    reasons: dict[str, list[str]],
    held: list[str],
) -> pd.DataFrame:
    """A row for each of the stock file's. An order `arrives` in the period when it first sells."""
    order, proposed = hold_back(found["order"].fillna(0).astype(int), found.index.isin(held))
    dates = [label(date) if shop.is_dated else None for date in shop.dates(shop.reach)]
    arrives = shop.terms.lead_time.map(lambda lead: dates[len(shop.values) + int(lead)])
    position = stock.position.round(6)
    columns = {
        "order": order,
        "forecast": found["forecast"].fillna(0).round(2),
        "position": position if (position % 1).any() else position.astype(int),
        "safety_stock": found["safety_stock"].fillna(0).round(2),
        "cover": ((position + found["order"]) / found["rate"].where(found["rate"] > 0.005)).round(
            1
        ),
        "arrives": pd.Series([arrives.get(name) for name in found.index], found.index, object),
        "flag": [" ".join(reasons.get(name, ())) for name in found.index],
        "proposed": proposed,
    }
    return pd.concat([stock.keys, pd.DataFrame(columns).reset_index(drop=True)], axis=1)


def _latest_config(config: ReplenishmentConfig, given: dict[str, Any]) -> ReplenishmentConfig:
    """The new files under the run's terms. Its own file of items holds unless one is given."""
    options = latest_options(given, config)
    files = {key: convert(given.get(key), str | None, key) for key in ACT_FILES[:-1]}
    if files["forecast"] in FORECASTS:
        raise InputError("`qppo act` takes forecast=FILE. Choose a built-in one in training.")
    return dataclasses.replace(
        config,
        **{key: getattr(options, key) for key in READ_KEYS},
        file=files["sales"],
        in_stock=files["in_stock"],
        items=files["items"] or config.items,
        calendar=files["calendar"] or config.calendar,
        forecast=files["forecast"] or config.forecast,
        tables=text_lists({key: given[key] for key in given if key.startswith(_OWN_FILES)}, "act"),
    )


def _latest_shop(latest: ReplenishmentConfig, trained: Shop, had_flags: bool, flags: Flags) -> Shop:
    shop = read_shop(latest, trained)
    check_frequency(shop, trained)
    if had_flags and not latest.in_stock:
        flags.say(Finding("No in_stock=FILE was given, so stock-outs are taken as low demand."))
    if shop.is_dated != trained.is_dated:
        warn("Only one of this sales file and the run's has dates, so no seasons apply.")
    return shop
