"""From a user's latest data to the observation that the policy was trained on (`qppo act`)."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.config.parse import check_keys, expand
from qppo_lightning.config.typed import build, convert
from qppo_lightning.data.prices import UNIT_JUMP, describe_jumps
from qppo_lightning.data.table import Table
from qppo_lightning.envs.history import read_reported
from qppo_lightning.envs.inventory import SupplyChain
from qppo_lightning.envs.inventory_history import single_demand
from qppo_lightning.envs.portfolio import Trading, window_statistics
from qppo_lightning.errors import InputError, QppoWarning, suggest

Predict = Callable[[Any], Any]
_READ_KEYS = tuple(field.name for field in dataclasses.fields(ReadOptions))


def target_weights(market: Trading, predict: Predict, given: dict[str, Any]) -> dict[str, Any]:
    """Today is the first step of an episode: prices are 1 and the value is `initial_value`."""
    check_keys("act", given, "prices", "holdings", "holdings.*", *_READ_KEYS)
    window, names = market.config.window, market.names
    table = _latest(given, "prices", "prices", window + 1, market.config)
    if not isinstance(market.config, ReadOptions) and table.values.shape[1] == len(names):
        names = list(table.values)  # simulated assets have no names, so the file's order counts
    if missing := [name for name in names if name not in table.values]:
        raise InputError(
            f"{given['prices']} has no prices for {', '.join(missing)}. "
            f"The policy needs: {', '.join(names)}."
        )
    recent = table.values[names].tail(window + 1)
    if not getattr(market.config, "allow_jumps", False) and (
        jumps := describe_jumps(recent, UNIT_JUMP)
    ):
        raise InputError(f"{given['prices']}: {jumps[0]}")
    prices = recent.to_numpy()
    shares = _holdings(given, names)
    held = shares * prices[-1] if shares.any() else np.ones(len(names))
    returns = torch.tensor(prices[1:] / prices[:-1] - 1).unsqueeze(1)
    statistics = window_statistics(returns, window)[0, 0].numpy()
    positions = market.config.initial_value * held / held.sum()
    weights = predict(np.concatenate([statistics, positions, np.ones(len(names))])).astype(float)

    def by_name(values: np.ndarray) -> dict[str, float]:
        return dict(zip(names, values.round(6).tolist(), strict=True))

    decision = {"as_of": table.date(-1), "weights": by_name(weights)}
    if shares.any():
        decision["shares_to_trade"] = by_name(weights * held.sum() / prices[-1] - shares)
    return decision


def order_quantities(chain: SupplyChain, predict: Predict, given: dict[str, Any]) -> dict[str, Any]:
    """Rebuild the last periods from today's stock, the open orders and recent sales.

    Earlier stock follows from goods in and out. What the arguments cannot tell is assumed:
    no lost sales, and deliveries that matched the mean of the recent sales.
    """
    check_keys("act", given, "sales", "stock", "open_orders", *_READ_KEYS)
    table = _latest(given, "sales", "demand", chain.window, chain.config)
    columns = given.get("columns") or getattr(chain.config, "columns", None)
    sales = single_demand(table, given["sales"], columns)[-chain.window :]
    if "stock" not in given:
        raise InputError("qppo act needs stock=[UNITS]: the stock on hand at each echelon.")
    stock = _amounts(given["stock"], "stock", chain.echelons, "one for each echelon")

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


def _latest(given: dict[str, Any], key: str, kind: str, rows: int, trained: object) -> Table:
    if key not in given:
        raise InputError(f"qppo act needs {key}=FILE, with at least the last {rows} rows.")
    chosen = {name: given[name] for name in _READ_KEYS if name in given}
    options = build(ReadOptions, {"columns": getattr(trained, "columns", None), **chosen})
    table = read_reported(str(given[key]), kind, options)
    if len(table.values) < rows:
        raise InputError(
            f"{given[key]} has {len(table.values)} rows. The policy needs the last {rows}."
        )
    return table


def _holdings(given: dict[str, Any], names: list[str]) -> np.ndarray:
    named = {k.removeprefix("holdings."): v for k, v in given.items() if k.startswith("holdings.")}
    listed = expand(given.get("holdings", {}), "holdings")
    if not isinstance(listed, dict):
        return _amounts(listed, "holdings", len(names), f"the shares of {', '.join(names)}")
    named.update(listed)
    for name in named:
        if name not in names:
            raise InputError(
                f"holdings names {name!r}, which the policy lacks. {suggest(name, names)}"
            )
    return _amounts([named.get(name, 0) for name in names], "holdings", len(names), "")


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
    return [_amounts(orders, "open_orders", lead, meaning) for orders, lead in pairs]


def _amounts(value: Any, key: str, count: int, meaning: str) -> np.ndarray:
    amounts = np.array(convert(value, list[float], key))
    if len(amounts) != count:
        raise InputError(f"{key} needs {count} numbers, not {len(amounts)}: {meaning}.")
    if not (np.isfinite(amounts) & (amounts >= 0)).all():
        raise InputError(f"{key} must hold finite numbers of at least 0.")
    return amounts
