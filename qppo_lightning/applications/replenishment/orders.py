"""This period's orders for all products, from the latest sales and a stock file (`qppo act`)."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

from qppo_lightning.applications.historical import output_path
from qppo_lightning.applications.replenishment.checks import check_orders
from qppo_lightning.applications.replenishment.settings import ReplenishmentConfig
from qppo_lightning.applications.replenishment.shop import Shop, read_shop
from qppo_lightning.config.environments import READ_KEYS
from qppo_lightning.config.parse import check_keys
from qppo_lightning.config.typed import convert
from qppo_lightning.data.labels import listing
from qppo_lightning.data.latest import (
    check_frequency,
    latest_options,
    side_file_keys,
    side_file_options,
    warn_if_stale,
)
from qppo_lightning.data.parsing.numbers import is_number, mostly
from qppo_lightning.data.records import Records, plain
from qppo_lightning.errors import InputError, warn
from qppo_lightning.files import write_csv

_FILES = ("sales", "stock", "in_stock", "items", "calendar")
_ENOUGH_PERIODS = 26
Order = Callable[[Shop, torch.Tensor, torch.Tensor], torch.Tensor]
"""From the latest shop, products and their stock, [products, 1 + slots], to the units to order."""


def write_orders(
    config: ReplenishmentConfig,
    trained: Shop,
    training_rows: range,
    given: dict[str, Any],
    order: Order,
) -> dict[str, Any]:
    """Today is a day on which every product may be ordered."""
    check_keys("act", given, *_FILES, "out", "rule", "best", *READ_KEYS, *side_file_keys("stock"))
    for key in ("sales", "stock"):
        if key not in given:
            raise InputError(f"qppo act needs {key}=FILE. See `qppo act --help`.")
    out, shop = output_path(given, "orders.csv", _FILES), _latest_shop(config, trained, given)
    if len(shop.values) < min(_ENOUGH_PERIODS, len(training_rows)):
        warn(f"With only {len(shop.values)} periods of sales, the forecasts are weak.")
    warn_if_stale(shop, trained, "sales")
    keys, stock = _read_stock(given, shop)

    sold = stock.index.isin(shop.values.columns)
    if not sold.any():
        raise InputError(f"{given['stock']} names none of the products of {shop.source}.")
    waits = shop.terms.backorders.reindex(stock.index, fill_value=0) > 0
    named = {
        "missing_from_stock": list(shop.values.columns.difference(stock.index, sort=False)),
        "missing_from_sales": list(stock.index[~sold]),
        "negative_stock": list(stock.index[(stock[0] < 0) & ~waits]),
    }
    sentences = (
        "Missing from the stock file, and so without a row in the orders: {}.",
        "Missing from the sales file, and so given an order of 0: {}.",
        "Negative stock is taken as zero, since sales are lost and do not wait: {}.",
    )
    for names, sentence in zip(named.values(), sentences, strict=True):
        if names:
            warn(sentence.format(listing(names, 20)))
    stock.loc[named["negative_stock"], 0] = 0

    products = torch.tensor(shop.values.columns.get_indexer(stock.index[sold]))
    held = torch.tensor(stock[sold].to_numpy(), dtype=torch.float32)
    orders = np.zeros(len(stock), int)
    orders[sold] = order(shop, products, held).long().numpy()
    flags = check_orders(shop, trained, stock[sold], pd.Series(orders, stock.index)[sold])
    write_csv(out, [*keys, "order"], keys.assign(**{"\0order": orders}).itertuples(index=False))
    summary = {
        "products": len(orders),
        "ordered": int((orders > 0).sum()),
        "units": int(orders.sum()),
    }
    return {"as_of": shop.date(-1), "file": str(out), **summary, **named, "flags": flags}


def _latest_shop(config: ReplenishmentConfig, trained: Shop, given: dict[str, Any]) -> Shop:
    """The new files under the run's terms. Its own file of items holds unless one is given."""
    options = latest_options(given, config)
    files = {key: convert(given.get(key), str | None, key) for key in _FILES}
    shop = read_shop(
        dataclasses.replace(
            config,
            **{key: getattr(options, key) for key in READ_KEYS},
            file=files["sales"],
            in_stock=files["in_stock"],
            items=files["items"] or config.items,
            calendar=files["calendar"] or config.calendar,
        ),
        trained,
    )
    check_frequency(shop, trained)
    if config.in_stock and not files["in_stock"]:
        warn("No in_stock=FILE was given, so stock-outs are taken as low demand.")
    if shop.is_dated != trained.is_dated:
        warn("Only one of this sales file and the run's has dates, so no seasons apply.")
    return shop


def _read_stock(given: dict[str, Any], shop: Shop) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The key columns as written, and by product what is on hand and what arrives in each slot."""
    path = convert(given["stock"], str, "stock")
    records = Records(path, ["on_hand"], side_file_options(given, "stock"), keys="stock.")
    headed = (re.fullmatch(r"arriving(\d+)", plain(h)) for h in records.headers.values())
    last = max([int(shop.terms.lead_time.max()), *(int(found[1]) for found in headed if found)])
    wanted = ["on_hand", *(f"arriving_{k + 1}" for k in range(last))]
    columns = [records.column(name) for name in wanted]
    keys = records.key_columns(shop.keys, columns)
    names = records.one_row_each(keys, list(shop.values))
    stock = pd.DataFrame(records.numbers(columns), names)
    for wrong, what in (
        (stock[0].isna(), "no on_hand for {}. Write 0 for none"),
        ((stock.iloc[:, 1:] < 0).any(axis=1), "negative goods arriving for {}"),
    ):
        if wrong.any():
            raise InputError(f"{path} has {what.format(listing(names[wrong]))}.")
    others = [
        c for c in records.body if c not in (*keys, *columns) and mostly(records.body[c], is_number)
    ]
    for found, sentence in (
        (names[stock.isna().any(axis=1)], "has empty cells for {}, taken as nothing arriving"),
        ([records.headers[c] for c in others], "has numbers that are not counted as stock: {}"),
    ):
        if len(found):
            warn(f"{path} {sentence.format(listing(found))}.")
    # Goods that are due after the lead time still count towards the position.
    slots = shop.pipeline_slots
    stock = stock.fillna(0).T.groupby(np.minimum(stock.columns, slots)).sum().T
    return records.texts(keys), stock.reindex(columns=range(slots + 1), fill_value=0.0)
