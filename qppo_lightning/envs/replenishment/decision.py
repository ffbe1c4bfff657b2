"""This period's orders for all products, from the latest sales and a stock file (`qppo act`)."""

import copy
import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch

from qppo_lightning.config.environments import READ_KEYS
from qppo_lightning.config.parse import check_keys
from qppo_lightning.config.typed import convert
from qppo_lightning.data.labels import listing
from qppo_lightning.data.latest import (
    check_frequency,
    latest_options,
    side_file_keys,
    side_file_options,
)
from qppo_lightning.data.numbers import is_number, mostly
from qppo_lightning.data.records import Records, plain
from qppo_lightning.envs.replenishment.checks import check_orders
from qppo_lightning.envs.replenishment.dynamics import Stocking, Tensors
from qppo_lightning.envs.replenishment.shop import Shop, read_shop
from qppo_lightning.envs.replenishment.stock import Stock
from qppo_lightning.envs.timeline import Chooser, output_path
from qppo_lightning.errors import InputError, QppoWarning
from qppo_lightning.files import write_csv

_FILES = ("sales", "stock", "in_stock", "items", "calendar")


def write_orders(trained: Stocking, choose: Chooser, given: dict[str, Any]) -> dict[str, Any]:
    """Today is a day on which every product may be ordered."""
    check_keys("act", given, *_FILES, "out", "rule", "best", *READ_KEYS, *side_file_keys("stock"))
    for key in ("sales", "stock"):
        if key not in given:
            raise InputError(f"qppo act needs {key}=FILE. See `qppo act --help`.")
    out, shop = output_path(given, "orders.csv", _FILES), _latest_shop(trained, given)
    today = copy.copy(trained)
    today.table, last = shop, len(shop.values) - 1
    today.data = Tensors(shop, trained.data.forecaster, last)
    keys, stock = _read_stock(given, shop, today.data.slots)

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
            warnings.warn(sentence.format(listing(names, 20)), QppoWarning, stacklevel=2)
    stock.loc[named["negative_stock"], 0] = 0

    products = torch.tensor(shop.values.columns.get_indexer(stock.index[sold]))
    held = torch.tensor(stock[sold].to_numpy(), dtype=torch.float32)
    state = Stock(today.data.terms[:, products], held[:, 0], held[:, 1:])
    today.begin(torch.full_like(products, last), products, torch.ones(3, len(products)), state)
    today.step(choose(today))
    orders = np.zeros(len(stock), int)
    orders[sold] = today.step_info()["order"].long().numpy()
    flags = check_orders(shop, trained.data.shop, stock[sold], pd.Series(orders, stock.index)[sold])
    write_csv(out, [*keys, "order"], keys.assign(**{"\0order": orders}).itertuples(index=False))
    summary = {
        "products": len(orders),
        "ordered": int((orders > 0).sum()),
        "units": int(orders.sum()),
    }
    return {"as_of": shop.date(-1), "file": str(out), **summary, **named, "flags": flags}


def _latest_shop(trained: Stocking, given: dict[str, Any]) -> Shop:
    """The new files under the run's terms. Its own file of items holds unless one is given."""
    config, options = trained.config, latest_options(given, trained.config)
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
        trained.data.shop,
    )
    check_frequency(shop, trained.table)
    remarks = []
    if config.in_stock and not files["in_stock"]:
        remarks.append("No in_stock=FILE was given, so stock-outs are taken as low demand.")
    if shop.is_dated != trained.table.is_dated:
        remarks.append("Only one of this sales file and the run's has dates, so no seasons apply.")
    if len(shop.values) < min(26, len(trained.training_rows)):
        remarks.append(f"With only {len(shop.values)} periods of sales, the forecasts are weak.")
    if (
        shop.is_dated
        and trained.table.is_dated
        and shop.values.index[-1] < trained.table.values.index[-1]
    ):
        remarks.append(
            f"The sales may be stale: they end on {shop.date(-1)}, before the run's own."
        )
    for remark in remarks:
        warnings.warn(remark, QppoWarning, stacklevel=2)
    return shop


def _read_stock(given: dict[str, Any], shop: Shop, slots: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The key columns as written, and by product what is on hand and what arrives in each slot."""
    path = convert(given["stock"], str, "stock")
    records = Records(path, ["on_hand"], side_file_options(given, "stock"), keys="stock.")
    numbers = (
        plain(header).removeprefix("arriving")
        for header in records.headers.values()
        if plain(header).startswith("arriving")
    )
    last = max([int(shop.terms.lead_time.max()), *(int(n) for n in numbers if n.isdecimal())])
    columns = [
        records.column(name) for name in ("on_hand", *(f"arriving_{k + 1}" for k in range(last)))
    ]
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
            warnings.warn(f"{path} {sentence.format(listing(found))}.", QppoWarning, stacklevel=2)
    # Goods that are due after the lead time still count towards the position.
    stock = stock.fillna(0).T.groupby(np.minimum(stock.columns, slots)).sum().T
    return records.texts(keys), stock.reindex(columns=range(slots + 1), fill_value=0.0)
