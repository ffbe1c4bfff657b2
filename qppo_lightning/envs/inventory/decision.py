"""Today's orders, from a user's latest sales and stock (`qppo act`)."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from qppo_lightning.config.environments import READ_KEYS
from qppo_lightning.config.parse import check_keys, expand
from qppo_lightning.config.typed import amounts
from qppo_lightning.data.table import read_latest
from qppo_lightning.envs.inventory.demand import single_demand
from qppo_lightning.envs.inventory.dynamics import SupplyChain
from qppo_lightning.errors import InputError, QppoWarning


def order_quantities(
    chain: SupplyChain, predict: Callable[[Any], Any], given: dict[str, Any]
) -> dict[str, Any]:
    """Rebuild the last periods from today's stock, the open orders and recent sales.

    Earlier stock follows from goods in and out. What the arguments cannot tell is assumed:
    no lost sales, and deliveries that matched the mean of the recent sales.
    """
    check_keys("act", given, "sales", "stock", "open_orders", *READ_KEYS)
    table = read_latest(given, "sales", "demand", chain.window, chain.config)
    columns = given.get("columns") or getattr(chain.config, "columns", None)
    sales = single_demand(table, columns)[-chain.window :]
    if "stock" not in given:
        raise InputError("qppo act needs stock=[UNITS]: the stock on hand at each echelon.")
    stock = amounts(given["stock"], "stock", chain.echelons, "one for each echelon")

    # Row r + lead_time's arrival was shipped in row r, so earlier rows need earlier shipments.
    longest = max(chain.lead_times)
    shipped = np.full((longest + chain.window, chain.echelons), round(sales.mean()), float)
    for echelon, orders in enumerate(_open_orders(given, chain)):
        shipped[-len(orders) :, echelon] = orders
    arrived = np.stack(
        [shipped[longest - lead :][: chain.window, i] for i, lead in enumerate(chain.lead_times)], 1
    )
    shipped = shipped[longest:]
    demand = np.column_stack([sales, shipped[:, :-1]])
    inventory = np.tile(stock, (chain.window, 1))
    for row in range(chain.window - 1, 0, -1):
        inventory[row - 1] = (inventory[row] + demand[row] - arrived[row]).clip(min=0)
    orders = predict(np.hstack([inventory, np.zeros_like(demand), shipped, demand])).tolist()
    if not chain.config.charge_on_sale:
        warnings.warn(
            "This policy was trained as if the business closed at the horizon, so it may let the "
            "stock run out. For one that goes on, train again with env.charge_on_sale=true.",
            QppoWarning,
            stacklevel=2,
        )
    names = [f"echelon_{i + 1}" for i in range(chain.echelons)]
    if chain.echelons == 1:
        names = [" + ".join(table.values)]
    return {"as_of": table.date(-1), "orders": dict(zip(names, orders, strict=True))}


def _open_orders(given: dict[str, Any], chain: SupplyChain) -> list[np.ndarray]:
    if "open_orders" not in given:
        warnings.warn(
            "No open_orders were given, so none are on their way.", QppoWarning, stacklevel=2
        )
        return [np.zeros(lead) for lead in chain.lead_times]
    lists = expand(given["open_orders"], "open_orders")
    if not (isinstance(lists, list) and lists and isinstance(lists[0], list)):
        lists = [lists]
    if len(lists) != chain.echelons:
        raise InputError(f"open_orders needs a list for each of the {chain.echelons} echelons.")
    meaning = "what arrives in each period of the lead time, soonest first"
    pairs = zip(lists, chain.lead_times, strict=True)
    return [amounts(orders, "open_orders", lead, meaning) for orders, lead in pairs]
