"""Today's orders, from a user's latest sales and stock (`qppo act`)."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from qppo_lightning.applications.data.holdout import Split
from qppo_lightning.applications.data.latest import read_latest, warn_if_far
from qppo_lightning.applications.data.table import Table
from qppo_lightning.config.parse import check_keys, expand
from qppo_lightning.config.typed import amounts
from qppo_lightning.envs.paper.inventory.dynamics import SupplyChain
from qppo_lightning.envs.paper.inventory.settings import SupplyChainConfig
from qppo_lightning.envs.protocols import Predict
from qppo_lightning.errors import InputError, warn
from qppo_lightning.io.text import find_name

_WEEK = 7


def order_quantities(
    chain: SupplyChain, predict: Predict, given: dict[str, Any], split: Split | None = None
) -> dict[str, Any]:
    """Rebuild the last periods from today's stock, the open orders and recent sales.

    Only a policy with `env.observe_history` sees more. For it, earlier stock follows from goods in
    and out, with no lost sales and with deliveries that matched the mean of the recent sales.
    """
    check_keys("act", given, *SupplyChainConfig.act_keys)
    table = read_latest(
        given, "sales", "demand", chain.window, chain.config, split.table if split else None
    )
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
    history = torch.tensor(np.hstack([inventory, np.zeros_like(demand), shipped, demand]))
    orders = predict(chain.observe(history.view(1, -1)).view_as(history).numpy()).tolist()
    if split is not None:
        warn_of_other_demand("The recent demand", table, -max(chain.window, _WEEK), split, chain)
        if (
            stock[0] + shipped[-chain.lead_times[0] :, 0].sum()
            > 2 * (longest + 1) * chain.max_order
        ):
            warn("The stock and open orders lie far outside what the policy was trained on.")
    if not chain.config.charge_on_sale:
        warn(
            "This policy was trained as if the business closed at the horizon, so it may let the "
            "stock run out. For one that goes on, train again with env.charge_on_sale=true."
        )
    names = [f"echelon_{i + 1}" for i in range(chain.echelons)]
    if chain.echelons == 1:
        names = [" + ".join(table.values)]
    return {"as_of": table.date(-1), "orders": dict(zip(names, orders, strict=True))}


def single_demand(table: Table, columns: list[str] | None) -> np.ndarray:
    """One product's demand, or the sum of those that the user chose."""
    if table.values.shape[1] > 1 and not columns:
        raise InputError(
            f"{table.source} holds several series: {', '.join(list(table.values)[:10])}. "
            "Choose one with env.columns=[NAME], or several to add them up."
        )
    return table.values.to_numpy().sum(1)


def warn_of_other_demand(
    what: str, table: Table, start: int, split: Split, chain: SupplyChain
) -> None:
    """Warn if the rows from `start` are of another product or size than those that trained."""
    name, trained_name = (" + ".join(sorted(t.values)) for t in (table, split.table))
    if not find_name(name, [trained_name]):
        warn(f"{table.source} holds {name}, but the policy was trained on {trained_name}.")
    now, trained = table.values.iloc[start:].sum(axis=1), split.training.sum(axis=1)
    spans = trained.rolling(min(len(now), 4 * _WEEK, len(trained))).mean().to_frame(name)
    beyond = f", and the largest order is {chain.max_order}" * bool(now.mean() > chain.max_order)
    remark = f" Training's mean was {trained.mean():.1f}{beyond}."
    warn_if_far(what, pd.Series({name: now.mean()}), spans, remark)


def _open_orders(given: dict[str, Any], chain: SupplyChain) -> list[np.ndarray]:
    if "open_orders" not in given:
        warn("No open_orders were given, so none are on their way.")
        return [np.zeros(lead) for lead in chain.lead_times]
    lists = expand(given["open_orders"], "open_orders")
    if not (isinstance(lists, list) and lists and isinstance(lists[0], list)):
        lists = [lists]
    if len(lists) != chain.echelons:
        raise InputError(f"open_orders needs a list for each of the {chain.echelons} echelons.")
    meaning = "what arrives in each period of the lead time, soonest first"
    pairs = zip(lists, chain.lead_times, strict=True)
    return [amounts(orders, "open_orders", lead, meaning) for orders, lead in pairs]
